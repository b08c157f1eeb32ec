// Package token signs and verifies short-lived tokens.
//
// A token is <prefix>_tok1_<base64url of its claims and their MAC>. The MAC is
// HMAC-SHA256 of the text before the base64, and of the claims. A token names no
// algorithm and no signing key, and nothing of it is read before its MAC is verified.
package token

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/wire"
)

const (
	// MaxLen leaves a token room in the 8 KiB that proxies allow for a header.
	MaxLen = 4000

	// MinKeyLen is the least length of a signing key.
	MinKeyLen = 32
)

// Claims is what a token says.
type Claims struct {
	Expires     record.Instant
	Addr        netip.Addr // the only one that may use it, unless invalid
	KeyID       string
	Generation  int64 // of the key's secret, with which the token ends
	Label       string
	Permissions permission.Set
}

// Token is a token whose MAC was right. It may have expired, and its key may have
// stopped. It is safe for concurrent use.
type Token struct {
	hash     uint64 // of text, for the cache
	text     string
	narrowed atomic.Pointer[narrowing]

	Key loaded.Ref
	Claims

	labelJSON []byte // an object, or nil without a label
}

// narrowing is the token's part of one grant of its key.
type narrowing struct{ from, to *catalog.Grant }

// Allows reports whether the token may be used from an address.
func (t *Token) Allows(addr netip.Addr) bool { return !t.Addr.IsValid() || t.Addr == addr }

// Narrow returns what both the token and its key's present grant allow.
func (t *Token) Narrow(grant *catalog.Grant) *catalog.Grant {
	if last := t.narrowed.Load(); last != nil && last.from == grant {
		return last.to
	}
	narrow := *grant
	narrow.Permissions = t.Permissions.Within(grant.Permissions)
	t.narrowed.Store(&narrowing{from: grant, to: &narrow})
	return &narrow
}

// Annotate adds the token's label to a request's metadata, which is empty or a JSON
// object with members. The caller must not change the result.
func (t *Token) Annotate(metadata []byte) []byte {
	switch {
	case t.labelJSON == nil:
		return metadata
	case len(metadata) == 0:
		return t.labelJSON
	default:
		return slices.Concat(metadata[:len(metadata)-1], []byte(","), t.labelJSON[1:])
	}
}

// Signer makes and checks the tokens of one service. It is safe for concurrent use.
// A nil Signer recognises none.
type Signer struct {
	head     string
	keys     [][]byte
	verified *cache
}

// NewSigner returns a Signer that signs with the first key, and verifies with all.
// It returns nil if there are none.
func NewSigner(prefix string, keys [][]byte) *Signer {
	if len(keys) == 0 {
		return nil
	}
	return &Signer{head: prefix + secret.TokenMarker, keys: keys, verified: newCache()}
}

// Recognizes reports whether a credential begins as the service's tokens do.
func (s *Signer) Recognizes(credential string) bool {
	return s != nil && strings.HasPrefix(credential, s.head)
}

// encoding has only characters that a WebSocket's subprotocol may hold.
var encoding = base64.RawURLEncoding.Strict()

// Sign returns a token, which is of no use if it is longer than MaxLen.
func (s *Signer) Sign(c Claims) string {
	claims := wire.AppendInts(nil, int64(c.Expires), c.Generation)
	claims = wire.AppendString(claims, c.KeyID)
	claims = wire.AppendAddr(claims, c.Addr)
	claims = wire.AppendString(claims, c.Label)
	claims = wire.AppendInts(claims, int64(len(c.Permissions)))
	for _, p := range c.Permissions {
		claims = wire.AppendString(claims, p)
	}
	return s.head + encoding.EncodeToString(append(claims, s.mac(s.keys[0], claims)...))
}

func (s *Signer) mac(key, claims []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(s.head))
	mac.Write(claims)
	return mac.Sum(nil)
}

// Verify returns the token that a text is, or nil if Sign did not make it.
func (s *Signer) Verify(text string) *Token {
	if len(text) > MaxLen {
		return nil
	}
	hash := s.verified.hashOf(text)
	if t := s.verified.find(hash, text); t != nil {
		return t
	}
	t := s.open(text)
	if t != nil {
		t.hash = hash
		t.text = strings.Clone(text) // some servers use a header's memory again
		s.verified.add(t)
	}
	return t
}

func (s *Signer) open(text string) *Token {
	encoded, ours := strings.CutPrefix(text, s.head)
	signed, err := encoding.DecodeString(encoded)
	oneSpelling := len(encoded) == encoding.EncodedLen(len(signed)) // the decoder skips line breaks
	if !ours || err != nil || !oneSpelling || len(signed) < sha256.Size {
		return nil
	}
	claims, mac := signed[:len(signed)-sha256.Size], signed[len(signed)-sha256.Size:]
	if !slices.ContainsFunc(s.keys, func(key []byte) bool { return hmac.Equal(mac, s.mac(key, claims)) }) {
		return nil
	}

	in := wire.NewReader(claims)
	t := &Token{Claims: Claims{
		Expires:    record.Instant(in.Int()),
		Generation: in.Int(),
		KeyID:      in.Text(),
		Addr:       in.Addr(),
		Label:      in.Text(),
	}}
	for range in.Len() {
		t.Permissions = append(t.Permissions, in.Text())
	}
	if in.Err() != nil || in.More() { // A later release may add a claim that narrows it.
		return nil
	}
	t.Key = loaded.RefTo(t.KeyID, t.Generation)
	if t.Label != "" {
		t.labelJSON, _ = json.Marshal(map[string]string{"tokenLabel": t.Label}) // which cannot fail for strings
	}
	return t
}
