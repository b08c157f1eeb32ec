package apikey

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"log/slog"
	"net/netip"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// Environment tells keys for real traffic from keys for trying things out.
type Environment string

// The environments.
const (
	Live Environment = record.Live
	Test Environment = record.Test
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
	StatusExpired     Status = record.Expired     // until its expiry is extended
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
	stored, err := s.keys.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	return decodeKey(s.keys, stored, s.Now())
}

// KeyQuery selects keys. Fields left empty do not filter.
type KeyQuery struct {
	UserID      string
	Status      Status
	Tier        string
	Environment Environment
	Name        string // a part of the name, in any letter case

	Cursor string
	Limit  int // default 50, at most 1,000
}

// ListKeys returns a page of keys.
func (s *Service) ListKeys(ctx context.Context, q KeyQuery) (*Page[Key], error) {
	var m fieldErrors
	now := s.Now()
	limit := m.pageLimit(q.Limit)
	filter := store.KeyFilter{
		UserID: m.filterText("UserID", q.UserID), Tier: m.filterText("Tier", q.Tier), NameContains: m.filterText("Name", q.Name),
		Environment: string(q.Environment), Limit: limit + 1,
	}
	m.readCursor(q.Cursor, &filter.Before)
	m.check(q.Environment == "" || q.Environment.valid(), "Environment", environmentRule)
	switch q.Status {
	case "":
	case StatusActive, StatusSuspended:
		filter.States, filter.ExpiresAfter = []string{string(q.Status)}, now
	case StatusCompromised, StatusRevoked:
		filter.States = []string{string(q.Status)}
	case StatusExpired:
		filter.States, filter.ExpiresBy = []string{record.Active, record.Suspended}, now
	default:
		m.add("Status", "must be active, suspended, compromised, revoked or expired")
	}
	if err := m.err(); err != nil {
		return nil, err
	}
	found, err := s.keys.Find(ctx, filter)
	if err != nil {
		return nil, err
	}
	return paginate(found, limit,
		func(k *store.Key) (*Key, error) { return decodeKey(s.keys, k, now) },
		func(k *store.Key) string { return cursor(k.Seq) })
}

// SearchResult is what [Service.Search] found.
type SearchResult struct {
	UserIDs []string `json:"userIds"` // in rising order
	Keys    []Key    `json:"keys"`    // newest first

	// Secret says that the text is a secret, or looks like one.
	Secret bool `json:"secret"`

	// Text is what was searched for, trimmed. It is empty if Secret is set.
	Text string `json:"text"`
}

// Search is for an operator who knows one thing about a customer. It finds users
// by the start of their ID, and keys by their ID, the start of their name in any
// letter case, their hint or its last four characters, or a secret, which may
// stand in quotes or in a line of other text. It finds at most 20 in each way.
//
// Only the hash of a secret reaches the store. With a [store.KeySearcher], as
// both of this module's stores are, the time hardly grows with the number of keys.
func (s *Service) Search(ctx context.Context, query string) (*SearchResult, error) {
	var m fieldErrors
	query = m.filterText("text", strings.TrimSpace(query))
	if err := m.err(); err != nil {
		return nil, err
	}
	result := &SearchResult{UserIDs: []string{}, Keys: []Key{}}
	if query == "" {
		return result, nil
	}
	found, err := s.keys.Search(ctx, query)
	if err != nil {
		return nil, err
	}
	result.Secret = found.Secret
	if !found.Secret {
		result.Text = query
	}
	result.UserIDs = append(result.UserIDs, found.UserIDs...)
	for i := range found.Keys {
		key, err := decodeKey(s.keys, &found.Keys[i], s.Now())
		if err != nil {
			return nil, err
		}
		result.Keys = append(result.Keys, *key)
	}
	return result, nil
}

func decodeKey(keys *keystore.Keys, stored *store.Key, now time.Time) (*Key, error) {
	k, use, err := keys.Unpack(stored)
	if err != nil {
		return nil, err
	}
	return view(k, use, now), nil
}

func viewLoaded(key *loaded.Key, now time.Time) *Key {
	k, use := key.Unpack()
	return view(&k, use, now)
}

// viewChanged takes the results of a change, and returns the key as that left it.
func viewChanged(d *keystore.Draft, err error) (*Key, error) {
	if err != nil {
		return nil, err
	}
	use, err := d.Use()
	if err != nil {
		return nil, err
	}
	return view(d.Key, use, d.Now), nil
}

// view returns a Key that shares no memory with k.
func view(k *record.Key, use record.Use, now time.Time) *Key {
	key := &Key{
		ID: k.ID, UserID: k.UserID, Name: k.Name, Description: k.Description, Hint: k.Hint,
		Tier: k.Tier, Environment: Environment(k.Environment), Imported: k.Origin != nil,
		Permissions: collect.Convert[Permission](k.Permissions), Roles: collect.Convert[string](k.Roles),
		AllowedIPs: collect.Convert[string](k.AllowedIPs), Metadata: decodeMetadata(k.Metadata),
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
	status = Status(record.StatusAt(state, k.ExpiresAt, now))
	if status == StatusExpired {
		return status, ""
	}
	return status, reason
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

// Page is one part of a list, newest first.
type Page[T any] struct {
	Items []T `json:"items"`

	// NextCursor is the query's Cursor for the next page, or empty on the last.
	NextCursor string `json:"nextCursor,omitempty"`
}

// paginate makes a page of rows that were read with a limit of one more.
func paginate[Row, Item any](rows []Row, limit int, decode func(*Row) (*Item, error), cursorAfter func(*Row) string) (*Page[Item], error) {
	page := &Page[Item]{Items: make([]Item, min(len(rows), limit))}
	for i := range page.Items {
		item, err := decode(&rows[i])
		if err != nil {
			return nil, err
		}
		page.Items[i] = *item
	}
	if len(rows) > limit {
		page.NextCursor = cursorAfter(&rows[limit-1])
	}
	return page, nil
}

func cursor(position ...int64) string {
	return base64.RawURLEncoding.EncodeToString(wire.AppendInts(nil, position...))
}
