package tests

import (
	"context"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// patientDeadline keeps a busy test machine from looking like a Redis fault.
var patientDeadline = rediscache.WithDeadline(20 * time.Second)

// fleetNode returns a node with its own connections to PostgreSQL and Redis.
func fleetNode(tb testing.TB, dsn, redisAddr string, options []rediscache.Option, settings ...setting) *node {
	client := redis.NewClient(&redis.Options{Addr: redisAddr})
	tb.Cleanup(func() { check(tb, client.Close()) })
	cache := rediscache.New(client, append([]rediscache.Option{patientDeadline}, options...)...)
	return newNode(tb, append([]setting{withStore(openPostgres(tb, dsn)), withCache(cache)}, settings...)...)
}

// deaf is a cache whose notices are all lost.
type deaf struct{ apikey.Cache }

func (deaf) Notify(context.Context) error { return nil }

func loseNotices(c *apikey.Config) { c.Cache = deaf{c.Cache} }

func (n *node) degraded(part apikey.Part) bool {
	return slices.ContainsFunc(n.Health().Degraded, func(d apikey.Degradation) bool { return d.Part == part })
}

// admitted sends requests until one is refused, and counts the others.
func (n *node) admitted(secret string) (count int) {
	for count < 10_000 && n.get(secret).Code == http.StatusOK {
		count++
	}
	return count
}

func TestALimitIsExactOverThreeNodes(t *testing.T) {
	t.Parallel()
	dsn, server := migratedDatabase(t), testserver.NewRedis(t, testserver.RedisOptions{})
	var nodes []*node
	for range 3 {
		nodes = append(nodes, fleetNode(t, dsn, server.Addr(), nil, withLimits(apikey.Limits{PerHour: 100}), func(c *apikey.Config) {
			c.Tiers[0].Shared, c.StoreTimeout = true, 20*time.Second
		}))
	}
	keys := []*apikey.IssuedKey{must(nodes[0].CreateKey(t.Context(), "{a}}{", keyRequest())), must(nodes[1].CreateKey(t.Context(), "{a}}{", keyRequest()))}
	var admitted, limited atomic.Int64
	var group sync.WaitGroup
	for i := range 1000 {
		group.Go(func() {
			switch nodes[i%3].get(keys[i%2].Secret).Code {
			case http.StatusOK:
				admitted.Add(1)
			case http.StatusTooManyRequests:
				limited.Add(1)
			}
		})
	}
	group.Wait()
	equal(t, "admitted and limited", fmt.Sprint(admitted.Load(), limited.Load()), "100 900")
	for _, n := range nodes {
		check(t, n.Flush(t.Context()))
	}
	equal(t, "stored", must(nodes[0].UserKeyStats(t.Context(), "{a}}{", apikey.UsageQuery{})).TotalRequests, 100)
}

// wantRevocationWithinASecond holds however slow the machine is, because a node
// that cannot keep up with the feed asks the store.
func wantRevocationWithinASecond(t *testing.T, a, b *node) {
	key := a.key()
	a.get(key.Secret).want(t, "")
	b.get(key.Secret).want(t, "")
	check(t, a.RevokeKey(t.Context(), key.ID, ""))
	revoked := time.Now()
	a.get(key.Secret).want(t, apikey.ReasonKeyRevoked)
	eventually(t, "the other node refuses", func() bool {
		late, res := time.Since(revoked) > time.Second, b.get(key.Secret)
		if late {
			res.want(t, apikey.ReasonKeyRevoked)
		}
		return res.problem.Reason == string(apikey.ReasonKeyRevoked)
	})
}

func TestARevocationReachesOtherNodesWithoutNotices(t *testing.T) {
	t.Parallel()
	t.Run("postgres", func(t *testing.T) {
		dsn, server := migratedDatabase(t), testserver.NewRedis(t, testserver.RedisOptions{})
		wantRevocationWithinASecond(t, fleetNode(t, dsn, server.Addr(), nil, loseNotices), fleetNode(t, dsn, server.Addr(), nil))
	})
	t.Run("one SQLite file", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "keys.db")
		wantRevocationWithinASecond(t, newNode(t, withStore(openSQLite(t, path))), newNode(t, withStore(openSQLite(t, path))))
	})
}

func TestAColdNodeOfAFleetHonoursAGracePeriod(t *testing.T) {
	t.Parallel()
	dsn, server := migratedDatabase(t), testserver.NewRedis(t, testserver.RedisOptions{})
	limits := withLimits(apikey.Limits{PerDay: 10})
	a := fleetNode(t, dsn, server.Addr(), nil, limits)
	old := a.key()
	a.get(old.Secret).want(t, "")
	fresh := must(a.RegenerateKey(t.Context(), old.ID, apikey.RegenerateRequest{Grace: time.Hour}))

	b := fleetNode(t, dsn, server.Addr(), nil, limits)
	equal(t, "old secret", b.get(old.Secret).want(t, "").rateHeaders(), "10 8")
	equal(t, "new secret", b.get(fresh.Secret).want(t, "").rateHeaders(), "10 7")
	b.Clock.Advance(time.Hour)
	b.get(old.Secret).want(t, apikey.ReasonUnknownKey)
	b.get(fresh.Secret).want(t, "")
}

