// Package record defines the stored form of a key.
package record

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

const version = 1

// The states by which the store finds keys. Expiry is not among them, because
// it follows from the clock.
const (
	Active      = "active"
	Suspended   = "suspended"
	Compromised = "compromised"
	Revoked     = "revoked"
)

// Expired is the status of a key that has no graver state.
const Expired = "expired"

// Unrevoked are the states of keys that may yet work. Nobody may change it.
var Unrevoked = []string{Active, Suspended, Compromised}

// StatusAt returns a key's state, or Expired. It ranks expiry below revocation and
// compromise, and above suspension.
func StatusAt(state string, expiresAt, now time.Time) string {
	if (state == Active || state == Suspended) && At(expiresAt).Reached(now) {
		return Expired
	}
	return state
}

// The environments.
const (
	Live = "live"
	Test = "test"
)

// Key is a stored key, unpacked.
type Key struct {
	Seq                                 int64
	ID, UserID, Name, Tier, Environment string
	ExpiresAt                           time.Time
	Public
	Private

	// Sealed is set if Private could not be decrypted. Such a key can still be
	// written, and keeps the private part that it had.
	Sealed *Sealed

	unknown wire.Unknown // of Public
}

// Sealed is a private part that could not be decrypted.
type Sealed struct {
	Err  error
	data []byte
}

// Public is the part of a key that is never encrypted.
type Public struct {
	Version     int             `json:"v"`
	Hint        string          `json:"hint,omitempty"`
	Permissions []string        `json:"permissions,omitempty"`
	Roles       []string        `json:"roles,omitempty"`
	Overrides   json.RawMessage `json:"overrides,omitempty"`
	Caps        json.RawMessage `json:"caps,omitempty"`
	Reset       json.RawMessage `json:"reset,omitempty"` // as package limit encodes it

	// Account says that the key's user has an account, so that loading any other
	// key need not look for one.
	Account bool `json:"account,omitempty"`

	// Secrets starts with the current one, whose number is Generation.
	Secrets    []Secret `json:"secrets"`
	Generation int64    `json:"generation"`

	// Origin is the hash that the key was imported by. It outlives its secret,
	// so that importing the same file again cannot bring that secret back.
	Origin []byte `json:"origin,omitempty"`

	Created Instant `json:"created"`
	Updated Instant `json:"updated"`
	Rotated Instant `json:"rotated,omitempty"`

	// The marks are independent, so that regenerating a compromised key does
	// not lift its suspension.
	Suspension *Mark `json:"suspension,omitempty"`
	Compromise *Mark `json:"compromise,omitempty"`
	Revocation *Mark `json:"revocation,omitempty"`
}

// Private is the part of a key that a keyring encrypts.
type Private struct {
	Description string          `json:"description,omitempty"`
	Metadata    json.RawMessage `json:"metadata,omitempty"`
	AllowedIPs  []string        `json:"allowedIps,omitempty"`
}

// Secret is a secret that opens a key.
type Secret struct {
	Hash  []byte  `json:"hash"`
	Until Instant `json:"until,omitempty"` // the end of its grace period, if it was replaced
}

// Mark says when and why a key was taken out of service.
type Mark struct {
	At     Instant `json:"at"`
	Reason string  `json:"reason,omitempty"`
}

// Instant is a time in Unix microseconds. Zero is the zero time.
type Instant int64

// LongAgo has been reached by every clock, however far it lags.
const LongAgo Instant = 1

// At returns the Instant of t.
func At(t time.Time) Instant {
	if t.IsZero() {
		return 0
	}
	return Instant(t.UnixMicro())
}

// Time returns i in UTC.
func (i Instant) Time() time.Time {
	if i == 0 {
		return time.Time{}
	}
	return time.UnixMicro(int64(i)).UTC()
}

// Reached reports whether i is set and now is not before it.
func (i Instant) Reached(now time.Time) bool { return i != 0 && now.UnixMicro() >= int64(i) }

