package sqlstore

import (
	"context"
	"strings"

	"github.com/apikey/apikey/store"
)

// Keys implements [store.KeyReader].
func (s *Store) Keys(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	var q Querier = s.db
	if isLookUp(filter) {
		q = s.db.Urgent()
	}
	return keyReader{q, s.dialect}.Keys(ctx, filter)
}

// maxLookUp is the most hashes or IDs that a look-up names.
const maxLookUp = 32

// isLookUp reports whether a filter is of the kind that requests and
// revocations wait for: a few keys by name, or those of one user.
func isLookUp(f store.KeyFilter) bool {
	if named := len(f.Hashes) + len(f.IDs); named > 0 {
		return named <= maxLookUp
	}
	return f.UserID != ""
}

// CountKeys implements [store.KeyReader].
func (s *Store) CountKeys(ctx context.Context, filter store.KeyFilter) (int, error) {
	return keyReader{s.db, s.dialect}.CountKeys(ctx, filter)
}

// Changes implements [store.Keys].
func (s *Store) Changes(ctx context.Context, cursor string) (store.Changes, error) {
	changes, err := s.db.Changes(ctx, cursor)
	return changes, s.dialect.wrap("read changes", err)
}

// keyReader searches keys, inside a transaction or outside.
type keyReader struct {
	q       Querier
	dialect *Dialect
}

func (r keyReader) Keys(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	index, err := r.pageIndex(ctx, filter)
	if err != nil {
		return nil, r.dialect.wrap("read keys", err)
	}
	s, seq := r.search(filter, index)
	// The page is cut first, so that totals are read only for the keys on it.
	query := `SELECT k.*, t.data AS totals_data, t.private AS totals_private,
		` + r.dialect.hasPending() + ` AS has_pending FROM (
		SELECT seq, id, user_id, name, tier, environment, state, expires_at, data, private
		FROM apikey_keys` + s.where() + ` ORDER BY ` + seq + ` DESC` + s.limit(filter.Limit) + `
	) k LEFT JOIN apikey_totals t ON t.key_id = k.id ORDER BY k.seq DESC`
	var rows []keyRow
	if err := r.q.Select(ctx, &rows, query, s.args...); err != nil {
		return nil, r.dialect.wrap("read keys", err)
	}
	keys := convertAll(rows, (*keyRow).key)

	// A key that a node must look up is seldom in use, so this is rare for a request.
	var withPending []string
	for i := range rows {
		if rows[i].HasPending != 0 {
			withPending = append(withPending, rows[i].ID)
		}
	}
	if len(withPending) > 0 {
		if err := r.addPending(ctx, keys, withPending); err != nil {
			return nil, r.dialect.wrap("read keys", err)
		}
	}
	return keys, nil
}

func (r keyReader) CountKeys(ctx context.Context, filter store.KeyFilter) (int, error) {
	s, _ := r.search(filter, keyIndex(filter))
	n, err := SelectOne[int](ctx, r.q, "SELECT count(*) FROM apikey_keys"+s.where(), s.args...)
	return n, r.dialect.wrap("count keys", err)
}

// search returns the filter's conditions and the column to sort by.
func (r keyReader) search(f store.KeyFilter, index string) (s *search, seq string) {
	s = &search{dialect: r.dialect, index: index}
	if len(f.Hashes) > 0 {
		sql, arg := r.dialect.AnyBlob(f.Hashes)
		s.add("id IN (SELECT key_id FROM apikey_hashes WHERE hash "+sql+")", arg)
	}
	s.anyOf("id", f.IDs)
	s.equal("user_id", f.UserID)
	s.anyOf("state", f.States)
	s.equal("tier", f.Tier)
	s.equal("environment", f.Environment)
	if f.NameContains != "" {
		s.add(r.dialect.Position+"(name_lower, ?) > 0", strings.ToLower(f.NameContains))
	}
	expires := s.column("expires_at")
	if !f.ExpiresAfter.IsZero() {
		s.add(expires+" > ?", micros(f.ExpiresAfter))
	}
	if !f.ExpiresBy.IsZero() {
		// The second condition is that of the partial index.
		s.add(expires+" <= ? AND "+expires+" < "+neverSQL, micros(f.ExpiresBy))
	}
	seq = s.column("seq", "user_id", "state", "tier", "environment")
	s.below(seq, f.Before)
	return s, seq
}

// manyExpiring is the most keys that are sorted to make one page.
const manyExpiring = 500

// pageIndex is keyIndex for a planner without statistics. The index by expiry
// is the only one whose matches must all be sorted, so if they are many it is
// quicker to go through the keys in order until the page is full.
func (r keyReader) pageIndex(ctx context.Context, f store.KeyFilter) (string, error) {
	index := keyIndex(f)
	hasStatistics := r.dialect.NoIndex == ""
	if index != "expires_at" || f.Limit <= 0 || hasStatistics {
		return index, nil
	}
	s, _ := r.search(store.KeyFilter{ExpiresAfter: f.ExpiresAfter, ExpiresBy: f.ExpiresBy}, index)
	query := "SELECT count(*) FROM (SELECT 1 FROM apikey_keys" + s.where() + s.limit(manyExpiring) + ") expiring"
	n, err := SelectOne[int](ctx, r.q, query, s.args...)
	if n == manyExpiring {
		index = "seq"
	}
	return index, err
}

// keyIndex picks the condition that is likely to match the fewest keys.
func keyIndex(f store.KeyFilter) string {
	switch {
	case len(f.Hashes) > 0 || len(f.IDs) > 0:
		return "id"
	case f.UserID != "":
		return "user_id"
	case !f.ExpiresBy.IsZero():
		return "expires_at"
	case f.Tier != "":
		return "tier"
	case len(f.States) > 0:
		return "state"
	case f.Environment != "":
		return "environment"
	}
	return "seq"
}

// keyRow is a row of apikey_keys, joined with its totals.
type keyRow struct {
	Seq           int64  `db:"seq"`
	ID            string `db:"id"`
	UserID        string `db:"user_id"`
	Name          string `db:"name"`
	Tier          string `db:"tier"`
	Environment   string `db:"environment"`
	State         string `db:"state"`
	ExpiresAt     int64  `db:"expires_at"`
	Data          []byte `db:"data"`
	Private       []byte `db:"private"`
	TotalsData    []byte `db:"totals_data"`
	TotalsPrivate []byte `db:"totals_private"`
	HasPending    int64  `db:"has_pending"`
}

func (r *keyRow) key() store.Key {
	return store.Key{
		Seq: r.Seq, ID: r.ID, UserID: r.UserID, Name: r.Name,
		Tier: r.Tier, Environment: r.Environment, State: r.State,
		ExpiresAt: timeOf(r.ExpiresAt), Data: r.Data, Private: r.Private,
		Totals: store.Totals{KeyID: r.ID, Data: r.TotalsData, Private: r.TotalsPrivate},
	}
}
