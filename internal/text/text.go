// Package text makes strings from outside fit to be stored.
package text

import (
	"strings"
	"unicode/utf8"

	"github.com/apikey/apikey/internal/secret"
)

// Storable reports whether every database can hold s as text.
func Storable(s string) bool { return utf8.ValidString(s) && strings.IndexByte(s, 0) < 0 }

// Clean returns s without secrets, with each byte that is not Storable
// replaced, and cut to at most limit bytes.
func Clean(s string, limit int) string {
	s = secret.Redact(Head(s, limit))
	if !Storable(s) {
		s = strings.ToValidUTF8(strings.ReplaceAll(s, "\x00", "\uFFFD"), "\uFFFD")
	}
	if len(s) <= limit {
		return s
	}
	for !utf8.RuneStart(s[limit]) {
		limit--
	}
	return s[:limit]
}

// Head returns as much of s as Clean needs for the same limit: enough to
// recognise a secret that the cut would split.
func Head(s string, limit int) string { return s[:min(len(s), limit+secret.MaxLen)] }

// StorableJSON reports whether the strings in the output of json.Marshal were
// all Storable. Marshal marks the others with one of two escapes.
func StorableJSON(encoded []byte) bool {
	for i := 0; i < len(encoded); i++ {
		if encoded[i] != '\\' {
			continue
		}
		if escape := string(encoded[i:min(i+6, len(encoded))]); escape == `\u0000` || escape == `\ufffd` {
			return false
		}
		i++ // past the escaped character, which may be a backslash
	}
	return utf8.Valid(encoded)
}
