package apikey

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// Environment tells keys for real traffic from keys for trying things out.
type Environment string

// The environments.
const (
	Live Environment = "live"
	Test Environment = "test"
)

func (e Environment) valid() bool { return e == Live || e == Test }

// Status is the state of a key. Only an active key works.
type Status string

// The statuses.
const (
	StatusActive      Status = record.Active
	StatusSuspended   Status = record.Suspended   // until resumed
	StatusCompromised Status = record.Compromised // until regenerated
	StatusRevoked     Status = record.Revoked     // for good
	StatusExpired     Status = "expired"          // until its expiry is extended
)

// Key describes an API key. It never holds the secret, and changing it changes
// nothing in the service.
type Key struct {
	ID          string      `json:"id"`
	UserID      string      `json:"userId"`
	Name        string      `json:"name"`
	Description string      `json:"description"`
	Hint        string      `json:"hint"` // enough of the secret to recognise it by
	Tier        string      `json:"tier"`
	Environment Environment `json:"environment"`
	Imported    bool        `json:"imported"`

	// Permissions and Roles are what the key was granted. It may do as much of
	// that as its tier allows.
	Permissions []Permission `json:"permissions"`
	Roles       []string     `json:"roles"`

	Status       Status `json:"status"`
	StatusReason string `json:"statusReason,omitempty"`

	// AllowedIPs, unless empty, lists the addresses and ranges that may use the key.
	AllowedIPs []string `json:"allowedIps"`

	// Metadata is the application's own JSON. Numbers come back as json.Number.
	Metadata map[string]any `json:"metadata"`

	Overrides Overrides `json:"overrides"`
	Caps      Caps      `json:"caps,omitzero"`

	CreatedAt     time.Time `json:"createdAt"`
	UpdatedAt     time.Time `json:"updatedAt"`
	ExpiresAt     time.Time `json:"expiresAt,omitzero"`
	RegeneratedAt time.Time `json:"regeneratedAt,omitzero"`
	GraceEndsAt   time.Time `json:"graceEndsAt,omitzero"` // set while an earlier secret still works
	CompromisedAt time.Time `json:"compromisedAt,omitzero"`

	KeyUse
}

// KeyUse is a key's lifetime record of use, as of the last flush. In the Key of
// a [Result] or a context it is as old as that key's stay in memory.
type KeyUse struct {
	// Verified says that a request with the key has succeeded.
	Verified bool `json:"verified"`

	LastUsedAt time.Time  `json:"lastUsedAt,omitzero"`
	LastUsedIP netip.Addr `json:"lastUsedIp,omitzero"`

	// FailedAttempts counts the refusals, other than for rate, an allowance
	// or an account, since the secret was issued.
	FailedAttempts int64 `json:"failedAttempts"`

	TotalRequests      int64 `json:"totalRequests"`
	SuccessfulRequests int64 `json:"successfulRequests"`
	FailedRequests     int64 `json:"failedRequests"`
}

// IssuedKey is a key with its secret, which cannot be read again. The fmt and
// slog packages print it without the secret; JSON includes it.
type IssuedKey struct {
	Key
	Secret string `json:"secret"`
}

// String returns the key's ID and hint.
func (k IssuedKey) String() string { return k.ID + " (" + k.Hint + ")" }

// GoString is String.
func (k IssuedKey) GoString() string { return k.String() }

// LogValue implements [slog.LogValuer].
func (k IssuedKey) LogValue() slog.Value {
	return slog.GroupValue(slog.String("id", k.ID), slog.String("hint", k.Hint))
}

// GetKey returns the key with an ID, or ErrNotFound.
func (s *Service) GetKey(ctx context.Context, id string) (*Key, error) {
	stored, err := s.readKey(ctx, id)
	if err != nil {
		return nil, err
	}
	return s.decodeKey(stored, s.Now())
}

const (
	keyIDPrefix = "key_"
	idLen       = 26 // of rand.Text
)

func newID(prefix string) string { return prefix + strings.ToLower(rand.Text()[:idLen]) }

func isKeyID(id string) bool {
	return len(id) == len(keyIDPrefix)+idLen && strings.HasPrefix(id, keyIDPrefix) && isName(id)
}

