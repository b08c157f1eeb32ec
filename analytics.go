package apikey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/advice"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// KeyAnalytics is the usage of a key, and what can be made of it.
type KeyAnalytics struct {
	UsageStats

	// SuccessRate is the share of admitted requests that succeeded, from 0 to 1.
	SuccessRate float64 `json:"successRate"`

	Trends Trends `json:"trends"`

	// Countries has ISO 3166-1 codes, and Regions names such as "GB/England".
	// Requests from an unknown place are in neither.
	Countries []NameCount `json:"countries"`
	Regions   []NameCount `json:"regions"`

	// PeakHours has the three busiest of Hours, if they had traffic.
	PeakHours []HourUsage `json:"peakHours"`

	// Permissions and NamedLimits are the features most used: what the routes
	// of admitted requests asked for.
	Permissions []NameCount `json:"permissions"`
	NamedLimits []NameCount `json:"namedLimits"`

	// Recommendations rest on the last 30 days, whatever the report covers.
	Recommendations []Recommendation `json:"recommendations"`
}

// NameCount counts admitted requests. Lists of it have the most frequent first.
type NameCount struct {
	Name       string `json:"name"`
	Requests   int64  `json:"requests"`
	LowerBound bool   `json:"lowerBound,omitempty"` // as in [EndpointUsage]
}

// Trends compares a report's range with the one of the same length before it.
// If the range has not ended, as much of the one before counts as has passed.
// If the one before reaches back past Retention.Daily, as it does by default
// for PeriodMonth, it counts as empty.
type Trends struct {
	Requests  Trend `json:"requests"`
	Latency   Trend `json:"latency"`   // the mean response time, in seconds
	ErrorRate Trend `json:"errorRate"` // from 0 to 1
}

// Trend is one figure, now and before.
type Trend struct {
	Current  float64 `json:"current"`
	Previous float64 `json:"previous"`

	// Change is 0.5 for a rise by half. It is zero if Previous is.
	Change float64 `json:"change"`
}

func trendOf(current, previous float64) Trend {
	t := Trend{Current: current, Previous: previous}
	if previous != 0 {
		t.Change = (current - previous) / previous
	}
	return t
}

// trends compares current with what the buckets of the filter were before.
func (s *Service) trends(ctx context.Context, filter store.BucketFilter, sp *span, current Traffic) (Trends, error) {
	filter.From, filter.To = sp.previous()
	filter.OmitData = true
	var before Traffic
	if !filter.From.Before(sp.oldest) { // what is left of it would show a rise that never was
		buckets, err := s.ledger.Reader().Buckets(ctx, filter)
		if err != nil {
			return Trends{}, err
		}
		before = trafficOf(sumOf(buckets))
	}
	return Trends{
		Requests:  trendOf(float64(current.TotalRequests), float64(before.TotalRequests)),
		Latency:   trendOf(current.MeanResponseTime.Seconds(), before.MeanResponseTime.Seconds()),
		ErrorRate: trendOf(share(current.FailedRequests, current.TotalRequests), share(before.FailedRequests, before.TotalRequests)),
	}, nil
}

const peakHours = 3

// KeyAnalytics reports on a key, by default over PeriodWeek.
func (s *Service) KeyAnalytics(ctx context.Context, id string, q UsageQuery) (*KeyAnalytics, error) {
	sp, err := s.spanOf(q, PeriodWeek)
	if err != nil {
		return nil, err
	}
	key, err := s.keys.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	stats, detail, err := s.usageOf(ctx, id, sp)
	if err != nil {
		return nil, err
	}
	report := &KeyAnalytics{
		UsageStats:  *stats,
		SuccessRate: share(stats.SuccessfulRequests, stats.TotalRequests),
		PeakHours:   peaksOf(stats.Hours),
		Countries:   listOf(detail, rollup.Country, nameCountOf),
		Regions:     listOf(detail, rollup.Region, nameCountOf),
		Permissions: listOf(detail, rollup.Permission, nameCountOf),
		NamedLimits: listOf(detail, rollup.Limit, nameCountOf),
	}
	report.Trends, err = s.trends(ctx, store.BucketFilter{KeyIDs: []string{id}}, sp, stats.Traffic)
	if err != nil {
		return nil, err
	}
	advised, err := s.adviser().OnKey(ctx, key)
	if err != nil {
		return nil, err
	}
	report.Recommendations = collect.Map(advised, recommendationOf)
	return report, nil
}

