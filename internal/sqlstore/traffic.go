package sqlstore

import (
	"context"
	"time"

	"github.com/apikey/apikey/store"
)

var _ store.Traffic = (*Store)(nil)

var trafficTable = Batch{
	Table:  "apikey_traffic",
	Key:    []string{"starts_at", "id"},
	Values: []string{"requests", "failed", "refused", "micros", "bytes_in", "bytes_out"},
}

// PutTraffic implements [store.Traffic].
func (s *Store) PutTraffic(ctx context.Context, parts []store.TrafficPart) error {
	if len(parts) == 0 {
		return nil
	}
	rows := with(trafficTable, parts, func(p *store.TrafficPart) []any {
		return []any{micros(p.Start), p.ID, p.Requests, p.Failed, p.Refused, p.Micros, p.BytesIn, p.BytesOut}
	})
	err := s.db.Transact(ctx, Relaxed, func(tx Tx) error {
		return tx.Insert(ctx, rows, conflictOn(rows)+` DO UPDATE SET
			requests = excluded.requests, failed = excluded.failed, refused = excluded.refused,
			micros = excluded.micros, bytes_in = excluded.bytes_in, bytes_out = excluded.bytes_out
			WHERE apikey_traffic.requests + apikey_traffic.refused <= excluded.requests + excluded.refused`)
	})
	return s.dialect.wrap("write traffic", err)
}

// TrafficParts implements [store.Traffic].
func (s *Store) TrafficParts(ctx context.Context, from, to time.Time) ([]store.TrafficPart, error) {
	// A part has the columns of a bucket, with its own ID in place of a key's.
	part := func(r *bucketRow) store.TrafficPart {
		return store.TrafficPart{Start: timeOf(r.Start), ID: r.KeyID, Counts: r.counts()}
	}
	parts, err := selectAs(ctx, s.db, part, `SELECT id AS key_id, starts_at, requests, failed, refused, micros, bytes_in, bytes_out
		FROM apikey_traffic WHERE starts_at >= ? AND starts_at < ? ORDER BY starts_at, id`, micros(from), micros(to))
	return parts, s.dialect.wrap("read traffic", err)
}
