package cachetest

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
)

// RunMeters checks a cache that is a [cache.MeterLimiter]. newNode is as for [Run].
//
// The suite cannot kill a node or a server. Test that a dead node's holds free
// themselves, and what your cache does in an outage.
func RunMeters(t *testing.T, newNode func(t *testing.T) Cache) {
	runAll(t, newNode, []subtest{
		{"MinutesAndCyclesEnd", minutesAndCyclesEnd},
		{"HoldGivesWayToWhatWasSpent", holdGivesWayToWhatWasSpent},
		{"ZeroNeedsOneUnitAndNoneAdmitsNothing", zeroNeedsOneUnit},
		{"RunningRequestSpendsFromItsHold", runningRequestSpendsFromItsHold},
		{"HoldGoesBackToItsWindow", holdGoesBackToItsWindow},
		{"RequestWaitsForSettlement", requestWaitsForSettlement},
		{"AllDrawsAndScopesOrNone", allDrawsAndScopesOrNone},
		{"ObservedLimitsRefuseNothing", observedLimitsRefuseNothing},
		{"LateUnitsAreCounted", lateUnitsAreCounted},
		{"RefundReturnsWhatWasNotHeld", refundReturnsWhatWasNotHeld},
		{"FloorRaisesACounter", floorRaisesACounter},
		{"SharesStateWithCharge", sharesStateWithCharge},
		{"AmountsAreExact", amountsAreExact},
		{"ParallelHoldsAreExact", parallelHoldsAreExact},
		{"StartsFromStoredCounts", startsFromStoredCounts},
		{"WrongClockRenewsNothing", wrongClockRenewsNothing},
		{"MatchesCounters", matchesCounters},
	})
}

func minutesAndCyclesEnd(f *fleet) {
	a, b := f.node(), f.node()
	c := f.metered(cache.Draw{Name: "tokens", Amount: 4, Limits: cache.PerWindow{cache.Minute: 5, cache.Cycle: 9}})
	a.admitMeters(during(c, noon, 1))
	b.refuseMeters(during(c, noon.Add(59*time.Second), 1), cache.LacksUsed)
	b.admitMeters(during(c, noon.Add(time.Minute), 1))
	a.refuseMeters(during(c, noon.Add(2*time.Minute), 1), cache.LacksUsed)

	// A cycle may begin at any second, and a node that has not seen it rewinds nothing.
	a.admitMeters(during(c, noon.Add(2*time.Minute), 2))
	r := b.refuseMeters(during(c, noon.Add(119*time.Second), 1), cache.LacksUsed)
	equal(f, "time", r.Now.UTC(), noon.Add(2*time.Minute))
	equal(f, "cycle", r.Cycle, 2)
	equal(f, "use", r.Counters[1].Used, cache.PerWindow{12, 12, 12, 12, 4, 4})
	equal(f, "requests", r.Counters[0].Used, cache.PerWindow{3, 3, 3, 3, 1, 1})
}

func holdGivesWayToWhatWasSpent(f *fleet) {
	a, b := f.node(), f.node()
	c := f.metered(holding("tokens", 60, cache.Cycle, 100))
	first := a.admitMeters(c)
	equal(f, "the state that it met", first.Counters[1], cache.CounterState{})
	equal(f, "held", b.refuseMeters(c, cache.LacksHeld).Counters[1], cache.CounterState{Held: everyWindow(60)})

	first.end(40)
	settled := cache.CounterState{Used: everyWindow(40)}
	equal(f, "on its own node, at once", a.readMeters(c).Counters[1], settled)
	b.awaitCounter(c, settled)

	b.admitMeters(c).end(500) // spending is never refused
	b.refuseMeters(estimating(c, 1), cache.LacksUsed)
	a.awaitCounter(c, cache.CounterState{Used: everyWindow(540)})
}

