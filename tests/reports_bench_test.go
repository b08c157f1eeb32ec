package tests

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
)

// queryCounter is a connector that counts the queries sent through it.
type queryCounter struct {
	driver.Connector
	queries atomic.Int64
}

type queryingConn interface {
	driver.Conn
	driver.ExecerContext
	driver.QueryerContext
	driver.SessionResetter
	driver.Validator // or the pool would keep a connection that a cancelled query closed
}

type countedConn struct {
	queryingConn
	queries *atomic.Int64
}

func (c *queryCounter) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return countedConn{conn.(queryingConn), &c.queries}, nil
}

func (c countedConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	c.queries.Add(1)
	return c.queryingConn.QueryContext(ctx, query, args)
}

// userStatsQueries counts the SQL queries of UserKeyStats for a user with keys in use.
func userStatsQueries(tb testing.TB, dsn string, keys int) int64 {
	counter := &queryCounter{Connector: must(pq.NewConnector(dsn))}
	db := sql.OpenDB(counter)
	tb.Cleanup(func() { check(tb, db.Close()) })
	n, user := newNode(tb, withStore(must(postgres.New(tb.Context(), db)))), fmt.Sprint("user of ", keys)
	for range keys {
		n.trackUsage(must(n.CreateKey(tb.Context(), user, keyRequest())).ID, apikey.Usage{})
	}
	check(tb, n.Close(tb.Context())) // or it would go on reading the change feed

	before := counter.queries.Load()
	equal(tb, "requests", must(n.UserKeyStats(tb.Context(), user, apikey.UsageQuery{})).TotalRequests, int64(keys))
	return counter.queries.Load() - before
}

func TestUserKeyStatsMakesFourQueriesHoweverManyKeys(t *testing.T) {
	t.Parallel()
	dsn := testserver.Database(t)
	for _, keys := range []int{1, 100} {
		equal(t, fmt.Sprint("queries for ", keys, " keys"), userStatsQueries(t, dsn, keys), 4)
	}
}

// reportedKey is a key with traffic in every hour of 30 days.
type reportedKey struct {
	*node
	id      string
	perHour int64
}

// busyDatabase fills a database with a key for each rate, and with further keys
// that copy the figures of the first.
func busyDatabase(b *testing.B, dsn string, total int, perHour ...int64) (keys []reportedKey) {
	n := newNode(b, withStore(openPostgres(b, dsn)), func(c *apikey.Config) {
		c.Usage.Geolocator = lastBytePlaces{{"GB", "England"}, {"GB", "Wales"}, {"SE", "Halland"}, {"US", "Ohio"}}
		c.Disable.Detection = true
	})
	end := noon.Add(12 * time.Hour)
	n.Clock.Set(end.Add(-time.Second))
	random := rand.New(rand.NewPCG(30, 720))
	for i := range total {
		id := must(n.CreateKey(b.Context(), fmt.Sprint("user-", i), keyRequest())).ID
		if i >= len(perHour) {
			continue
		}
		keys = append(keys, reportedKey{n, id, perHour[i]})
		for hour := range 720 {
			for range perHour[i] {
				n.trackUsage(id, apikey.Usage{
					Time: end.Add(-time.Duration(hour+1) * time.Hour), Endpoint: fmt.Sprint("GET /route/", min(random.IntN(20), random.IntN(20))),
					Status:   []int{400, 404, 500, 200}[min(random.IntN(60), 3)],
					Duration: time.Duration(math.Exp(random.NormFloat64()) * float64(20*time.Millisecond)),
					ClientIP: netip.AddrFrom4([4]byte{192, 0, 2, byte(random.IntN(8))}),
				})
			}
		}
		check(b, n.Flush(b.Context()))
	}

	// Rows go in by time, as they would in use, so a key's own lie far apart.
	db := must(sql.Open("postgres", dsn))
	defer func() { check(b, db.Close()) }()
	check(b, errOf(db.ExecContext(b.Context(), `
		CREATE TEMP TABLE seed AS TABLE apikey_buckets;
		TRUNCATE apikey_buckets;
		INSERT INTO apikey_buckets
		SELECT starts_at, daily, requests, failed, refused, micros, bytes_in, bytes_out, k.id, seed.data
		FROM apikey_keys k JOIN seed ON seed.key_id = CASE WHEN k.id IN (SELECT key_id FROM seed) THEN k.id ELSE `+pq.QuoteLiteral(keys[0].id)+` END
		ORDER BY starts_at, k.id`)))
	check(b, errOf(db.ExecContext(b.Context(), "VACUUM ANALYZE")))
	check(b, errOf(db.ExecContext(b.Context(), "CHECKPOINT")))
	return keys
}

// BenchmarkReportScale compares a key's 30-day report on PostgreSQL with 10, 100
// and 1,000 requests an hour, and among 100 and 1,000 keys. Each round times
// them all, in a new order, and the figures are medians.
func BenchmarkReportScale(b *testing.B) {
	server := testserver.NewPostgres(b, testserver.PostgresOptions{Stock: true})
	keys := append(busyDatabase(b, must(server.CreateDatabase()), 100, 10, 100, 1000), busyDatabase(b, must(server.CreateDatabase()), 1000, 10, 100)[1])
	names := []string{"10/h", "100/h", "1000/h", "100/h,1000keys"}
	q := apikey.UsageQuery{Period: apikey.PeriodDay}
	run := func(name string, report func(reportedKey) int64) {
		b.Run(name, func(b *testing.B) {
			times := make([][]time.Duration, len(keys))
			for b.Loop() {
				for _, i := range rand.Perm(len(keys)) {
					began := time.Now()
					total := report(keys[i])
					times[i] = append(times[i], time.Since(began))
					equal(b, "requests", total, 720*keys[i].perHour)
				}
			}
			medians := make([]float64, len(keys))
			for i := range keys {
				slices.Sort(times[i])
				medians[i] = times[i][len(times[i])/2].Seconds() * 1000
				b.ReportMetric(medians[i], "ms@"+names[i])
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(medians[1]/medians[0], "ratio@10→100/h")
			b.ReportMetric(medians[2]/medians[1], "ratio@100→1000/h")
			b.ReportMetric(medians[3]/medians[1], "ratio@100→1000keys")
		})
	}
	run("UsageStats", func(k reportedKey) int64 { return must(k.UsageStats(b.Context(), k.id, q)).TotalRequests })
	run("KeyAnalytics", func(k reportedKey) int64 { return must(k.KeyAnalytics(b.Context(), k.id, q)).TotalRequests })

	b.Run("UserKeyStats", func(b *testing.B) {
		dsn := must(server.CreateDatabase())
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(userStatsQueries(b, dsn, 1)), "queries@1key")
		b.ReportMetric(float64(userStatsQueries(b, dsn, 100)), "queries@100keys")
	})
}
