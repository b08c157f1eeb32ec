package outbox

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/record"
)

// cause is one key's refusals for one reason.
type cause struct{ keyID, reason string }

// occurrence has no Kind if such refusals are not logged.
func (b *Outbox) occurrence(c cause, now time.Time) Occurrence {
	return Occurrence{Kind: b.cfg.RefusalKind(c.reason), Subject: c.keyID, Name: c.reason, Period: now.Truncate(time.Hour).Unix()}
}

// WantsRequest reports whether a refused request would go into an entry of the
// audit log. It takes no lock.
func (b *Outbox) WantsRequest(keyID, reason string, now time.Time) bool {
	c := cause{keyID, reason}
	if o := b.occurrence(c, now); o.Kind == "" || b.Seen(o) {
		return false
	}
	_, noted := b.refused.GetEntryQuietly(c)
	return !noted
}

// NoteRequest keeps a refused request for the next AuditRefusals.
func (b *Outbox) NoteRequest(keyID, reason string, r *audit.Request) {
	if b.cfg.OmitAddresses {
		r.Addr = netip.Addr{}
	}
	b.refused.SetIfAbsent(cause{keyID, reason}, r)
}

// AuditRefusals logs the first refusals of a key for one reason in each hour.
func (b *Outbox) AuditRefusals(keyID, userID, reason string, count int64) {
	c := cause{keyID, reason}
	o := b.occurrence(c, b.cfg.Now())
	if o.Kind == "" || b.Seen(o) {
		return
	}
	entry := &audit.Entry{Kind: o.Kind, KeyID: keyID, UserID: userID}
	entry.Reason = reason
	entry.Count = count
	entry.Request, _ = b.refused.Invalidate(c)
	b.Raise(o, entry, nil, time.Time{})
}

// auditInvalidAttempts logs the malformed and unknown keys since it last did,
// unless that was under a minute ago and the service stays open. The caller holds
// the turn.
func (b *Outbox) auditInvalidAttempts() {
	now := b.cfg.Now()
	if now.Sub(b.invalidLogged).Abs() < time.Minute && !b.closing.Load() {
		return
	}
	entry := &audit.Entry{Kind: audit.InvalidAttempts}
	entry.Count, entry.Sources = b.cfg.Throttle.Drain()
	if entry.Count == 0 {
		return
	}
	if b.cfg.OmitAddresses {
		entry.Sources = nil
	}
	b.invalidLogged = now
	b.cfg.Logger.Warn("apikey: invalid keys were presented", "attempts", entry.Count, "sources", fmt.Sprint(entry.Sources))
	b.Raise(Occurrence{Kind: entry.Kind, Subject: record.NewID("")}, entry, nil, time.Time{})
}
