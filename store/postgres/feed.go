package postgres

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"

	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/store"
)

// Transactions commit in any order, so no single number can say how far a
// reader has got. Each row of the feed carries the ID of its transaction, and a
// cursor holds the highest ID that it saw, the head, with those up to it that
// were still running. All else is either read already or yet to begin.
//
// The head is the ID of a row, not the snapshot's own bound, because after a
// crash the server may give out again any ID above the last that reached the
// disk. If the head's own row did not, the cursor finds it gone, and resets.
//
// A restored dump brings rows with the IDs of another server. They are passed
// over until this one has got that far, and then cause one needless reading.

const (
	// The gap between these covers the time from writing a row to its commit.
	feedRetention = time.Hour
	maxCursorAge  = 30 * time.Minute
)

// Publish can meet a restored row with its own transaction's ID. It makes that
// row young again, or Prune could take it before it is read.
func (t transaction) Publish(ctx context.Context, keyIDs []string) error {
	_, err := t.Exec(ctx, `INSERT INTO apikey_changes (xid, written_at, key_id)
		SELECT pg_current_xact_id(), `+now+`, id FROM (SELECT DISTINCT unnest(?::text[]) AS id) changed
		ON CONFLICT (xid, key_id) DO UPDATE SET written_at = excluded.written_at`, textArray(keyIDs))
	return err
}

// readFeed is one statement, so that all of it shares one snapshot.
//
// The origin changes with a restart, a failover or a restore, after any of
// which the IDs may tell another history. It does not change when the server
// recovers from the crash of one backend.
const readFeed = `SELECT
	pg_is_in_recovery() AS standby,
	extract(epoch FROM pg_postmaster_start_time()) || '/' || pg_relation_filepath('apikey_changes') AS origin,
	` + now + ` AS read_at,
	pg_snapshot_xmax(pg_current_snapshot())::text::bigint AS next_xid,
	coalesce(head.xid::text::bigint, 0) AS head,
	coalesce(head.written_at, 0) AS head_at,
	EXISTS (SELECT FROM apikey_changes WHERE xid = ?::xid8 AND written_at = ?) AS has_last_head,
	ARRAY(SELECT pg_snapshot_xip(pg_current_snapshot())) AS running,
	ARRAY(
		(SELECT key_id FROM apikey_changes WHERE xid > ?::xid8 AND xid < pg_snapshot_xmax(pg_current_snapshot()) ORDER BY xid)
		UNION ALL SELECT key_id FROM apikey_changes WHERE xid = ANY(?::xid8[])
		LIMIT ?
	) AS key_ids
FROM (SELECT) one LEFT JOIN (
	SELECT xid, written_at FROM apikey_changes WHERE xid < pg_snapshot_xmax(pg_current_snapshot()) ORDER BY xid DESC LIMIT 1
) head ON true`

type feedRow struct {
	Standby     bool           `db:"standby"`
	Origin      string         `db:"origin"`
	ReadAt      int64          `db:"read_at"`
	NextXID     int64          `db:"next_xid"`
	Head        int64          `db:"head"`
	HeadAt      int64          `db:"head_at"`
	HasLastHead bool           `db:"has_last_head"`
	Running     pq.Int64Array  `db:"running"`
	KeyIDs      pq.StringArray `db:"key_ids"`
}

func (db *database) Changes(ctx context.Context, cursor string) (store.Changes, error) {
	last, ok := parseCursor(cursor)
	if !ok {
		last = position{head: math.MaxInt64} // so that no row is read
	}
	row, err := db.readFeed(ctx, last)
	if err != nil {
		return store.Changes{}, err
	}

	next := position{origin: row.Origin, readAt: row.ReadAt, head: row.Head, headAt: row.HeadAt}
	for _, xid := range row.Running {
		// The head itself can be running, if its row came from a dump.
		if xid <= row.Head {
			next.running = append(next.running, xid)
		}
	}
	if !row.follows(last) || len(row.KeyIDs) > sqlstore.MaxChanges {
		return store.Changes{Reset: true, Cursor: next.String()}, nil
	}
	return store.Changes{KeyIDs: row.KeyIDs, Cursor: next.String()}, nil
}

func (db *database) readFeed(ctx context.Context, last position) (*feedRow, error) {
	running := append(pq.Int64Array{}, last.running...) // nil would be NULL
	var rows []feedRow
	query := db.selectStep(&rows, readFeed, []any{last.head, last.headAt, last.head, running, sqlstore.MaxChanges + 1})
	err := db.read(ctx, forFeed, true, func(ctx context.Context, c *sqlx.Conn) error {
		if err := query(ctx, c); err != nil {
			return err
		}
		// Failing within the step makes the session drop the connection.
		db.onStandby.Store(rows[0].Standby)
		if rows[0].Standby {
			return ErrStandby
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &rows[0], nil
}

// follows reports whether the row continues the history that last was read from,
// with nothing pruned between the two.
func (r *feedRow) follows(last position) bool {
	sameServer := r.Origin == last.origin
	recent := r.ReadAt-last.readAt <= maxCursorAge.Microseconds()
	mayBePruned := r.ReadAt-last.headAt > feedRetention.Microseconds()
	headStands := r.HasLastHead || mayBePruned
	rewound := r.NextXID <= last.head
	return sameServer && recent && headStands && !rewound
}

// position is what a cursor holds. Times are by the server's clock.
type position struct {
	origin  string
	readAt  int64
	head    int64 // zero if the feed was empty
	headAt  int64 // when the head's row was written
	running []int64
}

func (p position) String() string {
	cursor := fmt.Appendf(nil, "%s,%d,%d,%d", p.origin, p.readAt, p.head, p.headAt)
	for _, xid := range p.running {
		cursor = fmt.Appendf(cursor, ",%d", xid)
	}
	return string(cursor)
}

func parseCursor(cursor string) (position, bool) {
	fields := strings.Split(cursor, ",")
	if len(fields) < 4 {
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
	return position{origin: fields[0], readAt: numbers[0], head: numbers[1], headAt: numbers[2], running: numbers[3:]}, true
}