func nameCountOf(r rollup.Row, lowerBound bool) NameCount {
	return NameCount{Name: r.Name, Requests: r.Count, LowerBound: lowerBound}
}

func peaksOf(hours []HourUsage) []HourUsage {
	busy := slices.DeleteFunc(slices.Clone(hours), func(h HourUsage) bool { return h.TotalRequests == 0 })
	slices.SortStableFunc(busy, func(a, b HourUsage) int { return cmp.Compare(b.TotalRequests, a.TotalRequests) })
	return busy[:min(len(busy), peakHours)]
}

// UserKeyStats is the use of all of one user's keys.
type UserKeyStats struct {
	UserID string `json:"userId"`
	Range

	// Traffic is the sum over the keys, so its mean is weighted by requests.
	Traffic

	// KeyCounts has every status, and TotalKeys is its sum.
	TotalKeys int            `json:"totalKeys"`
	KeyCounts map[Status]int `json:"keyCounts"`

	// Keys has every key, busiest first.
	Keys []KeyShare `json:"keys"`

	// Units is the sum over the keys, and KeyUnits has those of each, by its ID.
	Units    Units            `json:"units"`
	KeyUnits map[string]Units `json:"keyUnits"`

	Series          []TrafficPoint   `json:"series"`
	Trends          Trends           `json:"trends"`
	Recommendations []Recommendation `json:"recommendations"`
}

// KeyShare is one key's part in its user's traffic.
type KeyShare struct {
	KeyTraffic
	Status Status  `json:"status"`
	Share  float64 `json:"share"` // of admitted requests, from 0 to 1
}

// TrafficPoint is one step of a series.
type TrafficPoint struct {
	Start time.Time `json:"start"`
	Traffic
}

// UserKeyStats reports on all of a user's keys, by default over PeriodDay. It
// makes the same few queries however many they are.
func (s *Service) UserKeyStats(ctx context.Context, userID string, q UsageQuery) (*UserKeyStats, error) {
	sp, err := s.spanOf(q, PeriodDay)
	if err := cmp.Or(checkUserID(userID), err); err != nil {
		return nil, err
	}
	keys, err := s.keys.Find(ctx, store.KeyFilter{UserID: userID})
	if err != nil {
		return nil, err
	}
	buckets, err := s.ledger.Reader().Buckets(ctx, store.BucketFilter{UserID: userID, From: sp.From, To: sp.To})
	if err != nil {
		return nil, err
	}
	stats := &UserKeyStats{
		UserID:  userID,
		Range:   sp.Range,
		Traffic: trafficOf(sumOf(buckets)),
		Series:  trafficSeries(buckets, sp),
	}
	stats.Units, err = unitsIn(buckets)
	if err != nil {
		return nil, err
	}
	if err := stats.addKeys(keys, ledger.ByKey(buckets), sp.now); err != nil {
		return nil, err
	}

	stats.Trends, err = s.trends(ctx, store.BucketFilter{UserID: userID}, sp, stats.Traffic)
	if err != nil {
		return nil, err
	}
	advised, err := s.adviser().OnUser(ctx, userID, keys)
	if err != nil {
		return nil, err
	}
	stats.Recommendations = collect.Map(advised, recommendationOf)
	return stats, nil
}

// ServiceTraffic is the traffic of all keys together.
type ServiceTraffic struct {
	Range
	Traffic
	Series []TrafficPoint `json:"series"`
}

// ServiceTraffic reports on the whole service, by default over PeriodHour. It reads
// totals that each node keeps by the hour, so its time does not grow with the number
// of keys. These totals are for watching, and not for billing: they keep the requests
// of deleted keys, and lack those of nodes from before they were introduced.
//
// It needs a Store that implements [store.Traffic], and otherwise wraps
// [errors.ErrUnsupported].
func (s *Service) ServiceTraffic(ctx context.Context, q UsageQuery) (*ServiceTraffic, error) {
	keeper, ok := s.cfg.Store.(store.Traffic)
	if !ok {
		return nil, fmt.Errorf("apikey: the service's traffic needs a Store that implements store.Traffic: %w", errors.ErrUnsupported)
	}
	sp, err := s.spanOf(q, PeriodHour)
	if err != nil {
		return nil, err
	}
	parts, err := keeper.TrafficParts(ctx, sp.From, sp.To)
	if err != nil {
		return nil, fault.In("read the service's traffic", err)
	}
	buckets := collect.Map(parts, func(p store.TrafficPart) store.Bucket {
		return store.Bucket{BucketID: store.BucketID{Start: p.Start}, Counts: p.Counts}
	})
	return &ServiceTraffic{Range: sp.Range, Traffic: trafficOf(sumOf(buckets)), Series: trafficSeries(buckets, sp)}, nil
}

