package billing

// This file has how the counter of a money meter follows the books.
//
// The books price units in the order of their stretches. A running request cannot know
// where in that order its units will fall, so it counts the most that they can cost (see
// price.Curve). The counter is thus never behind the books while estimates hold, and may
// run ahead of them. That surplus is given back when it would refuse a request.

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/price"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/store"
)

// Quote is a meter under some terms, as one key's requests share it.
type Quote struct {
	meter string

	// Allowed is the most that the key's account may use in the cycle, whatever it costs.
	Allowed int64

	// Surplus is by how much a money meter's counter is known to be ahead of the books.
	// It is negative if the counter is behind.
	// Unreturned is how much more it may turn out to be, once all units are stored.
	Surplus, Unreturned atomic.Int64

	// Curve has no Rate if the meter has none.
	Curve price.Curve

	// Low and High are where the meter's counter was last seen, without and with what
	// was held. A request starts from them, and so mostly asks the cache once.
	Low, High atomic.Int64
}

// Priced reports whether any meter has a rate under the terms.
func (t *Terms) Priced() bool { return t.currency != "" }

// Currency returns the currency of the terms' rates, or "".
func (t *Terms) Currency() string { return t.currency }

// Quote returns a meter's quote for live keys or for test keys. A Terms serves only one
// of the two.
func (t *Terms) Quote(meter string, test bool) *Quote {
	for i := range t.firstQuotes {
		place := &t.firstQuotes[i]
		if place.Load() == nil {
			place.CompareAndSwap(nil, t.newQuote(meter, test)) // unless another request is first
		}
		if q := place.Load(); q.meter == meter {
			return q
		}
	}
	q, known := t.moreQuotes.Load(meter)
	if !known {
		q, _ = t.moreQuotes.LoadOrStore(meter, t.newQuote(meter, test))
	}
	return q.(*Quote)
}

func (t *Terms) newQuote(meter string, test bool) *Quote {
	available := t.Meter(meter)
	q := &Quote{meter: meter, Allowed: available.Live(), Curve: available.Curve}
	if test {
		q.Allowed = available.Test
		q.Curve = price.Curve{Rate: q.Curve.Rate, Free: available.Test}
		if q.Curve.Rate != nil {
			q.Allowed = Unlimited
		}
	}
	q.Low.Store(q.Curve.Used)
	q.High.Store(q.Curve.Used)
	return q
}

// Offers reports whether the account's deal has a rate or an allowance for a meter, or
// the account has credit of it.
func (t *Terms) Offers(meter string) bool {
	if t.offer.Deal == nil {
		return false
	}
	return t.offer.rate(meter) != nil || t.offer.allowance(meter) != Allowance{} || t.Meter(meter).Credit > 0
}

// Reread writes this node's units, and returns the account's terms as the store then has
// them, with what nodes have counted of each money meter for the stored units. The terms
// are nil if the account is gone.
func (l *Loaded) Reread(ctx context.Context, now time.Time) (terms *Terms, counted func(currency string) int64, err error) {
	b := l.books
	// Others wait for this read, so it must not fail with this request.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), b.cfg.RequestTimeout)
	defer cancel()
	if err := b.flushUser(ctx, l.userID); err != nil {
		return nil, nil, err
	}
	found, err := b.readAccounts(ctx, store.AccountFilter{UserIDs: []string{l.userID}})
	if err != nil || len(found) == 0 {
		return nil, nil, err
	}
	source, a, err := b.snapshotOf(ctx, &found[0], now)
	if err != nil || a.ID != l.ID {
		return nil, nil, err
	}
	stored, err := decodeCounters(l.userID, found[0].Counters)
	if err != nil {
		return nil, nil, err
	}
	terms = source.termsOf(a, now, b.catalog.Load())
	return terms, func(currency string) int64 {
		return stored.inCycle(counterID{name: currency, allowance: true}, terms.Cycle)
	}, nil
}

// Adopt gives l terms that Reread has returned.
func (l *Loaded) Adopt(terms *Terms) { l.terms.Store(terms) }

// Cost is what a node counts of the price of some units. It is never billed.
type Cost struct {
	Currency string

	// Likely counts against limits and caps. Bound, which is no less, counts against
	// the account's balance.
	Likely, Bound int64
}

// Pay adds the cost of units to their money meter's counters. Call it before Spend, or
// a flush between the two would find the counter behind the books, and make that up.
func (l *Loaded) Pay(now time.Time, cost Cost) {
	if cost.Bound > 0 {
		l.add(l.unitsAt(now).costing(cost))
	}
}

// coverMoney raises the stored counter of each money meter to what the open cycle has
// cost. It falls behind when requests spend more than they hold, or a cycle is repriced.
func (e *Edit) coverMoney() {
	a := e.Account
	if a.Closed() || !a.hasNewTerms() {
		return
	}
	open := a.OpenStatement(e.Now)
	for meter, line := range open.Meters {
		if !line.Money {
			continue
		}
		id := counterID{name: meter, allowance: true}
		if behind := line.Used - line.Late - e.counters.inCycle(id, open.Number); behind > 0 {
			e.counters.add(id, window.MomentAt(Time(a.now), open.Number), behind)
		}
	}
}

// inCycle returns what a counter has counted in a cycle.
func (cs counters) inCycle(id counterID, cycle int64) int64 {
	if c := cs[id]; c != nil {
		for _, use := range c.spans[window.Cycle] {
			if use.span == cycle {
				return use.used
			}
		}
	}
	return 0
}
