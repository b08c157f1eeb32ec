package rediscache_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/hosts/hosttest"
	"github.com/apikey/apikey/internal/testserver"
)

func TestMain(m *testing.M) {
	testserver.OverlapWaits()
	os.Exit(m.Run())
}

// patience bounds every wait. As a deadline, it keeps a busy machine from
// passing for a fault.
const patience = 20 * time.Second

var start = time.Date(2027, time.March, 10, 10, 30, 0, 0, time.UTC)

// fleet is nodes that share stored usage and, usually, one standalone Redis.
type fleet struct {
	testing.TB
	store  hosttest.Store
	server *testserver.Redis
	admin  *redis.Client

	assumesRecalls bool
}

func newFleet(tb testing.TB, options testserver.RedisOptions) *fleet {
	f := &fleet{TB: tb, server: testserver.NewRedis(tb, options)}
	f.admin = redis.NewClient(&redis.Options{Addr: f.server.Addr()})
	tb.Cleanup(func() { _ = f.admin.Close() })
	return f
}

// parallelFleet is a fleet on a plain server, in a test that runs beside others.
func parallelFleet(t *testing.T) *fleet {
	t.Parallel()
	return newFleet(t, testserver.RedisOptions{})
}

func (f *fleet) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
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

type node struct {
	*rediscache.Cache
	fleet  *fleet
	host   *hosttest.Host
	log    logBook
	detach func() error
}

// loggingHost is a host with a logger, as a Service is.
type loggingHost struct {
	*hosttest.Host
	logger *slog.Logger
}

func (h loggingHost) Logger() *slog.Logger { return h.logger }

// leaseForEver keeps the renewal of a lease from causing an exchange.
var leaseForEver = rediscache.WithLease(time.Hour)

// node attaches a cache with a client of its own, which has default settings.
func (f *fleet) node(addr string, options ...rediscache.Option) *node {
	return f.nodeOn(redis.NewClient(&redis.Options{Addr: addr}), options...)
}

func (f *fleet) nodes(count int, options ...rediscache.Option) []*node {
	nodes := make([]*node, count)
	for i := range nodes {
		nodes[i] = f.node(f.server.Addr(), options...)
	}
	return nodes
}

// proxied attaches a node that reaches Redis through a proxy of its own. Its
// client waits for ever, so only the cache can give up on a silent server.
func (f *fleet) proxied(options ...rediscache.Option) (*node, *testserver.Proxy) {
	proxy := testserver.NewProxy(f.TB, f.server.Addr())
	n := f.nodeOn(redis.NewClient(&redis.Options{Addr: proxy.Addr(), ReadTimeout: -1, MaxRetries: -1}), options...)
	f.Cleanup(proxy.Cut) // so that detach need not wait out a stall
	return n, proxy
}

// nodeOn attaches a cache, and waits until it has subscribed.
func (f *fleet) nodeOn(client redis.UniversalClient, options ...rediscache.Option) *node {
	n := f.attach(client, options...)
	n.awaitNotice()
	return n
}

func (f *fleet) attach(client redis.UniversalClient, options ...rediscache.Option) *node {
	options = append([]rediscache.Option{rediscache.WithDeadline(patience)}, options...)
	n := &node{Cache: rediscache.New(client, options...), fleet: f, host: f.store.NewHost()}
	if f.assumesRecalls {
		n.AssumeRecalls()
	}
	detach := n.Attach(loggingHost{n.host, slog.New(&n.log)})
	n.detach = sync.OnceValue(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		return detach(ctx)
	})
	f.Cleanup(func() {
		_ = n.detach() // fails in tests that end during a fault
		_ = client.Close()
	})
	return n
}

func (n *node) awaitNotice() {
	n.fleet.Helper()
	select {
	case <-n.host.Noticed:
	case <-time.After(patience):
		n.fleet.Fatal("no notice arrived")
	}
}

// limited returns a charge of 1 against a monthly limit.
func limited(limit int64) cache.Charge {
	return cache.Charge{Subject: "key", Now: start, Cost: 1, Quotas: []cache.Quota{{Limits: cache.Amounts{cache.Month: limit}}}}
}

