package tests

import (
	"encoding/json"
	"testing"

	"github.com/apikey/apikey"
)

func TestAResultsProblemIsTheMiddlewaresBody(t *testing.T) {
	n := newNode(t)
	for _, secret := range []string{"", "nonsense", n.key().Secret} {
		result := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: secret, Require: []apikey.Permission{"database:read"}}))
		sent := n.get(secret, apikey.Require("database:read")).problem
		equal(t, "problem", string(must(json.Marshal(result.Problem()))), string(must(json.Marshal(sent))))
	}
}
