package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/apikey/apikey/store"
)

// writerRetention is the 30 days of the contract, and one more for clocks.
const writerRetention = 31 * 24 * time.Hour

// leaseLeeway is how much later than a new one a lease may end. One that ends later
// still was taken while the database's clock was ahead, and counts as run out.
const leaseLeeway = 24 * time.Hour

var errLimit = errors.New("the limit must be positive")

// Lease implements [store.Upkeep].
func (s *Store) Lease(ctx context.Context, name, holder string, ttl time.Duration) (bool, error) {
	now := s.dialect.Now
	n, err := s.exec(ctx, `INSERT INTO apikey_leases (name, holder, expires_at) VALUES (?, ?, `+now+` + ?)
		ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
		WHERE apikey_leases.holder = excluded.holder OR apikey_leases.expires_at <= `+now+`
			OR apikey_leases.expires_at > excluded.expires_at + ?`,
		name, holder, ttl.Microseconds(), leaseLeeway.Microseconds())
	return n > 0, s.dialect.wrap("take lease", err)
}

// Prune implements [store.Upkeep]. Each sort of record has a transaction of
// its own that waits for no row, so pruning delays other writers only briefly
// and cannot deadlock with them. It is also when the journal is regrouped.
func (s *Store) Prune(ctx context.Context, before store.Cutoffs, limit int) (more bool, err error) {
	if limit <= 0 {
		return false, s.dialect.wrap("prune", errLimit)
	}
	changes := expiry{"apikey_changes", s.dialect.StaleChanges, s.dialect.ChangeOrder, nil}
	for _, e := range append(s.expiries(before), changes) {
		selection := "WHERE " + e.condition + " ORDER BY " + e.order + " LIMIT ? " + s.dialect.SkipLocked
		n, err := s.exec(ctx, fmt.Sprintf(s.dialect.DeleteSelected, e.table, selection), append(e.args, int64(limit))...)
		if err != nil {
			return false, s.dialect.wrap("prune "+e.table, err)
		}
		more = more || n >= int64(limit)
	}
	regrouped, err := s.regroup(ctx)
	if err != nil {
		return false, s.dialect.wrap("regroup the journal", err)
	}
	return more || regrouped, nil
}

// expiry selects the expired rows of a table. Ordering them by an indexed
// column keeps the planner from scanning the table in the hope of early hits.
type expiry struct {
	table, condition, order string
	args                    []any
}

// expiries lists what Prune deletes, apart from the change feed.
func (s *Store) expiries(before store.Cutoffs) []expiry {
	writers := expiry{"apikey_writers", "seen_at < " + s.dialect.Now + " - ?", "seen_at", []any{writerRetention.Microseconds()}}
	if !before.Events.IsZero() {
		// A batch whose writer is forgotten can be applied twice, so the
		// database's clock alone does not decide.
		writers.condition += " AND seen_at < ?"
		writers.args = append(writers.args, micros(before.Events.Add(-writerRetention)))
	}
	all := []expiry{writers}
	add := func(table, column string, cutoff time.Time, and string) {
		if !cutoff.IsZero() {
			all = append(all, expiry{table, column + " < ?" + and, column, []any{micros(cutoff)}})
		}
	}
	add("apikey_requests", "happened_at", before.Requests, "")
	add(sharedBlocks, "last_at", before.Requests, " AND pending = 0")
	add(ownBlocks, "last_at", before.Requests, "")
	add("apikey_buckets", "starts_at", before.Buckets, " AND daily = 1")
	add(trafficTable.Table, "starts_at", before.Buckets, "")
	add("apikey_audit", "keep_until", before.Events, " AND keep_until < "+neverSQL)
	add("apikey_alerts", "keep_until", before.Events, " AND "+delivered)
	return all
}

// exec runs one statement whose loss to a power cut would only repeat some
// work, and returns the number of rows that it changed.
func (s *Store) exec(ctx context.Context, query string, args ...any) (int64, error) {
	var n int64
	err := s.db.Transact(ctx, Relaxed, func(tx Tx) (err error) {
		n, err = tx.Exec(ctx, query, args...)
		return err
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}
