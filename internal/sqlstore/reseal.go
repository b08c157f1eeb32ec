package sqlstore

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// sealedTable is a table with a private column, and the unique column that a
// walk over it follows.
type sealedTable struct {
	name, key string
}

// sealedTables are walked in this order. A cursor names its table, so the list
// can grow.
var sealedTables = []sealedTable{
	{"apikey_keys", "seq"},
	{"apikey_totals", "key_id"},
	{"apikey_audit", "seq"},
	{"apikey_alerts", "seq"},
	{"apikey_requests", "seq"},
	{sharedBlocks, "seq"}, // before ownBlocks, to which its content moves
	{ownBlocks, "seq"},
}

type sealedRow struct {
	Key     any    `db:"place"` // int64 or string
	Private []byte `db:"private"`
}

// Reseal implements [store.Upkeep]. A call reads at most limit rows of one
// table, empty or not.
func (s *Store) Reseal(ctx context.Context, cursor string, limit int, rewrite func([]byte) ([]byte, error)) (string, error) {
	if limit <= 0 {
		return "", s.dialect.wrap("reseal", errLimit)
	}
	index, after, ok := parseResealCursor(cursor)
	if !ok {
		return "", s.dialect.wrap("reseal", fmt.Errorf("%q is not a cursor of this store", cursor))
	}
	table := sealedTables[index]
	resealSome := s.resealRows
	if table.name == sharedBlocks || table.name == ownBlocks {
		resealSome = s.resealBlocks
	}
	last, err := resealSome(ctx, table, after, limit, rewrite)
	switch {
	case err != nil:
		return "", s.dialect.wrap("reseal", err)
	case last != nil:
		return fmt.Sprint(table.name, ":", last), nil
	case index+1 < len(sealedTables):
		return sealedTables[index+1].name, nil
	}
	return "", nil
}

// resealRows returns the key to go on after, or nil at the end of the table. It
// holds no lock while rewrite runs.
func (s *Store) resealRows(ctx context.Context, table sealedTable, after any, limit int, rewrite func([]byte) ([]byte, error)) (last any, err error) {
	q := &search{dialect: s.dialect}
	if after != nil {
		q.add(table.key+" > ?", after)
	}
	query := "SELECT " + table.key + " AS place, private FROM " + table.name + q.where() + " ORDER BY " + table.key + q.limit(limit)
	var rows []sealedRow
	if err := s.db.Select(ctx, &rows, query, q.args...); err != nil {
		return nil, err
	}

	// Matching on the old value leaves alone what was written in the meantime.
	swaps := Batch{Table: table.name, Key: []string{table.key, "private"}, Values: []string{"private"}}
	for _, row := range rows {
		if len(row.Private) == 0 {
			continue
		}
		sealed, err := rewrite(slices.Clone(row.Private))
		if err != nil {
			return nil, err
		}
		if sealed != nil {
			swaps.Rows = append(swaps.Rows, []any{row.Key, row.Private, slices.Clone(sealed)})
		}
	}
	if err := s.swap(ctx, swaps); err != nil || len(rows) < limit {
		return nil, err
	}
	return rows[limit-1].Key, nil
}

// swap applies updates without ever waiting for one row while it holds
// another, since other writers take rows in orders of their own. The rows that
// are free go in one transaction, and the rest in one each.
func (s *Store) swap(ctx context.Context, swaps Batch) error {
	if len(swaps.Rows) == 0 {
		return nil
	}
	var busy [][]any
	err := s.db.Transact(ctx, Durable, func(tx Tx) (err error) {
		busy, err = s.swapFree(ctx, tx, swaps)
		return err
	})
	if err != nil {
		return err
	}
	for one := range slices.Chunk(busy, 1) {
		swaps.Rows = one
		err := s.db.Transact(ctx, Durable, func(tx Tx) error {
			_, err := tx.Update(ctx, swaps)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// swapFree updates the rows that it can lock at once, and returns the others.
func (s *Store) swapFree(ctx context.Context, tx Tx, swaps Batch) (busy [][]any, err error) {
	key := swaps.Key[0]
	first := swaps.Rows[0][0]
	last := swaps.Rows[len(swaps.Rows)-1][0]
	var rows []sealedRow
	err = tx.Select(ctx, &rows,
		"SELECT "+key+" AS place FROM "+swaps.Table+" WHERE "+key+" BETWEEN ? AND ? "+s.dialect.SkipLocked, first, last)
	if err != nil {
		return nil, err
	}
	locked := make(map[any]bool, len(rows))
	for _, row := range rows {
		locked[row.Key] = true
	}

	free := swaps
	free.Rows = nil
	for _, row := range swaps.Rows {
		if locked[row[0]] {
			free.Rows = append(free.Rows, row)
		} else {
			busy = append(busy, row)
		}
	}
	_, err = update(ctx, tx, free)
	return busy, err
}

// parseResealCursor reads "", "table" or "table:key". A nil key stands for the
// start of the table.
func parseResealCursor(cursor string) (table int, after any, ok bool) {
	if cursor == "" {
		return 0, nil, true
	}
	name, key, begun := strings.Cut(cursor, ":")
	table = slices.IndexFunc(sealedTables, func(t sealedTable) bool { return t.name == name })
	switch {
	case table < 0 || !begun:
		return table, nil, table >= 0
	case sealedTables[table].key == "seq":
		seq, err := strconv.ParseInt(key, 10, 64)
		return table, seq, err == nil
	}
	return table, key, true
}
