package backend

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/price"
	"github.com/apikey/apikey/store"
)

// adoptPrices gives cfg's tiers the rates that the application last had, and the allowances
// that went with them. It says where they differed.
func adoptPrices(cfg *apikey.Config, allowances billing.Tiers, rates map[string]billing.Rates) (misfits []string) {
	if len(cfg.Tiers) == 0 && len(rates) > 0 {
		return []string{fmt.Sprintf("tiers: the application has rates on the tier %q", slices.Min(slices.Collect(maps.Keys(rates))))}
	}
	for i := range cfg.Tiers {
		tier := &cfg.Tiers[i]
		recorded := collect.MapValues(rates[tier.Name], rateOf)
		if meter, differs := firstDifference(ratesInWords(tier.Rates), ratesInWords(recorded)); differs {
			misfits = append(misfits, fmt.Sprintf("tiers: on %q, %q has %s here, but %s in the application as it last ran",
				tier.Name, meter, describeRate(tier.Rates, meter), describeRate(recorded, meter)))
		}
		tier.Rates = recorded
		if allowances == nil {
			continue
		}
		meters := collect.MapValues(allowances[tier.Name], func(a billing.Allowance) apikey.Allowance { return apikey.Allowance(a) })
		if meter, differs := firstDifference(tier.Meters, meters); differs {
			misfits = append(misfits, fmt.Sprintf("tiers: on %q, %q has the allowance %+v here, but %+v in the application as it last ran",
				tier.Name, meter, tier.Meters[meter], meters[meter]))
		}
		tier.Meters = meters
	}
	return misfits
}

// firstDifference returns the first meter that only one of two maps has, or for which they differ.
func firstDifference[V comparable](here, there map[string]V) (meter string, differs bool) {
	for _, meter := range collect.Distinct(slices.AppendSeq(slices.Collect(maps.Keys(here)), maps.Keys(there))) {
		ours, isHere := here[meter]
		theirs, isThere := there[meter]
		if ours != theirs || isHere != isThere {
			return meter, true
		}
	}
	return "", false
}

func ratesInWords(rates map[string]apikey.Rate) map[string]string {
	return collect.MapValues(rates, apikey.Rate.String)
}

func describeRate(rates map[string]apikey.Rate, meter string) string {
	if rate, ok := rates[meter]; ok {
		return "the rate " + rate.String()
	}
	return "no rate"
}

func rateOf(stored *price.Rate) apikey.Rate {
	steps := collect.Map(stored.Steps, func(s price.Step) apikey.RateStep { return apikey.RateStep(s) })
	return apikey.Rate{Currency: stored.Currency, Amount: stored.Amount, Per: stored.Per, RoundUp: stored.RoundUp, Steps: steps}
}

// ratesToShow returns rates in words, by tier and meter: those of the tiers or, if
// they have none, those that the application last had.
func ratesToShow(ctx context.Context, db apikey.Store, tiers []apikey.Tier) (map[string]map[string]string, error) {
	words := map[string]map[string]string{}
	for i := range tiers {
		if len(tiers[i].Rates) > 0 {
			words[tiers[i].Name] = ratesInWords(tiers[i].Rates)
		}
	}
	accounts, ok := db.(store.AccountReader)
	if len(words) > 0 || !ok {
		return words, nil
	}
	_, recorded, err := billing.RecordedPrices(ctx, accounts)
	for tier, rates := range recorded {
		words[tier] = collect.MapValues(rates, (*price.Rate).Words)
	}
	return words, err
}
