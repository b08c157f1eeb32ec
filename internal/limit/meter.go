package limit

// This file has the part of a charge that is held, and settled later.

import (
	"context"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/calendar"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/window"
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
	for i := range c.meters {
		meter := &c.meters[i]
		meter.spentSince = 0
		meter.from = len(c.parts)
		c.addQuota(meter.Name, meter.wanted(), meter)
		if meter.Sold() && c.key.Account != nil {
			c.addAllowance(meter)
		}
		meter.to = len(c.parts)
	}
}

func (c *Charge) addAllowance(meter *Running) {
	d := c.add(meter.allowance, meter.wanted(), meter)
	d.Observe = d.Observe || c.key.Plan.Observe
	d.Limit = max(0, c.key.Account.Allowed(c.terms, meter.Name))
	if d.Limit > counter.MaxCount {
		d.Limit = counter.Unlimited
	}
}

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
	c.note(meter, units, min(units, meter.held), now)
	c.apply(now)
}

// Settle notes the last units of a meter, and that the rest of its hold goes back.
// Release must follow. Now comes from CountedAt.
func (c *Charge) Settle(meter *Running, units int64, now time.Time) {
	c.note(meter, units, meter.held, now)
}

// note adds a change to each of a meter's counters to those that wait.
func (c *Charge) note(meter *Running, spent, released int64, now time.Time) {
	if spent == 0 && released == 0 {
		return
	}
	meter.Spent = min(meter.Spent+spent, counter.MaxCount)
	meter.spentSince = min(meter.spentSince+spent, counter.MaxCount)
	meter.held -= released

	minute, cycle := c.minute, c.cycle
	if spent > 0 {
		minute = c.limiter.minuteAt(now.UnixMicro())
		if account := c.key.Account; account != nil {
			cycle = account.At(now).Cycle
		}
	}
	for i := meter.from; i < meter.to; i++ {
		span := minute.span(c.parts[i].window, cycle)
		c.changes = append(c.changes, counter.Change{Draw: &c.list.Draws[i], Span: span, Spent: spent, Released: released})
	}
}

// askAbout makes a charge that has only some meters' counters, and so is no request.
func (l *Limiter) askAbout(ctx context.Context, key *Key, now time.Time, mode counter.Mode, meters ...Meter) (*Charge, error) {
	c := new(Charge)
	for _, meter := range meters {
		c.meters = append(c.meters, Running{Meter: meter})
	}
	return c, c.ask(ctx, l, key, now, mode, c.addMeters)
}

// Hold holds units that no running request reports. They are never refused. The caller
// calls settle once, with how many of them count, even after an error. Other nodes see
// the outcome when that returns, if the cache works.
func (l *Limiter) Hold(ctx context.Context, key *Key, meter Meter, units int64, now time.Time) (settle func(spent int64, now time.Time), err error) {
	meter.Estimate = units
	c, err := l.askAbout(ctx, key, now, counter.Count, meter)
	return func(spent int64, now time.Time) {
		if !c.Taken {
			return
		}
		now = c.CountedAt(now)
		c.Settle(&c.meters[0], spent, now)
		c.Release(now)
		_, _ = l.askAbout(ctx, key, now, counter.Read, meter) // which the settlement rides with
	}, err
}

// OwnHold is what one request holds of a meter. The zero value is nothing.
type OwnHold struct {
	at    window.Moment
	units int64
}

// HoldOf returns what a charge that is taken still holds of a meter.
func (c *Charge) HoldOf(meter *Running) OwnHold { return OwnHold{at: c.Moment(), units: meter.held} }

// Left returns how many more units of a meter fit within all limits that are
// enforced, for a request with this hold. It is billing.Unlimited if there are none.
func (l *Limiter) Left(ctx context.Context, key *Key, meter Meter, own OwnHold, now time.Time) (int64, error) {
	meter.Estimate = 0
	c, err := l.askAbout(ctx, key, now, counter.Read, meter)
	if err != nil {
		return 0, err
	}
	left := billing.Unlimited
	for i := range c.list.Draws {
		d := &c.list.Draws[i]
		if d.Observe || d.Limit == counter.Unlimited {
			continue
		}
		room := d.Room()
		if d.Met.Span == own.at.Span(c.parts[i].window) {
			room += min(own.units, d.Met.Held)
		}
		left = min(left, max(0, room))
	}
	return left, nil
}

// Allowances reads what an account has used and holds of each sold meter in its
// open cycle, and the terms of that cycle.
func (l *Limiter) Allowances(ctx context.Context, key *Key, sold []string, now time.Time) ([]counter.Reading, *billing.Terms, error) {
	c := new(Charge)
	err := c.ask(ctx, l, key, now, counter.ReadExactly, func() {
		for _, name := range sold {
			c.add(allowanceRule(name), 0, nil).Limit = counter.Unlimited
		}
	})
	readings := make([]counter.Reading, len(c.list.Draws))
	for i := range readings {
		readings[i] = c.list.Draws[i].Met
	}
	return readings, c.terms, err
}
