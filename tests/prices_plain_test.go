package tests

import (
	"cmp"
	"maps"
	"math/big"
	"reflect"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

// plainPrices is the rules of prices for one account, written as plainly as they can be.
// It takes each event as it happens, and prices one unit at a time in exact fractions.
type plainPrices struct {
	now        time.Time
	tier       apikey.Tier
	negotiated map[string]apikey.Rate
	purchases  []*plainPurchase // oldest first
	refunds    map[string]int64 // by purchase, what they have yet to take

	// These are of the open cycle.
	lines   map[string]*plainLine
	charges []*plainCharge
}

type plainLine struct{ Used, Included, FromCredit, Overage, CreditLeft, CreditExpired int64 }

type plainPurchase struct {
	apikey.CreditRequest
	left int64
}

type plainCharge struct {
	Meter, Tier          string
	Rate                 apikey.Rate
	After, Units, Amount int64
	exact                *big.Rat
}

func (m *plainPrices) line(meter string) *plainLine {
	if m.lines[meter] == nil {
		m.lines[meter] = new(plainLine)
	}
	return m.lines[meter]
}

// usable returns a meter's purchases in the order of use.
func (m *plainPrices) usable(meter string) []*plainPurchase {
	never := noon.AddDate(1000, 0, 0)
	usable := slices.DeleteFunc(slices.Clone(m.purchases), func(p *plainPurchase) bool { return p.Meter != meter })
	slices.SortStableFunc(usable, func(a, b *plainPurchase) int { return cmp.Or(a.ExpiresAt, never).Compare(cmp.Or(b.ExpiresAt, never)) })
	return usable
}

// draw takes up to n of a meter's credit, and returns how much that was.
func (m *plainPrices) draw(meter string, n int64) (drawn int64) {
	for _, p := range m.usable(meter) {
		part := min(p.left, n-drawn)
		p.left -= part
		drawn += part
	}
	return drawn
}

// use splits units, and charges their overage to the money meter.
func (m *plainPrices) use(meter string, n int64) {
	line := m.line(meter)
	included := min(n, max(0, m.tier.Meters[meter].Included-line.Included))
	fromCredit := m.draw(meter, n-included)
	overage := n - included - fromCredit
	if rate, ok := m.rate(meter); ok && overage > 0 {
		m.use(rate.Currency, m.charge(meter, rate, line.Overage, overage))
	}
	line.Used += n
	line.Included += included
	line.FromCredit += fromCredit
	line.Overage += overage
}

func (m *plainPrices) rate(meter string) (apikey.Rate, bool) {
	if rate, ok := m.negotiated[meter]; ok {
		return rate, true
	}
	rate, ok := m.tier.Rates[meter]
	return rate, ok
}

// charge adds n units that follow so much overage, and returns what that adds to the bill.
func (m *plainPrices) charge(meter string, rate apikey.Rate, after, n int64) int64 {
	var c *plainCharge
	for _, earlier := range m.charges {
		if earlier.Meter == meter && earlier.Tier == m.tier.Name && reflect.DeepEqual(earlier.Rate, rate) && earlier.After+earlier.Units == after {
			c = earlier
		}
	}
	if c == nil {
		c = &plainCharge{Meter: meter, Tier: m.tier.Name, Rate: rate, After: after, exact: new(big.Rat)}
		m.charges = append(m.charges, c)
	}
	for before := after; before < after+n; before++ {
		c.exact = new(big.Rat).Add(c.exact, plainUnitPrice(rate, before))
	}
	was := c.Amount
	c.Units += n
	c.Amount = nearest(c.exact)
	return c.Amount - was
}

// plainUnitPrice returns the price of the unit that follows so much overage.
func plainUnitPrice(rate apikey.Rate, before int64) *big.Rat {
	amount := rate.Amount
	for _, step := range rate.Steps {
		if before >= step.After {
			amount = step.Amount
		}
	}
	per := max(1, rate.Per)
	switch {
	case !rate.RoundUp:
		return big.NewRat(amount, per)
	case before%per == 0:
		return big.NewRat(amount, 1)
	default:
		return new(big.Rat)
	}
}

func nearest(exact *big.Rat) int64 {
	raised := new(big.Rat).Add(exact, big.NewRat(1, 2))
	return new(big.Int).Div(raised.Num(), raised.Denom()).Int64()
}

func (m *plainPrices) addCredit(req apikey.CreditRequest, paysOverage bool) {
	switch {
	case req.Amount > 0:
		m.purchases = append(m.purchases, &plainPurchase{CreditRequest: req, left: req.Amount})
	case req.Refunds == "":
		m.draw(req.Meter, -req.Amount)
	default:
		m.refunds[req.Refunds] -= req.Amount
	}
	for _, p := range m.purchases {
		taken := min(p.left, m.refunds[p.Reference])
		p.left -= taken
		m.refunds[p.Reference] -= taken
	}
	if line := m.line(req.Meter); paysOverage {
		paid := m.draw(req.Meter, line.Overage)
		line.FromCredit += paid
		line.Overage -= paid
	}
}

func (m *plainPrices) passTime(now time.Time) {
	m.now = now
	for _, p := range m.purchases {
		if !p.ExpiresAt.IsZero() && !now.Before(p.ExpiresAt) {
			m.line(p.Meter).CreditExpired += p.left
			p.left = 0
		}
	}
}

// statement returns the open cycle's lines, without the empty ones, and its charges.
func (m *plainPrices) statement() (map[string]plainLine, []*plainCharge) {
	lines := map[string]plainLine{}
	for meter, line := range m.lines {
		lines[meter] = *line
	}
	for _, p := range m.purchases {
		line := lines[p.Meter]
		line.CreditLeft += p.left
		lines[p.Meter] = line
	}
	maps.DeleteFunc(lines, func(_ string, line plainLine) bool { return line == plainLine{} })
	charges := slices.Clone(m.charges)
	slices.SortStableFunc(charges, func(a, b *plainCharge) int { return cmp.Compare(a.Meter, b.Meter) })
	return lines, charges
}

func (m *plainPrices) renew() {
	m.lines = map[string]*plainLine{}
	m.charges = nil
}

// try returns what using units would do to the lines, and leaves the model as it is.
func (m *plainPrices) try(units meterUnits) *plainPrices {
	trial := *m
	trial.lines = map[string]*plainLine{}
	for meter, line := range m.lines {
		trial.lines[meter] = new(*line)
	}
	trial.purchases = copyEach(m.purchases)
	trial.charges = copyEach(m.charges)
	for meter, n := range units {
		trial.use(meter, n)
	}
	return &trial
}

func copyEach[T any](values []*T) (copies []*T) {
	for _, value := range values {
		copies = append(copies, new(*value))
	}
	return copies
}
