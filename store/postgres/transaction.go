package postgres

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/jmoiron/sqlx"

	"github.com/apikey/apikey/internal/sqlstore"
)

// transaction implements sqlstore.Tx. A batch of any size is one statement,
// with an array for each column.
type transaction struct {
	db *database
	s  *session
}

func (t transaction) Select(ctx context.Context, dest any, query string, args ...any) error {
	return t.s.do(ctx, t.db.selectStep(dest, query, args))
}

func (t transaction) Exec(ctx context.Context, query string, args ...any) (int64, error) {
	var changed int64
	err := t.s.do(ctx, func(ctx context.Context, c *sqlx.Conn) error {
		result, err := c.ExecContext(ctx, rebind(query, args), t.db.charset.escapeArgs(args)...)
		if err == nil {
			changed, err = result.RowsAffected()
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	return changed, nil
}

func (t transaction) Insert(ctx context.Context, b sqlstore.Batch, onConflict string) error {
	rows, args := unnest(b)
	_, err := t.Exec(ctx, "INSERT INTO "+b.Table+" ("+strings.Join(b.Columns(), ", ")+") SELECT * FROM "+rows+" "+onConflict, args...)
	return err
}

func (t transaction) Update(ctx context.Context, b sqlstore.Batch) (int64, error) {
	rows, args := unnest(b)
	return t.Exec(ctx, "UPDATE "+b.Table+" SET "+equals(b.Values, len(b.Key), ", ")+
		" FROM "+rows+" WHERE "+equals(b.Key, 0, " AND "), args...)
}

func (t transaction) Delete(ctx context.Context, b sqlstore.Batch) error {
	rows, args := unnest(b)
	_, err := t.Exec(ctx, "DELETE FROM "+b.Table+" USING "+rows+" WHERE "+equals(b.Key, 0, " AND "), args...)
	return err
}

// Lock takes advisory locks, in one order so that it cannot deadlock. Names
// that hash alike merely take turns.
func (t transaction) Lock(ctx context.Context, names ...string) error {
	ids := make([]int64, len(names))
	for i, name := range names {
		sum := sha256.Sum256([]byte("apikey:" + name))
		ids[i] = int64(binary.BigEndian.Uint64(sum[:]))
	}
	slices.Sort(ids)
	_, err := t.Exec(ctx, "SELECT count(pg_advisory_xact_lock(id)) FROM unnest(?::bigint[]) id", intArray(slices.Compact(ids)))
	return err
}

// unnest returns a table of b's rows, with the columns c0, c1 and so on.
func unnest(b sqlstore.Batch) (table string, args []any) {
	var params, names []string
	for i, first := range b.Rows[0] {
		names = append(names, fmt.Sprint("c", i))
		switch first.(type) {
		case string:
			params = append(params, "?::text[]")
			args = append(args, textArray(column[string](b, i)))
		case int64:
			params = append(params, "?::bigint[]")
			args = append(args, intArray(column[int64](b, i)))
		default:
			params = append(params, "?::bytea[]")
			args = append(args, blobArray(column[[]byte](b, i)))
		}
	}
	return "unnest(" + strings.Join(params, ", ") + ") batch (" + strings.Join(names, ", ") + ")", args
}

// column returns the values at index i of each row.
func column[T any](b sqlstore.Batch, i int) []T {
	values := make([]T, len(b.Rows))
	for r, row := range b.Rows {
		values[r] = row[i].(T)
	}
	return values
}

// equals pairs columns with those of unnest, starting at the one numbered from.
func equals(columns []string, from int, separator string) string {
	pairs := make([]string, len(columns))
	for i, name := range columns {
		pairs[i] = fmt.Sprintf("%s = c%d", name, from+i)
	}
	return strings.Join(pairs, separator)
}
