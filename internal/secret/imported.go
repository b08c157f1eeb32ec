package secret

import (
	"encoding/base64"
	"encoding/hex"
	"strings"
)

// Importable reports whether s could be a secret that was issued elsewhere with
// one of the prefixes, which either s or its [Token] begins with.
func Importable(s string, prefixes []string) bool {
	if len(s) < MinImportedLen || len(s) > MaxLen || len(prefixes) == 0 {
		return false
	}
	token := Token(s)
	for _, prefix := range prefixes {
		if strings.HasPrefix(s, prefix) || strings.HasPrefix(token, prefix) {
			return !strings.ContainsFunc(s, unfitForHeader)
		}
	}
	return false
}

// unfitForHeader includes the comma and the quote, which part a header's values.
func unfitForHeader(r rune) bool { return r <= ' ' || r > '~' || r == ',' || r == '"' }

// maxRowIDLen is the length of a UUID, which some applications use for a number.
const maxRowIDLen = 36

// Token returns the part of s that is secret. That is all of it, unless it has
// the form "12|token" of Laravel Sanctum, which puts the ID of a row before the
// bar and stores the hash of the rest.
func Token(s string) string {
	id, token, found := strings.Cut(s, "|")
	if !found || !isRowID(id) || len(token) < MinImportedLen {
		return s
	}
	if Valid(token) { // A secret that was issued here has only one spelling.
		return s
	}
	return token
}

func isRowID(id string) bool {
	for i := range len(id) {
		if !isBase62(id[i]) && id[i] != '-' {
			return false
		}
	}
	return id != "" && len(id) <= maxRowIDLen
}

// Matches reports whether d is the digest of s or of its [Token].
func (d Digest) Matches(s string) bool {
	return len(s) <= MaxLen && (d == Sum(s) || d == Sum(Token(s)))
}

var fromURLAlphabet = strings.NewReplacer("-", "+", "_", "/")

// ParseDigest reads a SHA-256 sum in hex, also as PostgreSQL and MySQL print
// bytes, or in either alphabet of base64.
func ParseDigest(sum string) (d Digest, ok bool) {
	if len(sum) > MaxLen {
		return d, false
	}
	raw, err := hex.DecodeString(strings.TrimPrefix(strings.TrimPrefix(sum, `\x`), "0x"))
	if err != nil || len(raw) != len(d) {
		raw, err = base64.RawStdEncoding.DecodeString(fromURLAlphabet.Replace(strings.TrimRight(sum, "=")))
	}
	if err != nil || len(raw) != len(d) {
		return d, false
	}
	return Digest(raw), true
}