func (s *Service) readKey(ctx context.Context, id string) (*store.Key, error) {
	if !isKeyID(id) {
		return nil, ErrNotFound
	}
	found, err := s.readKeys(ctx, store.KeyFilter{IDs: []string{id}})
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, ErrNotFound
	}
	return &found[0], nil
}

func (s *Service) readKeys(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	found, err := s.cfg.Store.Keys(ctx, filter)
	return found, failed("read keys", err)
}

// unpack reads all of a stored key.
func (s *Service) unpack(stored *store.Key) (*record.Key, record.Use, error) {
	k, err := record.Decode(s.ring, stored)
	if err != nil {
		return nil, record.Use{}, fmt.Errorf("apikey: %w", err)
	}
	use, err := s.useOf(k, stored.Totals)
	return k, use, err
}

func (s *Service) useOf(k *record.Key, stored store.Totals) (record.Use, error) {
	if k.Sealed != nil {
		return record.Use{}, k.Sealed.Err
	}
	totals, err := rollup.DecodeTotals(stored)
	if err != nil {
		return record.Use{}, fmt.Errorf("apikey: %w", err)
	}
	habits, err := rollup.OpenHabits(s.ring, stored)
	if err != nil {
		return record.Use{}, err
	}
	use := record.Use{Requests: totals.Requests, Failed: totals.Failed, Last: record.Instant(totals.LastUsed), LastAddr: habits.LastAddr}
	if totals.Generation == k.Generation {
		use.Attempts = totals.Attempts
	}
	return use, nil
}

func (s *Service) decodeKey(stored *store.Key, now time.Time) (*Key, error) {
	k, use, err := s.unpack(stored)
	if err != nil {
		return nil, err
	}
	return view(k, use, now), nil
}

// view returns a Key that shares no memory with k.
func view(k *record.Key, use record.Use, now time.Time) *Key {
	key := &Key{
		ID: k.ID, UserID: k.UserID, Name: k.Name, Description: k.Description, Hint: k.Hint,
		Tier: k.Tier, Environment: Environment(k.Environment), Imported: k.Origin != nil,
		Permissions: convert[Permission](k.Permissions), Roles: convert[string](k.Roles),
		AllowedIPs: convert[string](k.AllowedIPs), Metadata: decodeMetadata(k.Metadata),
		Overrides: overridesOf(k), Caps: decodeLimits[Caps](k.Caps),
		CreatedAt: k.Created.Time(), UpdatedAt: k.Updated.Time(), ExpiresAt: k.ExpiresAt, RegeneratedAt: k.Rotated.Time(),
		KeyUse: KeyUse{
			Verified: use.Requests > use.Failed, LastUsedAt: use.Last.Time(), LastUsedIP: use.LastAddr, FailedAttempts: use.Attempts,
			TotalRequests: use.Requests, SuccessfulRequests: use.Requests - use.Failed, FailedRequests: use.Failed,
		},
	}
	key.Status, key.StatusReason = statusOf(k, now)
	if k.Compromise != nil {
		key.CompromisedAt = k.Compromise.At.Time()
	}
	for _, old := range k.Secrets {
		if end := old.Until.Time(); end.After(now) && end.After(key.GraceEndsAt) {
			key.GraceEndsAt = end
		}
	}
	return key
}

func statusOf(k *record.Key, now time.Time) (status Status, reason string) {
	state, reason := k.State()
	if status = statusAt(state, k.ExpiresAt, now); status == StatusExpired {
		return status, ""
	}
	return status, reason
}

// statusAt ranks expiry below revocation and compromise, and above suspension.
func statusAt(state string, expiresAt, now time.Time) Status {
	if (state == record.Active || state == record.Suspended) && record.At(expiresAt).Reached(now) {
		return StatusExpired
	}
	return Status(state)
}

func decodeMetadata(encoded []byte) map[string]any {
	metadata := map[string]any{}
	if len(encoded) > 0 {
		decoder := json.NewDecoder(bytes.NewReader(encoded))
		decoder.UseNumber()
		_ = decoder.Decode(&metadata) // It was encoded from such a map.
	}
	return metadata
}
