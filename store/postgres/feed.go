package postgres

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/store"
)

// Transactions commit in any order, so no single number can say how far a
// reader has got. Each row of the feed carries the ID of its transaction, and a
// cursor holds the highest ID that it saw, with the lower ones that were still
// running. All else is either read already or yet to begin.
//
// The highest ID is that of a row, not the snapshot's own bound, because after
// a crash the server may give out again any ID above the last that committed.

const (
	// The gap between these covers the time from writing a row to its commit.
	feedRetention = time.Hour
	maxCursorAge  = 30 * time.Minute
)

func (t transaction) Publish(ctx context.Context, keyIDs []string) error {
	_, err := t.Exec(ctx, "INSERT INTO apikey_changes (xid, written_at, key_id) "+
		"SELECT pg_current_xact_id(), "+now+", unnest(?::text[]) ON CONFLICT DO NOTHING", textArray(keyIDs))
	return err
}

// readFeed is one statement, so that all of it shares one snapshot.
//
// The origin changes with a restart, a failover or a restore, after any of
// which the IDs may tell another history. Rows from the future came in a dump
// from another server.
const readFeed = `SELECT
	extract(epoch FROM pg_postmaster_start_time()) || '/' || pg_relation_filepath('apikey_changes') AS origin,
	` + now + ` AS read_at,
	coalesce((
		SELECT xid FROM apikey_changes WHERE xid < pg_snapshot_xmax(pg_current_snapshot()) ORDER BY xid DESC LIMIT 1
	), '0') AS head,
	ARRAY(SELECT pg_snapshot_xip(pg_current_snapshot())) AS running,
	ARRAY(
		(SELECT key_id FROM apikey_changes WHERE xid > ?::xid8 AND xid < pg_snapshot_xmax(pg_current_snapshot()) ORDER BY xid)
		UNION ALL SELECT key_id FROM apikey_changes WHERE xid = ANY(?::xid8[])
		LIMIT ?
	) AS key_ids`

type feedRow struct {
	Origin  string         `db:"origin"`
	ReadAt  int64          `db:"read_at"`
	Head    int64          `db:"head"`
	Running pq.Int64Array  `db:"running"`
	KeyIDs  pq.StringArray `db:"key_ids"`
}

func (db *database) Changes(ctx context.Context, cursor string) (store.Changes, error) {
	last, ok := parseCursor(cursor)
	if !ok {
		last = position{head: math.MaxInt64}
	}
	running := append(pq.Int64Array{}, last.running...)
	row, err := sqlstore.SelectOne[feedRow](ctx, db, readFeed, last.head, running, sqlstore.MaxChanges+1)
	if err != nil {
		return store.Changes{}, err
	}

	next := position{origin: row.Origin, readAt: row.ReadAt, head: row.Head}
	for _, xid := range row.Running {
		if xid < row.Head {
			next.running = append(next.running, xid)
		}
	}
	if last.origin != next.origin || next.readAt-last.readAt > maxCursorAge.Microseconds() || len(row.KeyIDs) > sqlstore.MaxChanges {
		return store.Changes{Reset: true, Cursor: next.String()}, nil
	}
	return store.Changes{KeyIDs: row.KeyIDs, Cursor: next.String()}, nil
}

// position is what a cursor holds.
type position struct {
	origin  string
	readAt  int64
	head    int64
	running []int64
}

func (p position) String() string {
	cursor := fmt.Appendf(nil, "%s,%d,%d", p.origin, p.readAt, p.head)
	for _, xid := range p.running {
		cursor = fmt.Appendf(cursor, ",%d", xid)
	}
	return string(cursor)
}

func parseCursor(cursor string) (position, bool) {
	fields := strings.Split(cursor, ",")
	if len(fields) < 3 {
		return position{}, false
	}
	numbers := make([]int64, len(fields)-1)
	for i, field := range fields[1:] {
		n, err := strconv.ParseInt(field, 10, 64)
		if err != nil || n < 0 {
			return position{}, false
		}
		numbers[i] = n
	}
	return position{fields[0], numbers[0], numbers[1], numbers[2:]}, true
}
