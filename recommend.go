package apikey

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// RecommendationKind names a rule. Only active keys get recommendations, and
// the figures are those of the last 30 days.
type RecommendationKind string

// The rules.
const (
	// RecommendQuota: at the pace of the last seven days, the monthly quota
	// runs out before the month does, or the total within 30 days.
	RecommendQuota RecommendationKind = "quota_exhaustion"

	// RecommendUpgrade: demand, which includes refusals, reached 80% of an
	// hourly, daily or monthly limit, and would stay below that on a higher tier.
	RecommendUpgrade RecommendationKind = "upgrade_tier"

	// RecommendDowngrade: the key is 30 days old, has traffic and was never
	// rate limited, and a lower tier allows all that it used, twice over.
	RecommendDowngrade RecommendationKind = "downgrade_tier"

	// RecommendErrors: an endpoint has 20 failures or more, which are at least
	// half of the key's failures and 5% of that endpoint's requests.
	RecommendErrors RecommendationKind = "endpoint_errors"

	// RecommendPermissions: the key is seven days old and made 100 requests, of
	// which some asked for a permission, but none for these.
	RecommendPermissions RecommendationKind = "unused_permissions"

	RecommendIdle     RecommendationKind = "idle_key"     // not used for 30 days
	RecommendRotation RecommendationKind = "old_key"      // its secret is 90 days old
	RecommendRenewal  RecommendationKind = "expiring_key" // within Alerts.ExpiryWarning
)

// Recommendation is advice about a key.
type Recommendation struct {
	Kind     RecommendationKind `json:"kind"`
	KeyID    string             `json:"keyId"`
	Message  string             `json:"message"`
	Evidence Evidence           `json:"evidence"`
}

// Evidence is what a recommendation rests on. Each kind sets its own fields.
type Evidence struct {
	// Date is when the quota runs out, the key expires, its secret was issued,
	// or it was last used or else created.
	Date time.Time `json:"date,omitzero"`

	// Count out of Of is the use of Limit, or the failures at Endpoint out of
	// the key's.
	Count    int64  `json:"count,omitempty"`
	Of       int64  `json:"of,omitempty"`
	Limit    string `json:"limit,omitempty"`
	Endpoint string `json:"endpoint,omitempty"`

	Tier        string       `json:"tier,omitempty"`        // that fits better
	Permissions []Permission `json:"permissions,omitempty"` // that were not used
}

const (
	adviceSpan = 30 * day
	paceSpan   = 7 * day
	dateLayout = "2 January 2006"
)

// advisor holds what is known of one key.
type advisor struct {
	svc *Service
	*entry
	now    time.Time
	own    store.Counts
	detail rollup.Detail

	// These are of all the keys that draw on the same allowance.
	spent  cache.Spend
	peaks  cache.Amounts // of demand, in an hour, a day and a month
	perDay float64       // cost
}

// recommend advises on keys. The filter selects their buckets.
func (s *Service) recommend(ctx context.Context, keys []store.Key, filter store.BucketFilter) ([]Recommendation, error) {
	now := s.Now()
	filter.From, filter.To = now.Add(-adviceSpan), now.Add(time.Hour)
	buckets, err := s.readBuckets(ctx, filter)
	if err != nil {
		return nil, err
	}
	byKey, advice := bucketsByKey(buckets), []Recommendation{}
	for i := range keys {
		if statusAt(keys[i].State, keys[i].ExpiresAt, now) != StatusActive || s.catalog.tiers[keys[i].Tier] == nil {
			continue
		}
		a, err := s.newAdvisor(&keys[i], keys, byKey, now)
		if err != nil {
			return nil, err
		}
		for _, rule := range []func() Recommendation{a.quota, a.upgrade, a.downgrade, a.errors, a.permissions, a.idle, a.old, a.expiring} {
			if r := rule(); r.Kind != "" {
				r.KeyID = keys[i].ID
				advice = append(advice, r)
			}
		}
	}
	return advice, nil
}

func (s *Service) newAdvisor(stored *store.Key, keys []store.Key, byKey map[string][]store.Bucket, now time.Time) (*advisor, error) {
	k, use, err := s.unpack(stored)
	if err != nil {
		return nil, err
	}
	a := &advisor{svc: s, entry: s.newEntry(k, use), now: now, own: sumOf(byKey[k.ID])}
	for _, b := range byKey[k.ID] {
		if err := a.detail.Merge(b.Data); err != nil {
			return nil, failed("read the usage of key "+k.ID, err)
		}
	}
	if a.pool == "" {
		keys = []store.Key{*stored}
	}
	return a, failed("read usage", a.weigh(keys, byKey))
}

