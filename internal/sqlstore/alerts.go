package sqlstore

import (
	"context"
	"time"

	"github.com/apikey/apikey/store"
)

// givenUp is the due time of an alert that was given up: the last moment before
// never. A node that does not know of giving up takes the alert for one that is
// undelivered and not yet due, and so neither claims nor prunes it.
const givenUp = never - 1

var _ store.AlertQueue = (*Store)(nil)

// UndeliveredAlerts implements [store.AlertQueue].
func (s *Store) UndeliveredAlerts(ctx context.Context, filter store.AlertFilter) ([]store.UndeliveredAlert, error) {
	// Delivered alerts far outnumber the others. Adding zero keeps the planner
	// from walking through them by the primary key, in place of the partial
	// index on due_at.
	const seq = "seq + 0"

	q := &search{dialect: s.dialect}
	q.add(undelivered)
	q.equal("id", filter.ID)
	q.below(seq, filter.Before)
	if filter.GivenUp {
		q.add("due_at = ?", givenUp)
	}
	if !filter.DueAfter.IsZero() {
		q.add("due_at > ? AND due_at < ?", micros(filter.DueAfter), givenUp)
	}
	query := "SELECT seq, due_at, id, key_id, keep_until, attempts, private FROM apikey_alerts" +
		q.where() + " ORDER BY " + seq + " DESC" + q.limit(filter.Limit)
	alerts, err := selectAs(ctx, s.db, (*undeliveredRow).undeliveredAlert, query, q.args...)
	return alerts, s.dialect.wrap("list undelivered alerts", err)
}

// FailAlert implements [store.AlertQueue].
func (s *Store) FailAlert(ctx context.Context, id string, retryAt time.Time, private []byte) error {
	dueAt := givenUp
	if !retryAt.IsZero() {
		dueAt = micros(retryAt)
	}
	set := "due_at = ?"
	args := []any{dueAt}
	if len(private) > 0 {
		set += ", private = ?"
		args = append(args, private)
	}
	_, err := s.exec(ctx, "UPDATE apikey_alerts SET "+set+" WHERE id = ? AND "+undelivered, append(args, id)...)
	return s.dialect.wrap("record a failed alert", err)
}

// ResetAlert implements [store.AlertQueue].
func (s *Store) ResetAlert(ctx context.Context, id string) (bool, error) {
	n, err := s.exec(ctx, "UPDATE apikey_alerts SET due_at = ?, attempts = 0 WHERE id = ? AND "+undelivered, atOnce, id)
	return n > 0, s.dialect.wrap("reset alert", err)
}

type undeliveredRow struct {
	alertRow
	Seq   int64 `db:"seq"`
	DueAt int64 `db:"due_at"`
}

func (r *undeliveredRow) undeliveredAlert() store.UndeliveredAlert {
	alert := store.UndeliveredAlert{Alert: r.alert(), Seq: r.Seq, GivenUp: r.DueAt == givenUp}
	if r.DueAt != atOnce && r.DueAt != givenUp {
		alert.DueAt = timeOf(r.DueAt)
	}
	return alert
}
