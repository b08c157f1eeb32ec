package billing

import (
	"context"

	"github.com/apikey/apikey/store"
)

// RecordedTiers returns what each tier includes of each meter, as nodes have last
// noted it. A tier that never included anything is absent.
func RecordedTiers(ctx context.Context, r store.AccountReader) (map[string]map[string]int64, error) {
	data, err := r.TierHistory(ctx)
	if err != nil {
		return nil, err
	}
	h, err := decodeHistory(data)
	if err != nil {
		return nil, err
	}
	recorded := make(map[string]map[string]int64, len(h.Edits))
	for tier, edits := range h.Edits {
		if len(edits) > 0 {
			recorded[tier] = edits[len(edits)-1].Included
		}
	}
	return recorded, nil
}

// RecordedPrices returns each tier's allowances and rates, as nodes have last noted them.
// Both are nil if no tier has ever had a rate.
func RecordedPrices(ctx context.Context, r store.AccountReader) (Tiers, map[string]Rates, error) {
	latest, _, err := editionBefore(ctx, r, 0)
	if latest == nil {
		return nil, nil, err
	}
	return latest.Allowances, latest.Rates, nil
}