func TestAWipedRedisIsRestoredFromStoredUsage(t *testing.T) {
	t.Parallel()
	dsn, server := migratedDatabase(t), testserver.NewRedis(t, testserver.RedisOptions{})
	limits := withLimits(apikey.Limits{PerMonth: 100})
	a := fleetNode(t, dsn, server.Addr(), nil, limits)
	key := a.key()
	a.get(key.Secret, apikey.Cost(90)).want(t, "")
	check(t, a.Close(t.Context()))
	must(server.Do("FLUSHALL"))
	equal(t, "left", fleetNode(t, dsn, server.Addr(), nil, limits).admitted(key.Secret), 10)
}

func TestWhatIsAdmittedWithoutRedisCountsOnceItIsBack(t *testing.T) {
	t.Parallel()
	dsn, server := migratedDatabase(t), testserver.NewRedis(t, testserver.RedisOptions{})
	proxy, limits := testserver.NewProxy(t, server.Addr()), withLimits(apikey.Limits{PerMonth: 100})
	local := fleetNode(t, dsn, proxy.Addr(), nil, limits)
	strict := fleetNode(t, dsn, proxy.Addr(), []rediscache.Option{rediscache.WithPolicy(rediscache.Refuse)}, limits)
	key := local.key()
	local.get(key.Secret, apikey.Cost(50)).want(t, "")

	proxy.Cut()
	strict.get(key.Secret).want(t, apikey.ReasonUnavailable)
	local.get(key.Secret, apikey.Cost(40)).want(t, "")
	local.get(key.Secret, apikey.Cost(11)).want(t, apikey.ReasonRateLimited)
	equal(t, "degraded", local.degraded("cache") && local.Health().Fallbacks > 0, true)

	proxy.Pass()
	eventually(t, "recovery", func() bool { return local.Health().OK() && strict.Health().OK() && strict.used(key.ID) == "month=90" })
	equal(t, "left", strict.admitted(key.Secret), 10)
}

func TestANodeRidesOutAPostgreSQLFault(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	for _, fault := range []string{"killed", "frozen"} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			server, ctx := testserver.NewPostgres(t, testserver.PostgresOptions{}), t.Context()
			db := withStore(openPostgres(t, server.DSN()))
			setup := newNode(t, db)
			warm, cold := setup.key(), setup.key()
			n := newNode(t, db, withCache(memory.New()), func(c *apikey.Config) { c.StoreTimeout = time.Second })
			eventually(t, "a first request", func() bool { return n.get(warm.Secret).Code == http.StatusOK })

			fail, mend := server.Kill, server.Restart
			if fault == "frozen" {
				fail, mend = server.Pause, server.Resume
			}
			check(t, fail())
			eventually(t, "the feed is old", func() bool { return n.degraded("store") && n.Health().FeedAge > time.Second })
			n.get(warm.Secret).want(t, "")
			n.get(cold.Secret).want(t, apikey.ReasonUnavailable)
			brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
			defer cancel()
			equal(t, "calls fail", n.RevokeKey(brief, cold.ID, "") != nil && n.Flush(brief) != nil, true)
			equal(t, "unwritten", n.Health().UnwrittenRequests, 2)

			check(t, mend())
			eventually(t, "recovery", func() bool { return n.Flush(ctx) == nil && n.Health().OK() })
			n.get(cold.Secret).want(t, "")
			equal(t, "stored", n.stats(warm.ID).TotalRequests, 2)
		})
	}
}

// BenchmarkRevocationDelay measures from the return of RevokeKey on one node to
// the first refusal on another.
func BenchmarkRevocationDelay(b *testing.B) {
	for name, notices := range map[string]setting{"notices": func(*apikey.Config) {}, "lost": loseNotices} {
		b.Run(name, func(b *testing.B) {
			dsn, server := testserver.Database(b), testserver.NewRedis(b, testserver.RedisOptions{})
			unlimited := withLimits(apikey.Limits{})
			one, other := fleetNode(b, dsn, server.Addr(), nil, unlimited, notices), fleetNode(b, dsn, server.Addr(), nil, unlimited)
			var delays []time.Duration
			for b.Loop() {
				key := one.key()
				time.Sleep(time.Duration(len(delays)*37%200) * time.Millisecond) // spreads revocations between two polls
				other.get(key.Secret).want(b, "")
				check(b, one.RevokeKey(b.Context(), key.ID, ""))
				revoked := time.Now()
				for other.get(key.Secret).Code == http.StatusOK {
					time.Sleep(100 * time.Microsecond)
				}
				delays = append(delays, time.Since(revoked))
			}
			slices.Sort(delays)
			for unit, percent := range map[string]int{"p50-ms": 50, "p99-ms": 99, "max-ms": 100} {
				b.ReportMetric(delays[(len(delays)-1)*percent/100].Seconds()*1000, unit)
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}
