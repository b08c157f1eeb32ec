package apikey

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/price"
	"github.com/apikey/apikey/internal/text"
)

// Money is a whole dollar, euro or yen. Amounts of money are counted in millionths, so
// $2.50 is 2.50 * Money. Only [Price], the monthly fee that is shown, is in cents.
const Money = 1_000_000

// Rate turns a meter's overage into money. That is a meter too, named by the currency,
// with its own allowance, credit and overage.
type Rate struct {
	// Currency is an ISO 4217 code, such as "USD". All rates of a tier have the same.
	Currency string `json:"currency"`

	// Amount is the price of Per units, in millionths and not in cents: write it as a
	// multiple of [Money]. Per is 1 by default. Each is at most 10^15.
	Amount int64 `json:"amount"`
	Per    int64 `json:"per,omitempty"`

	// RoundUp sells whole packages of Per units. The first unit of each pays for it.
	RoundUp bool `json:"roundUp,omitempty"`

	// Steps are graduated prices, at most 100, by rising After.
	Steps []RateStep `json:"steps,omitempty"`
}

// RateStep replaces a rate's Amount for the cycle's overage after its first After units.
type RateStep struct {
	After  int64 `json:"after"`
	Amount int64 `json:"amount"`
}

// String says the rate in words, such as "$2.50 for 1,000,000".
func (r Rate) String() string { return r.stored().Words() }

func (r Rate) stored() *price.Rate {
	stored := &price.Rate{Currency: r.Currency, Amount: r.Amount, Per: r.Per, RoundUp: r.RoundUp}
	for _, step := range r.Steps {
		stored.Steps = append(stored.Steps, price.Step(step))
	}
	return stored
}

func rateOf(stored *price.Rate) Rate {
	r := Rate{Currency: stored.Currency, Amount: stored.Amount, Per: stored.Per, RoundUp: stored.RoundUp}
	for _, step := range stored.Steps {
		r.Steps = append(r.Steps, RateStep(step))
	}
	return r
}

func storedRates(rates map[string]Rate) billing.Rates { return collect.MapValues(rates, Rate.stored) }

func cloneRates(rates map[string]Rate) map[string]Rate {
	rates = maps.Clone(rates)
	for meter, rate := range rates {
		rate.Steps = slices.Clone(rate.Steps)
		rates[meter] = rate
	}
	return rates
}

const (
	maxRates = 10_000
	maxSteps = 100
)

// checkRates checks one tier's or one account's rates. isMoney knows the money meters
// that other rates make.
func (m *fieldErrors) checkRates(path string, rates map[string]Rate, isMoney func(meter string) bool) {
	if len(rates) > maxRates {
		m.add(path, "must hold at most 10,000 rates")
		return
	}
	var currency string // of the first
	for _, meter := range slices.Sorted(maps.Keys(rates)) {
		rate := rates[meter]
		field := path + "[" + text.Quote(meter) + "]"
		m.check(text.IsName(meter), field, text.NameRule)
		m.check(!isMoney(meter) && meter != rate.Currency, field, "is money, which cannot have a rate")
		switch {
		case !price.IsCurrency(rate.Currency):
			m.add(field+".Currency", text.Quote(rate.Currency)+` is not an ISO 4217 code, such as "USD"`)
		case currency == "":
			currency = rate.Currency
		case rate.Currency != currency:
			m.add(field+".Currency", "must be "+currency+", like that of the other rates")
		}
		m.checkRate(field, &rate)
	}
}

func (m *fieldErrors) checkRate(field string, rate *Rate) {
	m.check(validUnits(rate.Amount), field+".Amount", unitsRule)
	m.check(validUnits(rate.Per), field+".Per", unitsRule)
	if len(rate.Steps) > maxSteps {
		m.add(field+".Steps", "must hold at most 100 steps")
		return
	}
	var after int64
	for i, step := range rate.Steps {
		name := indexed(field+".Steps", i)
		m.check(step.After > after && validUnits(step.After), name+".After", "must be above zero and above that of the step before, and at most 10^15")
		m.check(validUnits(step.Amount), name+".Amount", unitsRule)
		after = step.After
	}
}

// currenciesOf returns the money meters of some tiers.
func currenciesOf(tiers []Tier) map[string]bool {
	currencies := map[string]bool{}
	for i := range tiers {
		for _, rate := range tiers[i].Rates {
			currencies[rate.Currency] = true
		}
	}
	return currencies
}

// logRates says each rate in words, so that a mistaken scale shows.
func (s *Service) logRates(ctx context.Context) {
	const ratesPerRecord = 50
	for _, tier := range s.catalog.Ranked {
		for meters := range slices.Chunk(slices.Sorted(maps.Keys(tier.Rates)), ratesPerRecord) {
			words := collect.Map(meters, func(meter string) slog.Attr { return slog.String(meter, tier.Rates[meter].Words()) })
			s.cfg.Logger.LogAttrs(ctx, slog.LevelInfo, "apikey: a tier has these rates", slog.String("tier", tier.Name), slog.GroupAttrs("rates", words...))
		}
	}
}

// upgradeErr returns a [*ValidationError] if err is about terms that must wait for the end
// of an upgrade, and otherwise nil.
func upgradeErr(err error) error {
	if early, ok := errors.AsType[*billing.UpgradeError](err); ok {
		return invalid(early.Field, billing.UpgradeRule)
	}
	return nil
}
