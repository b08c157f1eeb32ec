package cachetest

import (
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

// This file has the helpers of the suite in meters.go.

// metered returns a charge at start in cycle 1, with the main quota and these draws.
func (f *fleet) metered(draws ...cache.Draw) cache.MeterCharge {
	return cache.MeterCharge{
		Subject: "@" + f.subject, Now: start, Cycle: 1, Cost: 1,
		Draws:  append([]cache.Draw{{Amount: 1}}, draws...),
		Scopes: []cache.Scope{{}},
	}
}

// holding returns a draw that holds an estimate against a limit in one window.
func holding(name string, estimate int64, w cache.Window, limit int64) cache.Draw {
	draw := cache.Draw{Name: name, Amount: estimate, Hold: true}
	draw.Limits[w] = limit
	return draw
}

// estimating returns c with another amount in its first draw after the main one.
func estimating(c cache.MeterCharge, amount int64) cache.MeterCharge {
	c.Draws = slices.Clone(c.Draws)
	c.Draws[1].Amount = amount
	return c
}

func during(c cache.MeterCharge, now time.Time, cycle int64) cache.MeterCharge {
	c.Now = now
	c.Cycle = cycle
	return c
}

func everyWindow(n int64) cache.PerWindow { return cache.PerWindow{n, n, n, n, n, n} }

// request is a metered charge and its decision.
type request struct {
	charge cache.MeterCharge
	cache.MeterDecision
}

func (n *node) chargeMeters(c cache.MeterCharge) *request {
	n.t.Helper()
	r := &request{charge: c}
	if err := as[cache.MeterLimiter](n).ChargeMeters(n.t.Context(), &r.charge, &r.MeterDecision); err != nil {
		n.t.Fatalf("ChargeMeters(%+v): %v", c, err)
	}
	complete := len(r.Counters) == len(c.Draws) && len(r.Scopes) == len(c.Scopes)
	if !complete || r.Admitted != (r.Hold != nil) {
		n.t.Fatalf("ChargeMeters = %+v, want a Hold only if admitted, and a state for each draw and scope", r)
	}
	return r
}

func (n *node) admitMeters(c cache.MeterCharge) *request {
	n.t.Helper()
	r := n.chargeMeters(c)
	if !r.Admitted || r.Exceeded {
		n.t.Fatalf("ChargeMeters = %+v, want it to fit", r)
	}
	return r
}

// refuseMeters expects a refusal that the state explains by this lack.
func (n *node) refuseMeters(c cache.MeterCharge, want cache.Lack) *request {
	n.t.Helper()
	r := n.chargeMeters(c)
	if r.Admitted || !r.Exceeded || c.Admits(&r.MeterDecision) {
		n.t.Fatalf("ChargeMeters = %+v, want a refusal that the state explains", r)
	}
	if onlyHeld := c.LacksOnlyHeld(&r.MeterDecision); onlyHeld != (want == cache.LacksHeld) {
		n.t.Fatalf("ChargeMeters = %+v, and LacksOnlyHeld = %v", r, onlyHeld)
	}
	return r
}

func (n *node) readMeters(c cache.MeterCharge) *request {
	n.t.Helper()
	c.Read = true
	r := n.chargeMeters(c)
	if r.Admitted || r.Exceeded {
		n.t.Fatalf("ChargeMeters = %+v, want a read to be neither admitted nor exceeded", r)
	}
	return r
}

// awaitCounter reads until the counter of c's second draw is as wanted.
func (n *node) awaitCounter(c cache.MeterCharge, want cache.CounterState) {
	n.t.Helper()
	for end := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		got := n.readMeters(c).Counters[1]
		if got == want {
			return
		}
		if time.Now().After(end) {
			n.t.Fatalf("the counter is still %+v, want %+v", got, want)
		}
	}
}

// settleAt reports units on the request's second draw.
func (r *request) settleAt(now time.Time, cycle, spent, released int64) {
	units := []cache.Units{{Draw: 1, Spent: spent, Released: released}}
	r.Hold.Settle(&r.charge, &r.MeterDecision, &cache.Settlement{Now: now, Cycle: cycle, Units: units})
}

// end replaces the hold of the request's second draw by what it spent, and frees
// its slots.
func (r *request) end(spent int64) {
	r.settleAt(r.charge.Now, r.charge.Cycle, spent, r.charge.Draws[1].Amount)
	if r.charge.TakesSlots() {
		r.Hold.Release(&r.charge)
	}
}
