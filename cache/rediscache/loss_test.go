package rediscache_test

import (
	"context"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

func TestLostReplyIsChargedOnce(t *testing.T) {
	t.Parallel()
	for name, retries := range map[string]int{"client retries": 3, "client does not retry": -1} {
		t.Run(name, func(t *testing.T) {
			f, c := parallelFleet(t), limited(3)
			c.Bucket, c.Concurrent = cache.Bucket{Capacity: 3, Rate: 1}, 3
			c.Quotas = append(c.Quotas, cache.Quota{Name: "ai"})
			proxy := testserver.NewProxy(t, f.server.Addr())
			client := redis.NewClient(&redis.Options{Addr: proxy.Addr(), MaxRetries: retries})
			n, other := f.nodeOn(client, rediscache.WithPolicy(rediscache.Refuse)), f.node(f.server.Addr())
			n.admit(c)

			// The last of these takes all that is left, so a repeat would not fit.
			for want := int64(2); want <= 3; want++ {
				dropped := proxy.DropNextReply("evalsha")
				n.admit(c)
				<-dropped
				d := other.read(c)
				equal(f, "use", d.Used[0], cache.SpendAt(start, want))
				equal(f, "named use", d.Used[1], cache.SpendAt(start, want))
				equal(f, "tokens", d.WholeTokens(), 3-want)
				equal(f, "in flight", d.InFlight, want)
			}
		})
	}
}

// Two calls fail at once, and a probe repeats only one of them.
func TestFailedChargesThatRanAreUndone(t *testing.T) {
	f := parallelFleet(t)
	var lossy atomic.Bool
	ran, fail := make(chan struct{}, 2), make(chan struct{})
	client := redis.NewClient(&redis.Options{Addr: f.server.Addr()})
	client.AddHook(scriptHook(func(ctx context.Context, cmd redis.Cmder) error {
		if err := f.admin.Process(ctx, cmd); !lossy.Load() {
			return err
		}
		select {
		case ran <- struct{}{}:
		default:
		}
		<-fail
		return io.ErrUnexpectedEOF
	}))
	n := f.nodeOn(client, rediscache.WithPolicy(rediscache.Refuse))
	charges := []cache.Charge{limited(10), limited(10)}
	charges[1].Subject = "second"
	for _, c := range charges {
		n.expect(c, 1, 1)
	}

	lossy.Store(true)
	var callers sync.WaitGroup
	for _, c := range charges {
		callers.Go(func() {
			if n.Charge(t.Context(), &c, new(cache.Decision)) == nil {
				t.Error("a charge succeeded without a reply")
			}
		})
		<-ran
	}
	close(fail)
	callers.Wait()
	lossy.Store(false)
	other := f.node(f.server.Addr())
	for _, c := range charges {
		other.awaitUsed(c, 1)
	}
}

func TestCallThatArrivesLateChangesNothing(t *testing.T) {
	f, c := parallelFleet(t), limited(10)
	var last atomic.Pointer[[]any]
	client := redis.NewClient(&redis.Options{Addr: f.server.Addr()})
	client.AddHook(scriptHook(func(ctx context.Context, cmd redis.Cmder) error {
		args := slices.Clone(cmd.Args())
		for i, arg := range args {
			if b, ok := arg.([]byte); ok {
				args[i] = string(b) // the cache reuses its buffers
			}
		}
		last.Store(&args)
		return f.admin.Process(ctx, cmd)
	}))
	n := f.nodeOn(client)
	n.expect(c, 2, 2)
	late := *last.Load()
	n.expect(c, 5, 5)
	f.must(f.admin.Do(t.Context(), late...).Err())
	equal(f, "use", f.node(f.server.Addr()).used(c), 7)
}

// Connections break, stall and lose replies at random while three nodes work
// through a quota. Refusing in an outage, they must admit no more than it.
func TestRandomFaultsNeverOverAdmit(t *testing.T) {
	const limit = 3000
	f, c := parallelFleet(t), roomy("key")
	c.Quotas[0].Limits[cache.Month] = limit
	var admitted, requests atomic.Int64
	var callers sync.WaitGroup
	var nodes []*node
	var proxies []*testserver.Proxy
	for range 3 {
		n, proxy := f.proxied(rediscache.WithPolicy(rediscache.Refuse), rediscache.WithDeadline(100*time.Millisecond))
		nodes, proxies = append(nodes, n), append(proxies, proxy)
	}
	ctx, stop := context.WithCancel(t.Context())
	defer callers.Wait()
	defer stop()
	for caller := range 9 {
		callers.Go(func() {
			for d := new(cache.Decision); ctx.Err() == nil; time.Sleep(time.Millisecond) {
				if nodes[caller%3].Charge(ctx, &c, d) == nil && d.Admitted {
					if caller == 0 {
						d.Hold.Refund(&c)
					} else {
						admitted.Add(1)
					}
					d.Hold.Release()
				}
				requests.Add(1)
			}
		})
	}
	random := rand.New(rand.NewPCG(1, 0))
	for range 30 {
		switch proxy := proxies[random.IntN(3)]; random.IntN(8) {
		case 0:
			proxy.Cut()
		case 1:
			proxy.Stall()
		case 2, 3, 4:
			proxy.DropNextReply("evalsha")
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
	observer := f.node(f.server.Addr())
	observer.awaitUsed(c, limit)
	observer.awaitInFlight(c, 0)
}

func TestScriptFlushGoesUnnoticed(t *testing.T) {
	f, c := parallelFleet(t), limited(10)
	n := f.node(f.server.Addr())
	n.expect(c, 4, 4)
	f.must(f.admin.ScriptFlush(t.Context()).Err())
	n.expect(c, 10, 6)
	equal(f, "report", n.Report(), cache.Report{})
}

func TestWipedCountersComeBack(t *testing.T) {
	t.Parallel()
	// Each test has three nodes spend 30 of 100, and then wipes Redis.
	for name, then := range map[string]func(f *fleet, c cache.Charge, nodes []*node){
		"from stored usage, on a new node": func(f *fleet, c cache.Charge, _ []*node) {
			f.store.Add(c.Subject, "", cache.SpendAt(start, 90))
			f.node(f.server.Addr()).expect(c, 20, 10)
		},
		"from a node's memory, with nothing stored": func(_ *fleet, c cache.Charge, nodes []*node) {
			nodes[2].expect(c, 20, 10)
		},
		"once, from both and every node": func(f *fleet, c cache.Charge, nodes []*node) {
			f.store.Add(c.Subject, "", cache.SpendAt(start, 90))
			equal(f, "requests admitted", f.flood(nodes, c, 60), 10)
		},
		"from the node that saw most, though it comes last": func(f *fleet, c cache.Charge, nodes []*node) {
			nodes[0].expect(c, 5, 5)
			equal(f, "use", nodes[2].used(c), 95)
			equal(f, "use", nodes[1].used(c), 95)
		},
	} {
		t.Run(name, func(t *testing.T) {
			f, c := parallelFleet(t), limited(100)
			nodes := f.nodes(3)
			for _, n := range nodes {
				n.expect(c, 30, 30)
			}
			f.must(f.admin.FlushAll(t.Context()).Err())
			then(f, c, nodes)
		})
	}
}

func TestIdleNodeRebuildsCountersAfterRestart(t *testing.T) {
	f, c := parallelFleet(t), limited(100)
	f.node(f.server.Addr()).expect(c, 90, 90)
	f.must(f.server.Restart())
	f.node(f.server.Addr()).awaitUsed(c, 90)
}

func TestOutageThatEndsWithEmptyRedisCountsOnce(t *testing.T) {
	f, c := parallelFleet(t), limited(100)
	a, proxyA := f.proxied()
	b, proxyB := f.proxied()
	a.expect(c, 10, 10)
	b.expect(c, 10, 10)
	proxyA.Cut()
	proxyB.Cut()
	a.expect(c, 5, 5)
	b.expect(c, 7, 7)
	f.store.Add(c.Subject, "", cache.SpendAt(start, 25)) // all but the last 7
	f.must(f.admin.FlushAll(t.Context()).Err())

	other := f.node(f.server.Addr())
	equal(f, "use", other.used(c), 25)
	proxyA.Pass()
	proxyB.Pass()
	f.must(a.detach())
	f.must(b.detach())
	equal(f, "use", other.used(c), 32)
}

func TestOlderSnapshotIsBroughtUpToDate(t *testing.T) {
	f, c := parallelFleet(t), limited(100)
	n := f.node(f.server.Addr())
	n.expect(c, 40, 40)
	key := f.admin.Keys(t.Context(), "*").Val()[0]
	snapshot := f.admin.Dump(t.Context(), key).Val()
	other := f.node(f.server.Addr())
	other.expect(c, 40, 40)
	f.must(other.detach())
	n.expect(c, 10, 10)
	f.must(f.admin.RestoreReplace(t.Context(), key, 0, snapshot).Err())
	n.expect(c, 20, 10)
}