// withAI adds a named quota with a monthly limit.
func withAI(c cache.Charge, limit int64) cache.Charge {
	c.Quotas = append(c.Quotas[:1:1], cache.Quota{Name: "ai", Limits: cache.Amounts{cache.Month: limit}})
	return c
}

// roomy returns a charge with every kind of limit, each too high to refuse.
func roomy(subject string) cache.Charge {
	return cache.Charge{
		Subject: subject, Now: start, Cost: 1, Quotas: []cache.Quota{{Limits: cache.Amounts{1e12, 1e12, 1e12}}},
		Bucket: cache.Bucket{Capacity: 1e9, Rate: 1e9}, Concurrent: 1e6,
	}
}

func at(c cache.Charge, now time.Time) cache.Charge {
	c.Now = now
	return c
}

func equal[T comparable](f *fleet, what string, got, want T) {
	f.Helper()
	if got != want {
		f.Fatalf("%s = %v, want %v", what, got, want)
	}
}

// admit returns the hold of a request that must be admitted.
func (n *node) admit(c cache.Charge) cache.Hold {
	n.fleet.Helper()
	d := n.charge(c)
	if !d.Admitted {
		n.fleet.Fatalf("Charge(%+v) = %+v, want it admitted", c, d)
	}
	return d.Hold
}

func (n *node) charge(c cache.Charge) (d cache.Decision) {
	n.fleet.Helper()
	n.fleet.must(n.Charge(n.fleet.Context(), &c, &d))
	return d
}

func (n *node) read(c cache.Charge) cache.Decision {
	n.fleet.Helper()
	c.Cost = 0
	return n.charge(c)
}

// used returns the month's use of c's last quota.
func (n *node) used(c cache.Charge) int64 {
	n.fleet.Helper()
	return n.read(c).Used[len(c.Quotas)-1].Used[cache.Month]
}

// expect sends requests in turn, and checks how many are admitted.
func (n *node) expect(c cache.Charge, requests, want int) {
	n.fleet.Helper()
	admitted := 0
	for range requests {
		if d := n.charge(c); d.Admitted {
			admitted++
			if c.Concurrent > 0 {
				d.Hold.Release()
			}
		}
	}
	if admitted != want {
		n.fleet.Fatalf("%d of %d requests were admitted, want %d", admitted, requests, want)
	}
}

func (n *node) awaitHealth() {
	n.fleet.Helper()
	n.fleet.eventually("the breaker to close", func() bool { return n.Report().Err == nil })
}

func (n *node) awaitUsed(c cache.Charge, want int64) {
	n.fleet.Helper()
	for end := time.Now().Add(patience); n.used(c) != want; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			n.fleet.Fatalf("%d used, want %d", n.used(c), want)
		}
	}
}

func (n *node) awaitInFlight(c cache.Charge, want int64) {
	n.fleet.Helper()
	n.fleet.eventually(fmt.Sprint(want, " in flight"), func() bool { return n.read(c).InFlight == want })
}

// flood sends requests all at once, spread over the nodes.
func (f *fleet) flood(nodes []*node, c cache.Charge, requests int) int64 {
	var admitted atomic.Int64
	var group sync.WaitGroup
	for i := range requests {
		group.Go(func() {
			var d cache.Decision
			if err := nodes[i%len(nodes)].Charge(f.Context(), &c, &d); err != nil {
				f.Error(err)
			} else if d.Admitted {
				admitted.Add(1)
				if c.Concurrent > 0 {
					d.Hold.Release()
				}
			}
		})
	}
	group.Wait()
	return admitted.Load()
}

// scriptHook takes the place of a client's server for calls of the script.
type scriptHook redis.ProcessHook

func (scriptHook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (scriptHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (h scriptHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if strings.HasPrefix(cmd.Name(), "eval") {
			return h(ctx, cmd)
		}
		return next(ctx, cmd)
	}
}

// calls returns how often a script has been called by its hash.
func (f *fleet) calls() int64 {
	stats := f.admin.InfoMap(f.Context(), "commandstats").Item("Commandstats", "cmdstat_evalsha")
	var calls int64
	_, err := fmt.Sscanf(stats, "calls=%d", &calls)
	f.must(err)
	return calls
}
