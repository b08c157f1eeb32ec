package sqlstore

import (
	"context"
	"errors"
	"slices"

	"github.com/apikey/apikey/store"
)

// A fold moves usage from pending deltas into totals and buckets. A reader who
// asked for the two apart could count it twice or not at all, so each read here
// is one statement, whose rows are of several sorts.
const (
	sortBucket = iota
	sortBlock  // Data is a pending block
	sortKey    // KeyID is that of a key whose deltas are wanted
)

// mixedRow is a bucketRow, or stands in for another sort of row.
type mixedRow struct {
	Sort int `db:"sort"`
	bucketRow
}

// pendingOf returns a query for the pending blocks of the keys k that meet a
// condition, with the given columns of apikey_journal.
func (d *Dialect) pendingOf(columns, keyCondition string) string {
	return "SELECT " + columns + " FROM " + sharedBlocks + ` WHERE seq IN (
		SELECT j.seq FROM apikey_keys k JOIN ` + sharedBlocks + " j ON j.pending = 1 AND " + d.holdsKey() + keyCondition + ")"
}

// hasPending is a column for the keys k: 1 if a key may have pending deltas.
func (d *Dialect) hasPending() string {
	return "CASE WHEN EXISTS (SELECT 1 FROM " + sharedBlocks + " j WHERE j.pending = 1 AND " + d.holdsKey() + ") THEN 1 ELSE 0 END"
}

// addPending reads the totals of some of the keys again, with their pending deltas.
func (r keyReader) addPending(ctx context.Context, keys []store.Key, ids []string) error {
	anyID, arg := r.dialect.AnyText(ids)
	var rows []totalsRow // with an empty KeyID for a block
	err := r.q.Select(ctx, &rows, "SELECT key_id, data, private FROM apikey_totals WHERE key_id "+anyID+
		" UNION ALL "+r.dialect.pendingOf("'', deltas, NULL", " WHERE k.id "+anyID), arg, arg)
	if err != nil {
		return err
	}
	byID := make(map[string]*store.Totals, len(keys))
	for i := range keys {
		byID[keys[i].ID] = &keys[i].Totals
	}
	wanted := setOf(ids)
	var pending []store.Delta
	for i := range rows {
		if rows[i].KeyID != "" {
			*byID[rows[i].KeyID] = rows[i].totals()
			continue
		}
		pending, err = unpackBlock(pending, rows[i].Data, wanted)
		if err != nil {
			return err
		}
	}
	slices.SortStableFunc(pending, func(a, b store.Delta) int { return a.Time.Compare(b.Time) })
	for _, d := range pending {
		byID[d.KeyID].Pending = append(byID[d.KeyID].Pending, d)
	}
	return nil
}

// BucketsAndPending implements [store.Journal].
func (s *Store) BucketsAndPending(ctx context.Context, filter store.BucketFilter) ([]store.Bucket, []store.Delta, error) {
	keys := &search{dialect: s.dialect}
	keys.anyOf("k.id", filter.KeyIDs)
	keys.equal("k.user_id", filter.UserID)
	if len(keys.conditions) == 0 || filter.Limit != 0 {
		return nil, nil, s.dialect.wrap("read buckets", errors.New("the filter must name keys or a user, and have no limit"))
	}
	data := "data"
	if filter.OmitData {
		data = "NULL AS data"
	}
	buckets := s.bucketSearch(filter)
	query := "SELECT 0 AS sort, " + bucketColumns + ", " + data + " FROM apikey_buckets" + buckets.where() +
		" UNION ALL " + s.dialect.pendingOf("1, '', 0, 0, 0, 0, 0, 0, 0, 0, deltas", keys.where()) +
		" UNION ALL SELECT 2, k.id, 0, 0, 0, 0, 0, 0, 0, 0, NULL FROM apikey_keys k" + keys.where()
	found, pending, err := selectMixed(ctx, s.db, (*bucketRow).bucket, map[string]bool{}, query, slices.Concat(buckets.args, keys.args, keys.args))
	return found, pending, s.dialect.wrap("read buckets", err)
}

