package apikey

import (
	"cmp"
	"context"
	"fmt"
	"sort"
	"strconv"
	"time"

	"github.com/apikey/apikey/internal/calendar"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/maintain"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/store"
)

// Period is a range of time that ends with the present hour, day or month.
type Period string

// The periods.
const (
	PeriodHour  Period = "hour"  // 24 hours, by hour
	PeriodDay   Period = "day"   // 30 days, by day
	PeriodWeek  Period = "week"  // 7 days, by day
	PeriodMonth Period = "month" // 12 months, by month
)

// Interval is the step of a series.
type Interval string

// The intervals.
const (
	Hourly  Interval = "hour"
	Daily   Interval = "day"
	Monthly Interval = "month"
)

var (
	periods = map[Period]struct {
		step  Interval
		steps int
	}{PeriodHour: {Hourly, 24}, PeriodDay: {Daily, 30}, PeriodWeek: {Daily, 7}, PeriodMonth: {Monthly, 12}}

	calendarUnits = map[Interval]calendar.Unit{Hourly: calendar.Hour, Daily: calendar.Day, Monthly: calendar.Month}
)

// UsageQuery says what time a report covers: a Period, or From and To.
//
// Usage is stored by the hour in UTC, and by the day once it is older than
// Retention.Hourly. Such an hour or day belongs to the range in which it starts.
// Reports show what has been flushed, and run for as long as their context allows.
type UsageQuery struct {
	Period Period

	// From is included and To is not. If only one is given, the range runs from
	// the oldest figures kept, or up to the present.
	From, To time.Time

	// Location is the time zone of days, months and hours of the day. Default UTC.
	Location *time.Location

	// Interval defaults to that of the Period, or to one that suits the range.
	// A series has at most 10,000 points.
	Interval Interval

	// TopEndpoints is how many endpoints are listed. Default 100; at most 256.
	TopEndpoints int
}

const (
	maxPoints           = 10_000
	defaultTopEndpoints = 100
)

// Range is the time that a report covers, in the query's Location.
type Range struct {
	From     time.Time `json:"from"` // included
	To       time.Time `json:"to"`   // not included
	Interval Interval  `json:"interval"`
}

// span is a UsageQuery, checked and worked out.
type span struct {
	Range
	starts []time.Time // of the points of a series
	top    int
	now    time.Time
	oldest time.Time // of the figures that are kept
}

// spanOf reports the mistakes in q together with those that the caller found.
func (s *Service) spanOf(q UsageQuery, fallback Period, found ...FieldError) (*span, error) {
	m := fieldErrors(found)
	now := s.Now().In(cmp.Or(q.Location, time.UTC))
	sp := &span{
		top:    cmp.Or(q.TopEndpoints, defaultTopEndpoints),
		now:    now,
		oldest: maintain.OldestDay(now, s.cfg.Usage.Retention.Daily),
	}
	m.check(sp.top > 0 && sp.top <= rollup.MaxNames, "TopEndpoints", fmt.Sprintf("must be from 1 to %d", rollup.MaxNames))
	_, known := calendarUnits[q.Interval]
	m.check(known || q.Interval == "", "Interval", "must be hour, day or month")

	if q.From.IsZero() && q.To.IsZero() {
		period, known := periods[cmp.Or(q.Period, fallback)]
		m.check(known, "Period", "must be hour, day, week or month")
		unit := calendarUnits[period.step]
		sp.Range = Range{From: unit.Start(now, 1-period.steps), To: unit.Start(now, 1), Interval: period.step}
	} else {
		m.check(q.Period == "", "Period", "must be empty when From or To is given")
		m.checkRange(q.From, q.To)
		sp.Range = sp.rangeOf(q.From, q.To)
		reported := q.To.Year() > maxYear+1 // by checkRange
		m.check(sp.To.Year() <= maxYear+1 || reported, "To", "must be before the year 10000 in Location")
	}
	if err := m.err(); err != nil {
		return nil, err
	}

	sp.Interval = cmp.Or(q.Interval, sp.Interval)
	starts, ok := calendarUnits[sp.Interval].Split(sp.From, sp.To, maxPoints)
	if !ok {
		return nil, invalid("Interval", fmt.Sprintf("gives over %d points; choose a longer one or a shorter range", maxPoints))
	}
	sp.starts = starts
	return sp, nil
}

