// Package audit defines the entries of the audit log, and their stored form.
package audit

import (
	"context"
	"encoding/json"
	"net/netip"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// The kinds of entry, which are stored. Package apikey describes them.
const (
	Created     = "key.created"
	Imported    = "key.imported"
	Updated     = "key.updated"
	TierChanged = "key.tier_changed"
	Regenerated = "key.regenerated"
	Suspended   = "key.suspended"
	Resumed     = "key.resumed"
	Compromised = "key.compromised"
	Revoked     = "key.revoked"
	Deleted     = "key.deleted"

	AccountCreated  = "account.created"
	AccountUpdated  = "account.updated"
	AccountClosed   = "account.closed"
	AccountReopened = "account.reopened"
	AccountDeleted  = "account.deleted"
	CreditAdded     = "credit.added"
	LimitsReset     = "limit.reset"

	AlertDismissed     = "alert.dismissed"
	SuspicionDismissed = "key.suspicion_dismissed"

	Suspicious      = "key.suspicious"
	LimitExceeded   = "limit.exceeded"
	AccessDenied    = "access.denied"
	InvalidAttempts = "access.invalid"
	UserInvalidated = "user.invalidated"
)

var (
	// changeKinds are kept for ever.
	changeKinds = []string{
		Created, Imported, Updated, TierChanged, Regenerated, Suspended, Resumed, Compromised, Revoked, Deleted,
		AccountCreated, AccountUpdated, AccountClosed, AccountReopened, AccountDeleted, CreditAdded, LimitsReset,
		AlertDismissed, SuspicionDismissed,
	}
	eventKinds = []string{Suspicious, LimitExceeded, AccessDenied, InvalidAttempts, UserInvalidated}
)

// IsKind reports whether an entry can have this kind.
func IsKind(kind string) bool {
	return slices.Contains(changeKinds, kind) || slices.Contains(eventKinds, kind)
}

// Entry is a stored entry, unpacked. apikey.AuditEntry describes its fields.
type Entry struct {
	ID, Kind      string
	KeyID, UserID string
	Time          time.Time
	Public
	Private
}

// Public is the part of an entry that is never encrypted.
type Public struct {
	Actor  string  `json:"actor"`
	Reason string  `json:"reason,omitempty"`
	Score  float64 `json:"score,omitempty"`
	Count  int64   `json:"count,omitempty"`
}

// Private is the part of an entry that a keyring encrypts.
type Private struct {
	Changes    []Change       `json:"changes,omitempty"`
	Indicators []Indicator    `json:"indicators,omitempty"`
	Sources    []netip.Prefix `json:"sources,omitempty"`
	Request    *Request       `json:"request,omitempty"` // the first that was refused
}

// Request is what a refused request asked for, which is enough to decide on it again.
type Request struct {
	Time        time.Time        `json:"time"`
	Addr        netip.Addr       `json:"addr,omitzero"`
	Environment string           `json:"environment,omitempty"`
	Needs       permission.Needs `json:"needs,omitempty"`
	NamedLimits []string         `json:"namedLimits,omitempty"`
	Cost        int64            `json:"cost,omitempty"`
	Estimates   map[string]int64 `json:"estimates,omitempty"`
}

// Indicator is a sign of theft, as an entry or an alert keeps it.
type Indicator struct {
	Kind     string  `json:"kind"`
	Severity float64 `json:"severity"`
	Detail   string  `json:"detail,omitempty"`
}

// Codec packs and unpacks entries.
type Codec struct {
	Ring       seal.Ring
	KeepEvents time.Duration // how long entries that change no key are kept
}

// Encode packs e.
func (c Codec) Encode(e *Entry) (stored store.AuditEntry, err error) {
	stored = store.AuditEntry{ID: e.ID, Time: e.Time, Kind: e.Kind, KeyID: e.KeyID, UserID: e.UserID}
	if slices.Contains(eventKinds, e.Kind) {
		stored.KeepUntil = e.Time.Add(c.KeepEvents)
	}
	stored.Data, err = json.Marshal(&e.Public)
	hasPrivate := len(e.Changes)+len(e.Indicators)+len(e.Sources) > 0 || e.Request != nil
	if err == nil && hasPrivate {
		stored.Private, err = record.SealJSON(c.Ring, label(e.ID), &e.Private)
	}
	return stored, fault.In("encode an audit entry", err)
}

// Decode unpacks a stored entry.
func (c Codec) Decode(stored *store.AuditEntry) (*Entry, error) {
	e := &Entry{ID: stored.ID, Time: stored.Time, Kind: stored.Kind, KeyID: stored.KeyID, UserID: stored.UserID}
	if err := json.Unmarshal(stored.Data, &e.Public); err != nil {
		return nil, fault.In("read audit entry "+stored.ID, err)
	}
	return e, record.OpenJSON(c.Ring, label(stored.ID), stored.Private, &e.Private)
}

// label binds an encrypted part to its entry.
func label(id string) string { return "audit " + id }

// SystemActor is the actor of a context that names none.
const SystemActor = "system"

type actorKey struct{}

// WithActor returns a context under which changes are logged as made by actor.
func WithActor(ctx context.Context, actor string) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

// Actor returns who acts under ctx.
func Actor(ctx context.Context) string {
	if actor, _ := ctx.Value(actorKey{}).(string); actor != "" {
		return text.Clean(actor, text.MaxReason)
	}
	return SystemActor
}
