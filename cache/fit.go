package cache

import "time"

// This file says whether a request fits, given the state that a cache has read.

// Fits reports whether c is within all of its limits, given the state in d.
func (c *Charge) Fits(d *Decision) bool {
	return c.fitsRates(d) && hasSlot(c.Concurrent, d.InFlight)
}

// LacksOnlySlot reports whether c would fit if a slot were free.
func (c *Charge) LacksOnlySlot(d *Decision) bool {
	return c.fitsRates(d) && !hasSlot(c.Concurrent, d.InFlight)
}

func (c *Charge) fitsRates(d *Decision) bool {
	for i := range c.Quotas {
		used := &d.Used[i].Used
		for w, limit := range &c.Quotas[i].Limits {
			if limit > 0 && c.Cost > limit-used[w] {
				return false
			}
		}
	}
	return c.Bucket.allows(c.Cost, d.Tokens, d.Blocked)
}

// CoolOff returns the cool-off that refusing c starts, given the state in d. It
// is zero unless the bucket lacks tokens and no cool-off is running.
func (c *Charge) CoolOff(d *Decision) time.Duration {
	return c.Bucket.coolOff(c.Cost, d.Tokens, d.Blocked)
}

func hasSlot(concurrent, inFlight int64) bool { return concurrent == 0 || inFlight < concurrent }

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
	limit := dr.Limits[w]
	needed := max(dr.Amount, 1)
	switch {
	case limit == 0:
		return LacksNothing
	case needed > limit-s.Used[w]:
		return LacksUsed
	case needed > limit-s.Used[w]-s.Held[w]:
		return LacksHeld
	default:
		return LacksNothing
	}
}

func (dr *Draw) lack(s *CounterState) Lack {
	worst := LacksNothing
	for w := range dr.Limits {
		worst = max(worst, dr.LackIn(Window(w), s))
	}
	return worst
}

// HasTokens reports whether the scope's bucket, if it has one, lets a request of
// this cost pass.
func (sc *Scope) HasTokens(cost int64, s *ScopeState) bool {
	return sc.Bucket.allows(cost, s.Tokens, s.Blocked)
}

// HasSlot reports whether the scope has room for another request in flight.
func (sc *Scope) HasSlot(s *ScopeState) bool { return hasSlot(sc.Concurrent, s.InFlight) }

// TakesTokens reports whether admitting a request takes its cost from the bucket.
// An observed request takes nothing from a bucket that has too little.
func (sc *Scope) TakesTokens(cost int64, s *ScopeState) bool { return sc.Bucket.has(cost, s.Tokens) }

// CoolOff returns the cool-off that refusing a request starts in this scope. It
// is zero unless an enforced bucket lacks tokens and no cool-off is running.
func (sc *Scope) CoolOff(cost int64, s *ScopeState) time.Duration {
	if sc.Observe {
		return 0
	}
	return sc.Bucket.coolOff(cost, s.Tokens, s.Blocked)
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
