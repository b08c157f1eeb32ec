package apikey

import (
	"cmp"
	"context"
	"strconv"
	"time"

	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// Traffic counts requests. All but RefusedRequests is about admitted ones.
type Traffic struct {
	// TotalRequests is the figure to bill on: successful plus failed.
	TotalRequests      int64 `json:"totalRequests"`
	SuccessfulRequests int64 `json:"successfulRequests"` // with a status below 400
	FailedRequests     int64 `json:"failedRequests"`
	RefusedRequests    int64 `json:"refusedRequests"`

	RequestBytes     int64         `json:"requestBytes"`
	ResponseBytes    int64         `json:"responseBytes"`
	MeanResponseTime time.Duration `json:"meanResponseTimeNs"`
}

func trafficOf(c store.Counts) Traffic {
	return Traffic{
		TotalRequests: c.Requests, SuccessfulRequests: c.Requests - c.Failed, FailedRequests: c.Failed, RefusedRequests: c.Refused,
		RequestBytes: c.BytesIn, ResponseBytes: c.BytesOut, MeanResponseTime: mean(c.Micros, c.Requests),
	}
}

func mean(micros, count int64) time.Duration {
	return time.Duration(micros/max(1, count)) * time.Microsecond
}

func share(part, whole int64) float64 { return float64(part) / float64(max(1, whole)) }

// Percentiles are response times, each within 1.6% and a microsecond of the
// true one.
type Percentiles struct {
	P50 time.Duration `json:"p50Ns"`
	P95 time.Duration `json:"p95Ns"`
	P99 time.Duration `json:"p99Ns"`
}

func percentilesOf(d *rollup.Detail) Percentiles {
	h := d.Latency()
	return Percentiles{h.Quantile(0.5), h.Quantile(0.95), h.Quantile(0.99)}
}

// UsageStats is the use of one key. No traffic gives zeros and empty lists.
type UsageStats struct {
	KeyID string `json:"keyId"`
	Range
	Traffic
	Percentiles

	// Series has a point for every Interval, with or without traffic.
	Series []UsagePoint `json:"series"`

	// Hours has the 24 hours of the day. It leaves out figures that are older
	// than Retention.Hourly.
	Hours []HourUsage `json:"hours"`

	// Endpoints, Errors and Refusals list the most frequent first. A key keeps
	// 256 endpoints in an hour and in a report. If it has more, one of the 256
	// is "(other)", and sums the least used.
	Endpoints []EndpointUsage `json:"endpoints"`
	Errors    []StatusCount   `json:"errors"`
	Refusals  []ReasonCount   `json:"refusals"`
}

// UsagePoint is one step of a series.
type UsagePoint struct {
	Start time.Time `json:"start"`
	Traffic
	Percentiles
}

// HourUsage is the traffic of one hour of the day, over all days.
type HourUsage struct {
	Hour int `json:"hour"` // 0 to 23
	Traffic
}

// EndpointUsage counts the admitted requests to one endpoint.
type EndpointUsage struct {
	Endpoint         string        `json:"endpoint"`
	Requests         int64         `json:"requests"`
	FailedRequests   int64         `json:"failedRequests"`
	MeanResponseTime time.Duration `json:"meanResponseTimeNs"`
}

// StatusCount counts the failed requests with one status.
type StatusCount struct {
	Status   int   `json:"status"`
	Requests int64 `json:"requests"`
}

// ReasonCount counts the refusals for one reason.
type ReasonCount struct {
	Reason   Reason `json:"reason"`
	Requests int64  `json:"requests"`
}

// UsageStats reports the use of a key, by default over PeriodDay.
func (s *Service) UsageStats(ctx context.Context, id string, q UsageQuery) (*UsageStats, error) {
	sp, err := s.spanOf(q, PeriodDay)
	if err != nil {
		return nil, err
	}
	if _, err := s.readKey(ctx, id); err != nil {
		return nil, err
	}
	stats, _, err := s.usageOf(ctx, id, sp)
	return stats, err
}

func (s *Service) usageOf(ctx context.Context, id string, sp *span) (*UsageStats, *rollup.Detail, error) {
	buckets, err := s.readBuckets(ctx, store.BucketFilter{KeyIDs: []string{id}, From: sp.From, To: sp.To})
	if err != nil {
		return nil, nil, err
	}
	stats := &UsageStats{KeyID: id, Range: sp.Range, Traffic: trafficOf(sumOf(buckets)), Hours: hoursOf(buckets, sp.From.Location())}
	var detail *rollup.Detail
	if stats.Series, detail, err = seriesOf(buckets, sp); err != nil {
		return nil, nil, err
	}
	stats.Percentiles = percentilesOf(detail)
	endpoints := detail.Rows(rollup.Endpoint)
	stats.Endpoints = mapSlice(endpoints[:min(len(endpoints), sp.top)], func(r rollup.Row) EndpointUsage {
		return EndpointUsage{r.Name, r.Count, r.Failed, mean(r.Sum, r.Count)}
	})
	stats.Errors = mapSlice(detail.Rows(rollup.Status), func(r rollup.Row) StatusCount {
		status, _ := strconv.Atoi(r.Name) // zero for rollup.Other
		return StatusCount{status, r.Count}
	})
	stats.Refusals = mapSlice(detail.Rows(rollup.Refusal), func(r rollup.Row) ReasonCount { return ReasonCount{Reason(r.Name), r.Count} })
	return stats, detail, nil
}

func (s *Service) readBuckets(ctx context.Context, filter store.BucketFilter) ([]store.Bucket, error) {
	buckets, err := s.cfg.Store.Buckets(ctx, filter)
	return buckets, failed("read usage", err)
}

func sumOf(buckets []store.Bucket) (sum store.Counts) {
	for i := range buckets {
		sum.Add(buckets[i].Counts)
	}
	return sum
}

// seriesOf sums buckets, which are in order of time, by point and in all.
func seriesOf(buckets []store.Bucket, sp *span) ([]UsagePoint, *rollup.Detail, error) {
	series := make([]UsagePoint, len(sp.starts))
	var all, detail rollup.Detail
	for i, start := range sp.starts {
		var counts store.Counts
		for detail.Reset(); len(buckets) > 0 && sp.point(buckets[0].Start) == i; buckets = buckets[1:] {
			counts.Add(buckets[0].Counts)
			if err := detail.Merge(buckets[0].Data); err != nil {
				return nil, nil, failed("read the usage of key "+buckets[0].KeyID, err)
			}
		}
		series[i] = UsagePoint{start, trafficOf(counts), percentilesOf(&detail)}
		all.Absorb(&detail)
	}
	return series, &all, nil
}

func hoursOf(buckets []store.Bucket, loc *time.Location) []HourUsage {
	var sums [24]store.Counts
	for i := range buckets {
		if b := &buckets[i]; !b.Daily {
			sums[b.Start.In(loc).Hour()].Add(b.Counts)
		}
	}
	hours := make([]HourUsage, len(sums))
	for hour, sum := range &sums {
		hours[hour] = HourUsage{hour, trafficOf(sum)}
	}
	return hours
}

// RankBy is a figure that keys can be ranked by.
type RankBy string

// The rankings.
const (
	ByRequests RankBy = "requests"
	ByErrors   RankBy = "errors"
	ByRefusals RankBy = "refusals"
)

var rankings = map[RankBy]store.RankBy{ByRequests: store.ByRequests, ByErrors: store.ByFailed, ByRefusals: store.ByRefused}

// RankQuery describes a ranking.
type RankQuery struct {
	UsageQuery        // default PeriodDay
	By         RankBy // default ByRequests
	Limit      int    // default 50, at most 1,000
}

// KeyTraffic is the traffic of one key among several.
type KeyTraffic struct {
	KeyID  string `json:"keyId"`
	Name   string `json:"name"`
	UserID string `json:"userId"`
	Tier   string `json:"tier"`
	Traffic
}

func keyTrafficOf(k *store.Key, counts store.Counts) KeyTraffic {
	return KeyTraffic{k.ID, k.Name, k.UserID, k.Tier, trafficOf(counts)}
}

// RankKeys returns the keys of the whole service that have most of something,
// highest first. Keys that have none are left out.
func (s *Service) RankKeys(ctx context.Context, q RankQuery) ([]KeyTraffic, error) {
	var m fieldErrors
	filter := store.RankFilter{By: rankings[cmp.Or(q.By, ByRequests)], Limit: m.pageLimit(q.Limit)}
	m.check(filter.By != "", "By", "must be requests, errors or refusals")
	sp, err := s.spanOf(q.UsageQuery, PeriodDay, m...)
	if err != nil {
		return nil, err
	}
	filter.From, filter.To = sp.From, sp.To
	places, err := s.cfg.Store.RankKeys(ctx, filter)
	if err != nil {
		return nil, failed("rank keys", err)
	}
	ranking := []KeyTraffic{}
	if len(places) == 0 {
		return ranking, nil
	}
	keys, err := s.readKeys(ctx, store.KeyFilter{IDs: mapSlice(places, func(p store.KeyCounts) string { return p.KeyID })})
	if err != nil {
		return nil, err
	}
	byID := make(map[string]*store.Key, len(keys))
	for i := range keys {
		byID[keys[i].ID] = &keys[i]
	}
	for _, place := range places {
		if k := byID[place.KeyID]; k != nil { // or else just deleted
			ranking = append(ranking, keyTrafficOf(k, place.Counts))
		}
	}
	return ranking, nil
}
