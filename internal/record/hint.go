package record

import (
	"encoding/json"
	"strings"

	"github.com/apikey/apikey/store"
)

// HintEnd returns the bytes by which a [store.KeySearcher] finds the keys with
// this hint. It relies on Hint being the first string among the fields of Public,
// and on another field following it.
func HintEnd(hint string) [4]byte {
	quoted, _ := json.Marshal(hint) // A string always encodes.
	// A short hint is found with the bytes that precede it in a key's Data.
	member := `"hint":` + strings.TrimSuffix(string(quoted), `"`)
	return [4]byte([]byte(member[len(member)-4:]))
}

// HintEndsWith reports whether the hint of a stored key ends in text.
func HintEndsWith(stored *store.Key, text string) bool {
	var public Public
	return json.Unmarshal(stored.Data, &public) == nil && strings.HasSuffix(public.Hint, text)
}
