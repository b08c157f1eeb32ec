package apikey

import (
	"context"
	"net/netip"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// AuditKind says what an audit entry is about.
type AuditKind string

// Changes to a key. Their entries are written with the change, and kept for ever.
const (
	AuditCreated     AuditKind = audit.Created
	AuditImported    AuditKind = audit.Imported
	AuditUpdated     AuditKind = audit.Updated
	AuditTierChanged AuditKind = audit.TierChanged
	AuditRegenerated AuditKind = audit.Regenerated
	AuditSuspended   AuditKind = audit.Suspended
	AuditResumed     AuditKind = audit.Resumed
	AuditCompromised AuditKind = audit.Compromised
	AuditRevoked     AuditKind = audit.Revoked
	AuditDeleted     AuditKind = audit.Deleted
)

// Changes to an account. Their entries have no KeyID, and are kept in the same way.
const (
	AuditAccountCreated  AuditKind = audit.AccountCreated
	AuditAccountUpdated  AuditKind = audit.AccountUpdated
	AuditAccountClosed   AuditKind = audit.AccountClosed
	AuditAccountReopened AuditKind = audit.AccountReopened
	AuditAccountDeleted  AuditKind = audit.AccountDeleted
	AuditCreditAdded     AuditKind = audit.CreditAdded // or taken back
)

// AuditLimitsReset is the reset of a key's counters, or of an account's. It is kept
// as a change is.
const AuditLimitsReset AuditKind = audit.LimitsReset

// An operator's dismissals, which are kept as changes are.
const (
	AuditAlertDismissed     AuditKind = audit.AlertDismissed
	AuditSuspicionDismissed AuditKind = audit.SuspicionDismissed
)

// Events that change no key. Their entries are kept for Retention.Events.
const (
	AuditSuspicious      AuditKind = audit.Suspicious      // as ActionReported says
	AuditLimitExceeded   AuditKind = audit.LimitExceeded   // at most one a key and hour
	AuditAccessDenied    AuditKind = audit.AccessDenied    // at most one a key, reason and hour
	AuditInvalidAttempts AuditKind = audit.InvalidAttempts // at most one a node and minute
	AuditUserInvalidated AuditKind = audit.UserInvalidated // by InvalidateUser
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
const SystemActor = audit.SystemActor

// WithActor returns a context under which changes are logged as made by actor.
func WithActor(ctx context.Context, actor string) context.Context {
	return audit.WithActor(ctx, actor)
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
		Kinds: collect.Distinct(collect.Convert[string](q.Kinds)), From: q.From, To: q.To, Limit: limit + 1,
	}
	m.readCursor(q.Cursor, &filter.Before)
	m.checkRange(q.From, q.To)
	for _, kind := range filter.Kinds {
		m.check(audit.IsKind(kind), "Kinds", text.Quote(kind)+" is not a kind of audit entry")
	}
	if err := m.err(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, s.cfg.callTimeout())
	defer cancel()
	found, err := s.cfg.Store.Audit(ctx, filter)
	if err != nil {
		return nil, fault.In("read the audit log", err)
	}
	codec := s.cfg.auditCodec()
	return paginate(found, limit,
		func(e *store.AuditEntry) (*AuditEntry, error) { return auditEntryOf(codec.Decode(e)) },
		func(e *store.AuditEntry) string { return cursor(e.Seq) })
}

func auditEntryOf(e *audit.Entry, err error) (*AuditEntry, error) {
	if err != nil {
		return nil, err
	}
	entry := &AuditEntry{
		ID:      e.ID,
		Time:    e.Time,
		Kind:    AuditKind(e.Kind),
		KeyID:   e.KeyID,
		UserID:  e.UserID,
		Actor:   e.Actor,
		Reason:  e.Reason,
		Score:   e.Score,
		Count:   e.Count,
		Sources: e.Sources,
	}
	for _, change := range e.Changes {
		entry.Changes = append(entry.Changes, Change(change))
	}
	for _, in := range e.Indicators {
		entry.Indicators = append(entry.Indicators, Indicator{Kind: IndicatorKind(in.Kind), Severity: in.Severity, Detail: in.Detail})
	}
	return entry, nil
}

// auditKind returns the kind of entry that a refusal gets, or "" for none.
func (r Reason) auditKind() string {
	switch r {
	case ReasonUnavailable:
		return ""
	case ReasonRateLimited, ReasonAllowanceSpent:
		return audit.LimitExceeded
	default:
		return audit.AccessDenied
	}
}