// rangeOf closes the open end of a range, and picks its interval.
func (sp *span) rangeOf(from, to time.Time) Range {
	if from.IsZero() {
		from = earlier(sp.oldest, to)
	}
	if to.IsZero() {
		to = later(calendar.Hour.Start(sp.now, 1), from)
	}
	// The store compares to the microsecond, and a series must agree with it.
	loc := sp.now.Location()
	r := Range{from.Truncate(time.Microsecond).In(loc), to.Truncate(time.Microsecond).In(loc), Monthly}
	if length := to.Sub(from); length <= 2*day {
		r.Interval = Hourly
	} else if length <= 100*day {
		r.Interval = Daily
	}
	return r
}

// point returns the index in a series of a bucket that starts within the span.
func (sp *span) point(start time.Time) int {
	return max(0, sort.Search(len(sp.starts), func(i int) bool { return sp.starts[i].After(start) })-1)
}

// previous returns the range of the same length that comes before, as far as
// the span has got, so that a day just begun is not held against a whole one.
func (sp *span) previous() (from, to time.Time) {
	length := sp.To.Sub(sp.From)
	return sp.From.Add(-length), earlier(sp.To, calendar.Hour.Start(sp.now, 1)).Add(-length)
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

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
		TotalRequests:      c.Requests,
		SuccessfulRequests: c.Requests - c.Failed,
		FailedRequests:     c.Failed,
		RefusedRequests:    c.Refused,
		RequestBytes:       c.BytesIn,
		ResponseBytes:      c.BytesOut,
		MeanResponseTime:   mean(c.Micros, c.Requests),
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

// Units is what admitted requests cost, and what was spent of each meter. Units
// count in the hour in which they were reported. Bill on a Statement, which
// follows an account's cycle to the second.
type Units struct {
	// Cost sums the [Cost] of the requests, which is 1 for most.
	Cost int64 `json:"cost"`

	// CostLowerBound says that Cost may be too low, because some requests are
	// from before costs were kept, and count as 1.
	CostLowerBound bool `json:"costLowerBound,omitempty"`

	// Meters has the meters of which anything was spent. It is never nil.
	Meters map[string]int64 `json:"meters"`

	// MetersLowerBound says that each may be too low, because a key used over
	// 256 meters in an hour or a day. The rest is under "(other)".
	MetersLowerBound bool `json:"metersLowerBound,omitempty"`
}

// unitsOf reads the units of so many admitted requests from their detail.
func unitsOf(requests int64, d *rollup.Detail) Units {
	known := d.Stat(rollup.Label{Kind: rollup.Cost})
	unknown := requests - known.Count
	units := Units{
		Cost:             rollup.CappedSum(known.Sum, unknown),
		CostLowerBound:   unknown > 0,
		Meters:           map[string]int64{},
		MetersLowerBound: d.Incomplete(rollup.Meter),
	}
	for row := range d.All(rollup.Meter) {
		units.Meters[row.Name] = row.Count
	}
	return units
}

// UnitsPoint is one step of a series of units.
type UnitsPoint struct {
	Start time.Time `json:"start"`
	Units
}

// UsageStats is the use of one key. No traffic gives zeros and empty lists.
type UsageStats struct {
	KeyID string `json:"keyId"`
	Range
	Traffic
	Percentiles

	// Series has a point for every Interval, with or without traffic.
	Series []UsagePoint `json:"series"`

	// Units covers the whole range, and UnitSeries has the points of Series.
	Units      Units        `json:"units"`
	UnitSeries []UnitsPoint `json:"unitSeries"`

	// Hours has the 24 hours of the day. It leaves out figures that are older
	// than Retention.Hourly.
	Hours []HourUsage `json:"hours"`

	// HoursLowerBound says that Hours has left some out.
	HoursLowerBound bool `json:"hoursLowerBound,omitempty"`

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

	// LowerBound says that both counts may be too low: some of the key's
	// requests were stored as "(other)", and may have gone to this endpoint.
	LowerBound bool `json:"lowerBound,omitempty"`
}

// StatusCount counts the failed requests with one status.
type StatusCount struct {
	Status     int   `json:"status"` // zero for those past the 256 most frequent
	Requests   int64 `json:"requests"`
	LowerBound bool  `json:"lowerBound,omitempty"` // as in [EndpointUsage]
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
	if _, err := s.keys.Get(ctx, id); err != nil {
		return nil, err
	}
	stats, _, err := s.usageOf(ctx, id, sp)
	return stats, err
}

func (s *Service) usageOf(ctx context.Context, id string, sp *span) (*UsageStats, *rollup.Detail, error) {
	buckets, err := s.ledger.Reader().Buckets(ctx, store.BucketFilter{KeyIDs: []string{id}, From: sp.From, To: sp.To})
	if err != nil {
		return nil, nil, err
	}
	stats := &UsageStats{KeyID: id, Range: sp.Range, Traffic: trafficOf(sumOf(buckets))}
	stats.addHours(buckets)
	detail, err := stats.addSeries(buckets, sp)
	if err != nil {
		return nil, nil, err
	}
	stats.Percentiles = percentilesOf(detail)
	stats.Units = unitsOf(stats.TotalRequests, detail)

	stats.Endpoints = listOf(detail, rollup.Endpoint, func(r rollup.Row, lowerBound bool) EndpointUsage {
		return EndpointUsage{
			Endpoint:         r.Name,
			Requests:         r.Count,
			FailedRequests:   r.Failed,
			MeanResponseTime: mean(r.Sum, r.Count),
			LowerBound:       lowerBound,
		}
	})
	stats.Endpoints = stats.Endpoints[:min(len(stats.Endpoints), sp.top)]
	stats.Errors = listOf(detail, rollup.Status, func(r rollup.Row, lowerBound bool) StatusCount {
		status, _ := strconv.Atoi(r.Name) // zero for rollup.Other
		return StatusCount{Status: status, Requests: r.Count, LowerBound: lowerBound}
	})
	// There are too few reasons to reach the cap.
	stats.Refusals = listOf(detail, rollup.Refusal, func(r rollup.Row, _ bool) ReasonCount {
		return ReasonCount{Reason: Reason(r.Name), Requests: r.Count}
	})
	return stats, detail, nil
}

// listOf converts the rows of one kind, and tells each whether its count is only
// a lower bound. That of rollup.Other never is, since it takes up the rest.
func listOf[T any](detail *rollup.Detail, kind rollup.Kind, item func(r rollup.Row, lowerBound bool) T) []T {
	incomplete := detail.Incomplete(kind)
	return collect.Map(detail.Rows(kind), func(r rollup.Row) T {
		return item(r, incomplete && r.Name != rollup.Other)
	})
}

// addSeries sums buckets, which are in order of time, by point. It returns the
// detail of them all.
func (stats *UsageStats) addSeries(buckets []store.Bucket, sp *span) (*rollup.Detail, error) {
	stats.Series = make([]UsagePoint, len(sp.starts))
	stats.UnitSeries = make([]UnitsPoint, len(sp.starts))
	var all, detail rollup.Detail
	for i, start := range sp.starts {
		n := 0
		for n < len(buckets) && sp.point(buckets[n].Start) == i {
			n++
		}
		detail.Reset()
		if err := mergeDetail(&detail, buckets[:n]); err != nil {
			return nil, err
		}
		counts := sumOf(buckets[:n])
		stats.Series[i] = UsagePoint{start, trafficOf(counts), percentilesOf(&detail)}
		stats.UnitSeries[i] = UnitsPoint{start, unitsOf(counts.Requests, &detail)}
		all.Absorb(&detail)
		buckets = buckets[n:]
	}
	return &all, nil
}

func (stats *UsageStats) addHours(buckets []store.Bucket) {
	var sums [24]store.Counts
	for i := range buckets {
		b := &buckets[i]
		if b.Daily {
			stats.HoursLowerBound = true
			continue
		}
		sums[b.Start.In(stats.From.Location()).Hour()].Add(b.Counts)
	}
	for hour, sum := range &sums {
		stats.Hours = append(stats.Hours, HourUsage{hour, trafficOf(sum)})
	}
}

func sumOf(buckets []store.Bucket) (sum store.Counts) {
	for i := range buckets {
		sum.Add(buckets[i].Counts)
	}
	return sum
}

func mergeDetail(into *rollup.Detail, buckets []store.Bucket) error {
	for i := range buckets {
		if err := into.Merge(buckets[i].Data); err != nil {
			return fault.In("read the usage of key "+buckets[i].KeyID, err)
		}
	}
	return nil
}

// unitsIn sums the units of buckets that were read with their Data.
func unitsIn(buckets []store.Bucket) (Units, error) {
	var detail rollup.Detail
	if err := mergeDetail(&detail, buckets); err != nil {
		return Units{}, err
	}
	return unitsOf(sumOf(buckets).Requests, &detail), nil
}
