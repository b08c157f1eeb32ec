package sqlstore

import (
	"cmp"
	"context"
	"strings"

	"github.com/apikey/apikey/store"
)

var (
	totalsTable = Batch{Table: "apikey_totals", Key: []string{"key_id"}, Values: []string{"data", "private"}}

	bucketIDs    = Batch{Table: "apikey_buckets", Key: []string{"key_id", "starts_at", "daily"}}
	bucketsTable = Batch{
		Table: bucketIDs.Table, Key: bucketIDs.Key,
		Values: []string{"requests", "failed", "refused", "micros", "bytes_in", "bytes_out", "data"},
	}

	requestsTable = Batch{
		Table:  "apikey_requests",
		Values: []string{"key_id", "happened_at", "endpoint", "status", "data", "private"},
	}
)

// EditUsage implements [store.Usage].
func (s *Store) EditUsage(ctx context.Context, scope store.UsageScope, edit func([]store.Totals, []store.Bucket) (store.UsageWrite, error)) error {
	var refusal error // edit's own, which is no fault of the database
	err := s.db.Transact(ctx, Relaxed, func(tx Tx) error {
		if fresh, err := s.recordBatch(ctx, tx, scope); err != nil || !fresh {
			return err
		}
		totals, err := s.lockTotals(ctx, tx, scope.KeyIDs)
		if err != nil {
			return err
		}
		// A statement of its own, so that it sees what the last holder of the
		// locks wrote.
		buckets, err := s.lookupBuckets(ctx, tx, scope.Buckets)
		if err != nil {
			return err
		}
		var write store.UsageWrite
		write, refusal = edit(totals, buckets)
		if refusal != nil {
			return refusal
		}
		return writeUsage(ctx, tx, write, buckets)
	})
	return cmp.Or(refusal, s.dialect.wrap("edit usage", err))
}

// recordBatch notes the scope's batch as applied, and reports whether it is
// new. It locks the writer's row, so a retry that overtakes its first attempt
// waits to learn how that one ended.
func (s *Store) recordBatch(ctx context.Context, tx Tx, scope store.UsageScope) (bool, error) {
	if scope.Writer == "" {
		return true, nil
	}
	n, err := tx.Exec(ctx, `INSERT INTO apikey_writers (id, batch, seen_at) VALUES (?, ?, `+s.dialect.Now+`)
		ON CONFLICT (id) DO UPDATE SET batch = excluded.batch, seen_at = excluded.seen_at
		WHERE apikey_writers.batch < excluded.batch`, scope.Writer, scope.Batch)
	return n > 0, err
}

// lockTotals locks and reads the totals of keys. They stand for all of a key's
// usage, and are always taken in the order of their IDs.
func (s *Store) lockTotals(ctx context.Context, tx Tx, keyIDs []string) ([]store.Totals, error) {
	if len(keyIDs) == 0 {
		return nil, nil
	}
	anyID, arg := s.dialect.AnyText(keyIDs)
	return selectAs(ctx, tx, (*totalsRow).totals,
		"SELECT key_id, data, private FROM apikey_totals WHERE key_id "+anyID+" ORDER BY key_id "+s.dialect.ForUpdate, arg)
}

// lookupBuckets makes one query for each hour or day. A flush names many keys
// and only an hour or two.
func (s *Store) lookupBuckets(ctx context.Context, tx Tx, ids []store.BucketID) ([]store.Bucket, error) {
	type span struct{ start, daily int64 }
	keyIDs := make(map[span][]string)
	for _, id := range ids {
		at := span{micros(id.Start), flag(id.Daily)}
		keyIDs[at] = append(keyIDs[at], id.KeyID)
	}
	columns := strings.Join(bucketsTable.Columns(), ", ")
	buckets := make([]store.Bucket, 0, len(ids))
	for at, keys := range keyIDs {
		anyID, arg := s.dialect.AnyText(keys)
		rows := make([]bucketRow, 0, len(keys))
		err := tx.Select(ctx, &rows,
			"SELECT "+columns+" FROM apikey_buckets WHERE starts_at = ? AND daily = ? AND key_id "+anyID, at.start, at.daily, arg)
		if err != nil {
			return nil, err
		}
		for i := range rows {
			buckets = append(buckets, rows[i].bucket())
		}
	}
	return buckets, nil
}

// writeUsage applies the result of an edit, in one statement for each sort of row.
// Existing holds the buckets that the edit was given.
func writeUsage(ctx context.Context, tx Tx, w store.UsageWrite, existing []store.Bucket) error {
	if _, err := update(ctx, tx, with(totalsTable, w.Totals, totalsValues)); err != nil {
		return err
	}
	if err := writeBuckets(ctx, tx, w.Buckets, existing); err != nil {
		return err
	}
	if err := remove(ctx, tx, with(bucketIDs, w.DeleteBuckets, bucketIDValues)); err != nil {
		return err
	}
	return insert(ctx, tx, with(requestsTable, w.Requests, requestValues))
}

// writeBuckets updates the buckets that are known to exist, and upserts the
// others. For an upsert PostgreSQL would first lock the row, and log that too.
func writeBuckets(ctx context.Context, tx Tx, buckets, existing []store.Bucket) error {
	type rowID struct {
		keyID string
		start int64
		daily bool
	}
	idOf := func(b *store.Bucket) rowID { return rowID{b.KeyID, micros(b.Start), b.Daily} }
	exists := make(map[rowID]bool, len(existing))
	for i := range existing {
		exists[idOf(&existing[i])] = true
	}
	known := bucketsTable
	others := bucketsTable
	for i := range buckets {
		if b := &buckets[i]; exists[idOf(b)] {
			known.Rows = append(known.Rows, bucketValues(b))
		} else {
			others.Rows = append(others.Rows, bucketValues(b))
		}
	}
	if _, err := update(ctx, tx, known); err != nil {
		return err
	}
	return upsert(ctx, tx, others)
}

func totalsValues(t *store.Totals) []any {
	return []any{t.KeyID, blob(t.Data), blob(t.Private)}
}

func bucketIDValues(id *store.BucketID) []any {
	return []any{id.KeyID, micros(id.Start), flag(id.Daily)}
}

func bucketValues(b *store.Bucket) []any {
	return []any{
		b.KeyID, micros(b.Start), flag(b.Daily),
		b.Requests, b.Failed, b.Refused, b.Micros, b.BytesIn, b.BytesOut, blob(b.Data),
	}
}

func requestValues(r *store.Request) []any {
	return []any{r.KeyID, micros(r.Time), r.Endpoint, int64(r.Status), blob(r.Data), blob(r.Private)}
}

type totalsRow struct {
	KeyID   string `db:"key_id"`
	Data    []byte `db:"data"`
	Private []byte `db:"private"`
}

func (r *totalsRow) totals() store.Totals {
	return store.Totals{KeyID: r.KeyID, Data: r.Data, Private: r.Private}
}
