// Package secret makes, recognises and hashes the secrets of keys.
//
// A secret is <prefix>_<live|test>_<token><checksum>. Recognising one does not
// depend on the prefix or token length in use today, so that changing them
// strands no issued key.
package secret

import (
	"crypto/rand"
	"hash/crc32"
	"math"
	"math/big"
	"strings"
)

// Bounds on the parts of a secret. MaxLen also bounds imported secrets.
const (
	MinTokenBytes  = 16
	MaxTokenBytes  = 128
	MaxPrefixLen   = 32
	MinImportedLen = 16
	MaxLen         = 256
)

const (
	alphabet    = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	checksumLen = 6
	minTailLen  = 22 + checksumLen // MinTokenBytes in base62, and the checksum
	markerLen   = len("_live_")
	hintLen     = 4
)

// New returns a random secret.
func New(prefix, environment string, tokenBytes int) string {
	random := make([]byte, tokenBytes)
	rand.Read(random)
	token := new(big.Int).SetBytes(random).Text(len(alphabet))
	width := int(math.Ceil(float64(tokenBytes) * 8 / math.Log2(float64(len(alphabet)))))
	body := prefix + "_" + environment + "_" + strings.Repeat("0", width-len(token)) + token
	sum := checksum(body)
	return body + string(sum[:])
}

func checksum(body string) (digits [checksumLen]byte) {
	sum := crc32.ChecksumIEEE([]byte(body))
	for i := checksumLen - 1; i >= 0; i-- {
		digits[i] = alphabet[sum%uint32(len(alphabet))]
		sum /= uint32(len(alphabet))
	}
	return digits
}

// Valid reports whether s has the form of a secret, and the right checksum.
func Valid(s string) bool {
	if len(s) > MaxLen {
		return false
	}
	tail := strings.LastIndexByte(s, '_') + 1 // where the token starts
	if tail <= markerLen || !isMarker(s[tail-markerLen:]) || !ValidPrefix(s[:tail-markerLen]) {
		return false
	}
	if n := len(s) - tail; n < minTailLen || base62Run(s[tail:]) != n {
		return false
	}
	sum := checksum(s[:len(s)-checksumLen])
	return s[len(s)-checksumLen:] == string(sum[:])
}

// ValidPrefix reports whether secrets can start with prefix.
func ValidPrefix(prefix string) bool {
	for i := range len(prefix) {
		if !isBase62(prefix[i]) && prefix[i] != '_' {
			return false
		}
	}
	return prefix != "" && len(prefix) <= MaxPrefixLen
}

// Hint returns enough of s for its owner to tell it from others.
func Hint(s string) string {
	var head string
	if Valid(s) {
		head = s[:strings.LastIndexByte(s, '_')+1]
	}
	return head + "…" + s[len(s)-hintLen:]
}

// TokenMarker follows the prefix in a short-lived token, as the environment does in a
// secret. The rest of such a token is base64url.
const TokenMarker = "_tok1_"

// Redacted stands for a secret that was cut out of a text.
const Redacted = "[redacted]"

// Redact cuts the secret part out of everything in text that looks like a secret or a
// short-lived token. It ignores the checksum, because a secret with a typo is nearly
// as dangerous.
func Redact(text string) string {
	var out strings.Builder
	done := 0 // how much of text is in out
	for i := 0; i+markerLen+minTailLen <= len(text); i++ {
		if text[i] != '_' {
			continue
		}
		if run := secretRun(text[i:]); run >= minTailLen {
			out.WriteString(text[done : i+markerLen])
			out.WriteString(Redacted)
			done = i + markerLen + run
			i = done - 1
		}
	}
	if done == 0 {
		return text
	}
	return out.String() + text[done:]
}

// secretRun returns the length of what is secret after the marker that s begins with.
// It is zero without a marker.
func secretRun(s string) int {
	switch rest := s[markerLen:]; {
	case isMarker(s):
		return base62Run(rest)
	case strings.HasPrefix(s, TokenMarker):
		return len(rest) - len(strings.TrimLeft(rest, alphabet+"-_"))
	default:
		return 0
	}
}

func isMarker(s string) bool {
	return strings.HasPrefix(s, "_live_") || strings.HasPrefix(s, "_test_")
}

func base62Run(s string) int {
	for i := range len(s) {
		if !isBase62(s[i]) {
			return i
		}
	}
	return len(s)
}

// inAlphabet is a table, since branches on random characters are mispredicted.
var inAlphabet = func() (table [256]bool) {
	for i := range len(alphabet) {
		table[alphabet[i]] = true
	}
	return table
}()

func isBase62(c byte) bool { return inAlphabet[c] }

// HasPrefix reports whether s starts as the secrets made with prefix do.
func HasPrefix(s, prefix string) bool {
	rest, ok := strings.CutPrefix(s, prefix)
	return ok && isMarker(rest)
}
