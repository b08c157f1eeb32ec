package sqlstore

import (
	"context"
	"slices"
	"strings"
)

// Batch is many rows for one statement, which each database runs in the way
// that is fastest for it.
type Batch struct {
	Table string

	// Key names the columns that identify a row, and Values the others.
	Key, Values []string

	// Rows holds the Key and then the Values of each row. A column is string,
	// int64 or non-nil []byte throughout.
	Rows [][]any
}

// Columns names the columns in the order of a row.
func (b Batch) Columns() []string { return slices.Concat(b.Key, b.Values) }

// with returns a batch of b's shape with one row for each item.
func with[T any](b Batch, items []T, row func(*T) []any) Batch {
	b.Rows = make([][]any, len(items))
	for i := range items {
		b.Rows[i] = row(&items[i])
	}
	return b
}

// insert adds the rows, and fails if a key is taken.
func insert(ctx context.Context, tx Tx, b Batch) error {
	if len(b.Rows) == 0 {
		return nil
	}
	return tx.Insert(ctx, b, "")
}

// insertNew adds the rows whose keys are not taken.
func insertNew(ctx context.Context, tx Tx, b Batch) error {
	if len(b.Rows) == 0 {
		return nil
	}
	return tx.Insert(ctx, b, conflictOn(b)+" DO NOTHING")
}

// upsert adds the rows, replacing those whose keys are taken.
func upsert(ctx context.Context, tx Tx, b Batch) error {
	if len(b.Rows) == 0 {
		return nil
	}
	set := make([]string, len(b.Values))
	for i, column := range b.Values {
		set[i] = column + " = excluded." + column
	}
	return tx.Insert(ctx, b, conflictOn(b)+" DO UPDATE SET "+strings.Join(set, ", "))
}

func conflictOn(b Batch) string {
	return "ON CONFLICT (" + strings.Join(b.Key, ", ") + ")"
}

// update sets the values of the rows that exist, and counts them.
func update(ctx context.Context, tx Tx, b Batch) (int64, error) {
	if len(b.Rows) == 0 {
		return 0, nil
	}
	return tx.Update(ctx, b)
}

// remove deletes the rows that exist.
func remove(ctx context.Context, tx Tx, b Batch) error {
	if len(b.Rows) == 0 {
		return nil
	}
	return tx.Delete(ctx, b)
}
