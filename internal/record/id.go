package record

import (
	"crypto/rand"
	"strings"

	"github.com/apikey/apikey/internal/text"
)

// How the IDs of keys, and of audit entries and alerts, begin.
const (
	KeyPrefix   = "key_"
	EventPrefix = "evt_"
)

const idLen = 26 // of rand.Text

// NewID returns a random ID.
func NewID(prefix string) string { return prefix + strings.ToLower(rand.Text()[:idLen]) }

// IsKeyID reports whether a key could have this ID.
func IsKeyID(id string) bool {
	return len(id) == len(KeyPrefix)+idLen && strings.HasPrefix(id, KeyPrefix) && text.IsName(id)
}
