package sqlstore

import (
	"context"
	"time"

	"github.com/apikey/apikey/store"
)

// An alert that was delivered is never due again.
const (
	undelivered = "due_at < " + neverSQL
	delivered   = "due_at = " + neverSQL
)

var (
	auditTable = Batch{
		Table: "apikey_audit", Key: []string{"id"},
		Values: []string{"happened_at", "kind", "key_id", "user_id", "keep_until", "data", "private"},
	}
	newAlerts = Batch{
		Table: "apikey_alerts", Key: []string{"id"},
		Values: []string{"key_id", "due_at", "keep_until", "attempts", "private"},
	}
	claimedAlerts = Batch{Table: "apikey_alerts", Key: []string{"id"}, Values: []string{"due_at", "attempts"}}
)

// AddEvents implements [store.Events].
func (s *Store) AddEvents(ctx context.Context, entries []store.AuditEntry, alerts []store.Alert) error {
	return s.dialect.wrap("add events", s.db.Transact(ctx, Durable, func(tx Tx) error {
		// Nodes that notice the same things add the same IDs. In different
		// orders they would deadlock, and the order is not ours to change.
		if len(entries) > 1 || len(alerts) > 1 {
			if err := tx.Lock(ctx, "events"); err != nil {
				return err
			}
		}
		return addEvents(ctx, tx, entries, alerts)
	}))
}

// addEvents inserts the entries and alerts whose IDs are new.
func addEvents(ctx context.Context, tx Tx, entries []store.AuditEntry, alerts []store.Alert) error {
	err := insertNew(ctx, tx, with(auditTable, entries, func(e *store.AuditEntry) []any {
		return []any{e.ID, micros(e.Time), e.Kind, e.KeyID, e.UserID, deadline(e.KeepUntil), blob(e.Data), blob(e.Private)}
	}))
	if err != nil {
		return err
	}
	return insertNew(ctx, tx, with(newAlerts, alerts, func(a *store.Alert) []any {
		return []any{a.ID, a.KeyID, atOnce, deadline(a.KeepUntil), int64(0), blob(a.Private)}
	}))
}

// Audit implements [store.Events].
func (s *Store) Audit(ctx context.Context, filter store.AuditFilter) ([]store.AuditEntry, error) {
	q := &search{dialect: s.dialect, index: auditIndex(filter)}
	q.equal("key_id", filter.KeyID)
	q.equal("user_id", filter.UserID)
	q.anyOf("kind", filter.Kinds)
	q.between(q.column("happened_at"), filter.From, filter.To)
	seq := q.column("seq", "key_id", "user_id", "kind")
	q.below(seq, filter.Before)
	query := "SELECT seq, id, happened_at, kind, key_id, user_id, keep_until, data, private FROM apikey_audit" +
		q.where() + " ORDER BY " + seq + " DESC" + q.limit(filter.Limit)
	entries, err := selectAs(ctx, s.db, (*auditRow).entry, query, q.args...)
	return entries, s.dialect.wrap("read audit log", err)
}

// auditIndex picks the condition that is likely to match the fewest entries.
func auditIndex(f store.AuditFilter) string {
	switch {
	case f.KeyID != "":
		return "key_id"
	case f.UserID != "":
		return "user_id"
	case len(f.Kinds) > 0:
		return "kind"
	case !f.From.IsZero():
		return "happened_at"
	}
	return "seq"
}

// ClaimAlerts implements [store.Events].
func (s *Store) ClaimAlerts(ctx context.Context, now, until time.Time, limit int) ([]store.Alert, error) {
	var alerts []store.Alert
	err := s.db.Transact(ctx, Relaxed, func(tx Tx) (err error) {
		alerts, err = selectAs(ctx, tx, (*alertRow).alert,
			`SELECT id, key_id, keep_until, attempts + 1 AS attempts, private FROM apikey_alerts
			WHERE due_at <= ? AND `+undelivered+` ORDER BY due_at, seq LIMIT ? `+s.dialect.SkipLocked,
			micros(now), int64(max(limit, 0)))
		if err != nil {
			return err
		}
		_, err = update(ctx, tx, with(claimedAlerts, alerts, func(a *store.Alert) []any {
			return []any{a.ID, micros(until), int64(a.Attempts)}
		}))
		return err
	})
	if err != nil {
		return nil, s.dialect.wrap("claim alerts", err)
	}
	return alerts, nil
}

// SettleAlert implements [store.Events].
func (s *Store) SettleAlert(ctx context.Context, id string, retryAt time.Time) error {
	set := "due_at = ?"
	args := []any{deadline(retryAt)}
	if retryAt.IsZero() {
		// Only the ID matters from here on.
		set += ", private = ?"
		args = append(args, blob(nil))
	}
	_, err := s.exec(ctx, "UPDATE apikey_alerts SET "+set+" WHERE id = ? AND "+undelivered, append(args, id)...)
	return s.dialect.wrap("settle alert", err)
}

type auditRow struct {
	Seq       int64  `db:"seq"`
	ID        string `db:"id"`
	Time      int64  `db:"happened_at"`
	Kind      string `db:"kind"`
	KeyID     string `db:"key_id"`
	UserID    string `db:"user_id"`
	KeepUntil int64  `db:"keep_until"`
	Data      []byte `db:"data"`
	Private   []byte `db:"private"`
}

func (r *auditRow) entry() store.AuditEntry {
	return store.AuditEntry{
		Seq: r.Seq, ID: r.ID, Time: timeOf(r.Time), Kind: r.Kind, KeyID: r.KeyID, UserID: r.UserID,
		KeepUntil: timeOf(r.KeepUntil), Data: r.Data, Private: r.Private,
	}
}

type alertRow struct {
	ID        string `db:"id"`
	KeyID     string `db:"key_id"`
	KeepUntil int64  `db:"keep_until"`
	Attempts  int    `db:"attempts"`
	Private   []byte `db:"private"`
}

func (r *alertRow) alert() store.Alert {
	return store.Alert{ID: r.ID, KeyID: r.KeyID, KeepUntil: timeOf(r.KeepUntil), Attempts: r.Attempts, Private: r.Private}
}
