package tests

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/delivery"
)

// jsonNames returns, sorted, the names that a struct's fields have in JSON.
func jsonNames[T any]() (names []string) {
	for field := range reflect.TypeFor[T]().Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if field.IsExported() && name != "-" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// An alert is written as an internal type and read as a public one, so a field that
// only one of them has would be lost without an error.
func TestStoredAlertsHaveTheFieldsOfThePublicOnes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ stored, public []string }{
		"alert":         {jsonNames[delivery.Alert](), jsonNames[apikey.Alert]()},
		"billing alert": {jsonNames[delivery.Billing](), jsonNames[apikey.BillingAlert]()},
	} {
		if !slices.Equal(c.stored, c.public) {
			t.Errorf("%s: stored %v, public %v", name, c.stored, c.public)
		}
	}
}
