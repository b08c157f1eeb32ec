package secretscan

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
)

// ErrUnknownKey reports that a [KeySource] has no key with an identifier.
var ErrUnknownKey = errors.New("secretscan: no such public key")

// KeySource has the public keys that may sign reports. It must be safe for
// concurrent use.
type KeySource interface {
	// PublicKey returns a key, or ErrUnknownKey. Any other error means that it
	// could not find out. Anyone can choose the identifier, and call often.
	PublicKey(ctx context.Context, identifier string) (*ecdsa.PublicKey, error)
}

// StaticKeys returns a source of fixed keys. The map has P-256 public keys in
// PEM, by their identifiers.
func StaticKeys(pems map[string]string) (KeySource, error) {
	if len(pems) == 0 {
		return nil, errors.New("secretscan: StaticKeys needs at least one key")
	}
	keys := make(keySet, len(pems))
	for identifier, text := range pems {
		var err error
		if keys[identifier], err = parseKey(text); err != nil {
			return nil, fmt.Errorf("secretscan: public key %.64q: %w", identifier, err)
		}
	}
	return keys, nil
}

type keySet map[string]*ecdsa.PublicKey

func (s keySet) PublicKey(_ context.Context, identifier string) (*ecdsa.PublicKey, error) {
	if key, ok := s[identifier]; ok {
		return key, nil
	}
	return nil, ErrUnknownKey
}

func parseKey(text string) (*ecdsa.PublicKey, error) {
	block, _ := pem.Decode([]byte(text))
	if block == nil || block.Type != "PUBLIC KEY" {
		return nil, errors.New("not a PEM block of type PUBLIC KEY")
	}
	parsed, err := x509.ParsePKIXPublicKey(block.Bytes)
	if err != nil {
		return nil, err
	}
	if key, ok := parsed.(*ecdsa.PublicKey); ok && key.Curve == elliptic.P256() {
		return key, nil
	}
	return nil, errors.New("not an ECDSA key on P-256")
}
