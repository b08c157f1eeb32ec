package limit

// This file makes one decision hold a request's units and the money that they would cost.
//
// What units cost depends on where their counter stands, which only the decision shows.
// So a request guesses that position, holds the money that follows, and lowers the limit of
// its draw on the units to the last position at which that money is enough. That limit
// is the guard. If the guess was wrong, the cache refuses, and the request asks again
// with what it has seen. The cache itself knows nothing of prices.

import (
	"context"
	"math"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/price"
)

// pricing is how far a charge has got with its prices.
type pricing struct {
	looks bool // it only reads the counters, and needs no decision
	any   bool // some meter has a rate

	attempts int // that were refused
	plan     plan
	hoped    bool
	audits   int
}

// plan says how much money a request holds for a position that it has seen.
type plan int

const (
	guessing plan = iota // as roomily, from where earlier requests saw the counters
	roomily              // enough to let other requests move the counter
	safely               // enough for any position
	exactly              // no more than that position needs
	hoping               // as if nobody else held units, which the cache waits a moment for
)

// These bound how often other requests can overtake one, and how often it reads the books.
const (
	mostAttempts = 8
	mostAudits   = 3
)

// priced is the part of a Running that concerns its rate.
type priced struct {
	// Cost is that of the units that were last spent or settled.
	Cost billing.Cost

	quote *billing.Quote
	purse *Running // its money meter; nil if it has no rate

	// Its next units start between low and high, in a cycle.
	low, high, cycle int64

	money int64 // that is held for it
	reach int64 // the last start for which that is enough
	limit int64 // of its allowance, without the guard
}

// price gives each meter that has a rate its money meter, and works out what to hold.
func (c *Charge) price() {
	c.purses = c.purses[:0]
	c.pricing.any = false
	for i := range c.meters {
		meter := &c.meters[i]
		meter.purse = nil
		meter.money = 0
		meter.wantedForUnits = 0
		if c.key.Account == nil || !c.terms.Priced() || !meter.Sold() {
			continue
		}
		meter.quote = c.terms.Quote(meter.Name, c.key.Account.Test)
		if rate := meter.quote.Curve.Rate; rate != nil {
			c.pricing.any = true
			if c.moneyMeter(rate.Currency) == nil {
				c.purses = append(c.purses, Running{Meter: c.limiter.moneyMeter(rate.Currency)})
			}
		}
	}
	if !c.pricing.any {
		return
	}
	for i := range c.meters { // only now, since purses may have moved
		meter := &c.meters[i]
		if !meter.Sold() || meter.quote.Curve.Rate == nil {
			continue
		}
		meter.purse = c.moneyMeter(meter.quote.Curve.Rate.Currency)
		if c.pricing.plan == guessing || meter.cycle != c.cycle {
			meter.low = meter.quote.Low.Load()
			meter.high = max(meter.low, meter.quote.High.Load())
			meter.cycle = c.cycle
		}
	}
	c.priceSeen(c.pricing.plan)
}

// moneyMeter returns the charge's meter of a currency, or nil.
func (c *Charge) moneyMeter(currency string) *Running {
	for i := range c.purses {
		if c.purses[i].Name == currency {
			return &c.purses[i]
		}
	}
	return c.Meter(currency)
}

func (l *Limiter) moneyMeter(currency string) Meter {
	meter, known := l.moneyMeters.Load(currency)
	if !known {
		meter, _ = l.moneyMeters.LoadOrStore(currency, NewMeter(currency, 0, true))
	}
	return meter.(Meter)
}

// pricedMeters yields the meters that have a rate.
func (c *Charge) pricedMeters(yield func(*Running) bool) {
	for i := range c.meters {
		if meter := &c.meters[i]; meter.purse != nil && !yield(meter) {
			return
		}
	}
}

// priceSeen works out by a plan what each meter holds of its money meter.
func (c *Charge) priceSeen(p plan) {
	for meter := range c.pricedMeters {
		meter.purse.wantedForUnits = 0
	}
	for meter := range c.pricedMeters {
		meter.money, meter.reach = meter.hold(p)
		meter.money = min(meter.money, counter.MaxCount-meter.purse.wantedForUnits)
		meter.purse.wantedForUnits += meter.money
	}
}

// hold returns the money to hold by a plan, and the last start for which that is enough.
func (r *Running) hold(p plan) (money, reach int64) {
	curve := &r.quote.Curve
	units := max(1, r.wanted()) // an estimate of zero needs one unit
	high := max(r.high, curve.Used)
	if p == hoping {
		high = max(r.low, curve.Used)
	}
	free := curve.FreeUntil()
	switch {
	case p == safely, p < safely && high >= free:
		return curve.Anywhere(r.low, units), math.MaxInt64
	case high+units <= free:
		return 0, free - units
	default:
		return curve.AtMost(r.low, high, units), high
	}
}

// guardPrices completes the draws of a charge that has prices.
func (c *Charge) guardPrices() {
	if !c.pricing.any || c.pricing.looks {
		return
	}
	for meter := range c.pricedMeters {
		d := c.allowanceOf(meter)
		meter.limit = d.Limit
		if !d.Observe && meter.reach < counter.MaxCount {
			d.Limit = min(d.Limit, asLimit(meter.reach+d.Needs()))
		}
	}
	// Free units are served with no money left. The draws stay, for what is spent beyond them.
	for i := range c.purses {
		if purse := &c.purses[i]; purse.wantedForUnits == 0 {
			for j := purse.from; j < purse.to; j++ {
				c.list.Draws[j].Limit = counter.Unlimited
			}
		}
	}
}

// seePositions notes where the decision has found the counter of each meter with a rate.
func (c *Charge) seePositions() {
	for meter := range c.pricedMeters {
		met := &c.allowanceOf(meter).Met
		meter.low = met.Used
		meter.high = met.Used + met.Held
	}
}

