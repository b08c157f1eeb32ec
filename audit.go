package apikey

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/outbox"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// AuditKind says what an audit entry is about.
type AuditKind string

// Changes to a key. Their entries are written with the change, and kept for ever.
const (
	AuditCreated     AuditKind = "key.created"
	AuditImported    AuditKind = "key.imported"
	AuditUpdated     AuditKind = "key.updated"
	AuditTierChanged AuditKind = "key.tier_changed"
	AuditRegenerated AuditKind = "key.regenerated"
	AuditSuspended   AuditKind = "key.suspended"
	AuditResumed     AuditKind = "key.resumed"
	AuditCompromised AuditKind = "key.compromised"
	AuditRevoked     AuditKind = "key.revoked"
	AuditDeleted     AuditKind = "key.deleted"
)

// Changes to an account. Their entries have no KeyID, and are kept in the same way.
const (
	AuditAccountCreated  AuditKind = "account.created"
	AuditAccountUpdated  AuditKind = "account.updated"
	AuditAccountClosed   AuditKind = "account.closed"
	AuditAccountReopened AuditKind = "account.reopened"
	AuditAccountDeleted  AuditKind = "account.deleted"
	AuditCreditAdded     AuditKind = "credit.added" // or taken back
)

// AuditLimitsReset is the reset of a key's counters, or of an account's. It is kept
// as a change is.
const AuditLimitsReset AuditKind = "limit.reset"

// Events that change no key. Their entries are kept for Retention.Events.
const (
	AuditSuspicious      AuditKind = "key.suspicious"   // as ActionReported says
	AuditLimitExceeded   AuditKind = "limit.exceeded"   // at most one a key and hour
	AuditAccessDenied    AuditKind = "access.denied"    // at most one a key, reason and hour
	AuditInvalidAttempts AuditKind = "access.invalid"   // at most one a node and minute
	AuditUserInvalidated AuditKind = "user.invalidated" // by InvalidateUser
)

var (
	changeKinds = []AuditKind{
		AuditCreated, AuditImported, AuditUpdated, AuditTierChanged, AuditRegenerated,
		AuditSuspended, AuditResumed, AuditCompromised, AuditRevoked, AuditDeleted,
		AuditAccountCreated, AuditAccountUpdated, AuditAccountClosed, AuditAccountReopened, AuditAccountDeleted, AuditCreditAdded,
		AuditLimitsReset,
	}
	eventKinds = []AuditKind{AuditSuspicious, AuditLimitExceeded, AuditAccessDenied, AuditInvalidAttempts, AuditUserInvalidated}
)

// AuditEntry is one record of the audit log.
type AuditEntry struct {
	ID     string    `json:"id"`
	Time   time.Time `json:"time"`
	Kind   AuditKind `json:"kind"`
	KeyID  string    `json:"keyId,omitempty"`
	UserID string    `json:"userId,omitempty"`

	// Actor is what [WithActor] named, or SystemActor.
	Actor  string `json:"actor"`
	Reason string `json:"reason,omitempty"`

	Changes []Change `json:"changes,omitempty"`

	// Score and Indicators explain a verdict of suspicion or compromise.
	Score      float64     `json:"score,omitempty"`
	Indicators []Indicator `json:"indicators,omitempty"`

	// Count is how many attempts had been seen when the entry was written, and
	// Sources lists the busiest origins of invalid ones.
	Count   int64          `json:"count,omitempty"`
	Sources []netip.Prefix `json:"sources,omitempty"`
}

// Change is one field of a key or an account before and after, as text.
type Change struct {
	Field string `json:"field"` // as in the JSON of a Key
	From  string `json:"from"`
	To    string `json:"to"`
}

// SystemActor is the actor of what the service does by itself, and of calls
// whose context names none.
const SystemActor = "system"

type actorKey struct{}

// WithActor returns a context under which changes are logged as made by actor.
func WithActor(ctx context.Context, actor string) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

