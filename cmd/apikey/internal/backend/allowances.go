package backend

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/store"
)

// adoptAllowances makes cfg's tiers include and charge what the application's last
// did, and says where they differed.
//
// A Service that starts with other allowances takes them for an edit of the tier,
// and a higher one then holds for every account's open cycle. A configuration
// file that is out of date must not give units away, nor change a price.
func adoptAllowances(ctx context.Context, cfg *apikey.Config) (misfits []string, err error) {
	accounts, ok := cfg.Store.(store.AccountReader)
	if !ok {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, sampleTimeout)
	defer cancel()
	recorded, err := billing.RecordedTiers(ctx, accounts)
	if err != nil {
		return nil, err
	}
	allowances, rates, err := billing.RecordedPrices(ctx, accounts)
	if nothingSold := len(recorded) == 0 && allowances == nil; err != nil || nothingSold {
		return nil, err
	}
	if len(cfg.Tiers) == 0 {
		for _, tier := range slices.Sorted(maps.Keys(recorded)) {
			if len(recorded[tier]) > 0 {
				return []string{fmt.Sprintf("tiers: the application sells meters on the tier %q", tier)}, nil
			}
		}
	}
	for i, tier := range cfg.Tiers {
		included := map[string]int64{}
		for meter, allowance := range tier.Meters {
			included[meter] = allowance.Included
		}
		if maps.Equal(included, recorded[tier.Name]) {
			continue
		}
		misfits = append(misfits, fmt.Sprintf("tiers: %q includes %s here, but %s in the application as it last ran",
			tier.Name, describeIncluded(included), describeIncluded(recorded[tier.Name])))

		adopted := map[string]apikey.Allowance{}
		for meter, n := range recorded[tier.Name] {
			allowance := tier.Meters[meter]
			allowance.Included = n
			adopted[meter] = allowance
		}
		cfg.Tiers[i].Meters = adopted
	}
	return append(misfits, adoptPrices(cfg, allowances, rates)...), nil
}

func describeIncluded(included map[string]int64) string {
	if len(included) == 0 {
		return "no meter"
	}
	var settings []string
	for _, meter := range slices.Sorted(maps.Keys(included)) {
		settings = append(settings, fmt.Sprintf("%s=%d", meter, included[meter]))
	}
	return fmt.Sprint(settings)
}
