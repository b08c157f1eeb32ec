package sqlstore

import (
	"context"
	"time"

	"github.com/apikey/apikey/store"
)

var _ store.Expiry = (*Store)(nil)

// ConfirmTime keeps its two times as rows of the table of leases, which has a name
// and a time. Nobody takes a lease of these names.
const (
	trustedTime = "time:trusted"
	doubtedTime = "time:doubted" // zero if there is none
)

// ConfirmTime implements [store.Expiry].
func (s *Store) ConfirmTime(ctx context.Context, now time.Time, probation time.Duration) (time.Time, error) {
	var trusted int64
	err := s.db.Transact(ctx, Relaxed, func(tx Tx) error {
		if err := tx.Lock(ctx, trustedTime); err != nil {
			return err
		}
		times := make(map[string]int64)
		for _, name := range []string{trustedTime, doubtedTime} {
			at, err := SelectOne[int64](ctx, tx, "SELECT coalesce(max(expires_at), 0) FROM apikey_leases WHERE name = ?", name)
			if err != nil {
				return err
			}
			times[name] = at
		}
		var doubted int64
		trusted, doubted = confirm(times[trustedTime], times[doubtedTime], micros(now), probation.Microseconds())
		_, err := tx.Exec(ctx, `INSERT INTO apikey_leases (name, holder, expires_at) VALUES (?, '', ?), (?, '', ?)
			ON CONFLICT (name) DO UPDATE SET expires_at = excluded.expires_at`, trustedTime, trusted, doubtedTime, doubted)
		return err
	})
	if err != nil {
		return time.Time{}, s.dialect.wrap("confirm the time", err)
	}
	return timeOf(trusted), nil
}

// confirm returns what the trusted and the doubted time become after a reading.
func confirm(trusted, doubted, now, probation int64) (nextTrusted, nextDoubted int64) {
	if doubted != 0 && now >= doubted+probation {
		if now <= doubted+2*probation {
			return now, 0 // the clock has run on steadily
		}
		return doubted, now
	}
	switch {
	case trusted == 0 || now <= trusted+probation:
		return now, 0
	case doubted == 0 || now < doubted:
		return trusted, now
	}
	return trusted, doubted
}

// HasExpired implements [store.Expiry].
func (s *Store) HasExpired(ctx context.Context, before store.Cutoffs) (bool, error) {
	for _, e := range s.expiries(before) {
		var found []int64
		err := s.db.Select(ctx, &found, "SELECT 1 FROM "+e.table+" WHERE "+e.condition+" ORDER BY "+e.order+" LIMIT 1", e.args...)
		if err != nil || len(found) > 0 {
			return len(found) > 0, s.dialect.wrap("look for expired rows of "+e.table, err)
		}
	}
	return false, nil
}
