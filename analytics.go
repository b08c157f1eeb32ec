package apikey

import (
	"cmp"
	"context"
	"slices"
	"time"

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

	// PeakHours has the three busiest hours of the day, if they had traffic.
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
	Name     string `json:"name"`
	Requests int64  `json:"requests"`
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
		buckets, err := s.readBuckets(ctx, filter)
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
	key, err := s.readKey(ctx, id)
	if err != nil {
		return nil, err
	}
	stats, detail, err := s.usageOf(ctx, id, sp)
	if err != nil {
		return nil, err
	}
	counts := func(kind rollup.Kind) []NameCount {
		return mapSlice(detail.Rows(kind), func(r rollup.Row) NameCount { return NameCount{r.Name, r.Count} })
	}
	busy := slices.DeleteFunc(slices.Clone(stats.Hours), func(h HourUsage) bool { return h.TotalRequests == 0 })
	slices.SortStableFunc(busy, func(a, b HourUsage) int { return cmp.Compare(b.TotalRequests, a.TotalRequests) })
	report := &KeyAnalytics{
		UsageStats: *stats, SuccessRate: share(stats.SuccessfulRequests, stats.TotalRequests), PeakHours: busy[:min(len(busy), peakHours)],
		Countries: counts(rollup.Country), Regions: counts(rollup.Region),
		Permissions: counts(rollup.Permission), NamedLimits: counts(rollup.Limit),
	}

	if report.Trends, err = s.trends(ctx, store.BucketFilter{KeyIDs: []string{id}}, sp, stats.Traffic); err != nil {
		return nil, err
	}
	if report.Recommendations, err = s.recommendFor(ctx, key); err != nil {
		return nil, err
	}
	return report, nil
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
	keys, err := s.readKeys(ctx, store.KeyFilter{UserID: userID})
	if err != nil {
		return nil, err
	}
	buckets, err := s.readBuckets(ctx, store.BucketFilter{UserID: userID, From: sp.From, To: sp.To, OmitData: true})
	if err != nil {
		return nil, err
	}
	stats := &UserKeyStats{
		UserID: userID, Range: sp.Range, Traffic: trafficOf(sumOf(buckets)), TotalKeys: len(keys), Keys: []KeyShare{}, Series: []TrafficPoint{},
		KeyCounts: map[Status]int{StatusActive: 0, StatusSuspended: 0, StatusCompromised: 0, StatusRevoked: 0, StatusExpired: 0},
	}
	points := make([]store.Counts, len(sp.starts))
	for i := range buckets {
		points[sp.point(buckets[i].Start)].Add(buckets[i].Counts)
	}
	for i, start := range sp.starts {
		stats.Series = append(stats.Series, TrafficPoint{start, trafficOf(points[i])})
	}
	byKey := bucketsByKey(buckets)
	for i := range keys {
		k := &keys[i]
		status, counts := statusAt(k.State, k.ExpiresAt, sp.now), sumOf(byKey[k.ID])
		stats.KeyCounts[status]++
		stats.Keys = append(stats.Keys, KeyShare{keyTrafficOf(k, counts), status, share(counts.Requests, stats.TotalRequests)})
	}
	slices.SortStableFunc(stats.Keys, func(a, b KeyShare) int { return cmp.Compare(b.TotalRequests, a.TotalRequests) })

	own := store.BucketFilter{UserID: userID}
	if stats.Trends, err = s.trends(ctx, own, sp, stats.Traffic); err != nil {
		return nil, err
	}
	if stats.Recommendations, err = s.recommend(ctx, keys, keys, own); err != nil {
		return nil, err
	}
	return stats, nil
}

func bucketsByKey(buckets []store.Bucket) map[string][]store.Bucket {
	byKey := map[string][]store.Bucket{}
	for _, b := range buckets {
		byKey[b.KeyID] = append(byKey[b.KeyID], b)
	}
	return byKey
}