func trafficSeries(buckets []store.Bucket, sp *span) []TrafficPoint {
	sums := make([]store.Counts, len(sp.starts))
	for i := range buckets {
		sums[sp.point(buckets[i].Start)].Add(buckets[i].Counts)
	}
	series := make([]TrafficPoint, len(sp.starts))
	for i, start := range sp.starts {
		series[i] = TrafficPoint{start, trafficOf(sums[i])}
	}
	return series
}

// addKeys gives each key's part in the traffic that stats holds already.
func (stats *UserKeyStats) addKeys(keys []store.Key, buckets map[string][]store.Bucket, now time.Time) error {
	stats.TotalKeys = len(keys)
	stats.KeyCounts = map[Status]int{StatusActive: 0, StatusSuspended: 0, StatusCompromised: 0, StatusRevoked: 0, StatusExpired: 0}
	stats.Keys = make([]KeyShare, len(keys))
	stats.KeyUnits = make(map[string]Units, len(keys))
	for i := range keys {
		k := &keys[i]
		units, err := unitsIn(buckets[k.ID])
		if err != nil {
			return err
		}
		status := Status(record.StatusAt(k.State, k.ExpiresAt, now))
		counts := sumOf(buckets[k.ID])
		stats.KeyCounts[status]++
		stats.Keys[i] = KeyShare{keyTrafficOf(k, counts), status, share(counts.Requests, stats.TotalRequests)}
		stats.KeyUnits[k.ID] = units
	}
	slices.SortStableFunc(stats.Keys, func(a, b KeyShare) int { return cmp.Compare(b.TotalRequests, a.TotalRequests) })
	return nil
}

// RecommendationKind names a rule. Only active keys get recommendations, and
// the figures are those of the last 30 days.
type RecommendationKind string

// The rules.
const (
	// RecommendQuota: at the pace of the last seven days, the monthly quota
	// runs out before the month does, or the total within 30 days.
	RecommendQuota RecommendationKind = advice.Quota

	// RecommendUpgrade: demand, which includes requests refused for rate,
	// reached 80% of a quota, and would stay below that on a higher tier.
	RecommendUpgrade RecommendationKind = advice.Upgrade

	// RecommendDowngrade: the key is 30 days old, has traffic and was never
	// rate limited, and a lower tier allows all that it used, twice over.
	RecommendDowngrade RecommendationKind = advice.Downgrade

	// RecommendErrors: an endpoint has 20 failures or more, which are at least
	// half of the key's failures and 5% of that endpoint's requests.
	RecommendErrors RecommendationKind = advice.Errors

	// RecommendPermissions: the key is seven days old and made 100 requests, of
	// which some asked for a permission, but none for these.
	RecommendPermissions RecommendationKind = advice.Permissions

	RecommendIdle     RecommendationKind = advice.Idle     // not used for 30 days
	RecommendRotation RecommendationKind = advice.Rotation // its secret is 90 days old
	RecommendRenewal  RecommendationKind = advice.Renewal  // within Alerts.ExpiryWarning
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

	// LowerBound says that Count may be too low, as in [EndpointUsage].
	LowerBound bool `json:"lowerBound,omitempty"`

	Tier        string       `json:"tier,omitempty"`        // that fits better
	Permissions []Permission `json:"permissions,omitempty"` // that were not used
}

func (s *Service) adviser() *advice.Adviser {
	return &advice.Adviser{Keys: s.keys, Usage: s.ledger.Reader(), Catalog: s.catalog, Now: s.cfg.now, ExpiryWarning: s.cfg.Alerts.ExpiryWarning}
}

func recommendationOf(a advice.Advice) Recommendation {
	evidence := Evidence{
		Date:       a.Date,
		Count:      a.Count,
		Of:         a.Of,
		LowerBound: a.LowerBound,
		Limit:      a.Limit,
		Endpoint:   a.Endpoint,
		Tier:       a.Tier,
	}
	if len(a.Permissions) > 0 {
		evidence.Permissions = collect.Convert[Permission](a.Permissions)
	}
	return Recommendation{Kind: RecommendationKind(a.Kind), KeyID: a.KeyID, Message: a.Message, Evidence: evidence}
}
