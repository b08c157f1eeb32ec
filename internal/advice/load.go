package advice

import (
	"math"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/store"
)

// paceSpan is the time over which the pace of spending is taken.
const paceSpan = 7 * day

// load is what a month or so of traffic asked of one subject's quotas, in units
// of cost.
type load struct {
	now, first time.Time // first is the start of the oldest bucket
	spent      window.Count
	recent     float64 // admitted within paceSpan

	// These also count what was refused for its rate.
	hours, days map[int64]float64 // by start
	highest     [cache.Lifetime]float64
}

func newLoad(now time.Time) *load {
	return &load{
		now:   now,
		first: now,
		spent: window.Count{At: window.MomentAt(now, 0)},
		hours: map[int64]float64{},
		days:  map[int64]float64{},
	}
}

// addSpend counts what a key has taken from the quotas.
func (l *load) addSpend(spend window.Count) {
	spend.SetBack(l.now)
	l.spent.Add(spend)
}

// addBucket counts the requests of a bucket that were admitted, and those of
// its refusals that a higher limit would have spared.
func (l *load) addBucket(b *store.Bucket, limited int64, cost float64) {
	if b.Start.Before(l.first) {
		l.first = b.Start
	}
	if l.now.Sub(b.Start) <= paceSpan {
		l.recent += float64(b.Requests) * cost
	}
	wanted := float64(b.Requests+limited) * cost
	count := func(w cache.Window, sums map[int64]float64) {
		start, _ := w.Bounds(b.Start)
		sums[start.Unix()] += wanted
		l.highest[w] = max(l.highest[w], sums[start.Unix()])
	}
	if !b.Daily {
		count(cache.Hour, l.hours)
	}
	count(cache.Day, l.days)
	l.highest[cache.Month] += wanted // not by the calendar, which would cut the month in two
}

// peaks returns the load in the busiest hour, in the busiest day and in all,
// and for Lifetime what was ever spent.
func (l *load) peaks() cache.Amounts {
	peaks := amounts(l.spent.In)
	for w, peak := range l.highest {
		peaks[w] = int64(math.Round(peak))
	}
	return peaks
}

// fullest returns the window whose peak takes the greatest share of its limit.
func (l *load) fullest(limits cache.Amounts) (fullest cache.Window, greatest float64) {
	for w, peak := range l.peaks() {
		taken := share(peak, limits[w])
		if limits[w] > 0 && taken > greatest {
			fullest = cache.Window(w)
			greatest = taken
		}
	}
	return fullest, greatest
}

// perDay returns the pace of spending. Traffic that began within paceSpan is
// spread over the time since, but at least a day.
func (l *load) perDay() float64 {
	span := min(max(l.now.Sub(l.first), day), paceSpan)
	return l.recent * float64(day) / float64(span)
}

// amounts leaves out the windows that the stored buckets are too coarse to judge.
func amounts(byWindow [window.N]int64) cache.Amounts {
	return cache.Amounts(byWindow[:len(cache.Amounts{})])
}

func share(part, whole int64) float64 { return float64(part) / float64(max(1, whole)) }
