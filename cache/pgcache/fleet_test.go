package pgcache_test

import (
	"context"
	"database/sql"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/internal/hosts/hosttest"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
)

func TestMain(m *testing.M) {
	testserver.OverlapWaits()
	os.Exit(testserver.Main(m))
}

// patience bounds every wait. As a deadline, it keeps a busy machine from passing for a fault.
const patience = 20 * time.Second

var start = time.Date(2027, time.March, 10, 10, 30, 0, 0, time.UTC)

// fleet is nodes that share stored usage and a database.
type fleet struct {
	*testing.T
	usage hosttest.Store
	dsn   string // by which nodes connect
	admin *sql.DB
}

// newFleet returns a fleet on the shared server, in a test that runs beside others.
func newFleet(t *testing.T) *fleet {
	t.Parallel()
	return fleetOn(t, pgcache.MigratedDatabase(t))
}

func fleetOn(t *testing.T, dsn string) *fleet {
	f := &fleet{T: t, dsn: dsn}
	f.admin = f.pool("postgres")
	return f
}

// directlyAndPooled runs a test on a fleet that reaches the server directly, and on one
// behind PgBouncer.
func directlyAndPooled(t *testing.T, test func(f *fleet)) {
	t.Parallel()
	t.Run("direct", func(t *testing.T) { test(newFleet(t)) })
	t.Run("PgBouncer", func(t *testing.T) {
		testserver.Slow(t)
		test(newFleet(t).pooled())
	})
}

func (f *fleet) pooled() *fleet {
	f.dsn = testserver.Via(f.dsn, testserver.NewPgBouncer(f, testserver.SharedPostgres(f)).Addr())
	return f
}

func (f *fleet) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func equal[T comparable](f *fleet, what string, got, want T) {
	f.Helper()
	if got != want {
		f.Fatalf("%s = %v, want %v", what, got, want)
	}
}

func (f *fleet) eventually(what string, ok func() bool) {
	f.Helper()
	for end := time.Now().Add(patience); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			f.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (f *fleet) exec(statement string) {
	f.Helper()
	_, err := f.admin.ExecContext(f.Context(), statement)
	f.must(err)
}

func (f *fleet) count(query string) (n int64) {
	f.Helper()
	f.must(f.admin.QueryRowContext(f.Context(), query).Scan(&n))
	return n
}

func (f *fleet) pool(driver string) *sql.DB {
	db, err := sql.Open(driver, f.dsn)
	f.must(err)
	f.Cleanup(func() { _ = db.Close() })
	return db
}

func (f *fleet) open(dsn string, options ...postgres.Option) *postgres.Store {
	store, err := postgres.Open(f.Context(), dsn, options...)
	f.must(err)
	f.Cleanup(func() { _ = store.Close() })
	return store
}

type node struct {
	*pgcache.Cache
	fleet  *fleet
	detach func() error
}

// node attaches a cache on a store of its own.
func (f *fleet) node(options ...pgcache.Option) *node { return f.nodeOn(f.open(f.dsn), options...) }

// proxied attaches a node that reaches the shared server through a proxy of its own.
func (f *fleet) proxied(options ...pgcache.Option) (*node, *testserver.Proxy) {
	proxy := testserver.NewProxy(f, testserver.SharedPostgres(f).Addr())
	n := f.nodeOn(f.open(testserver.Via(f.dsn, proxy.Addr())), options...)
	f.Cleanup(proxy.Cut) // so that detach need not wait out a stall
	return n, proxy
}

// nodeOn attaches a cache, and waits until it has polled.
func (f *fleet) nodeOn(store *postgres.Store, options ...pgcache.Option) *node {
	options = append([]pgcache.Option{pgcache.WithDeadline(patience), pgcache.WithPolicy(pgcache.Refuse)}, options...)
	n := &node{Cache: pgcache.New(store, options...), fleet: f}
	host := f.usage.NewHost()
	detach := n.Attach(host)
	n.detach = sync.OnceValue(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		return detach(ctx)
	})
	f.Cleanup(func() { _ = n.detach() }) // fails in tests that end during a fault
	f.eventually("the first poll", func() bool { return len(host.Noticed) > 0 })
	return n
}

// limited returns a charge of 1 against a monthly limit.
func limited(limit int64) cache.Charge {
	return cache.Charge{Subject: "key", Now: start, Cost: 1, Quotas: []cache.Quota{{Limits: cache.Amounts{cache.Month: limit}}}}
}

func (n *node) charge(c cache.Charge) (d cache.Decision) {
	n.fleet.Helper()
	n.fleet.must(n.Charge(n.fleet.Context(), &c, &d))
	return d
}

// used returns the month's use of c's last quota.
func (n *node) used(c cache.Charge) int64 {
	n.fleet.Helper()
	c.Cost = 0
	return n.charge(c).Used[len(c.Quotas)-1].Used[cache.Month]
}

// expect sends requests in turn, and checks how many are admitted.
func (n *node) expect(c cache.Charge, requests, want int) {
	n.fleet.Helper()
	admitted := 0
	for range requests {
		if n.charge(c).Admitted {
			admitted++
		}
	}
	equal(n.fleet, "requests admitted", admitted, want)
}

// flood sends requests all at once, spread over the nodes, and counts those admitted.
func (f *fleet) flood(nodes []*node, requests int, charge func(i int) cache.Charge) int64 {
	var admitted atomic.Int64
	var group sync.WaitGroup
	for i := range requests {
		group.Go(func() {
			var d cache.Decision
			if err := nodes[i%len(nodes)].Charge(f.Context(), new(charge(i)), &d); err != nil {
				f.Error(err)
			} else if d.Admitted {
				admitted.Add(1)
			}
		})
	}
	group.Wait()
	return admitted.Load()
}