func actorFrom(ctx context.Context) string {
	if actor, _ := ctx.Value(actorKey{}).(string); actor != "" {
		return text.Clean(actor, maxReasonBytes)
	}
	return SystemActor
}

// AuditQuery selects audit entries. Fields left empty do not filter.
type AuditQuery struct {
	KeyID    string
	UserID   string
	Kinds    []AuditKind
	From, To time.Time // From is included and To is not

	Cursor string
	Limit  int // default 50, at most 1,000
}

// AuditLog returns a page of the audit log.
func (s *Service) AuditLog(ctx context.Context, q AuditQuery) (*Page[AuditEntry], error) {
	var m fieldErrors
	limit := m.pageLimit(q.Limit)
	filter := store.AuditFilter{
		KeyID: m.filterText("KeyID", q.KeyID), UserID: m.filterText("UserID", q.UserID),
		Kinds: distinct(convert[string](q.Kinds)), From: q.From, To: q.To, Limit: limit + 1,
	}
	m.readCursor(q.Cursor, &filter.Before)
	m.checkRange(q.From, q.To)
	for _, kind := range convert[AuditKind](filter.Kinds) {
		m.check(slices.Contains(changeKinds, kind) || slices.Contains(eventKinds, kind), "Kinds", quote(kind)+" is not a kind of audit entry")
	}
	if err := m.err(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
	defer cancel()
	found, err := s.cfg.Store.Audit(ctx, filter)
	if err != nil {
		return nil, failed("read the audit log", err)
	}
	return paginate(found, limit, s.openAudit, func(e *store.AuditEntry) string { return cursor(e.Seq) })
}

// auditData and auditDetail are the public and the private part of a stored entry.
type auditData struct {
	Actor  string  `json:"actor"`
	Reason string  `json:"reason,omitempty"`
	Score  float64 `json:"score,omitempty"`
	Count  int64   `json:"count,omitempty"`
}

type auditDetail struct {
	Changes    []Change       `json:"changes,omitempty"`
	Indicators []Indicator    `json:"indicators,omitempty"`
	Sources    []netip.Prefix `json:"sources,omitempty"`
}

func (s *Service) sealAudit(e *AuditEntry) (stored store.AuditEntry, err error) {
	stored = store.AuditEntry{ID: e.ID, Time: e.Time, Kind: string(e.Kind), KeyID: e.KeyID, UserID: e.UserID}
	if slices.Contains(eventKinds, e.Kind) {
		stored.KeepUntil = e.Time.Add(s.cfg.Usage.Retention.Events)
	}
	stored.Data, err = json.Marshal(auditData{e.Actor, e.Reason, e.Score, e.Count})
	if err == nil && len(e.Changes)+len(e.Indicators)+len(e.Sources) > 0 {
		stored.Private, err = record.SealJSON(s.ring, "audit "+e.ID, &auditDetail{e.Changes, e.Indicators, e.Sources})
	}
	return stored, failed("encode an audit entry", err)
}

func (s *Service) openAudit(stored *store.AuditEntry) (*AuditEntry, error) {
	var data auditData
	var detail auditDetail
	if err := json.Unmarshal(stored.Data, &data); err != nil {
		return nil, failed("read audit entry "+stored.ID, err)
	}
	if err := record.OpenJSON(s.ring, "audit "+stored.ID, stored.Private, &detail); err != nil {
		return nil, err
	}
	return &AuditEntry{
		ID: stored.ID, Time: stored.Time, Kind: AuditKind(stored.Kind), KeyID: stored.KeyID, UserID: stored.UserID,
		Actor: data.Actor, Reason: data.Reason, Score: data.Score, Count: data.Count,
		Changes: detail.Changes, Indicators: detail.Indicators, Sources: detail.Sources,
	}, nil
}

// changesBetween lists the fields that differ. A new key has no before.
func changesBetween(before, after *record.Key) []Change {
	if before == nil {
		return changedFields(nil, auditedFields(after))
	}
	return changedFields(auditedFields(before), auditedFields(after))
}

// changedFields compares two lists of the same fields, whose values are in To.
// It overwrites the second.
func changedFields(before, changes []Change) []Change {
	for i, old := range before {
		changes[i].From = old.To
	}
	return slices.DeleteFunc(changes, func(c Change) bool { return c.From == c.To })
}

func auditedFields(k *record.Key) []Change {
	format := func(t time.Time) string {
		if t.IsZero() {
			return ""
		}
		return t.Format(time.RFC3339Nano)
	}
	var graceEnd record.Instant
	for _, old := range k.Secrets {
		graceEnd = max(graceEnd, old.Until)
	}
	var account string
	if k.Account {
		account = "true"
	}
	state, _ := k.State()
	return []Change{
		{Field: "status", To: state},
		{Field: "name", To: k.Name},
		{Field: "description", To: k.Description},
		{Field: "hint", To: k.Hint},
		{Field: "tier", To: k.Tier},
		{Field: "account", To: account},
		{Field: "environment", To: k.Environment},
		{Field: "permissions", To: strings.Join(k.Permissions, ", ")},
		{Field: "roles", To: strings.Join(k.Roles, ", ")},
		{Field: "allowedIps", To: strings.Join(k.AllowedIPs, ", ")},
		{Field: "metadata", To: string(k.Metadata)},
		{Field: "overrides", To: string(k.Overrides)},
		{Field: "caps", To: string(k.Caps)},
		{Field: "expiresAt", To: format(k.ExpiresAt)},
		{Field: "graceEndsAt", To: format(graceEnd.Time())},
	}
}

// raise queues the audit entry, the alert or both of an occurrence for the next
// flush. The store keeps the first that any node sends.
func (s *Service) raise(o outbox.Occurrence, entry *AuditEntry, alert *Alert, lastsUntil time.Time) {
	var event outbox.Event
	var err error
	if entry != nil {
		entry.ID = o.ID()
		entry.Time = s.Now()
		entry.Actor = cmp.Or(entry.Actor, SystemActor)
		event.Audit = new(store.AuditEntry)
		*event.Audit, err = s.sealAudit(entry)
	}
	if alert != nil && err == nil {
		alert.ID = o.ID()
		alert.Time = s.Now()
		event.Alert, err = s.sealAlert(alert, lastsUntil)
	}
	if err != nil {
		s.cfg.Logger.Error("apikey: an event was lost", "kind", o.Kind, "error", err)
		return
	}
	s.outbox.Raise(o, event)
}

// auditRefusals logs the first refusals of a key for one reason in each hour.
func (s *Service) auditRefusals(keyID, userID string, reason Reason, count int64) {
	kind := AuditAccessDenied
	if reason == ReasonRateLimited || reason == ReasonAllowanceSpent {
		kind = AuditLimitExceeded
	}
	o := outbox.Occurrence{Kind: string(kind), Subject: keyID, Name: string(reason), Period: s.Now().Truncate(time.Hour).Unix()}
	if reason != ReasonUnavailable && !s.outbox.Seen(o) {
		s.raise(o, &AuditEntry{Kind: kind, KeyID: keyID, UserID: userID, Reason: string(reason), Count: count}, nil, time.Time{})
	}
}

// auditInvalidAttempts logs the malformed and unknown keys since it last did,
// unless that was under a minute ago and the service stays open.
func (s *Service) auditInvalidAttempts() {
	now := s.Now()
	if now.Sub(s.invalidLogged).Abs() < time.Minute && !s.closing.Load() {
		return
	}
	count, sources := s.throttle.Drain()
	if count == 0 {
		return
	}
	if s.cfg.Usage.OmitClientAddresses {
		sources = nil
	}
	s.invalidLogged = now
	s.cfg.Logger.Warn("apikey: invalid keys were presented", "attempts", count, "sources", fmt.Sprint(sources))
	o := outbox.Occurrence{Kind: string(AuditInvalidAttempts), Subject: newID("")}
	s.raise(o, &AuditEntry{Kind: AuditInvalidAttempts, Count: count, Sources: sources}, nil, time.Time{})
}
