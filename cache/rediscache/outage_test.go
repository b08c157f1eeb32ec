package rediscache_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// The node has spent 4 of 10 when Redis fails, and gets 10 more requests.
func TestPolicyDecidesDuringOutage(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		policy                     rediscache.Policy
		admitted, exceeded, failed int64
	}{
		"EnforceLocally": {policy: rediscache.EnforceLocally, admitted: 6, exceeded: 4},
		"Refuse":         {policy: rediscache.Refuse, failed: 10},
		"Admit":          {policy: rediscache.Admit, admitted: 10, exceeded: 4},
	} {
		for fault, begin := range map[string]func(*testserver.Proxy){"silent": (*testserver.Proxy).Stall, "gone": (*testserver.Proxy).Cut} {
			t.Run(name+"/"+fault, func(t *testing.T) {
				f, c := parallelFleet(t), limited(10)
				other := f.node(f.server.Addr())
				other.expect(c, 4, 4)
				n, proxy := f.proxied(rediscache.WithPolicy(test.policy), rediscache.WithDeadline(250*time.Millisecond))
				var d cache.Decision
				f.eventually("the node to learn the state", func() bool {
					read := c
					read.Cost = 0
					return n.Charge(t.Context(), &read, &d) == nil && d.Used[0].Used[cache.Month] == 4 && n.Report().Err == nil
				})
				before := n.Report()

				begin(proxy)
				got := test
				got.admitted, got.exceeded, got.failed = 0, 0, 0
				for range 10 {
					if n.Charge(t.Context(), &c, &d) != nil {
						got.failed++
						continue
					}
					if d.Admitted {
						got.admitted++
					}
					if d.Exceeded {
						got.exceeded++
					}
				}
				equal(f, "outcome", got, test)
				report := n.Report()
				equal(f, "fallbacks", report.Fallbacks-before.Fallbacks, 10-test.failed)
				if report.Err == nil || report.Faults == before.Faults || errors.Is(report.Err, context.DeadlineExceeded) != (fault == "silent") {
					t.Errorf("report = %+v, want the fault", report)
				}

				// A stalled charge reaches Redis now, and must not stay counted.
				proxy.Pass()
				n.awaitHealth()
				f.must(n.detach())
				equal(f, "use once Redis is back", other.used(c), 4+test.admitted)
			})
		}
	}
}

func TestBreakerSparesLaterRequests(t *testing.T) {
	f, c := parallelFleet(t), limited(500)
	n, proxy := f.proxied(rediscache.WithDeadline(time.Hour))
	n.expect(c, 1, 1)
	proxy.Cut()
	n.expect(c, 1, 1)

	proxy.Stall() // a request that asked Redis would now wait for the hour
	n.expect(c, 100, 100)
	equal(f, "fallbacks", n.Report().Fallbacks, 101)

	proxy.Pass()
	n.awaitHealth()
	n.expect(c, 10, 10)
	equal(f, "fallbacks after recovery", n.Report().Fallbacks, 101)
	equal(f, "use", f.node(f.server.Addr()).used(c), 112)
}

func TestBreakerStaysOpenWhileRedisRefusesWrites(t *testing.T) {
	f, c := parallelFleet(t), limited(10)
	n := f.node(f.server.Addr())
	n.expect(c, 2, 2)
	f.must(f.admin.ConfigSet(t.Context(), "maxmemory", "1").Err())
	n.expect(c, 10, 8)
	faults := n.Report().Faults
	f.eventually("two probes to fail", func() bool {
		report := n.Report()
		equal(f, "healthy", report.Err == nil, false)
		return report.Faults >= faults+2
	})
	f.must(f.admin.ConfigSet(t.Context(), "maxmemory", "0").Err())
	f.node(f.server.Addr()).awaitUsed(c, 10)
}

// The connections stay up, so no reconnection prompts the nodes to report.
func TestOutageCountsOnceRedisIsBack(t *testing.T) {
	f := parallelFleet(t)
	nodes := f.nodes(3)
	a, b, other := nodes[0], nodes[1], nodes[2]
	charges := make([]cache.Charge, 300) // more than one call carries
	for i := range charges {
		c := limited(10)
		c.Subject, c.Bucket = fmt.Sprint(i), cache.Bucket{Capacity: 50, Rate: 1}
		c.Quotas = append(c.Quotas, cache.Quota{Name: "ai"})
		a.expect(c, 2, 2)
		f.store.Add(c.Subject, "", cache.SpendAt(start, 2))
		charges[i] = c
	}

	f.must(f.admin.ConfigSet(t.Context(), "min-replicas-to-write", "1").Err())
	for _, c := range charges {
		a.expect(c, 10, 8) // from what Redis last said
		b.expect(c, 10, 8) // from stored usage
	}
	f.must(f.admin.ConfigSet(t.Context(), "min-replicas-to-write", "0").Err())
	for _, c := range charges {
		other.awaitUsed(c, 18)
		d := other.read(c)
		equal(f, "use", d.Used[0], cache.SpendAt(start, 18))
		equal(f, "tokens", d.WholeTokens(), 32)
	}
}

func TestOutageAcrossWindowCountsInEach(t *testing.T) {
	f, c := parallelFleet(t), limited(0)
	c.Quotas[0].Limits[cache.Hour] = 5
	later := at(c, start.Add(time.Hour))
	n, proxy := f.proxied()
	n.expect(c, 1, 1)
	proxy.Cut()
	n.expect(c, 10, 4)
	n.expect(later, 3, 3)
	proxy.Pass()

	other := f.node(f.server.Addr())
	other.awaitUsed(later, 8)
	other.expect(later, 10, 2)
}

func TestSlotsAreEnforcedAndReturnedDuringOutage(t *testing.T) {
	f, c := parallelFleet(t), limited(0)
	c.Concurrent = 2
	n, proxy := f.proxied(rediscache.WithLease(time.Hour))
	first := n.admit(c)
	proxy.Cut()
	second := n.admit(c)
	n.expect(c, 1, 0)
	first.Release()
	second.Release()
	proxy.Pass()
	f.node(f.server.Addr()).awaitInFlight(c, 0)
}

func TestColdSubjectFailsWhenStoreIsDownToo(t *testing.T) {
	f, c := parallelFleet(t), limited(10)
	n, proxy := f.proxied()
	down := errors.New("the store is down")
	f.store.Add(c.Subject, "", cache.SpendAt(start, 7))
	f.store.Fail(down)
	proxy.Cut()
	if err := n.Charge(t.Context(), &c, new(cache.Decision)); !errors.Is(err, down) {
		t.Fatalf("Charge = %v, want the store's error", err)
	}
	f.store.Fail(nil)
	n.expect(c, 10, 3)
}

// A lone request makes its own call. The client's settings would have it wait
// for an hour, and try again.
func TestLoneRequestKeepsDeadlineOnPatientClient(t *testing.T) {
	f, c := parallelFleet(t), limited(10)
	proxy := testserver.NewProxy(t, f.server.Addr())
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr(), ReadTimeout: time.Hour, MaxRetries: 1000})
	n := f.nodeOn(client, rediscache.WithDeadline(100*time.Millisecond), rediscache.WithPolicy(rediscache.Refuse))
	t.Cleanup(proxy.Cut)
	proxy.Stall()
	if err := n.Charge(t.Context(), &c, new(cache.Decision)); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("Charge = %v, want the deadline", err)
	}
	equal(f, "the client's own timeout", client.Options().ReadTimeout, time.Hour)
	equal(f, "the client's use of contexts", client.Options().ContextTimeoutEnabled, false)
}
