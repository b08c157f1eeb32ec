package sqlstore

import (
	"context"

	"github.com/apikey/apikey/internal/fleet"
)

var _ fleet.Watcher = (*Store)(nil)

// HasEarlierNodes reports whether a node of the release before prices may be running: it
// has just stored usage, or the schema has just been upgraded.
func (s *Store) HasEarlierNodes(ctx context.Context) (bool, error) {
	now := s.dialect.Now
	query := "SELECT count(*) FROM apikey_writers WHERE id NOT LIKE '%" + fleet.Mark + "%' AND abs(" + now + " - seen_at) < ?"
	if writersTakeTurns := s.dialect.ForUpdate == ""; writersTakeTurns {
		// A file mostly has one process, which has ended before the next upgrades it.
		query += " AND seen_at > coalesce((SELECT seen_at FROM apikey_writers WHERE id = 'upgrade'), 0)"
	}
	var counts []int64
	if err := s.db.Urgent().Select(ctx, &counts, query, fleet.Quiet.Microseconds()); err != nil {
		return false, s.dialect.wrap("look for earlier nodes", err)
	}
	return counts[0] > 0, nil
}
