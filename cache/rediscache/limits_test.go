package rediscache_test

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
)

func TestParallelRequestsOverThreeNodesAreExact(t *testing.T) {
	f := parallelFleet(t)
	nodes := f.nodes(3)
	for limit, requests := range map[int64]int{100: 1000, 3000: 5000} { // the second has room for reservations
		c := limited(limit)
		c.Subject = fmt.Sprint(limit)
		equal(f, "requests admitted", f.flood(nodes, c, requests), limit)
		nodes[0].awaitUsed(c, limit)
	}
}

func TestRefusalOnAnotherNodeMovesNoQuota(t *testing.T) {
	f := parallelFleet(t)
	nodes := f.nodes(2)
	burst, slots := limited(100), limited(100)
	burst.Subject, burst.Bucket = "burst", cache.Bucket{Capacity: 1, Rate: 1}
	slots.Subject, slots.Concurrent = "slots", 1
	for _, c := range []cache.Charge{burst, slots} {
		nodes[0].admit(c)
		nodes[1].expect(c, 3, 0)
		equal(f, "use after refusals for "+c.Subject, nodes[0].used(c), 1)
	}
}

func TestLaggingClockRewindsNothing(t *testing.T) {
	f := parallelFleet(t)
	ahead, c := f.node(f.server.Addr()), limited(0)
	behind, proxy := f.proxied()
	c.Quotas[0].Limits[cache.Hour], c.Bucket = 10, cache.Bucket{Capacity: 100, Rate: 1}
	later := at(c, start.Add(time.Hour))

	behind.expect(c, 11, 10)
	ahead.expect(later, 4, 4)
	d := behind.charge(c)
	equal(f, "time", d.Now.UTC(), later.Now)
	equal(f, "use", d.Used[0].Used, cache.Amounts{5, 15, 15, 15})
	equal(f, "tokens", ahead.read(later).Tokens, 95)

	// By itself, the node stays in the hour that it has heard of.
	proxy.Cut()
	behind.expect(c, 10, 5)
	proxy.Pass()
	ahead.awaitUsed(later, 20)
	ahead.expect(later, 1, 0)
}

func TestDeadNodesSlotFreesItselfWhileStreamKeepsItsOwn(t *testing.T) {
	f, c := parallelFleet(t), limited(0)
	c.Concurrent = 3
	// The stream begins first, so it has outlived its lease when the other ends.
	f.node(f.server.Addr(), rediscache.WithLease(1500*time.Millisecond)).admit(c)
	dead, proxy := f.proxied(rediscache.WithLease(2 * time.Second))
	dead.admit(c)
	dead.admit(c)
	proxy.Cut()

	n := f.node(f.server.Addr())
	f.eventually("a free slot", func() bool { return n.read(c).InFlight < 3 })
	n.admit(c)
	n.admit(c)
	n.expect(c, 1, 0)
}

func TestExpiredSlotIsTakenAgainWhenItsNodeReturns(t *testing.T) {
	f, c := parallelFleet(t), limited(0)
	c.Concurrent = 1
	cut, proxy := f.proxied(rediscache.WithLease(300 * time.Millisecond))
	other := f.node(f.server.Addr())
	hold := cut.admit(c)
	proxy.Cut()
	other.awaitInFlight(c, 0)
	proxy.Pass()
	other.awaitInFlight(c, 1)
	hold.Release()
	other.awaitInFlight(c, 0)
}

// Each caller sends its next request, to any node, as soon as it has released
// the last. Redis often hears of the request before the release.
func TestClientWithinConcurrencyCapIsNeverRefused(t *testing.T) {
	f := parallelFleet(t)
	nodes := f.nodes(3)
	for _, callers := range []int{1, 2, 3, 10, 50} {
		c := roomy(fmt.Sprint(callers))
		c.Concurrent = int64(callers)
		var left, refused atomic.Int64
		left.Store(int64(600 + 60*callers))
		var group sync.WaitGroup
		for caller := range callers {
			group.Go(func() {
				random := rand.New(rand.NewPCG(uint64(caller), 0))
				for d := new(cache.Decision); left.Add(-1) >= 0; {
					if err := nodes[random.IntN(len(nodes))].Charge(t.Context(), &c, d); err != nil || !d.Admitted {
						refused.Add(1)
						continue
					}
					d.Hold.Release()
				}
			})
		}
		group.Wait()
		if refused.Load() > 0 {
			t.Errorf("%d requests of %d callers were refused", refused.Load(), callers)
		}
	}
}

func TestConcurrencyCapHoldsUnderPressure(t *testing.T) {
	f, c := parallelFleet(t), roomy("key")
	c.Concurrent = 12
	nodes := f.nodes(3)
	var running, admitted atomic.Int64
	var group sync.WaitGroup
	for caller := range 30 {
		group.Go(func() {
			for d := new(cache.Decision); admitted.Load() < 1000 && !t.Failed(); {
				if err := nodes[caller%len(nodes)].Charge(t.Context(), &c, d); err != nil {
					t.Error(err)
				} else if d.Admitted {
					if n := running.Add(1); n > c.Concurrent {
						t.Errorf("%d requests in flight, want at most %d", n, c.Concurrent)
					}
					time.Sleep(time.Millisecond) // the handler
					admitted.Add(1)
					running.Add(-1)
					d.Hold.Release()
				}
			}
		})
	}
	group.Wait()
	nodes[0].awaitInFlight(c, 0)
	nodes[0].awaitUsed(c, admitted.Load())
}
