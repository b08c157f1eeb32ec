package pgcache_test

import (
	"context"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/internal/testserver"
)

// inEachWrite is a counter's name, and so part of any statement that writes its row.
const inEachWrite = "marker"

func marked(limit int64) cache.Charge {
	c := limited(limit)
	c.Quotas = append(c.Quotas, cache.Quota{Name: inEachWrite})
	return c
}

func TestLostReplyIsChargedOnce(t *testing.T) {
	f, c := newFleet(t), marked(3)
	n, proxy := f.proxied()
	other := f.node()
	n.expect(c, 1, 1)

	// The last of these takes all that is left, so a repeat would not fit.
	for want := int64(2); want <= 3; want++ {
		dropped := proxy.DropNextReply(inEachWrite)
		n.expect(c, 1, 1)
		<-dropped
		equal(f, "use", other.used(c), want)
		equal(f, "use", n.used(c), want) // so that its next write is the one that counts
	}
}

// Connections break, stall and lose replies at random while three nodes work through
// a quota. Refusing in an outage, they must admit exactly that.
func TestRandomFaultsNeverOverAdmit(t *testing.T) {
	testserver.Slow(t)
	const limit = 3000
	f, c := newFleet(t), marked(limit)
	var nodes [3]*node
	var proxies [3]*testserver.Proxy
	for i := range nodes {
		nodes[i], proxies[i] = f.proxied(pgcache.WithDeadline(400 * time.Millisecond))
	}

	var admitted, requests atomic.Int64
	var callers sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer callers.Wait()
	defer stop()
	for caller := range 9 {
		callers.Go(func() {
			for d := new(cache.Decision); ctx.Err() == nil; time.Sleep(time.Millisecond) {
				if nodes[caller%3].Charge(ctx, &c, d) == nil && d.Admitted {
					admitted.Add(1)
				}
				requests.Add(1)
			}
		})
	}
	random := rand.New(rand.NewPCG(1, 0))
	for range 40 {
		switch proxy := proxies[random.IntN(3)]; random.IntN(8) {
		case 0:
			proxy.Cut()
		case 1:
			proxy.Stall()
		case 2, 3, 4:
			proxy.DropNextReply(inEachWrite)
		default:
			proxy.Pass()
		}
		next := requests.Load() + 100
		f.eventually("more requests", func() bool { return requests.Load() >= next })
	}
	for _, proxy := range proxies {
		proxy.Pass()
	}
	f.eventually("the quota to be spent", func() bool { return admitted.Load() >= limit })
	stop()
	callers.Wait()
	equal(f, "requests admitted", admitted.Load(), limit)
	equal(f, "use", f.node().used(c), limit)
}

func TestPolicyDecidesDuringOutage(t *testing.T) {
	t.Parallel()
	for policy, want := range map[pgcache.Policy]int64{pgcache.EnforceLocally: 10, pgcache.Refuse: 4, pgcache.Admit: 14} {
		t.Run(policy.String(), func(t *testing.T) {
			f, c := newFleet(t), limited(10)
			n, proxy := f.proxied(pgcache.WithPolicy(policy))
			n.expect(c, 4, 4)
			proxy.Cut()
			for range 10 {
				err := n.Charge(t.Context(), &c, new(cache.Decision))
				equal(f, "an error", err != nil, policy == pgcache.Refuse)
			}
			equal(f, "a fault", n.Report().Err != nil, true)
			equal(f, "an error from Forget", n.Forget(t.Context(), "other") != nil, true)

			proxy.Pass()
			other := f.node()
			f.eventually("the outage's requests to count", func() bool { return other.used(c) == want })
		})
	}
}

