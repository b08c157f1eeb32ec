package apikey

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/record"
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

	// RecommendUpgrade: demand, which includes requests refused for rate,
	// reached 80% of a quota, and would stay below that on a higher tier.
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
	dateLayout = "2 January 2006"
)

var rateLimited = rollup.Label{Kind: rollup.Refusal, Name: string(ReasonRateLimited)}

// recommendFor advises on one key.
func (s *Service) recommendFor(ctx context.Context, key *store.Key) ([]Recommendation, error) {
	own := []store.Key{*key}
	if t := s.catalog.tiers[key.Tier]; t == nil || !t.Shared {
		return s.recommend(ctx, own, own, store.BucketFilter{KeyIDs: []string{key.ID}})
	}
	others, err := s.readKeys(ctx, store.KeyFilter{UserID: key.UserID})
	if err != nil {
		return nil, err
	}
	others = slices.DeleteFunc(others, func(k store.Key) bool { return k.ID == key.ID })
	return s.recommend(ctx, own, append(others, *key), store.BucketFilter{UserID: key.UserID})
}

// recommend advises on keys. They are among all, which also has every key that
// shares an allowance with one of them. The filter selects the buckets of all.
func (s *Service) recommend(ctx context.Context, keys, all []store.Key, filter store.BucketFilter) ([]Recommendation, error) {
	now := s.Now()
	filter.From, filter.To = now.Add(-adviceSpan), now.Add(time.Microsecond)
	buckets, err := s.readBuckets(ctx, filter)
	if err != nil {
		return nil, err
	}
	histories, err := s.historiesOf(all, bucketsByKey(buckets), now)
	if err != nil {
		return nil, failed("read usage", err)
	}
	advice := []Recommendation{}
	for i := range keys {
		stored := &keys[i]
		if statusAt(stored.State, stored.ExpiresAt, now) != StatusActive || s.catalog.tiers[stored.Tier] == nil {
			continue
		}
		k, use, err := s.unpack(stored)
		if err != nil {
			return nil, err
		}
		a := &advisor{svc: s, grant: s.catalog.grantOf(k), key: k, use: use, history: histories[k.ID], now: now}
		a.asked = mapSlice(a.detail.Rows(rollup.Permission), func(r rollup.Row) Permission { return Permission(r.Name) })
		for _, rule := range []func() Recommendation{a.quota, a.upgrade, a.downgrade, a.errors, a.permissions, a.idle, a.old, a.expiring} {
			if r := rule(); r.Kind != "" {
				r.KeyID = k.ID
				advice = append(advice, r)
			}
		}
	}
	return advice, nil
}

// history is the recent traffic of one key.
type history struct {
	own       store.Counts
	detail    rollup.Detail
	compacted bool           // so its busiest hour is not known
	demand    *rollup.Demand // of all the keys that draw on its allowance
}

// historiesOf returns the histories of one user's keys, by ID.
func (s *Service) historiesOf(keys []store.Key, buckets map[string][]store.Bucket, now time.Time) (map[string]*history, error) {
	pools := map[string]*rollup.Demand{}
	for name, t := range s.catalog.tiers {
		if t.Shared {
			pools[name] = rollup.NewDemand(now)
		}
	}
	histories := make(map[string]*history, len(keys))
	for i := range keys {
		k := &keys[i]
		totals, err := rollup.DecodeTotals(k.Totals)
		if err != nil {
			return nil, err
		}
		pools[""] = rollup.NewDemand(now) // the key's own allowance
		var spent int64
		for _, spend := range totals.Spends {
			if spend.Name == "" {
				spent += spend.Used[cache.Lifetime]
				if pool := pools[spend.Pool]; pool != nil {
					pool.Spend(spend.Spend)
				}
			}
		}
		h := &history{demand: cmp.Or(pools[k.Tier], pools[""])}
		if err := h.add(buckets[k.ID], max(1, share(spent, totals.Requests))); err != nil {
			return nil, fmt.Errorf("key %s: %w", k.ID, err)
		}
		histories[k.ID] = h
	}
	return histories, nil
}

// add counts buckets. They do not say what their requests cost, so each is
// taken to have cost the key's lifetime mean.
func (h *history) add(buckets []store.Bucket, cost float64) error {
	for i := range buckets {
		b, limitedBefore := &buckets[i], h.detail.Count(rateLimited)
		if err := h.detail.Merge(b.Data); err != nil {
			return err
		}
		h.own.Add(b.Counts)
		h.compacted = h.compacted || b.Daily
		h.demand.Add(b, h.detail.Count(rateLimited)-limitedBefore, cost)
	}
	return nil
}

// advisor applies the rules to one key. A rule that does not apply returns the
// zero Recommendation.
type advisor struct {
	svc *Service
	*grant
	*history
	key   *record.Key
	use   record.Use
	asked []Permission // by the routes of its admitted requests
	now   time.Time
}

func (a *advisor) limits() cache.Amounts { return a.plan.main[0].Limits }

func (a *advisor) age() time.Duration { return a.now.Sub(a.key.Created.Time()) }

