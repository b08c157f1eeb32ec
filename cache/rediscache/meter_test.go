package rediscache_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// allowance is the place of the allowance among the draws of accountCharge.
const allowance = 2

// accountCharge returns the charge of a route that has one meter.
func accountCharge(included, estimate int64) cache.MeterCharge {
	return cache.MeterCharge{
		Subject: "@acme", Now: start, Cycle: 7, Cost: 1,
		Draws: []cache.Draw{
			{Amount: 1, Limits: cache.PerWindow{cache.Hour: 1e12, cache.Cycle: 1e12}},
			{Name: "tokens", Amount: estimate, Hold: true, Limits: cache.PerWindow{cache.Minute: cache.MaxCount}},
			{Name: "$tokens", Amount: estimate, Hold: true, Limits: cache.PerWindow{cache.Cycle: included}},
		},
	}
}

// withKeyCap adds the scope of one key, with so many tokens and slots.
func withKeyCap(c cache.MeterCharge, size int64) cache.MeterCharge {
	c.Scopes = []cache.Scope{{}, {Name: "key", Bucket: cache.Bucket{Capacity: size, Rate: 1}, Concurrent: size}}
	return c
}

// meteredRequest is a charge and its decision.
type meteredRequest struct {
	c cache.MeterCharge
	cache.MeterDecision
}

func (n *node) chargeMeters(c cache.MeterCharge) *meteredRequest {
	n.fleet.Helper()
	r := &meteredRequest{c: c}
	n.fleet.must(n.ChargeMeters(n.fleet.Context(), &r.c, &r.MeterDecision))
	return r
}

func (n *node) hold(c cache.MeterCharge) *meteredRequest {
	n.fleet.Helper()
	r := n.chargeMeters(c)
	if !r.Admitted {
		n.fleet.Fatalf("ChargeMeters(%+v) = %+v, want it admitted", c, r.MeterDecision)
	}
	return r
}

// end settles the request to what it spent, and frees its slots.
func (r *meteredRequest) end(spent int64) {
	settlement := cache.Settlement{Now: r.c.Now, Cycle: r.c.Cycle}
	for i, draw := range r.c.Draws {
		if draw.Hold {
			settlement.Units = append(settlement.Units, cache.Units{Draw: i, Spent: spent, Released: draw.Amount})
		}
	}
	r.Hold.Settle(&r.c, &r.MeterDecision, &settlement)
	if r.c.TakesSlots() {
		r.Hold.Release(&r.c)
	}
}

type balance struct{ used, held int64 }

func (n *node) balance(c cache.MeterCharge) balance {
	n.fleet.Helper()
	c.Read = true
	state := n.chargeMeters(c).Counters[allowance]
	return balance{state.Used[cache.Cycle], state.Held[cache.Cycle]}
}

func (n *node) awaitBalance(c cache.MeterCharge, want balance) {
	n.fleet.Helper()
	for end := time.Now().Add(patience); n.balance(c) != want; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			n.fleet.Fatalf("the balance is %+v, want %+v", n.balance(c), want)
		}
	}
}

func TestMeteredRequestTakesOneCallAndSettlingWaitsForNone(t *testing.T) {
	f, c := parallelFleet(t), withKeyCap(accountCharge(1000, 100), 5)
	n, proxy := f.proxied(leaseForEver)
	other := f.node(f.server.Addr())
	n.balance(c)
	before := f.calls()
	r := n.hold(c)
	equal(f, "calls", f.calls()-before, 1)

	proxy.Stall()
	r.end(30)
	equal(f, "the balance before the settlement arrives", other.balance(c), balance{held: 100})
	proxy.Pass()
	other.awaitBalance(c, balance{used: 30})
}

func TestDeadNodesHoldsFreeThemselvesWhileStreamKeepsItsOwn(t *testing.T) {
	f, c := parallelFleet(t), withKeyCap(accountCharge(1000, 300), 10)
	c.Draws[0].Hold = true
	// The stream begins first, so it has outlived its lease when the other ends.
	f.node(f.server.Addr(), rediscache.WithLease(1500*time.Millisecond)).hold(c)
	dead, proxy := f.proxied(rediscache.WithLease(2 * time.Second))
	cutOff := dead.hold(c)
	dead.hold(c)
	proxy.Cut()

	n := f.node(f.server.Addr())
	f.eventually("fewer holds", func() bool { return n.balance(c).held < 900 })
	read := c
	read.Read = true
	d := n.chargeMeters(read)
	equal(f, "the balance", n.balance(c), balance{held: 300})
	equal(f, "held of the main quota", d.Counters[0].Held[cache.Hour], 1)
	equal(f, "in flight for the key", d.Scopes[1].InFlight, 1)

	// The node was only cut off, and one of its requests still runs.
	cutOff.end(50)
	proxy.Pass()
	n.awaitBalance(c, balance{used: 50, held: 600})
}