// The node that wrote a row last still has it in memory, and must not take that for the truth.
func TestLostCountersComeBack(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]string{
		"emptied":  "DELETE FROM apikeycache_subjects",
		"garbled":  "UPDATE apikeycache_subjects SET data = substr(data, 1, 40), version = 1",
		"restored": "UPDATE apikeycache_subjects s SET data = b.data, version = b.version FROM backup b WHERE b.id = s.id",
	} {
		t.Run(name, func(t *testing.T) {
			f, c := newFleet(t), limited(100)
			n := f.node()
			n.expect(c, 10, 10)
			f.exec("CREATE TABLE backup AS TABLE apikeycache_subjects")
			n.expect(c, 10, 10)
			f.usage.Add(c.Subject, "", cache.SpendAt(start, 90)) // with the use of a node that has gone
			f.exec(lose)
			n.expect(c, 20, 10)
		})
	}
}

func TestCrashIsAWipeThatAnIdleNodeRepairs(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	server := testserver.NewPostgres(t, testserver.PostgresOptions{})
	f, c := fleetOn(t, server.DSN()), limited(100)
	f.node().expect(c, 90, 90)
	f.exec("INSERT INTO apikeycache_subjects VALUES (1, 0, 1e18, 'witness', '')")

	f.must(server.Kill())
	f.must(server.Restart())
	f.admin = f.pool("postgres")
	equal(f, "rows from before", f.count("SELECT count(*) FROM apikeycache_subjects WHERE id = 'witness'"), 0)
	other := f.node()
	f.eventually("the counters to be rebuilt", func() bool { return other.used(c) == 90 })
}

// The address leads first to the primary, then to a standby, and then to that as primary.
func TestFailoverIsAWipe(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	primary := testserver.NewPostgres(t, testserver.PostgresOptions{})
	f, c := fleetOn(t, primary.DSN()), limited(100)
	f.open(f.dsn) // which migrates
	standby := testserver.NewStandby(t, primary)
	both := strings.Replace(f.dsn, primary.Addr(), primary.Addr()+","+standby.Addr(), 1)
	n := f.nodeOn(f.open(both), pgcache.WithPolicy(pgcache.EnforceLocally))
	n.expect(c, 60, 60)

	f.must(primary.Kill())
	n.expect(c, 30, 30)
	equal(f, "a fault", n.Report().Err != nil, true)

	promoted := fleetOn(t, standby.DSN())
	promoted.exec("SELECT pg_promote()")
	other := promoted.node()
	f.eventually("the counters to be rebuilt", func() bool { return other.used(c) == 90 })
}

// A dump says that the cache's migration has run, so it must bring the tables.
func TestTheManualsDumpRestoresACacheThatWorks(t *testing.T) {
	testserver.Slow(t)
	f, c := newFleet(t), limited(100)
	f.node().expect(c, 10, 10)
	manual, err := os.ReadFile("../../docs/deployment.md")
	f.must(err)
	command := regexp.MustCompile(`(?m)^pg_dump (.*) "\$DATABASE_URL"$`).FindSubmatch(manual)
	if command == nil {
		t.Fatal("the manual gives no pg_dump")
	}
	server, restored := testserver.SharedPostgres(t), fleetOn(t, testserver.Database(t))
	flags := strings.Fields(strings.ReplaceAll(string(command[1]), "'", ""))
	f.must(server.Run("pg_dump", append(flags, f.dsn)...))
	f.must(server.Run("pg_restore", "--single-transaction", "--no-owner", "--dbname="+restored.dsn, "keys.dump"))

	restored.usage.Add(c.Subject, "", cache.SpendAt(start, 7))
	n := restored.node()
	equal(f, "findings", f.findings(n), "[]")
	equal(f, "use", n.used(c), 7)
}

func TestDetachLeavesNoGoroutine(t *testing.T) {
	f, c := fleetOn(t, pgcache.MigratedDatabase(t)), limited(1e6)
	before := goleak.IgnoreCurrent()
	store := f.open(f.dsn)
	n := f.nodeOn(store)
	n.expect(c, 100, 100)
	f.must(n.Notify(t.Context()))
	f.must(n.detach())
	f.must(store.Close())
	f.eventually("the goroutines to end", func() bool { return goleak.Find(before) == nil })
}
