package secretscan

import (
	"fmt"
	"regexp"

	"github.com/apikey/apikey/internal/secret"
)

// Pattern returns the regular expression that finds the secrets made with a
// Config.Prefix, whatever Config.TokenBytes is. It does not check their
// checksums, and does not find imported secrets.
//
// It asks for no word boundary, so as to find a secret after "%20" or "\n".
func Pattern(prefix string) (*regexp.Regexp, error) {
	if !secret.ValidPrefix(prefix) {
		return nil, fmt.Errorf("secretscan: a prefix is 1 to %d letters, digits and underscores", secret.MaxPrefixLen)
	}
	return regexp.Compile(fmt.Sprintf("%s_(?:live|test)_[0-9A-Za-z]{%d,%d}", prefix, tailLen(secret.MinTokenBytes), tailLen(secret.MaxTokenBytes)))
}

// tailLen measures a token and its checksum, so that the format is written
// down in one place.
func tailLen(tokenBytes int) int { return len(secret.New("p", "e", tokenBytes)) - len("p_e_") }
