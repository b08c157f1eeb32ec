package text

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/apikey/apikey/internal/secret"
)

// Lengths in bytes.
const (
	MaxName   = 100
	MaxReason = 1000
)

// What a text must be, as error messages say it.
const (
	NameRule     = "must be 1 to 100 printable ASCII characters without spaces, quotes or backslashes"
	LabelRule    = "must be 1 to 100 bytes of UTF-8 without NUL"
	StorableRule = "must be valid UTF-8 without NUL"
	NoSecretRule = "must not hold the secret of a key"
)

// IsName reports whether s can stand as it is in a header, a metric or a list.
func IsName(s string) bool {
	unfit := func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\\' }
	return s != "" && len(s) <= MaxName && !strings.ContainsFunc(s, unfit)
}

// IsLabel reports whether s can name a tier or a role.
func IsLabel(s string) bool { return s != "" && len(s) <= MaxName && Storable(s) }

// HoldsSecret reports whether anything in s looks like a secret.
func HoldsSecret(s string) bool { return secret.Redact(s) != s }

// Reason fits an operator's note for the store. It never refuses, so that a bad
// note cannot stop a revocation.
func Reason(reason string) string { return Clean(strings.TrimSpace(reason), MaxReason) }

// Quote makes a caller's text fit for a message: short, and without secrets.
func Quote[S ~string](s S) string { return fmt.Sprintf("%q", Clean(string(s), 80)) }

// Cell keeps a spreadsheet from running a cell as a formula. Some skip white
// space first, and some take the full-width signs for the usual ones.
func Cell(cell string) string {
	first, _ := utf8.DecodeRuneInString(strings.TrimLeftFunc(cell, unicode.IsSpace))
	if strings.ContainsRune("=+-@＝＋－＠", first) {
		return "'" + cell
	}
	return cell
}

// Mend returns value as storable text of at most so many characters, without
// plain or any other secret, and says what that took.
func Mend(value, plain string, most int) (mended string, changes []string) {
	step := func(next, change string) {
		if next != value {
			value = next
			changes = append(changes, change)
		}
	}
	redacted := value
	if len(plain) >= secret.MinImportedLen {
		redacted = strings.ReplaceAll(value, secret.Token(plain), secret.Redacted)
	}
	step(secret.Redact(redacted), "a secret was cut out")
	if !Storable(value) {
		step(Clean(value, len(value)*utf8.UTFMax), "bytes that are not text were replaced")
	}
	if utf8.RuneCountInString(value) > most {
		step(fmt.Sprintf("%.*s", most, value), fmt.Sprintf("cut to %d characters", most))
	}
	return value, changes
}
