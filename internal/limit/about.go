package limit

// This file has the charges that are about some meters, and are no requests.

import (
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/window"
)

// askAbout makes a charge that has only some meters' counters.
func (l *Limiter) askAbout(ctx context.Context, key *Key, now time.Time, mode counter.Mode, meters ...Meter) (*Charge, error) {
	c := &Charge{pricing: pricing{looks: mode.Reads()}}
	c.AddMeters(meters)
	return c, c.ask(ctx, l, key, now, mode, c.addMeters)
}

// Held is units that no running request reports. The zero value holds none.
type Held struct {
	// Cost is what they will cost.
	Cost billing.Cost

	charge *Charge
}

// Hold holds such units. They are never refused. The caller calls Settle once, even
// after an error.
func (l *Limiter) Hold(ctx context.Context, key *Key, meter Meter, units int64, now time.Time) (Held, error) {
	meter.Estimate = units
	c, err := l.askAbout(ctx, key, now, counter.Count, meter)
	if !c.Taken {
		return Held{}, err
	}
	held := Held{charge: c}
	if running := &c.meters[0]; running.purse != nil {
		held.Cost = c.costOf(running, &running.quote.Curve, units)
	}
	return held, err
}

// Settle ends the hold, and counts so many of its units. Other nodes see the outcome
// when it returns, if the cache works.
func (h Held) Settle(ctx context.Context, spent int64, now time.Time) {
	if c := h.charge; c != nil {
		now = c.CountedAt(now)
		c.Settle(&c.meters[0], spent, now)
		c.Release(now)
		// The settlement rides with this read. A request's context has usually ended by now.
		_, _ = c.limiter.askAbout(context.WithoutCancel(ctx), c.key, now, counter.Read, c.meters[0].Meter)
	}
}

// OwnHold is what one request holds of a meter, and of money for that. The zero value
// is nothing.
type OwnHold struct {
	at           window.Moment
	units, money int64
}

// HoldOf returns what a charge that is taken still holds of a meter.
func (c *Charge) HoldOf(meter *Running) OwnHold {
	return OwnHold{at: c.Moment(), units: meter.held, money: meter.money}
}

// Left returns how many more units of a meter fit within all limits that are enforced,
// and can be paid for, for a request with this hold that also needs the estimates of
// some other meters. It is billing.Unlimited if nothing bounds them.
func (l *Limiter) Left(ctx context.Context, key *Key, meter Meter, own OwnHold, now time.Time, beside ...Meter) (int64, error) {
	meter.Estimate = 0
	for audited := false; ; audited = true {
		c, err := l.askAbout(ctx, key, now, counter.Read, append([]Meter{meter}, beside...)...)
		if err != nil {
			return 0, err
		}
		left, purse := c.unitsLeft(&c.meters[0], own)
		if left > own.units || purse == nil || audited || !c.audit(ctx, purse) {
			return left, nil
		}
	}
}

// unitsLeft also returns the money meter that bounds the units, if one does.
func (c *Charge) unitsLeft(meter *Running, own OwnHold) (left int64, purse *Running) {
	c.seePositions()
	c.priceSeen(exactly)
	if meter.purse == nil {
		if c.terms != nil && meter.Name == c.terms.Currency() {
			purse = meter
		}
		return c.room(meter, own.at, own.units, meter.wantedForUnits), purse
	}
	left = c.room(meter, own.at, own.units, 0)
	forOthers := meter.purse.wanted() + meter.purse.wantedForUnits - meter.money
	money := c.room(meter.purse, own.at, own.money, forOthers)
	if money == billing.Unlimited {
		return left, nil
	}
	high := meter.high
	if own.at.Cycle == c.cycle {
		high = max(meter.low, high-own.units)
	}
	return meter.quote.Curve.Affords(meter.low, high, money, left), meter.purse
}

// room returns what is left within a meter's enforced limits, for a request that holds
// some of it since a moment, and needs some for another purpose.
func (c *Charge) room(meter *Running, since window.Moment, held, needed int64) int64 {
	left := billing.Unlimited
	for i := meter.from; i < meter.to; i++ {
		d := &c.list.Draws[i]
		if d.Observe || d.Limit == counter.Unlimited {
			continue
		}
		room := d.Room() - needed
		if d.Met.Span == since.Span(c.parts[i].window) {
			room += min(held, d.Met.Held)
		}
		left = min(left, max(0, room))
	}
	return left
}

// Allowances reads what an account has used and holds in its open cycle of some meters,
// and of those that its terms list. It also returns the terms.
func (l *Limiter) Allowances(ctx context.Context, key *Key, sold []string, now time.Time) (map[string]counter.Reading, *billing.Terms, error) {
	if account := key.Account; !account.Test && account.At(now).Priced() {
		return l.reconcile(ctx, key, sold, now)
	}
	return l.readAllowances(ctx, key, sold, key.Account.At(now), now)
}

func (l *Limiter) readAllowances(ctx context.Context, key *Key, sold []string, listing *billing.Terms, now time.Time) (map[string]counter.Reading, *billing.Terms, error) {
	names := slices.Clone(sold)
	if listing.Priced() {
		names = collect.Distinct(append(slices.AppendSeq(names, listing.Listed()), listing.Currency()))
	}
	c := new(Charge)
	err := c.ask(ctx, l, key, now, counter.ReadExactly, func() {
		for _, name := range names {
			c.add(allowanceRule(name), 0, nil).Limit = counter.Unlimited
		}
	})
	readings := make(map[string]counter.Reading, len(names))
	for i := range c.list.Draws {
		readings[names[i]] = c.list.Draws[i].Met
	}
	return readings, c.terms, err
}