// State returns the gravest of the key's marks, and its reason.
func (k *Key) State() (state, reason string) {
	switch {
	case k.Revocation != nil:
		return Revoked, k.Revocation.Reason
	case k.Compromise != nil:
		return Compromised, k.Compromise.Reason
	case k.Suspension != nil:
		return Suspended, k.Suspension.Reason
	default:
		return Active, ""
	}
}

// Find returns the key's secret that has one of the hashes.
func (k *Key) Find(hashes [][]byte) (Secret, bool) {
	for _, s := range k.Secrets {
		if slices.ContainsFunc(hashes, func(h []byte) bool { return bytes.Equal(h, s.Hash) }) {
			return s, true
		}
	}
	return Secret{}, false
}

// GenerationOf returns the number of the key's secret that has one of the hashes.
func (k *Key) GenerationOf(hashes [][]byte) (int64, bool) {
	found, ok := k.Find(hashes)
	age := slices.IndexFunc(k.Secrets, func(s Secret) bool { return bytes.Equal(s.Hash, found.Hash) })
	return k.Generation - int64(age), ok
}

// SecretOf returns the key's secret with this number, if it still has it. An older
// secret never outlasts a newer one, so the list has no gaps.
func (k *Key) SecretOf(generation int64) (Secret, bool) {
	age := k.Generation - generation
	if age < 0 || age >= int64(len(k.Secrets)) {
		return Secret{}, false
	}
	return k.Secrets[age], true
}

// Hashes returns all the hashes by which the store must find the key.
func (k *Key) Hashes() [][]byte {
	var hashes [][]byte
	for _, s := range k.Secrets {
		hashes = append(hashes, s.Hash)
	}
	if _, works := k.Find([][]byte{k.Origin}); k.Origin != nil && !works {
		hashes = append(hashes, k.Origin)
	}
	return hashes
}

// Decode unpacks a stored key. A failure to decrypt is left in Sealed.
func Decode(ring seal.Ring, stored *store.Key) (*Key, error) {
	k := &Key{
		Seq: stored.Seq, ID: stored.ID, UserID: stored.UserID, Name: stored.Name,
		Tier: stored.Tier, Environment: stored.Environment, ExpiresAt: stored.ExpiresAt,
	}
	var err error
	k.unknown, err = wire.DecodeJSON(stored.Data, &k.Public)
	if err != nil {
		return nil, fmt.Errorf("the record of key %s is corrupt: %w", k.ID, err)
	}
	if k.Version != version {
		return nil, fmt.Errorf("the record of key %s has format %d, which this version does not know; upgrade the program", k.ID, k.Version)
	}
	if err := OpenJSON(ring, "key "+k.ID, stored.Private, &k.Private); err != nil {
		k.Sealed = &Sealed{Err: err, data: stored.Private}
	}
	return k, nil
}

// Encode packs k. It seals the private part afresh, so that an edit cannot put
// back a ciphertext that was re-encrypted meanwhile.
func (k *Key) Encode(ring seal.Ring) (stored store.Key, err error) {
	k.Version = version
	stored = store.Key{
		Seq: k.Seq, ID: k.ID, UserID: k.UserID, Name: k.Name,
		Tier: k.Tier, Environment: k.Environment, ExpiresAt: k.ExpiresAt,
	}
	stored.State, _ = k.State()
	stored.Data, err = json.Marshal(&k.Public)
	if err != nil {
		return stored, err
	}
	stored.Data = k.unknown.AddTo(stored.Data)
	switch {
	case k.Sealed != nil:
		stored.Private = k.Sealed.data
	case k.Description != "" || len(k.Metadata) > 0 || len(k.AllowedIPs) > 0:
		stored.Private, err = SealJSON(ring, "key "+k.ID, &k.Private)
	}
	return stored, err
}

// SealJSON returns the envelope of v for the record named by label.
func SealJSON[T any](ring seal.Ring, label string, v *T) ([]byte, error) {
	content, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return ring.Seal(label, content), nil
}

// OpenJSON reads what SealJSON made into v. No envelope leaves v as it is.
func OpenJSON[T any](ring seal.Ring, label string, sealed []byte, v *T) error {
	content, err := ring.Open(label, sealed)
	if err != nil || len(content) == 0 {
		return err
	}
	return json.Unmarshal(content, v)
}