func zeroNeedsOneUnit(f *fleet) {
	n, c := f.node(), f.metered(holding("tokens", 0, cache.Cycle, 2))
	n.admitMeters(c).end(1)
	n.admitMeters(c).end(1)
	n.refuseMeters(c, cache.LacksUsed)
	n.refuseMeters(f.metered(holding("rows", 0, cache.Cycle, cache.None)), cache.LacksUsed)
}

func runningRequestSpendsFromItsHold(f *fleet) {
	a, b := f.node(), f.node()
	c := f.metered(holding("tokens", 50, cache.Cycle, 100))
	r := a.admitMeters(c)
	r.settleAt(start, 1, 20, 20)
	b.awaitCounter(c, cache.CounterState{Used: everyWindow(20), Held: everyWindow(30)})
	r.settleAt(start, 1, 45, 30)
	b.awaitCounter(c, cache.CounterState{Used: everyWindow(65)})
	r.settleAt(start, 1, 5, 0)
	b.awaitCounter(c, cache.CounterState{Used: everyWindow(70)})
}

func holdGoesBackToItsWindow(f *fleet) {
	a, b := f.node(), f.node()
	c := during(f.metered(holding("tokens", 80, cache.Minute, 100)), noon, 1)
	later := during(c, noon.Add(time.Minute), 2)
	old := a.admitMeters(c)
	recent := b.admitMeters(later)
	equal(f, "held", recent.Counters[1].Held, cache.PerWindow{80, 80, 80, 80, 0, 0})

	old.settleAt(later.Now, later.Cycle, 7, 80)
	b.awaitCounter(later, cache.CounterState{Used: everyWindow(7), Held: everyWindow(80)})
	recent.end(0)
	a.awaitCounter(later, cache.CounterState{Used: everyWindow(7)})
}

// requestWaitsForSettlement is as tolerant as requestWaitsForSlot, for its reason.
func requestWaitsForSettlement(f *fleet) {
	const tries = 20
	nodes := []*node{f.node(), f.node()}
	c := f.metered(holding("tokens", 60, cache.Cycle, 100))
	admitted := 0
	for try := range tries {
		c.Subject += "."
		first := nodes[0].admitMeters(c)
		var settler sync.WaitGroup
		settler.Go(func() {
			time.Sleep(2 * time.Millisecond)
			first.end(10)
		})
		if next := nodes[try%2].chargeMeters(c); next.Admitted {
			admitted++
			next.end(0)
		}
		settler.Wait()
	}
	if admitted < tries*3/4 {
		f.Fatalf("%d of %d requests were admitted after a settlement", admitted, tries)
	}
}

func allDrawsAndScopesOrNone(f *fleet) {
	a, b := f.node(), f.node()
	ofKey := func(key string) cache.MeterCharge {
		c := f.metered(holding("tokens", 10, cache.Cycle, 100), cache.Draw{Name: key + "/{x}\x00", Amount: 3})
		c.Scopes = []cache.Scope{
			{Bucket: cache.Bucket{Capacity: 10, Rate: 1}, Concurrent: 5},
			{Name: key, Bucket: cache.Bucket{Capacity: 2, Rate: 1, Block: time.Minute}, Concurrent: 1},
		}
		return c
	}
	c := ofKey("one")
	first := a.admitMeters(c)
	b.refuseMeters(c, cache.LacksHeld) // the key's slot
	first.end(10)
	capped := ofKey("one")
	capped.Draws[2].Limits[cache.Day] = 5
	a.refuseMeters(capped, cache.LacksUsed)
	a.admitMeters(c).end(10)
	blocked := a.refuseMeters(c, cache.LacksUsed) // the key's bucket
	equal(f, "the key's scope", blocked.Scopes[1], cache.ScopeState{Blocked: time.Minute})

	other := a.admitMeters(ofKey("two"))
	equal(f, "the account's scope", other.Scopes[0], cache.ScopeState{Tokens: 8})
	equal(f, "another key's scope", other.Scopes[1], cache.ScopeState{Tokens: 2})
	equal(f, "requests", other.Counters[0].Used, everyWindow(2))
	equal(f, "units", other.Counters[1], cache.CounterState{Used: everyWindow(20)})
	equal(f, "another key's use", other.Counters[2], cache.CounterState{})
	equal(f, "in flight", b.readMeters(ofKey("two")).Scopes[0].InFlight, 1)
	other.end(0)

	if refiller, ok := b.Cache.(cache.Refiller); ok {
		equal(f, "error of Refill", refiller.Refill(f.Context(), c.Subject, "one"), nil)
		r := a.admitMeters(c)
		equal(f, "the account's scope after the key's was refilled", r.Scopes[0], cache.ScopeState{Tokens: 7})
		r.end(0)
	}
}

