package limit

// This file gives back what a money meter's counter has counted beyond the books.
// internal/billing/money.go says how that comes about.

import (
	"context"
	"sync"
	"time"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/price"
)

// The pause between audits of a counter that stands still, and is not yet explained by
// the books, grows with how long it has stood. The first few come without one, since a
// request that has just ended may have freed money and left the counter as it was.
const (
	promptAudits  = 4
	shortestPause = 5 * time.Millisecond
	longestPause  = 5 * time.Second
)

// audits keeps a key whose account has run out from reading the store for each request.
type audits struct {
	mu    sync.Mutex
	used  int64     // of the counter, at the last audit
	since time.Time // when an audit first met that
	last  time.Time
	count int // since then

	// settled says that the books then explained all of the counter. If not, pending is the
	// surplus that cannot be given back until running requests have ended, which held
	// says there are, and other nodes have stored their units.
	settled bool
	held    bool
	pending int64
}

func (a *audits) pauses(now time.Time) bool {
	pause := min(max(now.Sub(a.since)/4, shortestPause), longestPause)
	return a.count >= promptAudits && now.Sub(a.last) < pause
}

// audit compares a money meter's counter with the books, unless that can show nothing
// new. It reports whether the account may now spend more than the charge was allowed.
func (c *Charge) audit(ctx context.Context, purse *Running) bool {
	account := c.key.Account
	if account.Test {
		return false
	}
	d := c.allowanceOf(purse)
	improved := func() bool {
		terms := account.At(c.DecidedAt())
		return asLimit(account.Allowed(terms, purse.Name)) > d.Limit || c.hasMoreFree(terms)
	}
	a := &account.audits
	a.mu.Lock()
	defer a.mu.Unlock()
	if improved() {
		return true
	}
	now := time.Now()
	if d.Met.Used != a.used || a.since.IsZero() {
		a.used = d.Met.Used
		a.since = now
		a.count = 0
	} else if a.settled || a.pauses(now) {
		return false
	}
	a.count++

	// If this fails, the refusal stands until the next audit.
	var inUse []string
	for meter := range c.pricedMeters {
		inUse = append(inUse, meter.Name)
	}
	readings, terms, err := c.limiter.reconcile(ctx, c.key, inUse, c.DecidedAt())
	a.last = time.Now()
	a.settled = err == nil
	a.held = false
	a.pending = 0
	for meter, reading := range readings {
		if q := terms.Quote(meter, false); q.Curve.Rate != nil || meter == purse.Name {
			stored := terms.Meter(meter).Used + q.Surplus.Load()
			a.settled = a.settled && reading.Used+reading.Held <= stored
			a.held = a.held || reading.Held > 0
			a.pending = terms.Quote(purse.Name, false).Unreturned.Load()
		}
	}
	return improved()
}

// hasMoreFree reports whether some of the charge's units are free under later terms that
// were not under its own. Those may have lacked units that were used before a change.
func (c *Charge) hasMoreFree(later *billing.Terms) bool {
	for meter := range c.pricedMeters {
		free := later.Quote(meter.Name, false).Curve.FreeUntil()
		if free > meter.quote.Curve.FreeUntil() && free > meter.low {
			return true
		}
	}
	return false
}

// excuseSurplus shows a surplus that cannot yet be given back as held, and not as used.
// A request that lacks only that is told to try again, and not to pay.
func (c *Charge) excuseSurplus(purse *Running) {
	a := &c.key.Account.audits
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.held && time.Since(a.since) > longestPause {
		return // The units that it waits for were lost with their node.
	}
	met := &c.allowanceOf(purse).Met
	met.Used -= a.pending
	met.Held += a.pending
}

// reconcile gives the key the account's stored terms, with the surplus of its money
// meter. It returns those terms, and what Allowances would read.
func (l *Limiter) reconcile(ctx context.Context, key *Key, sold []string, now time.Time) (map[string]counter.Reading, *billing.Terms, error) {
	terms, counted, err := key.Account.Reread(ctx, now)
	if err != nil {
		return nil, nil, err
	}
	if terms == nil {
		return l.readAllowances(ctx, key, sold, key.Account.At(now), now)
	}
	// The counters are read after the books, so they hold all units that those do.
	readings, met, err := l.readAllowances(ctx, key, sold, terms, now)
	if err != nil || met.Cycle != terms.Cycle || !terms.Priced() {
		return readings, met, err
	}
	currency := terms.Currency()
	surplus := max(0, min(counted(currency), readings[currency].Used)-terms.Meter(currency).Used)

	// A request may have paid for units only because another held the free ones. If that
	// other is not in the books yet, it may count nothing for units that do cost money.
	safe := surplus
	for meter, reading := range readings {
		if curve := &terms.Quote(meter, false).Curve; curve.Rate != nil {
			safe -= min(safe, curve.Between(curve.Used, max(curve.Used, reading.Used+reading.Held)))
		}
	}

	// The terms allow all that the books have charged, since the counter should hold that.
	// After an outage it can be behind until its next floor, and the gap is not to be spent.
	deficit := max(0, terms.Meter(currency).Used-readings[currency].Used-readings[currency].Held)

	purse := terms.Quote(currency, false)
	purse.Surplus.Store(safe - deficit)
	purse.Unreturned.Store(unreturned(terms, readings, surplus, safe))
	key.Account.Adopt(terms)
	return readings, terms, nil
}

// unreturned returns the most that a money meter's counter may be ahead, beyond the safe
// part of the surplus that the books show. Other nodes' units may add to that surplus once
// they are stored.
func unreturned(terms *billing.Terms, readings map[string]counter.Reading, surplus, safe int64) int64 {
	currency := terms.Currency()
	unexplained := max(0, readings[currency].Used-safe-terms.Meter(currency).Used)

	// What the counters of units do not explain may also have been spent directly. So it
	// is surplus only as far as those units can have been counted too high.
	possible := surplus - safe
	for meter, reading := range readings {
		curve := &terms.Quote(meter, false).Curve
		if curve.Rate == nil || reading.Used <= curve.Used {
			continue
		}
		cost := curve.Between(curve.Used, reading.Used)
		oneByOne := price.Share(curve.Anywhere(curve.Used, 1), reading.Used-curve.Used, 1)
		unexplained -= min(unexplained, cost)
		possible += min(max(0, oneByOne-cost), counter.MaxCount-possible)
	}
	return min(unexplained, possible)
}
