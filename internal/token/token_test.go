package token

import (
	"bytes"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/apikey/apikey/internal/secret"
)

var (
	signingKey = bytes.Repeat([]byte{1}, MinKeyLen)
	claims     = Claims{
		Expires: 1_900_000_000_000_000, Addr: netip.MustParseAddr("2001:db8::1"), KeyID: "key_" + strings.Repeat("a", 26),
		Generation: 3, Label: "zoë", Permissions: []string{"files:*", "search:read"},
	}
)

func newSigner() *Signer { return NewSigner("ak", [][]byte{signingKey}) }

func TestATokenHasOneSpelling(t *testing.T) {
	s := newSigner()
	for _, label := range []string{"", "a", "ab"} { // for each length of base64's last group
		c := claims
		c.Label = label
		text := s.Sign(c)
		for range 2 { // the second time from the cache
			if got := s.Verify(text); got == nil || !reflect.DeepEqual(got.Claims, c) {
				t.Fatalf("got %+v, want %+v", got, c)
			}
		}
		for i := range len(text) {
			for b := range 256 {
				changed := text[:i] + string([]byte{byte(b)}) + text[i+1:]
				if changed != text && s.Verify(changed) != nil {
					t.Fatalf("it is accepted with byte %d at %d", b, i)
				}
			}
			for _, other := range []string{text[:i], text[:i] + "\n" + text[i:], text + "=", text + "A"} {
				if s.Verify(other) != nil {
					t.Fatalf("%q is accepted", other)
				}
			}
		}
		if got := secret.Redact("/a/" + text + "?b"); got != "/a/ak_tok1_[redacted]?b" {
			t.Errorf("redacted, it is %s", got)
		}
	}
}

func TestTheMACCoversThePrefix(t *testing.T) {
	moved := strings.Replace(newSigner().Sign(claims), "ak", "other", 1)
	if NewSigner("other", [][]byte{signingKey}).Verify(moved) != nil {
		t.Error("another service accepts it")
	}
}

// FuzzVerify tries its input as a token, and also as claims under a right MAC, which
// is the only way to reach their reader.
func FuzzVerify(f *testing.F) {
	s := newSigner()
	genuine := s.Sign(claims)
	signed, err := encoding.DecodeString(strings.TrimPrefix(genuine, s.head))
	if err != nil {
		f.Fatal(err)
	}
	f.Add([]byte(genuine))
	f.Add(signed[:len(signed)-32])
	f.Fuzz(func(t *testing.T, input []byte) {
		if s.open(string(input)) != nil && string(input) != genuine {
			t.Fatalf("%q is accepted", input)
		}
		got := s.open(s.head + encoding.EncodeToString(append(bytes.Clone(input), s.mac(signingKey, input)...)))
		if got == nil {
			return
		}
		if again := s.open(s.Sign(got.Claims)); again == nil || !reflect.DeepEqual(again.Claims, got.Claims) {
			t.Fatalf("%+v reads back as %+v", got.Claims, again)
		}
	})
}
