package record

import (
	"strings"
	"testing"

	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/store"
)

// Records outlive the program that wrote them, so every name here is fixed.
func TestStoredFormat(t *testing.T) {
	const public = `{"v":1,"hint":"…abcd","permissions":["a:b"],"roles":["r"],"overrides":{"perHour":1},` +
		`"secrets":[{"hash":"AQ=="},{"hash":"Ag==","until":9}],"generation":2,"origin":"Aw==","created":1,"updated":2,"rotated":3,` +
		`"suspension":{"at":4,"reason":"unpaid"},"compromise":{"at":5},"revocation":{"at":6}}`
	const private = `{"description":"d","metadata":{"m":1},"allowedIps":["192.0.2.1"]}`
	var ring seal.Ring
	k, err := Decode(ring, &store.Key{ID: "1", Data: []byte(public), Private: ring.Seal("key 1", []byte(private))})
	if err != nil {
		t.Fatal(err)
	}
	stored, err := k.Encode(ring)
	if err != nil || string(stored.Data) != public || !strings.HasSuffix(string(stored.Private), private) || stored.State != Revoked {
		t.Errorf("stored again as %s, %s and %s, with error %v", stored.State, stored.Data, stored.Private, err)
	}
}

func TestDecodeRefuses(t *testing.T) {
	for data, want := range map[string]string{`{"v":2}`: "upgrade the program", `{"v":1`: "corrupt"} {
		if _, err := Decode(seal.Ring{}, &store.Key{Data: []byte(data)}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: error = %v, want %q in it", data, err, want)
		}
	}
}
