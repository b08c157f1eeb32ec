// Package seal wraps the private part of a stored record in an envelope, which
// is encrypted if there is a keyring.
//
// An envelope holds a version, the ID of its encryption key (empty if it is
// not encrypted), a label that names its record, and the content. Encrypted
// content is a random salt and AES-256-GCM under a key derived from that salt,
// with all that precedes the salt as additional data. Deriving a key for each
// envelope lifts GCM's limit of 2^32 random nonces a key, which a busy request
// log would reach in weeks.
package seal

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/apikey/apikey/internal/wire"
)

// KeyLen is the length of an encryption key in bytes.
const KeyLen = 32

const (
	version = 1
	saltLen = 24
)

// ErrDecrypt is wrapped by every failure to open an envelope.
var ErrDecrypt = errors.New("apikey: cannot decrypt a stored record")

// Ring seals and opens envelopes. The zero Ring does not encrypt.
type Ring struct {
	Primary string
	Keys    map[string][]byte
}

// Seal returns the envelope of content for the record named by label.
func (r Ring) Seal(label string, content []byte) []byte {
	out := make([]byte, 0, len(r.Primary)+len(label)+len(content)+saltLen+24)
	out = wire.AppendInts(out, version)
	out = wire.AppendString(out, r.Primary)
	out = wire.AppendString(out, label)
	if r.Primary == "" {
		return append(out, content...)
	}
	var salt [saltLen]byte
	rand.Read(salt[:])
	header := bytes.Clone(out) // GCM's additional data must not overlap its output
	out = append(out, salt[:]...)
	return derive(r.Keys[r.Primary], salt[:]).Seal(out, nonce[:], content, header)
}

// Open returns the content of an envelope, which must be that of the record
// named by label. No envelope gives no content.
func (r Ring) Open(label string, sealed []byte) ([]byte, error) {
	if len(sealed) == 0 {
		return nil, nil
	}
	e, err := parse(sealed)
	if err != nil {
		return nil, err
	}
	if string(e.label) != label {
		return nil, fmt.Errorf("%w: the data of %q was made for another record", ErrDecrypt, label)
	}
	return r.open(e)
}

// Reseal returns the envelope sealed again under the primary key, or nil if it
// is under that key already.
func (r Ring) Reseal(sealed []byte) ([]byte, error) {
	e, err := parse(sealed)
	if err != nil || string(e.keyID) == r.Primary {
		return nil, err
	}
	content, err := r.open(e)
	if err != nil {
		return nil, err
	}
	return r.Seal(string(e.label), content), nil
}

// envelope is a stored envelope, taken apart.
type envelope struct {
	keyID, label []byte
	header       []byte // all that precedes the body
	body         []byte // the content, or a salt and the encrypted content
}

func parse(sealed []byte) (envelope, error) {
	in := wire.NewReader(sealed)
	in.Version(version)
	e := envelope{keyID: in.Bytes(), label: in.Bytes(), body: in.Rest()}
	if err := in.Err(); err != nil {
		return envelope{}, fmt.Errorf("%w: %w", ErrDecrypt, err)
	}
	e.header = sealed[:len(sealed)-len(e.body)]
	return e, nil
}

func (r Ring) open(e envelope) ([]byte, error) {
	if len(e.keyID) == 0 {
		return e.body, nil
	}
	key, ok := r.Keys[string(e.keyID)]
	if !ok {
		return nil, fmt.Errorf("%w: %q needs key %q, which is not in the keyring", ErrDecrypt, e.label, e.keyID)
	}
	if len(e.body) >= saltLen {
		salt, encrypted := e.body[:saltLen], e.body[saltLen:]
		if content, err := derive(key, salt).Open(nil, nonce[:], encrypted, e.header); err == nil {
			return content, nil
		}
	}
	return nil, fmt.Errorf("%w: keyring key %q is the wrong key for %q, or the record was altered", ErrDecrypt, e.keyID, e.label)
}

// nonce can be constant because each derived key seals one message.
var nonce [12]byte

// derive returns the cipher for the one envelope that has this salt.
func derive(key, salt []byte) cipher.AEAD {
	mac := hmac.New(sha256.New, key)
	mac.Write(salt)
	block, err := aes.NewCipher(mac.Sum(nil))
	if err != nil {
		panic(err) // a SHA-256 sum is a valid AES key
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // AES has GCM's block size
	}
	return aead
}
