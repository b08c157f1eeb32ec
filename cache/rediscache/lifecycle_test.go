package rediscache_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

func TestDetachLeavesNoGoroutine(t *testing.T) {
	f, c := newFleet(t, testserver.RedisOptions{}), roomy("key")
	client := redis.NewClient(&redis.Options{Addr: f.server.Addr()})
	f.must(client.Ping(t.Context()).Err())
	before := goleak.IgnoreCurrent()

	n := f.nodeOn(client, rediscache.WithDeadline(100*time.Millisecond))
	n.expect(c, 100, 100)
	f.must(n.Notify(t.Context()))
	f.must(f.server.Pause())
	n.read(c)
	f.must(f.server.Resume())
	n.awaitHealth()
	_ = n.detach() // may miss so short a deadline on a busy machine

	f.eventually("the goroutines to end", func() bool { return goleak.Find(before) == nil })
	f.must(client.Ping(t.Context()).Err())
}

func TestDetachedCacheFails(t *testing.T) {
	f, c := parallelFleet(t), limited(10)
	n := f.node(f.server.Addr())
	f.must(n.detach())
	for _, r := range []*rediscache.Cache{n.Cache, rediscache.New(f.admin)} {
		if r.Charge(t.Context(), &c, new(cache.Decision)) == nil || r.Notify(t.Context()) == nil || r.Report().Err == nil {
			t.Error("a cache without a service did not fail")
		}
	}
}

func TestDetachUnderLoadCountsWhatWasAdmitted(t *testing.T) {
	f := parallelFleet(t)
	observer := f.node(f.server.Addr())
	for round := range 20 {
		n, c := f.node(f.server.Addr()), roomy(fmt.Sprint(round))
		if round%2 == 0 {
			c.Quotas = append(c.Quotas, cache.Quota{Name: "ai"}) // never reserved
		}
		var admitted atomic.Int64
		var group sync.WaitGroup
		busy := make(chan struct{})
		for range 8 {
			group.Go(func() {
				for d := new(cache.Decision); n.Charge(t.Context(), &c, d) == nil; d.Hold.Release() {
					if admitted.Add(1) == 100 {
						close(busy)
					}
				}
			})
		}
		<-busy
		f.must(n.detach())
		group.Wait()
		d := observer.read(c)
		equal(f, "use", d.Used[0].Used[cache.Month], admitted.Load())
		equal(f, "in flight", d.InFlight, 0)
	}
}

func TestDetachSaysWhenRedisWasNotTold(t *testing.T) {
	f, c := parallelFleet(t), limited(10)
	n, proxy := f.proxied(rediscache.WithDeadline(100 * time.Millisecond))
	proxy.Stall()
	n.expect(c, 1, 1)
	if err := n.detach(); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("detach = %v, want the fault", err)
	}
}

func TestDetachDoesNotWaitForFailedStore(t *testing.T) {
	f, c := parallelFleet(t), limited(10)
	n, proxy := f.proxied()
	n.expect(c, 1, 1)
	proxy.Cut()
	n.expect(c, 1, 1)
	f.must(f.admin.FlushAll(t.Context()).Err())
	f.store.Fail(errors.New("the store is down"))
	proxy.Pass()
	n.awaitHealth()
	f.must(n.detach())
}

func TestAttachesWhileRedisIsDown(t *testing.T) {
	f, c := parallelFleet(t), limited(10)
	proxy := testserver.NewProxy(t, f.server.Addr())
	proxy.Cut()
	n := f.attach(redis.NewClient(&redis.Options{Addr: proxy.Addr()}))
	n.expect(c, 4, 4)

	proxy.Pass()
	n.awaitNotice() // for those that it missed
	other := f.node(f.server.Addr())
	other.awaitUsed(c, 4)
	f.must(other.Notify(t.Context()))
	n.awaitNotice()
}

func TestPrefixesKeepFleetsApart(t *testing.T) {
	f, c := parallelFleet(t), limited(3)
	for _, prefix := range []string{"a", "a:b"} {
		f.node(f.server.Addr(), rediscache.WithPrefix(prefix)).expect(c, 5, 3)
	}
	names := append(f.admin.Keys(t.Context(), "*").Val(), f.admin.PubSubChannels(t.Context(), "*").Val()...)
	equal(f, "keys and channels", len(names), 6)
	for _, name := range names {
		if !strings.HasPrefix(name, "a:") {
			t.Errorf("%q lacks the prefix", name)
		}
	}
}

func TestForeignKeyFailsOnlyItsSubject(t *testing.T) {
	f, c := parallelFleet(t), limited(3)
	f.must(f.admin.Set(t.Context(), "apikey:v2:{key}", "theirs", 0).Err())
	n := f.node(f.server.Addr())
	if err := n.Charge(t.Context(), &c, new(cache.Decision)); err == nil || !strings.Contains(err.Error(), "prefix") {
		t.Errorf("Charge = %v, want advice to change the prefix", err)
	}
	n.expect(roomy("other"), 1, 1)
	equal(f, "report", n.Report(), cache.Report{})
	equal(f, "the other program's value", f.admin.Get(t.Context(), "apikey:v2:{key}").Val(), "theirs")
}

func TestOptionsAreRaisedToTheirLeast(t *testing.T) {
	f, c := parallelFleet(t), limited(3)
	c.Concurrent = 1
	f.node(f.server.Addr(), rediscache.WithDeadline(0), rediscache.WithLease(-1)).admit(c)
}

func TestHeapPerSubject(t *testing.T) {
	testserver.Slow(t)
	const subjects = 5000
	f := newFleet(t, testserver.RedisOptions{})
	n := f.node(f.server.Addr())
	heapAfter := func(from int) int64 {
		var group sync.WaitGroup
		for caller := range 50 {
			group.Go(func() {
				for i := caller; i < subjects; i += 50 {
					f.flood([]*node{n}, roomy(fmt.Sprintf("key_%022d", from+i)), 1)
				}
			})
		}
		group.Wait()
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	first := heapAfter(0) // includes what a node needs once
	each := (heapAfter(subjects) - first) / subjects
	t.Logf("%d bytes for a subject with six counters, its name included", each)
	if each > 1350 {
		t.Error("want at most 1,350")
	}
}
