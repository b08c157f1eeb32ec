package limit

// This file has the part of a charge that is held, and settled later.

import (
	"slices"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/calendar"
	"github.com/apikey/apikey/internal/counter"
)

// Meter is a meter that a route has. Make one with NewMeter.
type Meter struct {
	Name     string
	Estimate int64

	allowance *rule // nil unless some tier sells the meter
}

// NewMeter returns a Meter. One that is sold draws on an account's allowance.
func NewMeter(name string, estimate int64, sold bool) Meter {
	m := Meter{Name: name, Estimate: estimate}
	if sold {
		m.allowance = allowanceRule(name)
	}
	return m
}

// Sold reports whether the meter needs an account.
func (m Meter) Sold() bool { return m.allowance != nil }

// Running is a meter of a request that is being served.
type Running struct {
	Meter
	Spent    int64
	Reported bool // Spend was called, so the estimate is not charged

	held       int64 // what is left of its hold
	spentSince int64 // the part of Spent that came after the decision
	from, to   int   // its draws

	priced

	// For a money meter, these are what the other meters want to hold of it, and hold.
	wantedForUnits, heldForUnits int64
}

// wanted returns the estimate, less what an outer handler has spent of it.
func (r *Running) wanted() int64 { return max(0, r.Estimate-r.Spent) }

// AddMeters adds meters to a charge that is not taken. One that it has already
// gets the higher estimate.
func (c *Charge) AddMeters(meters []Meter) {
	for _, meter := range meters {
		if running := c.Meter(meter.Name); running != nil {
			running.Estimate = max(running.Estimate, meter.Estimate)
		} else {
			c.meters = append(c.meters, Running{Meter: meter})
		}
	}
}

// Meters returns the charge's meters.
func (c *Charge) Meters() []Running { return c.meters }

// Meter returns one of the charge's meters, or nil.
func (c *Charge) Meter(name string) *Running {
	for i := range c.meters {
		if c.meters[i].Name == name {
			return &c.meters[i]
		}
	}
	return nil
}

// addMeters holds each meter's estimate against its limits and its allowance.
func (c *Charge) addMeters() {
	c.price()
	for i := range c.meters {
		c.addMeter(&c.meters[i])
	}
	for i := range c.purses {
		c.addMeter(&c.purses[i])
	}
	c.guardPrices()
}

func (c *Charge) addMeter(meter *Running) {
	amount := min(meter.wanted()+meter.wantedForUnits, counter.MaxCount)
	meter.spentSince = 0
	meter.from = len(c.parts)
	c.addQuota(meter.Name, amount, meter)
	if meter.Sold() && c.key.Account != nil {
		d := c.add(meter.allowance, amount, meter)
		d.Observe = d.Observe || c.key.Plan.Observe
		d.Limit = asLimit(c.key.Account.Allowed(c.terms, meter.Name))
	}
	meter.to = len(c.parts)
}

// asLimit converts an amount that may be billing.Unlimited.
func asLimit(allowed int64) int64 {
	if allowed > counter.MaxCount {
		return counter.Unlimited
	}
	return max(0, allowed)
}

// allowanceOf returns the draw on the allowance of a meter that is sold.
func (c *Charge) allowanceOf(meter *Running) *counter.Draw { return &c.list.Draws[meter.to-1] }

// CountedAt returns the time at which the cache counts units that are reported now.
// That is later if this node's clock lags the decision's. By its own clock the node
// would bill them in a cycle whose allowance did not admit the request.
func (c *Charge) CountedAt(now time.Time) time.Time {
	if lag := c.list.Now - now.UnixMicro(); lag > 0 && lag <= calendar.ClockTolerance.Microseconds() {
		return c.DecidedAt()
	}
	return now
}

// Spend counts units of a meter of a charge that is taken. They come out of its
// hold for as long as that lasts. Now comes from CountedAt.
func (c *Charge) Spend(meter *Running, units int64, now time.Time) {
	meter.Reported = true
	c.note(meter, units, false, now)
	c.apply(now)
}

// Settle notes the last units of a meter, and that the rest of its hold goes back.
// Release must follow. Now comes from CountedAt.
func (c *Charge) Settle(meter *Running, units int64, now time.Time) {
	c.note(meter, units, true, now)
}

// note adds a change to each of a meter's counters to those that wait. The last
// releases all that is left of the hold.
func (c *Charge) note(meter *Running, spent int64, last bool, now time.Time) {
	released := meter.held
	if !last {
		released = min(spent, meter.held)
	}
	meter.Cost = billing.Cost{}
	if spent == 0 && released == 0 && meter.money == 0 {
		return
	}
	meter.Spent = min(meter.Spent+spent, counter.MaxCount)
	meter.spentSince = min(meter.spentSince+spent, counter.MaxCount)
	meter.held -= released

	at := spans{minute: c.minute, terms: c.terms}
	if spent > 0 {
		at.minute = c.limiter.minuteAt(now.UnixMicro())
		if account := c.key.Account; account != nil {
			at.terms = account.At(now)
		}
	}
	for i := meter.from; i < meter.to; i++ {
		c.change(i, at, spent, released)
	}
	if meter.purse != nil {
		c.pay(meter, at, spent, spent > released, last)
	}
}

// spans says in which spans some units count.
type spans struct {
	minute *minute
	terms  *billing.Terms // nil without an account
}

// change adds to the change that waits for a draw.
func (c *Charge) change(draw int, at spans, spent, released int64) {
	var cycle int64
	if at.terms != nil {
		cycle = at.terms.Cycle
	}
	change := counter.Change{Draw: &c.list.Draws[draw], Span: at.minute.span(c.parts[draw].window, cycle), Spent: spent, Released: released}
	if c.pricing.any { // Several meters may draw on the same money.
		if i := slices.IndexFunc(c.changes, func(other counter.Change) bool { return other.Draw == change.Draw }); i >= 0 {
			waiting := &c.changes[i]
			waiting.Span = max(waiting.Span, change.Span)
			waiting.Spent = min(waiting.Spent+spent, counter.MaxCount)
			waiting.Released += released
			return
		}
	}
	c.changes = append(c.changes, change)
}
