package sqlite

import (
	"context"
	"encoding/json"
	"math"
	"strconv"
	"strings"

	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/store"
)

// Writers take turns, so the feed's rows commit in the order of their numbers,
// without gaps. A cursor is the database's identity and the last number seen.

func (t transaction) Publish(ctx context.Context, keyIDs []string) error {
	_, err := t.Exec(ctx, "INSERT INTO apikey_changes (key_id) SELECT value FROM json_each(?)", jsonList(keyIDs))
	return err
}

const readFeed = `SELECT
	(SELECT id FROM apikey_identity) AS origin,
	(SELECT coalesce(max(seq), 0) FROM apikey_changes) AS head,
	(SELECT json_group_array(key_id) FROM (
		SELECT key_id FROM apikey_changes WHERE seq > ? ORDER BY seq LIMIT ?
	)) AS key_ids`

type feedRow struct {
	Origin string `db:"origin"`
	Head   int64  `db:"head"`
	KeyIDs []byte `db:"key_ids"`
}

func (db *database) Changes(ctx context.Context, cursor string) (store.Changes, error) {
	origin, number, _ := strings.Cut(cursor, ":")
	seen, err := strconv.ParseInt(number, 10, 64)
	if err != nil {
		seen = math.MaxInt64
	}
	row, err := sqlstore.SelectOne[feedRow](ctx, db.feed, readFeed, seen, sqlstore.MaxChanges)
	if err != nil {
		return store.Changes{}, err
	}
	var keyIDs []string
	if err := json.Unmarshal(row.KeyIDs, &keyIDs); err != nil {
		return store.Changes{}, err
	}

	next := row.Origin + ":" + strconv.FormatInt(row.Head, 10)
	// The count is off if rows were trimmed, are past the limit, or were lost
	// to a restored backup.
	if origin != row.Origin || int64(len(keyIDs)) != row.Head-seen {
		return store.Changes{Reset: true, Cursor: next}, nil
	}
	return store.Changes{KeyIDs: keyIDs, Cursor: next}, nil
}