func observedLimitsRefuseNothing(f *fleet) {
	n, c := f.node(), f.metered(holding("tokens", 10, cache.Cycle, cache.None))
	c.Draws[0].Limits[cache.Hour] = 2
	c.Draws[1].Observe = true
	c.Scopes[0] = cache.Scope{Bucket: cache.Bucket{Capacity: 1, Rate: 1, Block: time.Hour}, Observe: true}
	for range 2 {
		r := n.chargeMeters(c)
		equal(f, "admitted and exceeded", r.Admitted && r.Exceeded, true)
		r.end(10)
	}
	r := n.refuseMeters(c, cache.LacksUsed) // the main quota is enforced
	equal(f, "units", r.Counters[1].Used, everyWindow(20))
	equal(f, "scope", r.Scopes[0], cache.ScopeState{})
}

func lateUnitsAreCounted(f *fleet) {
	a, b := f.node(), f.node()
	late := f.metered()
	late.Draws = []cache.Draw{{Name: "tokens", Amount: 700, Observe: true}}
	late.Scopes = nil
	late.Cost = 0
	a.admitMeters(late)

	c := f.metered(holding("tokens", 1, cache.Cycle, 100))
	b.awaitCounter(c, cache.CounterState{Used: everyWindow(700)})
	equal(f, "requests", b.refuseMeters(c, cache.LacksUsed).Counters[0], cache.CounterState{})
}

func refundReturnsWhatWasNotHeld(f *fleet) {
	n, c := f.node(), f.metered(holding("tokens", 10, cache.Cycle, 100))
	c.Scopes[0].Bucket = cache.Bucket{Capacity: 5, Rate: 0.001}
	r := n.admitMeters(c)
	r.Hold.Refund(&r.charge, &r.MeterDecision)

	after := n.readMeters(c)
	equal(f, "requests", after.Counters[0], cache.CounterState{})
	equal(f, "units", after.Counters[1], cache.CounterState{Held: everyWindow(10)})
	equal(f, "tokens", after.Scopes[0].WholeTokens(), 5)
	r.end(0)
}

func floorRaisesACounter(f *fleet) {
	a, b := f.node(), f.node()
	floor := &cache.Count{At: cache.MomentAt(start.Add(-time.Minute), 1), In: everyWindow(8)}
	c := f.metered(cache.Draw{Name: "key", Amount: 1, Limits: cache.PerWindow{cache.Day: 10}, Floor: floor})
	equal(f, "use", a.admitMeters(c).Counters[1].Used, cache.PerWindow{8, 8, 8, 8, 0, 8})
	equal(f, "use", b.admitMeters(c).Counters[1].Used, cache.PerWindow{9, 9, 9, 9, 1, 9})
	a.refuseMeters(c, cache.LacksUsed)
}

