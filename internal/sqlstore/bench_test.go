package sqlstore_test

import (
	"database/sql"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
	"github.com/apikey/apikey/store/storetest"
)

func TestMain(m *testing.M) { os.Exit(testserver.Main(m)) }

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

type closableStore interface {
	storetest.Store
	io.Closer
}

// backEnd is a database that a benchmark can also fill directly.
type backEnd struct {
	driver, source string
	open           func() (closableStore, error)
	bytes          string // the format of an expression that turns text into bytes
	settle         string // does what the database would do after a while
}

func eachBackEnd(b *testing.B, run func(*testing.B, backEnd)) {
	b.Run("sqlite", func(b *testing.B) {
		path := filepath.Join(b.TempDir(), "keys.db")
		open := func() (closableStore, error) { return sqlite.Open(b.Context(), path) }
		run(b, backEnd{"sqlite", path, open, "CAST(%s AS BLOB)", "PRAGMA wal_checkpoint(TRUNCATE)"})
	})
	b.Run("postgres", func(b *testing.B) {
		dsn := testserver.NewPostgres(b, testserver.PostgresOptions{Stock: true}).DSN()
		open := func() (closableStore, error) { return postgres.Open(b.Context(), dsn) }
		run(b, backEnd{"postgres", dsn, open, "CAST(%s AS bytea)", "ANALYZE"})
	})
}

// Keys are numbered from here, so that their IDs are of one length.
const firstKey = 10_000_000

func keyID(n int) string { return fmt.Sprint("key_0123456789abcd", firstKey+n) }

// fill returns a store of n keys, ten to a user. The oldest hundred differ from
// the rest in every field, which is the worst case for a page of the newest.
// Of the others, one in ten expired at the time 2.
func (e backEnd) fill(b *testing.B, n int) closableStore {
	s, err := e.open()
	must(b, err)
	b.Cleanup(func() { must(b, s.Close()) })
	db, err := sql.Open(e.driver, e.source)
	must(b, err)
	defer func() { must(b, db.Close()) }()

	either := func(rare, common string) string {
		return fmt.Sprintf("CASE WHEN i < %d THEN %s ELSE %s END", firstKey+100, rare, common)
	}
	name, id, empty := either("'needle'", "'deploys ' || i"), fmt.Sprintf(e.bytes, "id"), fmt.Sprintf(e.bytes, "''")
	for _, statement := range []string{
		fmt.Sprintf(`WITH RECURSIVE numbers (i) AS (SELECT %d UNION ALL SELECT i + 1 FROM numbers WHERE i < %d)
			INSERT INTO apikey_keys (id, user_id, name, name_lower, tier, environment, state, expires_at, data, private)
			SELECT 'key_0123456789abcd' || i, 'user' || (i / 10), %s, %[3]s, %s, %s, %s, %s, %s, %[8]s FROM numbers`,
			firstKey, firstKey+n-1, name, either("'pro'", "'free'"), either("'test'", "'live'"), either("'suspended'", "'active'"),
			either("1", "CASE i % 10 WHEN 0 THEN 2 ELSE 9223372036854775807 END"), empty),
		"INSERT INTO apikey_hashes (hash, key_id) SELECT " + id + ", id FROM apikey_keys",
		"INSERT INTO apikey_totals (key_id, data, private) SELECT id, " + empty + ", " + empty + " FROM apikey_keys" +
			" ORDER BY seq * 7919 % 10007", // Keys are not made in the order of their IDs.
		e.settle,
	} {
		_, err := db.Exec(statement)
		must(b, err)
	}
	return s
}

// BenchmarkFlush writes the usage of 10,000 keys as a Service does, with and
// without a logged request for each.
func BenchmarkFlush(b *testing.B) {
	const keys, batchKeys = 10_000, 500
	ids := make([]string, keys)
	for i := range ids {
		ids[i] = keyID(i)
	}
	hour, payload := time.Now().Truncate(time.Hour), make([]byte, 256)

	eachBackEnd(b, func(b *testing.B, e backEnd) {
		s, batch := e.fill(b, keys), int64(0)
		flush := func(b *testing.B, logged int) {
			for chunk := range slices.Chunk(ids, batchKeys) {
				batch++
				scope := store.UsageScope{Writer: "w", Batch: batch, KeyIDs: chunk}
				var w store.UsageWrite
				payload[0], payload[1] = byte(batch), byte(batch>>8)
				for _, id := range chunk {
					bucket := store.BucketID{KeyID: id, Start: hour}
					scope.Buckets = append(scope.Buckets, bucket)
					w.Totals = append(w.Totals, store.Totals{KeyID: id, Data: payload[:64], Private: payload[:160]})
					w.Buckets = append(w.Buckets, store.Bucket{BucketID: bucket, Counts: store.Counts{Requests: batch}, Data: payload[:96]})
					for range logged {
						w.Requests = append(w.Requests, store.Request{
							KeyID: id, Time: time.Now(), Endpoint: "GET /search", Status: 200, Data: payload[:16], Private: payload[:48],
						})
					}
				}
				must(b, s.EditUsage(b.Context(), scope, func([]store.Totals, []store.Bucket) (store.UsageWrite, error) { return w, nil }))
			}
		}
		flush(b, 0)
		for logged, name := range []string{"figures", "figures and log"} {
			b.Run(name, func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					flush(b, logged)
				}
			})
		}
	})
}

// BenchmarkScale shows which reads grow with the number of keys.
func BenchmarkScale(b *testing.B) {
	type filter = store.KeyFilter
	usable, now := []string{"active"}, time.UnixMicro(3)
	pages := []struct {
		name   string
		filter filter
	}{
		{"hash", filter{Hashes: [][]byte{[]byte(keyID(5000))}}},
		{"all", filter{}},
		{"deep", filter{Before: 5000}},
		{"user", filter{UserID: "user1000500", States: usable, ExpiresAfter: now}},
		{"active", filter{States: usable, ExpiresAfter: now}},
		{"rare state", filter{States: []string{"suspended"}}},
		{"several states", filter{States: []string{"active", "suspended", "compromised"}}},
		{"rare tier", filter{Tier: "pro"}},
		{"rare environment", filter{Environment: "test"}},
		{"few expired", filter{ExpiresBy: time.UnixMicro(1)}},
		{"many expired", filter{ExpiresBy: now, States: []string{"active", "suspended"}}},
		{"common name", filter{NameContains: "deploys"}},
		{"rare name", filter{NameContains: "needle"}},
	}
	for _, n := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			eachBackEnd(b, func(b *testing.B, e backEnd) {
				s := e.fill(b, n)
				for _, page := range pages {
					page.filter.Limit = 50
					b.Run(page.name, func(b *testing.B) {
						for b.Loop() {
							if keys, err := s.Keys(b.Context(), page.filter); len(keys) == 0 {
								b.Fatalf("found no key, with error %v", err)
							}
						}
					})
				}
				b.Run("idle feed", func(b *testing.B) {
					var last store.Changes
					for b.Loop() {
						var err error
						last, err = s.Changes(b.Context(), last.Cursor)
						must(b, err)
					}
				})
				b.Run("start-up", func(b *testing.B) {
					for b.Loop() {
						another, err := e.open()
						must(b, err)
						must(b, another.Close())
					}
				})
			})
		})
	}
}
