package keyfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	secrets "github.com/apikey/apikey/internal/secret"
)

// looksLikeDigest reports whether text is written as a SHA-256 is. Base64 counts
// only with its padding, since without it many random secrets would.
func looksLikeDigest(text string) bool {
	_, ok := secrets.ParseDigest(text)
	return ok && (len(text) >= 64 || strings.HasSuffix(text, "="))
}

// labelledHash matches hashes that name their algorithm, as crypt(3), PHP and
// Django write them.
var labelledHash = regexp.MustCompile(
	`^(?:\$(2[abxy]|argon2(?:id|i|d)|scrypt|pbkdf2[-\w]*|[156])|(pbkdf2_sha\d+|bcrypt(?:_sha256)?|argon2|scrypt|sha512))\$.{20,}`)

// checkSecret refuses a value that is plainly a hash, which would admit whoever
// has read the old database.
func checkSecret(text string) error {
	m := labelledHash.FindStringSubmatch(text)
	if m == nil {
		return nil
	}
	algorithm := m[1] + m[2]
	switch algorithm[0] {
	case '2':
		algorithm = "bcrypt"
	case '1', '5', '6':
		algorithm = "crypt"
	}
	return unverifiable(algorithm)
}

// byHexLength names the hashes that are not SHA-256 by their number of digits.
var byHexLength = map[int]string{32: "MD5", 40: "SHA-1", 96: "SHA-384", 128: "SHA-512"}

// checkHash names the algorithm of a hash that is not SHA-256, where it can.
func checkHash(text string) error {
	isHex := strings.Trim(text, "0123456789abcdefABCDEF") == ""
	if algorithm := byHexLength[len(text)]; isHex && algorithm != "" {
		return unverifiable(algorithm)
	}
	return checkSecret(text)
}

var errUnverifiable = errors.New("cannot be verified here, where only a plain SHA-256 can; import the secret itself, or issue a new key")

func unverifiable(algorithm string) error {
	return fmt.Errorf("looks like a hash made by %s, which %w", algorithm, errUnverifiable)
}
