package limit

import (
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/window"
)

// Charge is what one request takes from its key's limits, from the decision to the end.
// The caller sets Named, Cost and any meters, calls Ask, and at last Release.
// It is not safe for concurrent use, and the zero value is ready.
type Charge struct {
	Named []string // the named limits that pay Cost too
	Cost  int64

	// The outcome of Ask. Answered is false again after Refund.
	Answered bool
	Admitted bool // or would be, if the mode reads
	Exceeded bool
	Taken    bool // admitted for real, and not refunded

	limiter *Limiter
	key     *Key
	now     time.Time      // by this node's clock, which may lag the decision's
	minute  *minute        // of the decision
	terms   *billing.Terms // at the decision; nil without an account
	cycle   int64

	list    counter.Charge
	parts   []part // one for each draw in the list
	meters  []Running
	purses  []Running // the money meters that its units draw on, unless they are among meters
	pricing pricing
	changes []counter.Change // that the cache has yet to be given
}

// part says what a draw is for.
type part struct {
	*rule
	meter    *Running // nil unless the draw is a hold
	forgiven int64    // by how much a Reset has raised its limit
}

// Emptied returns a zero Charge that uses c's memory.
func (c *Charge) Emptied() Charge {
	return Charge{list: counter.Charge{Draws: c.list.Draws[:0]}, parts: c.parts[:0], meters: c.meters[:0], purses: c.purses[:0], changes: c.changes[:0]}
}

// Ask gets the decision. Unless the mode reads, it takes the cost and holds the
// estimates in all of the key's limits, or in none.
func (c *Charge) Ask(ctx context.Context, l *Limiter, key *Key, now time.Time, mode counter.Mode) error {
	return c.ask(ctx, l, key, now, mode, func() {
		c.addQuota("", c.Cost, nil)
		for _, name := range c.Named {
			c.addQuota(name, c.Cost, nil)
		}
		c.addMeters()
	})
}

// ask gets a decision on the draws that add makes.
func (c *Charge) ask(ctx context.Context, l *Limiter, key *Key, now time.Time, mode counter.Mode, add func()) (err error) {
	c.limiter = l
	c.key = key
	c.now = now
	c.list.Subject = key.Subject
	c.list.Mode = mode
	c.list.Now = now.UnixMicro()

	// If this node's clock lags, the subject may have reached later spans. The cache
	// then gives its time, and the draws are made again. So they are if a price was wrong.
	c.pricing = pricing{looks: c.pricing.looks}
	for again := true; again; again = err == nil && (c.list.Outdated || c.reconsider(ctx)) {
		c.begin(ctx)
		add()
		err = c.decide(ctx)
	}
	c.Answered = err == nil
	c.Admitted = c.list.Admitted
	c.Exceeded = c.list.Exceeded
	c.Taken = c.Answered && c.Admitted && !mode.Reads()
	if c.Taken {
		for i := range c.meters {
			c.meters[i].held = c.meters[i].wanted()
		}
		c.takePrices()
	}
	return err
}

// begin empties the list, and works out the spans at its time.
func (c *Charge) begin(ctx context.Context) {
	c.list.Draws = c.list.Draws[:0]
	c.parts = c.parts[:0]
	c.minute = c.limiter.minuteAt(c.list.Now)
	c.list.Until = c.minute.to
	if account := c.key.Account; account != nil {
		c.terms = account.Terms(ctx, c.DecidedAt())
		c.cycle = c.terms.Cycle
		if end := c.terms.To.UnixMicro(); end > c.list.Now {
			c.list.Until = min(c.list.Until, end)
		}
	}
}

// addQuota draws on the subject's limits on a quota, and on the key's caps on it.
// With a meter, the amount is held.
func (c *Charge) addQuota(quota string, amount int64, meter *Running) {
	c.addRules(c.key.Plan.rules(quota), amount, meter)
	c.addRules(c.key.caps().rules(quota), amount, meter)
	if c.limiter.engine == nil {
		c.addRules(countingRules(quota), amount, meter)
	}
}

func (c *Charge) addRules(rules []rule, amount int64, meter *Running) {
	for i := range rules {
		c.add(&rules[i], amount, meter)
	}
}

// add returns the draw that it adds, which stays in place until the next is added.
func (c *Charge) add(r *rule, amount int64, meter *Running) *counter.Draw {
	c.parts = append(c.parts, part{rule: r, meter: meter})
	c.list.Draws = append(c.list.Draws, r.draw)
	p, d := &c.parts[len(c.parts)-1], &c.list.Draws[len(c.parts)-1]
	d.Span = c.minute.span(r.window, c.cycle)
	d.Amount = amount
	switch {
	case d.Kind == counter.Slot:
		d.Amount = 1
	case meter != nil:
		d.Kind = counter.Hold
	}
	if c.list.Mode == counter.Count {
		d.Observe = true
	}
	if c.key.Reset != nil && d.Limit != counter.Unlimited {
		p.forgiven = c.key.Reset.forgiven(r, d.Span)
		d.Limit += p.forgiven
	}
	return d
}

// decide puts the list to the cache.
func (c *Charge) decide(ctx context.Context) error {
	list, engine := &c.list, c.limiter.engine
	switch {
	case engine == nil:
		return c.askReleased(ctx)
	case len(list.Draws) == 0:
		*list = counter.Charge{Draws: list.Draws, Now: list.Now, Mode: list.Mode, Admitted: true}
		return nil
	}
	stored := c.key.stored.Load()
	if stored == nil {
		return engine.ChargeWith(ctx, list, &c.key.hint)
	}
	if time.Since(stored.readAt) < freshFor {
		list.Stored = stored.counts
	}
	err := engine.ChargeWith(ctx, list, &c.key.hint)
	list.Stored = nil
	c.key.stored.Store(nil) // only now, so that requests that came with this one had it too
	return err
}

// DecidedAt returns the time at which the cache counted the charge.
func (c *Charge) DecidedAt() time.Time { return time.UnixMicro(c.list.Now) }

// Moment returns the spans in which the cache counted the charge.
func (c *Charge) Moment() window.Moment {
	return window.Moment{Minute: c.minute.at.Minute, Cycle: c.cycle}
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

// Refund gives back the cost and what is held, to the spans that they were taken
// from. Units that were spent stay spent. The charge may then be asked for again.
func (c *Charge) Refund() {
	for i := range c.list.Draws {
		if d := &c.list.Draws[i]; !d.Kind.Holds() {
			c.changes = append(c.changes, counter.Change{Draw: d, Span: d.Met.Span, Spent: -d.Takes()})
		}
	}
	for i := range c.meters {
		c.Settle(&c.meters[i], 0, c.now)
	}
	c.Release(time.Time{})
	c.Taken = false
	c.Answered = false
}

// Release frees the slots of a charge that is taken, in one step with what Settle has
// noted. It is called once. Now is the time that Settle was given, if any.
func (c *Charge) Release(now time.Time) {
	for i := range c.list.Draws {
		if d := &c.list.Draws[i]; d.Kind == counter.Slot {
			c.changes = append(c.changes, counter.Change{Draw: d, Released: 1})
		}
	}
	c.apply(now)
}

// apply gives the cache the changes that wait.
func (c *Charge) apply(now time.Time) {
	if len(c.changes) == 0 {
		return
	}
	var at int64
	if !now.IsZero() {
		at = now.UnixMicro()
	}
	c.list.Ticket.Settle(at, c.changes)
	c.changes = c.changes[:0]
}
