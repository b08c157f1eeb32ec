package pgcache

// A node changes rows in Go, and writes them back if nobody else has meanwhile. It starts
// from the rows that it wrote last, so a batch takes one statement if they still stand.
// That statement returns those that do not, for a second try. The third locks them first,
// so that a node cannot be overtaken for ever.

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/sqlstore"
)

const (
	triesWithoutLocks = 2

	// mostFailures allows for one fault that a transaction of our own gets past, such as a
	// default isolation level at which concurrent writes fail.
	mostFailures = 2

	// serverClock is in Unix microseconds.
	serverClock = "(extract(epoch FROM clock_timestamp()) * 1000000)::bigint"
)

// swapRows writes each row that still has the version that it replaces, or is still
// missing. It writes none if the node has misjudged the server's clock by a second.
//
// An INSERT takes rows in the order given, so batches cannot deadlock. The arrays are in
// subqueries to hide their lengths, or the server would plan every call afresh.
const swapRows = `WITH batch AS MATERIALIZED (
	SELECT given.*, coalesce(found.version, 0) AS found_version, found.data AS found_data
	FROM unnest((SELECT $1::bytea[]), (SELECT $2::bigint[]), (SELECT $3::bigint[]), (SELECT $4::bytea[]))
		WITH ORDINALITY given (id, replaced, expires_at, data, place)
	LEFT JOIN LATERAL (SELECT version, data FROM apikeycache_subjects WHERE id = given.id LIMIT 1) found ON true
), written AS (
	INSERT INTO apikeycache_subjects AS s (id, version, replaced, expires_at, data)
	SELECT id, $5::bigint, replaced, expires_at, data FROM batch
	WHERE found_version = replaced AND (SELECT abs(` + serverClock + ` - $6::bigint) < 1000000)
	ON CONFLICT (id) DO UPDATE
	SET version = excluded.version, replaced = excluded.replaced, expires_at = excluded.expires_at, data = excluded.data
	WHERE s.version = excluded.replaced
	RETURNING id
)`

// andSpill writes spilled counters together with their rows. So a row's version vouches for them too.
const andSpill = `, spilled AS (
	INSERT INTO apikeycache_counters (subject, id, data)
	SELECT * FROM unnest((SELECT $7::bytea[]), (SELECT $8::bytea[]), (SELECT $9::bytea[])) given (subject, id, data)
	WHERE subject IN (SELECT id FROM written)
	ON CONFLICT (subject, id) DO UPDATE SET data = excluded.data
)`

const returnUnwritten = `
SELECT place, found_version AS version, found_data AS data, ` + serverClock + ` AS clock
FROM batch WHERE id NOT IN (SELECT id FROM written)`

// lockRows makes the rows that are missing, since those could not be locked in their turn.
const lockRows = `INSERT INTO apikeycache_subjects AS s (id, version, replaced, expires_at, data)
SELECT unnest((SELECT $1::bytea[])), $2::bigint, 0, 0, ''
ON CONFLICT (id) DO UPDATE SET version = s.version
RETURNING id, version, data, ` + serverClock + ` AS clock`

const readSpilled = `SELECT place, data
FROM unnest((SELECT $1::bigint[]), (SELECT $2::bytea[]), (SELECT $3::bytea[])) given (place, subject, id),
LATERAL (SELECT data FROM apikeycache_counters c WHERE c.subject = given.subject AND c.id = given.id LIMIT 1) found`

// stored is a row as the table has it. Each write has a random version, so none comes
// back after a wipe or a restore. The zero value is a row that is missing.
type stored struct {
	Version int64  `db:"version"`
	Data    []byte `db:"data"` // never changed in place
}

func newVersion() int64 { return 1 + rand.Int64N(1<<62) } //nolint:gosec // A version is no secret.

// found is a row of a statement's result.
type found struct {
	stored
	Place int    `db:"place"` // in the batch, from 1
	ID    []byte `db:"id"`
	Clock int64  `db:"clock"`
}

// update is a change to one subject's row.
type update struct {
	id      id
	subject string
	items   []counter.Item // name the counters that change needs

	// change is called for each try, and the last call is the one that counts.
	change func(r *row, clock int64)

	from    stored // what the table is thought to have
	to      stored // zero unless the last try wrote it
	failure error  // set if the update may not have been made
}

// table is the subjects' rows. It is safe for concurrent use.
type table struct {
	db     sqlstore.CacheDB
	recent recent

	// The server's clock showed origin at the time made.
	made   time.Time
	origin atomic.Int64
}

func newTable(db sqlstore.CacheDB) *table {
	t := &table{db: db, made: time.Now()}
	t.origin.Store(t.made.UnixMicro())
	return t
}