// weigh works out the load that keys put on the allowance.
func (a *advisor) weigh(keys []store.Key, byKey map[string][]store.Bucket) error {
	type window struct {
		cache.Window
		start time.Time
	}
	demand := map[window]int64{}
	var recent, lifetime int64
	first := a.now
	for i := range keys {
		totals, err := rollup.DecodeTotals(keys[i].Totals)
		if err != nil {
			return err
		}
		for _, spend := range totals.Spends {
			if spend.Pool == a.pool && spend.Name == "" {
				a.spent.Add(spend.Spend)
			}
		}
		if keys[i].Tier != a.key.Tier {
			continue
		}
		lifetime += totals.Requests
		for _, b := range byKey[keys[i].ID] {
			if first = earlier(first, b.Start); a.now.Sub(b.Start) <= paceSpan {
				recent += b.Requests
			}
			for w := cache.Hour; w < cache.Lifetime; w++ {
				if start, _ := w.Bounds(b.Start); w != cache.Hour || !b.Daily {
					demand[window{w, start}] += b.Requests + b.Refused
					a.peaks[w] = max(a.peaks[w], demand[window{w, start}])
				}
			}
		}
	}
	a.spent.Advance(cache.SpendAt(a.now, 0).Hour)
	days := float64(min(max(a.now.Sub(first), day), paceSpan)) / float64(day)
	a.perDay = float64(recent) / days * max(1, share(a.spent.Used[cache.Lifetime], lifetime))
	return nil
}

func (a *advisor) limits() cache.Amounts { return a.plan.main[0].Limits }

func (a *advisor) age() time.Duration { return a.now.Sub(a.key.Created.Time()) }

func (a *advisor) quota() (r Recommendation) {
	_, monthEnd := cache.Month.Bounds(a.now)
	for w, horizon := range map[cache.Window]time.Time{cache.Month: monthEnd, cache.Lifetime: a.now.Add(adviceSpan)} {
		limit, used := a.limits()[w], a.spent.Used[w]
		if limit == 0 || a.perDay == 0 {
			continue
		}
		left := float64(max(0, limit-used)) / a.perDay * float64(day)
		if left >= float64(horizon.Sub(a.now)) {
			continue
		}
		if date := a.now.Add(time.Duration(left)).Truncate(time.Second); r.Kind == "" || date.Before(r.Evidence.Date) ||
			date.Equal(r.Evidence.Date) && w == cache.Lifetime {
			r = Recommendation{Kind: RecommendQuota, Evidence: Evidence{Date: date, Limit: windowNames[w], Count: used, Of: limit}}
			r.Message = fmt.Sprintf("At this pace the %s limit of %d runs out on %s.", windowNames[w], limit, date.Format(dateLayout))
		}
	}
	return r
}

// load returns the window in which the peak of demand takes the greatest share
// of limits.
func (a *advisor) load(limits cache.Amounts) (window cache.Window, highest float64) {
	for w := cache.Hour; w < cache.Lifetime; w++ {
		if load := share(a.peaks[w], limits[w]); limits[w] > 0 && load > highest {
			window, highest = w, load
		}
	}
	return window, highest
}

// betterTier returns the lowest tier that the key could move to, of those that
// are wanted and on which its load would be below most.
func (a *advisor) betterTier(most float64, wanted func(*Tier) bool) string {
	return a.svc.catalog.lowest(func(t *Tier) bool {
		_, load := a.load(newPlan(overridesOf(a.key).applyTo(t.Limits)).main[0].Limits)
		return !t.Custom && !a.tier.Custom && load < most && wanted(t)
	})
}

func (a *advisor) peakEvidence(tier string) Evidence {
	w, _ := a.load(a.limits())
	return Evidence{Tier: tier, Limit: windowNames[w], Count: a.peaks[w], Of: a.limits()[w]}
}

