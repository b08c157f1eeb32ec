package sqlite

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jmoiron/sqlx"

	"github.com/apikey/apikey/internal/sqlstore"
)

// insertRows is how many rows share an INSERT. It spreads the cost of running
// a statement, and is few enough to compile quickly.
const insertRows = 10

// transaction implements sqlstore.Tx. With no network to cross, the fastest
// way to write a batch is one small statement, compiled once and run often.
type transaction struct {
	tx *sqlx.Tx
}

func (t transaction) Select(ctx context.Context, dest any, query string, args ...any) error {
	// The driver pays for cancellation at each row. Rows still end with the
	// transaction's context.
	return explain(ctx, t.tx.SelectContext(context.WithoutCancel(ctx), dest, query, args...))
}

func (t transaction) Exec(ctx context.Context, query string, args ...any) (int64, error) {
	result, err := t.tx.ExecContext(ctx, query, args...)
	if err != nil {
		return 0, explain(ctx, err)
	}
	return result.RowsAffected()
}

// Insert says OR FAIL, so that SQLite need not journal each statement. An error
// ends the whole transaction anyway.
func (t transaction) Insert(ctx context.Context, b sqlstore.Batch, onConflict string) error {
	columns := b.Columns()
	tuple := "(?" + strings.Repeat(", ?", len(columns)-1) + ")"
	insert := func(rows [][]any, n int) error {
		_, err := t.execEach(ctx, rows, n, fmt.Sprintf("INSERT OR FAIL INTO %s (%s) VALUES %s %s",
			b.Table, strings.Join(columns, ", "), tuple+strings.Repeat(", "+tuple, n-1), onConflict))
		return err
	}
	whole := len(b.Rows) - len(b.Rows)%insertRows
	if err := insert(b.Rows[:whole], insertRows); err != nil {
		return err
	}
	return insert(b.Rows[whole:], 1)
}

func (t transaction) Update(ctx context.Context, b sqlstore.Batch) (int64, error) {
	return t.execEach(ctx, b.Rows, 1,
		"UPDATE "+b.Table+" SET "+equals(b.Values, len(b.Key), ", ")+" WHERE "+equals(b.Key, 0, " AND "))
}

func (t transaction) Delete(ctx context.Context, b sqlstore.Batch) error {
	_, err := t.execEach(ctx, b.Rows, 1, "DELETE FROM "+b.Table+" WHERE "+equals(b.Key, 0, " AND "))
	return err
}

// Lock has nothing to wait for: BEGIN IMMEDIATE took the only write lock.
func (transaction) Lock(context.Context, ...string) error { return nil }

// execEach runs a statement once for every n rows, and counts the rows it changed.
func (t transaction) execEach(ctx context.Context, rows [][]any, n int, query string) (int64, error) {
	if len(rows) == 0 {
		return 0, nil
	}
	stmt, err := t.tx.PrepareContext(ctx, query)
	if err != nil {
		return 0, explain(ctx, err)
	}
	defer func() { _ = stmt.Close() }()

	// The driver starts a goroutine for each call that can be cancelled. The
	// transaction still ends with its context, which fails the next row.
	uncancelled := context.WithoutCancel(ctx)
	var changed int64
	var args []any
	for chunk := range slices.Chunk(rows, n) {
		args = args[:0]
		for _, row := range chunk {
			args = append(args, row...)
		}
		result, err := stmt.ExecContext(uncancelled, args...)
		if err != nil {
			return 0, explain(ctx, err)
		}
		affected, err := result.RowsAffected()
		if err != nil {
			return 0, err
		}
		changed += affected
	}
	return changed, nil
}

// equals pairs columns with the values of a row, starting at the index from.
func equals(columns []string, from int, separator string) string {
	pairs := make([]string, len(columns))
	for i, name := range columns {
		pairs[i] = fmt.Sprintf("%s = ?%d", name, from+i+1)
	}
	return strings.Join(pairs, separator)
}