// clock returns the server's clock, as reckoned from its last reading.
func (t *table) clock() int64 { return t.origin.Load() + time.Since(t.made).Microseconds() }

func (t *table) setClock(clock int64) { t.origin.Store(clock - time.Since(t.made).Microseconds()) }

// apply makes each update atomically, or sets its failure. It may make one twice. No two
// are of the same subject.
func (t *table) apply(ctx context.Context, updates []update) {
	left := make([]*update, len(updates))
	for i := range updates {
		u := &updates[i]
		u.id = idOf(u.subject)
		last, _ := t.recent.find(u.id)
		u.from = last.stored
		left[i] = u
	}
	slices.SortFunc(left, func(a, b *update) int { return bytes.Compare(a.id[:], b.id[:]) })

	var err error
	for tries, failures := 0, 0; len(left) > 0 && failures < mostFailures; tries++ {
		if tries < triesWithoutLocks && failures == 0 {
			err = t.swap(ctx, t.db, left)
		} else {
			err = t.db.Transact(ctx, func(tx sqlstore.Querier) error { return t.lockAndSwap(ctx, tx, left) })
		}
		if err != nil {
			failures++
			continue
		}
		left = slices.DeleteFunc(left, func(u *update) bool {
			done := u.to.Version != 0
			if done {
				t.recent.put(u.id, written{u.subject, u.to})
			}
			return done
		})
	}
	for _, u := range left {
		u.failure = err
	}
}

func (t *table) lockAndSwap(ctx context.Context, tx sqlstore.Querier, updates []*update) error {
	ids := make([][]byte, len(updates))
	byID := make(map[id]*update, len(updates))
	for i, u := range updates {
		ids[i] = u.id[:]
		byID[u.id] = u
	}
	var locked []found
	if err := tx.Select(ctx, &locked, lockRows, ids, newVersion()); err != nil {
		return err
	}
	for _, f := range locked {
		byID[id(f.ID)].from = f.stored
		t.setClock(f.Clock)
	}
	return t.swap(ctx, tx, updates)
}

// swap makes one try. An update that it does not write learns what the table has.
func (t *table) swap(ctx context.Context, q sqlstore.Querier, updates []*update) error {
	rows, err := load(ctx, q, updates)
	if err != nil {
		return err
	}

	const roomToGrow = 64
	clock, version := t.clock(), newVersion()
	ids, data := make([][]byte, len(updates)), make([][]byte, len(updates))
	replaced, expiries := make([]int64, len(updates)), make([]int64, len(updates))
	var spillSubjects, spillIDs, spillData [][]byte
	for i, u := range updates {
		u.change(rows[i], clock)
		for _, s := range rows[i].spill(u.items) {
			counterID := idOf(s.Name)
			spillSubjects = append(spillSubjects, u.id[:])
			spillIDs = append(spillIDs, counterID[:])
			spillData = append(spillData, s.encode())
		}
		u.to = stored{version, rows[i].encode(len(u.from.Data) + roomToGrow)}
		ids[i] = u.id[:]
		data[i] = u.to.Data
		replaced[i] = u.from.Version
		expiries[i] = rows[i].expiry(clock)
	}

	query, args := swapRows+returnUnwritten, []any{ids, replaced, expiries, data, version, clock}
	if len(spillIDs) > 0 {
		query = swapRows + andSpill + returnUnwritten
		args = append(args, spillSubjects, spillIDs, spillData)
	}
	var unwritten []found
	if err := q.Select(ctx, &unwritten, query, args...); err != nil {
		return err
	}
	for _, f := range unwritten {
		u := updates[f.Place-1]
		u.from = f.stored
		u.to = stored{}
		t.setClock(f.Clock)
	}
	return nil
}

// load returns the updates' rows, with the spilled counters that they need. If one of
// those has changed since its row was read, so has the row, and the swap fails.
func load(ctx context.Context, q sqlstore.Querier, updates []*update) ([]*row, error) {
	rows := make([]*row, len(updates))
	var places []int64
	var subjects, ids [][]byte
	for i, u := range updates {
		rows[i] = decodeRow(u.from.Data)
		for j := range u.items {
			if name := u.items[j].Name; rows[i].mayHaveSpilled(name) {
				counterID := idOf(name)
				places = append(places, int64(i+1))
				subjects = append(subjects, u.id[:])
				ids = append(ids, counterID[:])
			}
		}
	}
	if len(places) == 0 {
		return rows, nil
	}

	var counters []found
	if err := q.Select(ctx, &counters, readSpilled, places, subjects, ids); err != nil {
		return nil, err
	}
	for _, f := range counters {
		r := rows[f.Place-1]
		if s, ok := decodeSpilled(f.Data); ok && s.epoch == r.Epoch {
			r.add(&s.Named, &s.note)
		}
	}
	return rows, nil
}
