package apikey

import (
	"cmp"
	"fmt"
	"sort"
	"time"

	"github.com/apikey/apikey/internal/calendar"
	"github.com/apikey/apikey/internal/rollup"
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

	units = map[Interval]calendar.Unit{Hourly: calendar.Hour, Daily: calendar.Day, Monthly: calendar.Month}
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
	loc := cmp.Or(q.Location, time.UTC)
	sp := &span{top: cmp.Or(q.TopEndpoints, defaultTopEndpoints), now: s.Now().In(loc)}
	sp.oldest = s.cfg.Usage.Retention.oldestDay(sp.now)
	m.check(sp.top > 0 && sp.top <= rollup.MaxNames, "TopEndpoints", fmt.Sprintf("must be from 1 to %d", rollup.MaxNames))
	_, known := units[q.Interval]
	m.check(known || q.Interval == "", "Interval", "must be hour, day or month")

	if q.From.IsZero() && q.To.IsZero() {
		period, known := periods[cmp.Or(q.Period, fallback)]
		m.check(known, "Period", "must be hour, day, week or month")
		sp.Range = Range{units[period.step].Start(sp.now, 1-period.steps), units[period.step].Start(sp.now, 1), period.step}
	} else {
		m.check(q.Period == "", "Period", "must be empty when From or To is given")
		m.checkRange(q.From, q.To)
		sp.Range = sp.rangeOf(q.From, q.To)
		m.check(sp.To.Year() <= maxYear+1 || q.To.Year() > maxYear+1, "To", "must be before the year 10000 in Location")
	}
	if err := m.err(); err != nil {
		return nil, err
	}
	sp.Interval = cmp.Or(q.Interval, sp.Interval)
	var ok bool
	if sp.starts, ok = units[sp.Interval].Split(sp.From, sp.To, maxPoints); !ok {
		return nil, invalid("Interval", fmt.Sprintf("gives over %d points; choose a longer one or a shorter range", maxPoints))
	}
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

func (m *fieldErrors) checkRange(from, to time.Time) {
	m.check(from.Year() >= 1 && from.Year() <= maxYear+1, "From", "must be in the years 1 to 9999")
	m.check(to.Year() >= 1 && to.Year() <= maxYear+1, "To", "must be in the years 1 to 9999")
	m.check(to.IsZero() || !to.Before(from), "To", "must not be before From")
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
