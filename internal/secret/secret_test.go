package secret_test

import (
	"hash/crc32"
	"math/big"
	"regexp"
	"strings"
	"testing"
	"unicode"

	"github.com/apikey/apikey/internal/secret"
)

var form = regexp.MustCompile(`^(\w{1,32}_(?:live|test)_[0-9A-Za-z]{22,})([0-9A-Za-z]{6})$`)

// plainlyValid is the format, said another way.
func plainlyValid(s string) bool {
	parts := form.FindStringSubmatch(s)
	if parts == nil || len(s) > secret.MaxLen {
		return false
	}
	swapCase := func(r rune) rune { // math/big has the lower-case digits first
		if unicode.IsUpper(r) {
			return unicode.ToLower(r)
		}
		return unicode.ToUpper(r)
	}
	sum, _ := new(big.Int).SetString(strings.Map(swapCase, parts[2]), 62)
	return sum.Uint64() == uint64(crc32.ChecksumIEEE([]byte(parts[1])))
}

func FuzzValid(f *testing.F) {
	for _, s := range []string{
		"", "_live_", "ak_live_" + strings.Repeat("0", 49), secret.New("ak", "live", 32),
		secret.New("a_test_b", "test", secret.MinTokenBytes), secret.New(strings.Repeat("p", secret.MaxPrefixLen), "live", secret.MaxTokenBytes),
	} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		valid, redacted := secret.Valid(s), secret.Redact("see "+s+".")
		if valid != plainlyValid(s) {
			t.Errorf("Valid(%q) = %v", s, valid)
		}
		if valid && (strings.Contains(redacted, s) || strings.Contains(secret.Hint(s), s[len(s)-10:])) {
			t.Errorf("%q shows in %q or its hint", s, redacted)
		}
	})
}

func TestEveryTypoIsCaught(t *testing.T) {
	good := secret.New("ak", "live", 32)
	if !secret.Valid(good) {
		t.Fatalf("%q is not valid", good)
	}
	for i := range len(good) {
		for c := byte(' '); c <= '~'; c++ {
			if typo := good[:i] + string(c) + good[i+1:]; typo != good && secret.Valid(typo) {
				t.Errorf("%q passes for %q", typo, good)
			}
		}
	}
}
