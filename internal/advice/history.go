// Package advice holds the rules by which a key's recent traffic leads to
// recommendations. The rules read no store and no clock: an [Adviser] does that.
package advice

import (
	"fmt"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

const (
	day = 24 * time.Hour

	// Span is how far back the rules look.
	Span = 30 * day
)

var rateLimited = rollup.Label{Kind: rollup.Refusal, Name: "rate_limited"}

// History is the traffic of one key over the last Span.
type History struct {
	now       time.Time
	counts    store.Counts
	detail    rollup.Detail
	compacted bool  // some of it is stored by the day, so its busiest hour is not known
	load      *load // of all the keys that draw on the same quotas
}

// Histories returns the histories of one user's keys, by ID. Keys on one of the
// shared tiers have one load between them.
func Histories(keys []store.Key, buckets map[string][]store.Bucket, sharedTiers []string, now time.Time) (map[string]*History, error) {
	loads := map[string]*load{}
	for _, tier := range sharedTiers {
		loads[tier] = newLoad(now)
	}
	histories := make(map[string]*History, len(keys))
	for i := range keys {
		key := &keys[i]
		totals, err := rollup.DecodeTotals(key.Totals)
		if err != nil {
			return nil, err
		}
		loads[""] = newLoad(now) // this key's own quotas
		var spent int64
		for _, spend := range totals.Spends {
			if spend.Name != "" {
				continue
			}
			spent += spend.In[cache.Lifetime]
			if drawnOn := loads[spend.SharedTier]; drawnOn != nil {
				drawnOn.addSpend(spend.Count)
			}
		}

		h := &History{now: now, load: loads[""]}
		if shared := loads[key.Tier]; shared != nil {
			h.load = shared
		}
		meanCost := max(1, share(spent, totals.Requests))
		if err := h.add(buckets[key.ID], meanCost); err != nil {
			return nil, fmt.Errorf("key %s: %w", key.ID, err)
		}
		histories[key.ID] = h
	}
	return histories, nil
}

// add counts buckets. They do not say what a refused request would have cost,
// so each request is taken at the key's lifetime mean.
func (h *History) add(buckets []store.Bucket, meanCost float64) error {
	for i := range buckets {
		b := &buckets[i]
		limitedBefore := h.detail.Count(rateLimited)
		if err := h.detail.Merge(b.Data); err != nil {
			return err
		}
		h.counts.Add(b.Counts)
		h.compacted = h.compacted || b.Daily
		h.load.addBucket(b, h.detail.Count(rateLimited)-limitedBefore, meanCost)
	}
	return nil
}

// Asked returns the permissions that the routes of admitted requests asked for.
func (h *History) Asked() []string {
	var asked []string
	for _, row := range h.detail.Rows(rollup.Permission) {
		asked = append(asked, row.Name)
	}
	return asked
}

// knowsAll reports whether the history lists every name of a kind that it saw.
func (h *History) knowsAll(kind rollup.Kind) bool {
	return !h.detail.Incomplete(kind) && len(h.detail.Rows(kind)) < rollup.MaxNames
}