// RankingAndPending implements [store.Journal].
func (s *Store) RankingAndPending(ctx context.Context, filter store.RankFilter) ([]store.KeyCounts, []store.Delta, error) {
	ranking, args, err := s.rankQuery(filter, filter.Limit == 0)
	if err != nil {
		return nil, nil, s.dialect.wrap("rank keys", err)
	}
	query := "SELECT 0 AS sort, ranking.*, NULL AS data FROM (" + ranking + ") ranking" +
		" UNION ALL SELECT 1, '', 0, 0, 0, 0, 0, 0, deltas FROM " + sharedBlocks + " WHERE pending = 1"
	found, pending, err := selectMixed(ctx, s.db, (*bucketRow).keyCounts, nil, query, args)
	return found, pending, s.dialect.wrap("rank keys", err)
}

// selectMixed runs a query for mixed rows. Its rows of sortKey are added to
// wanted, which is nil if the deltas of all keys are.
func selectMixed[T any](ctx context.Context, q Querier, convert func(*bucketRow) T, wanted map[string]bool, query string, args []any) ([]T, []store.Delta, error) {
	var rows []mixedRow
	if err := q.Select(ctx, &rows, query, args...); err != nil {
		return nil, nil, err
	}
	found := make([]T, 0, len(rows))
	var blocks []blockRow
	for i := range rows {
		switch row := &rows[i]; row.Sort {
		case sortBucket:
			found = append(found, convert(&row.bucketRow))
		case sortBlock:
			blocks = append(blocks, blockRow{Deltas: row.Data})
		case sortKey:
			wanted[row.KeyID] = true
		}
	}
	pending, err := unpackBlocks(blocks, wanted)
	if err != nil {
		return nil, nil, err
	}
	return found, pending, nil
}

// Deltas implements [store.Journal]. Blocks overlap in time, so it reads the
// newest few, and starts again with more until they are sure to hold enough.
func (s *Store) Deltas(ctx context.Context, filter store.DeltaFilter) ([]store.Delta, error) {
	if filter.KeyID == "" {
		return nil, nil
	}
	for limit := 2 * filter.Enough; ; limit *= 4 {
		deltas, all, err := s.newestDeltas(ctx, filter, limit)
		if err != nil || all || len(deltas) >= filter.Enough {
			return deltas, s.dialect.wrap("read deltas", err)
		}
	}
}

// newestDeltas reads at most limit blocks, or all if that is zero. It returns
// the matching deltas that are newer than any in a block that it did not read.
func (s *Store) newestDeltas(ctx context.Context, filter store.DeltaFilter, limit int) (deltas []store.Delta, all bool, err error) {
	shared := s.overlapping(filter)
	shared.add("part = ? AND "+s.dialect.Position+"(marks, ?) > 0", partOf(filter.KeyID), markOf(filter.KeyID))
	own := s.overlapping(filter)
	own.add("key_id = ?", filter.KeyID)
	query := "SELECT last_at, deltas FROM " + sharedBlocks + shared.where() +
		" UNION ALL SELECT last_at, deltas FROM " + ownBlocks + own.where() + " ORDER BY last_at DESC" + own.limit(limit)
	var blocks []blockRow
	if err := s.db.Select(ctx, &blocks, query, slices.Concat(shared.args, own.args)...); err != nil {
		return nil, false, err
	}
	deltas, err = unpackBlocks(blocks, map[string]bool{filter.KeyID: true})
	if err != nil {
		return nil, false, err
	}

	all = limit <= 0 || len(blocks) < limit
	deltas = slices.DeleteFunc(deltas, func(d store.Delta) bool {
		tooEarly := d.Time.Before(filter.From)
		tooLate := !filter.To.IsZero() && !d.Time.Before(filter.To)
		unsure := !all && micros(d.Time) <= blocks[limit-1].Last
		return tooEarly || tooLate || unsure
	})
	slices.SortStableFunc(deltas, func(a, b store.Delta) int { return b.Time.Compare(a.Time) })
	return deltas, all, nil
}

// overlapping selects the blocks that reach into the filter's range.
func (s *Store) overlapping(filter store.DeltaFilter) *search {
	q := &search{dialect: s.dialect}
	if !filter.From.IsZero() {
		// Without statistics, the planner might choose the index that Prune uses.
		q.add(s.dialect.NoIndex+"last_at >= ?", micros(filter.From))
	}
	if !filter.To.IsZero() {
		q.add("first_at < ?", micros(filter.To))
	}
	return q
}
