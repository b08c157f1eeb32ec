package rollup

import (
	"math"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/store"
)

const (
	day = 24 * time.Hour

	// PaceSpan is the time over which the pace of spending is taken.
	PaceSpan = 7 * day
)

// Demand is the load of a month or so on one allowance, in units of cost.
type Demand struct {
	now, first  time.Time
	spent       cache.Spend
	hours, days map[int64]float64 // by start
	peaks       [cache.Lifetime]float64
	recent      float64
}

// NewDemand returns an empty Demand, as seen at now.
func NewDemand(now time.Time) *Demand {
	return &Demand{now: now, first: now, spent: cache.SpendAt(now, 0), hours: map[int64]float64{}, days: map[int64]float64{}}
}

// Spend counts what a key has taken from the allowance.
func (d *Demand) Spend(spend cache.Spend) { d.spent.Add(spend) }

// Add counts the requests of a bucket that were admitted, and those of its
// refusals that a higher limit would have spared.
func (d *Demand) Add(b *store.Bucket, limited int64, cost float64) {
	if b.Start.Before(d.first) {
		d.first = b.Start
	}
	if d.now.Sub(b.Start) <= PaceSpan {
		d.recent += float64(b.Requests) * cost
	}
	wanted := float64(b.Requests+limited) * cost
	count := func(w cache.Window, sums map[int64]float64) {
		start, _ := w.Bounds(b.Start)
		sums[start.Unix()] += wanted
		d.peaks[w] = max(d.peaks[w], sums[start.Unix()])
	}
	if !b.Daily {
		count(cache.Hour, d.hours)
	}
	count(cache.Day, d.days)
	d.peaks[cache.Month] += wanted // not by the calendar, which would cut the month in two
}

// Used returns what is spent of the windows that are open.
func (d *Demand) Used() cache.Amounts { return d.spent.Used }

// Peaks returns the demand in the busiest hour, in the busiest day and in all,
// and for Lifetime what was ever spent.
func (d *Demand) Peaks() cache.Amounts {
	peaks := d.spent.Used
	for w, peak := range d.peaks {
		peaks[w] = int64(math.Round(peak))
	}
	return peaks
}

// PerDay returns the pace of spending. Traffic that began within PaceSpan is
// spread over the time since, but at least a day.
func (d *Demand) PerDay() float64 {
	return d.recent * float64(day) / float64(min(max(d.now.Sub(d.first), day), PaceSpan))
}
