package outbox

import (
	"fmt"
	"time"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/record"
)

// AuditRefusals logs the first refusals of a key for one reason in each hour.
func (b *Outbox) AuditRefusals(keyID, userID, reason string, count int64) {
	kind := b.cfg.RefusalKind(reason)
	o := Occurrence{Kind: kind, Subject: keyID, Name: reason, Period: b.cfg.Now().Truncate(time.Hour).Unix()}
	if kind == "" || b.Seen(o) {
		return
	}
	entry := &audit.Entry{Kind: kind, KeyID: keyID, UserID: userID}
	entry.Reason = reason
	entry.Count = count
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