func TestDetachGivesUpHolds(t *testing.T) {
	f, c := parallelFleet(t), withKeyCap(accountCharge(1000, 300), 10)
	nodes := f.nodes(2, leaseForEver)
	nodes[0].hold(c).end(20)
	nodes[0].hold(c)
	f.must(nodes[0].detach())
	equal(f, "the balance", nodes[1].balance(c), balance{used: 20})
	equal(f, "in flight for the key", nodes[1].hold(c).Scopes[1].InFlight, 0)
}

func TestLostRepliesCountUnitsOnce(t *testing.T) {
	t.Parallel()
	for name, retries := range map[string]int{"client retries": 3, "client does not retry": -1} {
		t.Run(name, func(t *testing.T) {
			f, c := parallelFleet(t), withKeyCap(accountCharge(1e15, 4e14), 2)
			proxy := testserver.NewProxy(t, f.server.Addr())
			client := redis.NewClient(&redis.Options{Addr: proxy.Addr(), MaxRetries: retries})
			n, other := f.nodeOn(client, rediscache.WithPolicy(rediscache.Refuse)), f.node(f.server.Addr())
			first := n.hold(c)

			dropped := proxy.DropNextReply("evalsha")
			second := n.hold(c) // a repeat would not fit
			<-dropped
			equal(f, "the balance", other.balance(c), balance{held: 8e14})

			dropped = proxy.DropNextReply("evalsha")
			first.end(6e14 - 1)
			<-dropped
			second.end(4e14)
			f.must(n.detach())
			equal(f, "the balance", other.balance(c), balance{used: 1e15 - 1})
			c.Read = true
			d := other.chargeMeters(c)
			equal(f, "requests", d.Counters[0].Used[cache.Cycle], 2)
			equal(f, "the key's scope", d.Scopes[1], cache.ScopeState{})
		})
	}
}

// Connections break and lose replies at random while three nodes work through an
// allowance with true estimates. Refusing in an outage, they use all and no more.
func TestRandomFaultsNeverOverdrawAllowance(t *testing.T) {
	const included, estimate = 7000, 7
	f, c := parallelFleet(t), accountCharge(included, estimate)
	var spent, requests atomic.Int64
	var callers sync.WaitGroup
	var proxies []*testserver.Proxy
	ctx, stop := context.WithCancel(t.Context())
	defer callers.Wait()
	defer stop()
	for range 3 {
		n, proxy := f.proxied(rediscache.WithPolicy(rediscache.Refuse), leaseForEver)
		proxies = append(proxies, proxy)
		for range 3 {
			callers.Go(func() {
				for r := (meteredRequest{c: c}); ctx.Err() == nil; time.Sleep(time.Millisecond) {
					if n.ChargeMeters(ctx, &r.c, &r.MeterDecision) == nil && r.Admitted {
						spent.Add(estimate)
						r.end(estimate)
					}
					requests.Add(1)
				}
			})
		}
	}
	random := rand.New(rand.NewPCG(2, 0))
	for range 40 {
		switch proxy := proxies[random.IntN(3)]; random.IntN(8) {
		case 0:
			proxy.Cut()
		case 1, 2, 3, 4:
			proxy.DropNextReply("evalsha")
		default:
			proxy.Pass()
		}
		next := requests.Load() + 25
		f.eventually("more requests", func() bool { return requests.Load() >= next })
	}
	for _, proxy := range proxies {
		proxy.Pass()
	}
	f.eventually("the allowance to be spent", func() bool { return spent.Load() >= included })
	f.node(f.server.Addr()).awaitBalance(c, balance{used: included})
	equal(f, "units spent", spent.Load(), included)
}

// countingHost restores all windows, as a Service does.
type countingHost map[string]cache.Count

func (countingHost) Notice() {}

