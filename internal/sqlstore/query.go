package sqlstore

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

// search collects the conditions of a query. Like a filter, its methods ignore
// a zero value.
type search struct {
	dialect *Dialect

	// index, if set, is the one column whose index should drive the query. Left
	// to itself, a planner without statistics may walk all active keys to find
	// those of one user.
	index string

	conditions []string
	args       []any
}

// column returns name, hidden from the planner unless the chosen index serves
// it: because it leads that index, or comes second in it after one of follows.
func (s *search) column(name string, follows ...string) string {
	if s.index == "" || s.index == name || slices.Contains(follows, s.index) {
		return name
	}
	return s.dialect.NoIndex + name
}

func (s *search) add(condition string, args ...any) {
	s.conditions = append(s.conditions, condition)
	s.args = append(s.args, args...)
}

func (s *search) equal(column, value string) {
	if value != "" {
		s.add(s.column(column)+" = ?", value)
	}
}

func (s *search) anyOf(column string, values []string) {
	switch len(values) {
	case 0:
	case 1:
		// Only plain equality lets an index return its rows in order.
		s.add(s.column(column)+" = ?", values[0])
	default:
		sql, arg := s.dialect.AnyText(values)
		s.add(s.column(column)+" "+sql, arg)
	}
}

// between keeps the times from from up to, but without, to.
func (s *search) between(column string, from, to time.Time) {
	if !from.IsZero() {
		s.add(column+" >= ?", micros(from))
	}
	if !to.IsZero() {
		s.add(column+" < ?", micros(to))
	}
}

func (s *search) below(column string, n int64) {
	if n != 0 {
		s.add(column+" < ?", n)
	}
}

func (s *search) where() string {
	if len(s.conditions) == 0 {
		return ""
	}
	return " WHERE " + strings.Join(s.conditions, " AND ")
}

// limit returns a LIMIT clause. It adds an argument, so it must come last and
// before s.args is read.
func (s *search) limit(n int) string {
	if n <= 0 {
		return ""
	}
	s.args = append(s.args, int64(n))
	return " LIMIT ?"
}

// selectAs runs a query and converts its rows.
func selectAs[Row, T any](ctx context.Context, q Querier, convert func(*Row) T, query string, args ...any) ([]T, error) {
	var rows []Row
	if err := q.Select(ctx, &rows, query, args...); err != nil {
		return nil, err
	}
	return convertAll(rows, convert), nil
}

func convertAll[Row, T any](rows []Row, convert func(*Row) T) []T {
	if len(rows) == 0 {
		return nil
	}
	out := make([]T, len(rows))
	for i := range rows {
		out[i] = convert(&rows[i])
	}
	return out
}

// SelectOne runs a query that gives exactly one row.
func SelectOne[Row any](ctx context.Context, q Querier, query string, args ...any) (Row, error) {
	var rows []Row
	var zero Row
	if err := q.Select(ctx, &rows, query, args...); err != nil {
		return zero, err
	}
	if len(rows) != 1 {
		return zero, fmt.Errorf("got %d rows from a query for one", len(rows))
	}
	return rows[0], nil
}