// quota names the limit that runs out first.
func (a *advisor) quota() Recommendation {
	_, monthEnd := cache.Month.Bounds(a.now)
	month, total := a.runsOut(cache.Month, monthEnd), a.runsOut(cache.Lifetime, a.now.Add(adviceSpan))
	if total.Kind == "" || month.Kind != "" && month.Evidence.Date.Before(total.Evidence.Date) {
		return month
	}
	return total
}

func (a *advisor) runsOut(w cache.Window, before time.Time) Recommendation {
	limit, used := a.limits()[w], a.demand.Used()[w]
	var left float64 // nanoseconds, and infinite without traffic
	if used < limit {
		left = float64(limit-used) / a.demand.PerDay() * float64(day)
	}
	if limit == 0 || left >= float64(before.Sub(a.now)) {
		return Recommendation{}
	}
	e := Evidence{Date: a.now.Add(time.Duration(left)).Round(time.Second), Limit: windowNames[w], Count: used, Of: limit}
	message := fmt.Sprintf("At this pace the %s limit of %d runs out on %s.", e.Limit, limit, e.Date.Format(dateLayout))
	if used >= limit {
		message = fmt.Sprintf("The %s limit of %d has run out.", e.Limit, limit)
	}
	return Recommendation{Kind: RecommendQuota, Evidence: e, Message: message}
}

// load returns the window in which demand takes the greatest share of limits.
func (a *advisor) load(limits cache.Amounts) (window cache.Window, highest float64) {
	for w, peak := range a.demand.Peaks() {
		if load := share(peak, limits[w]); limits[w] > 0 && load > highest {
			window, highest = cache.Window(w), load
		}
	}
	return window, highest
}

// betterTier returns the lowest wanted tier that allows what the key has used,
// and on which its load would be below most. Wanted is given the limits that
// the key would have there.
func (a *advisor) betterTier(most float64, wanted func(rank int, limits Limits) bool) string {
	if a.tier.Custom {
		return ""
	}
	overrides := overridesOf(a.key)
	return a.svc.catalog.lowest(func(t *Tier) bool {
		limits := overrides.applyTo(t.Limits)
		_, load := a.load(limits.quota().amounts())
		lost := func(p Permission) bool { return permits(a.effective, p) && !permits(t.Permissions, p) }
		return !t.Custom && load < most && wanted(t.Rank, limits) && !slices.ContainsFunc(a.asked, lost)
	})
}

func (a *advisor) peakEvidence(tier string) Evidence {
	w, _ := a.load(a.limits())
	return Evidence{Tier: tier, Limit: windowNames[w], Count: a.demand.Peaks()[w], Of: a.limits()[w]}
}

func (a *advisor) upgrade() Recommendation {
	const crowded = 0.8
	tier := a.betterTier(crowded, func(rank int, _ Limits) bool { return rank > a.tier.Rank })
	if _, load := a.load(a.limits()); load < crowded || tier == "" {
		return Recommendation{}
	}
	e := a.peakEvidence(tier)
	return Recommendation{Kind: RecommendUpgrade, Evidence: e,
		Message: fmt.Sprintf("Demand reached %d, against the %s limit of %d. The %s tier has room for it.", e.Count, e.Limit, e.Of, tier)}
}

func (a *advisor) downgrade() Recommendation {
	if a.age() < adviceSpan || a.own.Requests == 0 || a.compacted || a.detail.Count(rateLimited) > 0 {
		return Recommendation{}
	}
	named := a.detail.Rows(rollup.Limit)
	tier := a.betterTier(0.5, func(rank int, limits Limits) bool {
		return rank < a.tier.Rank && !slices.ContainsFunc(named, func(r rollup.Row) bool {
			amounts := limits.Named[r.Name].amounts() // only the sum is known, so it must fit every window
			return slices.ContainsFunc(amounts[:], func(n int64) bool { return n > 0 && n <= 2*r.Count })
		})
	})
	if tier == "" {
		return Recommendation{}
	}
	return Recommendation{Kind: RecommendDowngrade, Evidence: a.peakEvidence(tier),
		Message: "The quotas of the " + tier + " tier would hold this key's traffic twice over. Check its other limits and its features first."}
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

func (a *advisor) permissions() Recommendation {
	unused := slices.DeleteFunc(slices.Clone(a.effective), func(p Permission) bool { return overlaps(a.asked, p) })
	if a.age() < 7*day || a.own.Requests < 100 || len(a.asked) == 0 || len(unused) == 0 {
		return Recommendation{}
	}
	return Recommendation{Kind: RecommendPermissions, Evidence: Evidence{Permissions: unused},
		Message: "No request has needed " + strings.Join(convert[string](unused), ", ") + ". Take away what the key does not use."}
}

func (a *advisor) idle() Recommendation {
	since := later(a.key.Created.Time(), a.use.Last.Time())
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
	if !record.At(a.key.ExpiresAt).Reached(a.now.Add(a.svc.cfg.Alerts.ExpiryWarning)) {
		return Recommendation{}
	}
	return Recommendation{Kind: RecommendRenewal, Evidence: Evidence{Date: a.key.ExpiresAt},
		Message: "The key expires on " + a.key.ExpiresAt.Format(dateLayout) + ". Extend or replace it."}
}
