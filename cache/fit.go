package cache

import (
	"time"

	"github.com/apikey/apikey/internal/counter"
)

// This file says whether a request fits, given the state that a cache has read. It
// only puts that state into draws, and asks those.

// Fits reports whether c is within all of its limits, given the state in d.
func (c *Charge) Fits(d *Decision) bool { return c.lack(d) == LacksNothing }

// LacksOnlySlot reports whether c would fit if a slot were free.
func (c *Charge) LacksOnlySlot(d *Decision) bool { return c.lack(d) == LacksHeld }

func (c *Charge) lack(d *Decision) Lack {
	scope := c.scope()
	worst := scope.lack(c.Cost, d.scopeState())
	for i := range c.Quotas {
		dr := Draw{Amount: c.Cost}
		copy(dr.Limits[:], c.Quotas[i].Limits[:])
		worst = max(worst, dr.lack(&CounterState{Used: CountOf(d.Used[i]).In}))
	}
	return worst
}

// CoolOff returns the cool-off that refusing c starts, given the state in d. It
// is zero unless the bucket lacks tokens and no cool-off is running.
func (c *Charge) CoolOff(d *Decision) time.Duration {
	return (&Scope{Bucket: c.Bucket}).CoolOff(c.Cost, d.scopeState())
}

func (d *Decision) scopeState() *ScopeState {
	return &ScopeState{Tokens: d.Tokens, Blocked: d.Blocked, InFlight: d.InFlight}
}

// Lack is what keeps a request from fitting a limit. A greater one is worse.
type Lack int

// The kinds of Lack.
const (
	LacksNothing Lack = iota

	// LacksHeld means that the request would fit, but for the units or the slots
	// that running requests have.
	LacksHeld

	// LacksUsed means that too much has been used.
	LacksUsed
)

// LackIn returns what the draw lacks in one window of its counter.
func (dr *Draw) LackIn(w Window, s *CounterState) Lack {
	d := counter.Draw{Limit: asLimit(dr.Limits[w]), Amount: dr.Amount, Met: counter.Reading{Used: s.Used[w], Held: s.Held[w]}}
	return Lack(d.Lack())
}

func (dr *Draw) lack(s *CounterState) Lack {
	worst := LacksNothing
	for w := range dr.Limits {
		worst = max(worst, dr.LackIn(Window(w), s))
	}
	return worst
}

// metTokens returns the draw on the scope's bucket, as it met this state.
func (sc *Scope) metTokens(cost int64, s *ScopeState) *counter.Draw {
	d := counter.Draw{
		Kind: counter.Token, Observe: sc.Observe, Limit: s.WholeTokens(), Amount: cost,
		CoolOff: sc.Bucket.Block.Microseconds(), Met: counter.Reading{CoolOff: s.Blocked.Microseconds()},
	}
	return &d
}

// HasTokens reports whether the scope's bucket, if it has one, lets a request of
// this cost pass.
func (sc *Scope) HasTokens(cost int64, s *ScopeState) bool {
	return sc.Bucket.Capacity == 0 || sc.metTokens(cost, s).Lack() == counter.LacksNothing
}

// HasSlot reports whether the scope has room for another request in flight.
func (sc *Scope) HasSlot(s *ScopeState) bool {
	d := counter.Draw{Limit: asLimit(sc.Concurrent), Met: counter.Reading{Held: s.InFlight}}
	return d.Lack() == counter.LacksNothing
}

// TakesTokens reports whether admitting a request takes its cost from the bucket.
// An observed request takes nothing from a bucket that has too little.
func (sc *Scope) TakesTokens(cost int64, s *ScopeState) bool {
	return sc.Bucket.Capacity > 0 && sc.metTokens(cost, s).Takes() > 0
}

// CoolOff returns the cool-off that refusing a request starts in this scope. It
// is zero unless an enforced bucket lacks tokens and no cool-off is running.
func (sc *Scope) CoolOff(cost int64, s *ScopeState) time.Duration {
	if sc.Bucket.Capacity > 0 && sc.metTokens(cost, s).StartsCoolOff() {
		return sc.Bucket.Block
	}
	return 0
}

func (sc *Scope) lack(cost int64, s *ScopeState) Lack {
	switch {
	case !sc.HasTokens(cost, s):
		return LacksUsed
	case !sc.HasSlot(s):
		return LacksHeld
	default:
		return LacksNothing
	}
}

// Fits reports whether c is within all of its limits, given the state in d.
func (c *MeterCharge) Fits(d *MeterDecision) bool {
	all, _ := c.lacks(d)
	return all == LacksNothing
}

// Admits reports whether c is within all limits that are not only observed.
func (c *MeterCharge) Admits(d *MeterDecision) bool {
	_, enforced := c.lacks(d)
	return enforced == LacksNothing
}

// LacksOnlyHeld reports whether c is refused only for the units and the slots
// that running requests have.
func (c *MeterCharge) LacksOnlyHeld(d *MeterDecision) bool {
	_, enforced := c.lacks(d)
	return enforced == LacksHeld
}

// lacks returns the worst Lack among all of c's limits, and among the enforced.
func (c *MeterCharge) lacks(d *MeterDecision) (all, enforced Lack) {
	note := func(lack Lack, observe bool) {
		all = max(all, lack)
		if !observe {
			enforced = max(enforced, lack)
		}
	}
	for i := range c.Draws {
		note(c.Draws[i].lack(&d.Counters[i]), c.Draws[i].Observe)
	}
	for i := range c.Scopes {
		note(c.Scopes[i].lack(c.Cost, &d.Scopes[i]), c.Scopes[i].Observe)
	}
	return all, enforced
}

// TakesSlots reports whether admitting c takes a slot in any scope.
func (c *MeterCharge) TakesSlots() bool {
	for i := range c.Scopes {
		if c.Scopes[i].Concurrent > 0 {
			return true
		}
	}
	return false
}
