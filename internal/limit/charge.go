package limit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

// ErrNoMeters is the error of a charge that needs more than its cache can do.
var ErrNoMeters = fmt.Errorf("meters, accounts and limits by the minute need a Cache that implements cache.MeterLimiter: %w",
	errors.ErrUnsupported)

// Charge is what one request takes from its key's limits, from the decision to the end.
// The caller sets Named, Cost and any meters, calls Take or Read, and at last Free.
// It is not safe for concurrent use, and the zero value is ready.
//
// Most requests have no meter, no account and no limit by the minute. They go to
// the cache as a plain cache.Charge, and pay for nothing in metered.go.
type Charge struct {
	Named []string // the named limits that pay Cost too
	Cost  int64

	// The outcome of Take or Read. Answered is false again after Refund.
	Answered bool
	Admitted bool // or, after Read, would be
	Exceeded bool
	Taken    bool // admitted by Take, and not refunded

	key *Key
	now time.Time // by this node's clock, which may lag the decision's

	plain    cache.Charge
	decision cache.Decision
	used     [1]cache.Spend // backs decision.Used on a route without named limits
	slot     cache.Hold

	metered *metered // nil for a plain charge
}

// Take takes the cost and the estimates from all of the key's limits, or from none.
func (c *Charge) Take(ctx context.Context, limiter cache.Limiter, key *Key, now time.Time) error {
	return c.ask(ctx, limiter, key, now, false)
}

// Read reads the counters, and decides as Take would.
func (c *Charge) Read(ctx context.Context, limiter cache.Limiter, key *Key, now time.Time) error {
	return c.ask(ctx, limiter, key, now, true)
}

func (c *Charge) ask(ctx context.Context, limiter cache.Limiter, key *Key, now time.Time, read bool) (err error) {
	c.key = key
	c.now = now
	if c.metered != nil || key.Account != nil || c.countsMinutes() {
		err = c.askMetered(ctx, limiter, read)
	} else {
		err = c.askPlain(ctx, limiter, read)
	}
	c.Answered = err == nil
	c.Taken = c.Answered && c.Admitted && !read
	return err
}

func (c *Charge) countsMinutes() bool {
	for _, name := range c.Named {
		if c.key.Plan.Named[name][cache.Minute] > 0 {
			return true
		}
	}
	return false
}

func (c *Charge) askPlain(ctx context.Context, limiter cache.Limiter, read bool) error {
	scope := &c.key.Plan.Scope
	c.plain = cache.Charge{
		Subject: c.key.Subject, Hint: &c.key.Hint, Now: c.now, SwitchClocks: true,
		Cost: c.Cost, Quotas: c.quotas(), Bucket: scope.Bucket, Concurrent: scope.Concurrent, Observe: scope.Observe,
	}
	if c.slot != nil { // from an earlier charge
		c.plain.Concurrent = 0
	}
	if read {
		c.plain.Cost = 0
	}
	d := &c.decision
	d.Used = c.used[:0]
	if err := limiter.Charge(ctx, &c.plain, d); err != nil {
		return err
	}
	if read {
		c.plain.Cost = c.Cost
		c.Exceeded = !c.plain.Fits(d)
		c.Admitted = !c.Exceeded || scope.Observe
		return nil
	}
	c.Exceeded = d.Exceeded
	c.Admitted = d.Admitted
	if d.Admitted && c.plain.Concurrent > 0 {
		c.slot = d.Hold
	}
	return nil
}

// quotas returns the main quota and the named ones. Nobody may change them.
func (c *Charge) quotas() []cache.Quota {
	plan, reset := c.key.Plan, c.key.Reset
	if len(c.Named) == 0 && reset == nil {
		return plan.Main[:]
	}
	quotas := make([]cache.Quota, 1+len(c.Named))
	for i := range quotas {
		if i > 0 {
			quotas[i].Name = c.Named[i-1]
		}
		limits := plan.limits(quotas[i].Name)
		if reset != nil {
			limits = reset.raise(limits, quotas[i].Name, cache.MomentAt(c.now, 0))
		}
		quotas[i].Limits = amounts(limits)
	}
	return quotas
}

// DecidedAt returns the time at which the cache counted the charge.
func (c *Charge) DecidedAt() time.Time {
	if c.metered != nil {
		return c.metered.decision.Now
	}
	return c.decision.Now
}

// Quotas returns the quotas that paid Cost, of which only the names are set.
func (c *Charge) Quotas() []cache.Quota {
	if c.metered != nil {
		return c.quotas()
	}
	return c.plain.Quotas
}

// Covers reports whether the charge already has all that an inner route asks.
func (c *Charge) Covers(named []string, cost int64, meters []Meter) bool {
	lacksName := func(name string) bool { return !slices.Contains(c.Named, name) }
	lacksMeter := func(wanted Meter) bool {
		held := c.Meter(wanted.Name)
		return held == nil || held.Estimate < wanted.Estimate || wanted.Estimate < 0
	}
	return cost <= c.Cost && !slices.ContainsFunc(named, lacksName) && !slices.ContainsFunc(meters, lacksMeter)
}

// Refund gives back the cost and what is held, to the windows that they were taken
// from. Units that were spent stay spent. The charge may then be taken again.
func (c *Charge) Refund(now time.Time) {
	if c.metered != nil {
		c.metered.refund(now)
	} else {
		c.plain.Now = c.decision.Now
		c.decision.Hold.Refund(&c.plain)
	}
	c.Taken = false
	c.Answered = false
}

// ReleaseSlots frees the request's places among those in flight.
func (c *Charge) ReleaseSlots() {
	if c.slot != nil {
		c.slot.Release()
		c.slot = nil
	}
	if c.metered != nil {
		c.metered.releaseSlots()
	}
}

// Free lets other requests use the charge's memory. Nothing may be held any more.
func (c *Charge) Free() {
	if c.metered != nil {
		c.metered.free()
		c.metered = nil
	}
}