func (a *advisor) upgrade() Recommendation {
	const crowded = 0.8
	tier := a.betterTier(crowded, func(t *Tier) bool { return t.Rank > a.tier.Rank })
	if _, load := a.load(a.limits()); load < crowded || tier == "" {
		return Recommendation{}
	}
	e := a.peakEvidence(tier)
	return Recommendation{Kind: RecommendUpgrade, Evidence: e,
		Message: fmt.Sprintf("Demand reached %d in one %s, against a limit of %d. The %s tier has room for it.", e.Count, e.Limit, e.Of, tier)}
}

func (a *advisor) downgrade() Recommendation {
	limited := slices.ContainsFunc(a.detail.Rows(rollup.Refusal), func(r rollup.Row) bool { return r.Name == string(ReasonRateLimited) })
	if a.age() < adviceSpan || a.own.Requests == 0 || limited {
		return Recommendation{}
	}
	asked := a.asked()
	tier := a.betterTier(0.5, func(t *Tier) bool {
		lacksPermission := func(p Permission) bool { return permits(a.effective, p) && !permits(t.Permissions, p) }
		lacksLimit := func(r rollup.Row) bool { // only the sum is known, so it must fit any window
			return slices.ContainsFunc(new(t.Limits.Named[r.Name].amounts())[:], func(n int64) bool { return n > 0 && n < 2*r.Count })
		}
		return t.Rank < a.tier.Rank && !slices.ContainsFunc(asked, lacksPermission) && !slices.ContainsFunc(a.detail.Rows(rollup.Limit), lacksLimit)
	})
	if tier == "" {
		return Recommendation{}
	}
	return Recommendation{Kind: RecommendDowngrade, Evidence: a.peakEvidence(tier),
		Message: fmt.Sprintf("The quotas of the %s tier would hold this key's traffic twice over. Check its burst and concurrency limits first.", tier)}
}

func (a *advisor) errors() Recommendation {
	for _, r := range a.detail.Rows(rollup.Endpoint) {
		if r.Name != rollup.Other && r.Failed >= 20 && 2*r.Failed >= a.own.Failed && share(r.Failed, r.Count) >= 0.05 {
			return Recommendation{Kind: RecommendErrors, Evidence: Evidence{Endpoint: r.Name, Count: r.Failed, Of: a.own.Failed},
				Message: fmt.Sprintf("%d of the key's %d failed requests went to %s.", r.Failed, a.own.Failed, r.Name)}
		}
	}
	return Recommendation{}
}

func (a *advisor) asked() []Permission {
	return mapSlice(a.detail.Rows(rollup.Permission), func(r rollup.Row) Permission { return Permission(r.Name) })
}

func (a *advisor) permissions() Recommendation {
	asked := a.asked()
	unused := slices.DeleteFunc(slices.Clone(a.effective), func(p Permission) bool { return overlaps(asked, p) })
	if a.age() < paceSpan || a.own.Requests < 100 || len(asked) == 0 || len(unused) == 0 {
		return Recommendation{}
	}
	return Recommendation{Kind: RecommendPermissions, Evidence: Evidence{Permissions: unused},
		Message: "No request has needed " + strings.Join(convert[string](unused), ", ") + ". Take away what the key does not use."}
}

func (a *advisor) idle() Recommendation {
	since := later(a.key.Created.Time(), a.use.LastUsedAt)
	if a.now.Sub(since) < adviceSpan {
		return Recommendation{}
	}
	return Recommendation{Kind: RecommendIdle, Evidence: Evidence{Date: since},
		Message: "The key has not been used since " + since.Format(dateLayout) + ". Revoke it if it is not needed."}
}

func (a *advisor) old() Recommendation {
	issued := max(a.key.Created, a.key.Rotated).Time()
	if a.now.Sub(issued) < 90*day {
		return Recommendation{}
	}
	return Recommendation{Kind: RecommendRotation, Evidence: Evidence{Date: issued},
		Message: "The secret was issued on " + issued.Format(dateLayout) + ". Replace it with a new one."}
}

func (a *advisor) expiring() Recommendation {
	if !a.expires.Reached(a.now.Add(a.svc.cfg.Alerts.ExpiryWarning)) {
		return Recommendation{}
	}
	return Recommendation{Kind: RecommendRenewal, Evidence: Evidence{Date: a.key.ExpiresAt},
		Message: "The key expires on " + a.key.ExpiresAt.Format(dateLayout) + ". Extend or replace it."}
}
