package sqlite

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/jmoiron/sqlx"

	"github.com/apikey/apikey/internal/sqlstore"
)

// transaction implements sqlstore.Tx. With no network to cross, the fastest
// way to write a batch is one compiled statement, run for each row.
type transaction struct {
	tx *sqlx.Tx
}

func (t transaction) Select(ctx context.Context, dest any, query string, args ...any) error {
	return explain(ctx, t.tx.SelectContext(ctx, dest, query, args...))
}

func (t transaction) Exec(ctx context.Context, query string, args ...any) (int64, error) {
	result, err := t.tx.ExecContext(ctx, query, args...)
	if err != nil {
		return 0, explain(ctx, err)
	}
	return result.RowsAffected()
}

func (t transaction) Insert(ctx context.Context, b sqlstore.Batch, onConflict string) error {
	columns := b.Columns()
	_, err := t.execEach(ctx, b.Rows, fmt.Sprintf("INSERT INTO %s (%s) VALUES (?%s) %s",
		b.Table, strings.Join(columns, ", "), strings.Repeat(", ?", len(columns)-1), onConflict))
	return err
}

func (t transaction) Update(ctx context.Context, b sqlstore.Batch) (int64, error) {
	// The parameters of SET come before those of WHERE.
	rows := make([][]any, len(b.Rows))
	for i, row := range b.Rows {
		rows[i] = slices.Concat(row[len(b.Key):], row[:len(b.Key)])
	}
	return t.execEach(ctx, rows, "UPDATE "+b.Table+" SET "+equals(b.Values, ", ")+" WHERE "+equals(b.Key, " AND "))
}

func (t transaction) Delete(ctx context.Context, b sqlstore.Batch) error {
	_, err := t.execEach(ctx, b.Rows, "DELETE FROM "+b.Table+" WHERE "+equals(b.Key, " AND "))
	return err
}

func (t transaction) Lookup(ctx context.Context, dest any, columns string, b sqlstore.Batch) error {
	keys, err := json.Marshal(b.Rows)
	if err != nil {
		return err
	}
	match := make([]string, len(b.Key))
	for i, column := range b.Key {
		match[i] = fmt.Sprintf("%s = wanted.value ->> %d", column, i)
	}
	// CROSS JOIN fixes the order: each wanted row, then the index.
	return t.Select(ctx, dest,
		"SELECT "+columns+" FROM jsonb_each(?) wanted CROSS JOIN "+b.Table+" ON "+strings.Join(match, " AND "), string(keys))
}

// Lock has nothing to wait for: BEGIN IMMEDIATE took the only write lock.
func (transaction) Lock(context.Context, ...string) error { return nil }

// execEach runs a statement once for each row, and counts the rows it changed.
func (t transaction) execEach(ctx context.Context, rows [][]any, query string) (int64, error) {
	stmt, err := t.tx.PrepareContext(ctx, query)
	if err != nil {
		return 0, explain(ctx, err)
	}
	defer func() { _ = stmt.Close() }()

	// The driver starts a goroutine for each call that can be cancelled. The
	// transaction still ends with its context, which fails the next row.
	uncancelled := context.WithoutCancel(ctx)
	var changed int64
	for _, row := range rows {
		result, err := stmt.ExecContext(uncancelled, row...)
		if err != nil {
			return 0, explain(ctx, err)
		}
		n, err := result.RowsAffected()
		if err != nil {
			return 0, err
		}
		changed += n
	}
	return changed, nil
}

// equals returns "a = ?", "b = ?" and so on, joined by separator.
func equals(columns []string, separator string) string {
	return strings.Join(columns, " = ?"+separator) + " = ?"
}