func (countingHost) Restore(context.Context, string) (map[string]cache.Spend, error) {
	return nil, errors.New("Restore was called in place of RestoreCounts")
}

func (h countingHost) RestoreCounts(context.Context, string) (map[string]cache.Count, error) {
	return h, nil
}

func TestAllowanceAndHoldsComeBackAfterWipe(t *testing.T) {
	f, c := parallelFleet(t), accountCharge(1000, 100)
	nodes := f.nodes(2)
	nodes[0].hold(c).end(400)
	nodes[1].awaitBalance(c, balance{used: 400})
	running := nodes[1].hold(c)

	f.must(f.admin.FlushAll(t.Context()).Err())
	equal(f, "the balance from a node's memory", nodes[1].balance(c), balance{used: 400, held: 100})
	running.end(100)
	nodes[0].awaitBalance(c, balance{used: 500})

	// An account may have thousands of counters, of which a request needs few.
	stored := countingHost{"$tokens": {At: cache.MomentAt(start, c.Cycle), In: cache.PerWindow{cache.Lifetime: 950, cache.Cycle: 950}}}
	for i := range 2500 {
		stored[fmt.Sprint("key", i)] = stored["$tokens"]
	}
	fresh := f.node(f.server.Addr())
	detach := fresh.Attach(stored)
	defer func() { f.must(detach(t.Context())) }()
	f.must(f.admin.FlushAll(t.Context()).Err())
	equal(f, "the balance from stored usage", fresh.balance(c), balance{used: 950})
	equal(f, "admitted", fresh.chargeMeters(c).Admitted, false)
	c.Draws[allowance].Name = "key2499"
	equal(f, "the balance of a key", fresh.balance(c), balance{used: 950})
}

// The account has used 400 of 1,000 when Redis fails, and sends 10 requests of 100.
func TestPolicyHoldsForAllowances(t *testing.T) {
	t.Parallel()
	for policy, want := range map[rediscache.Policy]int64{rediscache.EnforceLocally: 6, rediscache.Refuse: 0, rediscache.Admit: 10} {
		t.Run(policy.String(), func(t *testing.T) {
			f, c := parallelFleet(t), withKeyCap(accountCharge(1000, 100), 20)
			other := f.node(f.server.Addr())
			n, proxy := f.proxied(rediscache.WithPolicy(policy))
			n.hold(c).end(400)
			other.awaitBalance(c, balance{used: 400})

			proxy.Cut()
			var admitted int64
			for range 10 {
				r := meteredRequest{c: c}
				err := n.ChargeMeters(t.Context(), &r.c, &r.MeterDecision)
				equal(f, "failed", err != nil, policy == rediscache.Refuse)
				if r.Admitted {
					admitted++
					r.end(100)
				}
			}
			equal(f, "requests admitted", admitted, want)
			equal(f, "refilled without Redis", n.Refill(t.Context(), c.Subject, "") == nil, false)

			// Work that is done is counted under any policy.
			n.hold(cache.MeterCharge{Subject: c.Subject, Now: start, Cycle: c.Cycle, Draws: []cache.Draw{{Name: "$tokens", Amount: 5, Observe: true}}})
			proxy.Pass()
			other.awaitBalance(c, balance{used: 405 + 100*admitted})
			c.Read = true
			d := other.chargeMeters(c)
			equal(f, "requests", d.Counters[0].Used[cache.Cycle], 1+admitted)
			equal(f, "the key's scope", d.Scopes[1], cache.ScopeState{Tokens: float64(19 - admitted)})
		})
	}
}

func TestAccountAndItsKeysAreOneRedisKey(t *testing.T) {
	f, c := parallelFleet(t), withKeyCap(accountCharge(1000, 100), 5)
	f.node(f.server.Addr()).hold(c).end(1)
	equal(f, "keys", strings.Join(f.admin.Keys(t.Context(), "*").Val(), " "), "apikey:v2:{%40acme}")
}

func TestEveryScopeIsEnforced(t *testing.T) {
	f, c := parallelFleet(t), accountCharge(1000, 100)
	n := f.node(f.server.Addr())
	c.Scopes = []cache.Scope{{}, {Name: "a"}, {Name: "b", Concurrent: 1}}
	n.hold(c)
	equal(f, "admitted", n.chargeMeters(c).Admitted, false)
}