func sharesStateWithCharge(f *fleet) {
	a, b := f.node(), f.node()
	plain := f.request(all(100))
	plain.Quotas = append(plain.Quotas, cache.Quota{Name: "ai"})
	plain.Bucket = cache.Bucket{Capacity: 5, Rate: 0.001}
	plain.Concurrent = 5
	c := during(f.metered(holding("ai", 10, cache.Hour, 100)), start, 0)
	c.Subject = plain.Subject
	c.Scopes[0] = cache.Scope{Bucket: plain.Bucket, Concurrent: 5}

	defer a.admit(plain).Hold.Release()
	r := b.admitMeters(c)
	equal(f, "scope", r.Scopes[0], cache.ScopeState{Tokens: 4, InFlight: 1})
	equal(f, "requests", r.Counters[0].Used[cache.Hour], 1)
	equal(f, "units", r.Counters[1].Used[cache.Hour], 1)
	r.end(30)
	a.await(plain, "both requests, 31 units, 3 tokens and one slot", func(d cache.Decision) bool {
		return d.Used[0].Used == all(2) && d.Used[1].Used == all(31) && d.WholeTokens() == 3 && d.InFlight == 1
	})
}

func amountsAreExact(f *fleet) {
	const large = 1e15
	n, c := f.node(), f.metered(holding("bytes", large-1, cache.Cycle, large))
	n.admitMeters(c).end(large - 1)
	n.refuseMeters(estimating(c, 2), cache.LacksUsed)
	r := n.admitMeters(estimating(c, 1))
	r.end(1)
	f.node().awaitCounter(c, cache.CounterState{Used: everyWindow(large)})
}

func parallelHoldsAreExact(f *fleet) {
	nodes := []*node{f.node(), f.node(), f.node()}
	c := f.metered(holding("tokens", 7, cache.Cycle, 700))
	var admitted atomic.Int64
	var callers sync.WaitGroup
	for i := range 300 {
		limiter := as[cache.MeterLimiter](nodes[i%len(nodes)])
		callers.Go(func() {
			r := &request{charge: c}
			if err := limiter.ChargeMeters(f.Context(), &r.charge, &r.MeterDecision); err != nil {
				f.Errorf("ChargeMeters: %v", err)
			} else if r.Admitted {
				admitted.Add(1)
				r.end(7)
			}
		})
	}
	callers.Wait()
	equal(f, "admitted", admitted.Load(), 100)
	nodes[0].awaitCounter(c, cache.CounterState{Used: everyWindow(700)})
}

func startsFromStoredCounts(f *fleet) {
	a, b := f.node(), f.node()
	c := f.metered(holding("tokens", 10, cache.Cycle, 100), cache.Draw{Name: "old", Amount: 1})
	f.store.SetCount(c.Subject, "tokens", cache.Count{At: cache.MomentAt(start, 1), In: cache.PerWindow{2, 3, 4, 500, 1, 90}})
	f.store.SetCount(c.Subject, "old", cache.Count{At: cache.MomentAt(start.Add(-time.Minute), 0), In: everyWindow(5)})

	down := errors.New("the store is down")
	f.store.Fail(down)
	if err := as[cache.MeterLimiter](a).ChargeMeters(f.Context(), &c, new(cache.MeterDecision)); !errors.Is(err, down) {
		f.Fatalf("ChargeMeters = %v, want the store's error", err)
	}
	f.store.Fail(nil)

	r := a.admitMeters(c)
	equal(f, "use", r.Counters[1].Used, cache.PerWindow{2, 3, 4, 500, 1, 90})
	equal(f, "use from an earlier minute and cycle", r.Counters[2].Used, cache.PerWindow{5, 5, 5, 5, 0, 0})
	r.end(10)
	b.awaitCounter(c, cache.CounterState{Used: cache.PerWindow{12, 13, 14, 510, 11, 100}})
}

func wrongClockRenewsNothing(f *fleet) {
	n := f.node()
	c := during(f.metered(holding("tokens", 10, cache.Cycle, 100)), noon, 1)
	ahead := during(c, noon.Add(40*day), 2)
	n.admitMeters(c).end(90)
	running := n.admitMeters(ahead)

	last := n.admitMeters(c)
	equal(f, "use of the cycle", last.Counters[1].Used[cache.Cycle], 90)
	last.end(10)
	running.settleAt(noon, 1, 0, 10)
	equal(f, "held", n.refuseMeters(c, cache.LacksUsed).Counters[1].Held, cache.PerWindow{})
}