// tell leaves a position for the next request to start from. Past the free units of a
// flat rate, every position is as good, and requests need not write to shared memory.
func (r *Running) tell(high int64) {
	q := r.quote
	if low := q.Low.Load(); low < q.Curve.FreeUntil() || len(q.Curve.Rate.Steps) > 0 {
		q.Low.CompareAndSwap(low, max(low, r.low))
		q.High.Store(high)
	}
}

// takePrices notes that the money is held.
func (c *Charge) takePrices() {
	c.seePositions()
	for meter := range c.pricedMeters {
		meter.purse.heldForUnits = meter.purse.wantedForUnits
		meter.tell(meter.high + meter.held)
	}
}

// reconsider reports whether a charge that was refused should be asked for again. If
// not, it leaves draws that explain the refusal by the true prices, and show no guard.
func (c *Charge) reconsider(ctx context.Context) bool {
	p := &c.pricing
	if c.list.Admitted || p.looks || c.key.Account == nil || !c.terms.Priced() {
		return false
	}
	p.attempts++
	c.seePositions()
	for meter := range c.pricedMeters {
		c.allowanceOf(meter).Limit = meter.limit
		meter.tell(meter.high)
	}

	if p.any && p.attempts < mostAttempts {
		first := roomily
		if p.attempts > 2 { // Other requests keep moving the counter past the guard.
			first = safely
		}
		for _, next := range [...]plan{first, exactly} {
			if c.judgeBy(next) == counter.LacksNothing {
				p.plan = next
				return true
			}
		}
	}
	dearest := c.moneyWanted(exactly)
	lack := c.judgeBy(hoping)
	if lack != counter.LacksUsed && !p.hoped && c.moneyWanted(hoping) < dearest {
		p.hoped = true
		p.plan = hoping
		return true
	}
	if purse := c.spentPurse(); purse != nil {
		p.audits++
		if p.audits <= mostAudits && c.audit(ctx, purse) {
			p.plan = roomily
			return true
		}
		c.excuseSurplus(purse)
	}
	c.list.Exceeded = true // even if only a guard, or other requests' holds, were in the way
	return false
}

func (c *Charge) moneyWanted(p plan) (sum int64) {
	for meter := range c.pricedMeters {
		money, _ := meter.hold(p)
		sum += min(money, counter.MaxCount-sum)
	}
	return sum
}

// judgeBy gives the draws on money the amounts of a plan, and returns what the charge
// would have lacked with those.
func (c *Charge) judgeBy(p plan) counter.Lack {
	c.priceSeen(p)
	for meter := range c.pricedMeters {
		purse := meter.purse
		amount := min(purse.wanted()+purse.wantedForUnits, counter.MaxCount)
		for i := purse.from; i < purse.to; i++ {
			d := &c.list.Draws[i]
			d.Amount = amount
			d.Limit = c.parts[i].draw.Limit + c.parts[i].forgiven
			if c.parts[i].kind == Allowance {
				d.Limit = asLimit(c.key.Account.Allowed(c.terms, purse.Name))
			}
			if amount == 0 && purse != c.Meter(purse.Name) {
				d.Limit = counter.Unlimited
			}
		}
	}
	trial := counter.Charge{Draws: c.list.Draws}
	return trial.Judge()
}

// spentPurse returns the money meter whose balance is too low for the charge, or nil.
func (c *Charge) spentPurse() *Running {
	purse := c.moneyMeter(c.terms.Currency())
	if purse == nil {
		return nil
	}
	if d := c.allowanceOf(purse); d.Observe || d.Lack() != counter.LacksUsed {
		return nil
	}
	return purse
}

// costOf returns what the next units of a meter cost.
func (c *Charge) costOf(meter *Running, curve *price.Curve, units int64) billing.Cost {
	cost := billing.Cost{Currency: meter.purse.Name}
	cost.Likely = min(curve.AtMost(meter.high, meter.high, units), counter.MaxCount)
	cost.Bound = cost.Likely
	if meter.low < meter.high && !c.key.Account.Test { // Test keys have no books to give a surplus back.
		cost.Bound = min(curve.AtMost(meter.low, meter.high, units), counter.MaxCount)
	}
	return cost
}

// pay notes the cost of units that a meter has spent, by the terms of their time, and
// releases as much of the money that is held for it. The last releases all.
func (c *Charge) pay(meter *Running, at spans, units int64, beyondHold, last bool) {
	purse, quote := meter.purse, meter.quote
	if at.terms != c.terms {
		quote = at.terms.Quote(meter.Name, c.key.Account.Test)
	}
	if rate := quote.Curve.Rate; units > 0 && rate != nil && rate.Currency == purse.Name {
		if at.terms.Cycle != meter.cycle {
			meter.cycle = at.terms.Cycle
			meter.low = 0
			meter.high = 0
		}
		if beyondHold { // No other request knows of these units, and they may all do the same.
			meter.high = max(meter.high, quote.Low.Add(units)-units)
		}
		meter.Cost = c.costOf(meter, &quote.Curve, units)
		meter.low = min(meter.low+units, counter.MaxCount)
		meter.high = min(meter.high+units, counter.MaxCount)
	}

	released := meter.money
	if !last {
		released = min(meter.Cost.Bound, meter.money)
	}
	if meter.Cost.Bound == 0 && released == 0 {
		return
	}
	meter.money -= released
	purse.heldForUnits -= released
	purse.spentSince = min(purse.spentSince+meter.Cost.Likely, counter.MaxCount)
	for i := purse.from; i < purse.to-1; i++ {
		c.change(i, at, meter.Cost.Likely, released)
	}
	c.change(purse.to-1, at, meter.Cost.Bound, released)
}
