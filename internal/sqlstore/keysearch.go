package sqlstore

import (
	"context"
	"strings"

	"github.com/apikey/apikey/store"
)

var _ store.KeySearcher = (*Store)(nil)

// UsersByPrefix implements [store.KeySearcher].
func (s *Store) UsersByPrefix(ctx context.Context, prefix string, limit int) ([]string, error) {
	q := &search{dialect: s.dialect}
	q.beginsWith("user_id", prefix)
	return s.searchKeys(ctx, "DISTINCT user_id", q, "user_id", limit)
}

// KeysByNamePrefix implements [store.KeySearcher].
func (s *Store) KeysByNamePrefix(ctx context.Context, prefix string, limit int) ([]string, error) {
	q := &search{dialect: s.dialect}
	q.beginsWith("name_lower", strings.ToLower(prefix))
	return s.searchKeys(ctx, "id", q, "name_lower", limit)
}

// KeysByHintEnd implements [store.KeySearcher].
func (s *Store) KeysByHintEnd(ctx context.Context, end [4]byte, limit int) ([]string, error) {
	q := &search{dialect: s.dialect}
	q.add(s.dialect.HintEnd+" = ?", end[:])
	// Adding zero keeps the planner from walking all keys by the primary key.
	return s.searchKeys(ctx, "id", q, "seq + 0 DESC", limit)
}

func (s *Store) searchKeys(ctx context.Context, column string, q *search, order string, limit int) ([]string, error) {
	if limit <= 0 {
		return nil, s.dialect.wrap("search keys", errLimit)
	}
	query := "SELECT " + column + " FROM apikey_keys" + q.where() + " ORDER BY " + order + q.limit(limit)
	var found []string
	if err := s.db.Select(ctx, &found, query, q.args...); err != nil {
		return nil, s.dialect.wrap("search keys", err)
	}
	return found, nil
}

// beginsWith keeps a range of a column, which unlike LIKE needs no escaping and
// can always use an index.
func (s *search) beginsWith(column, prefix string) {
	s.add(column+" >= ?", prefix)
	if end, ok := prefixEnd(prefix); ok {
		s.add(column+" < ?", end)
	}
}
