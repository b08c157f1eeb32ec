package limit_test

import (
	"reflect"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/limit"
)

// A limit that was added to the public types alone would be stored and never enforced.
func TestLimitsReadsEveryPublicLimit(t *testing.T) {
	jsonName := func(f reflect.StructField) string { return strings.Split(f.Tag.Get("json"), ",")[0] }
	for _, public := range []any{apikey.Limits{}, apikey.Overrides{}, apikey.Caps{}} {
		for field := range reflect.TypeOf(public).Fields() {
			own, found := reflect.TypeFor[limit.Limits]().FieldByName(field.Name)
			if field.Name != "Entitlements" && (!found || jsonName(own) != jsonName(field)) {
				t.Errorf("limit.Limits does not read %T.%s", public, field.Name)
			}
		}
	}
}
