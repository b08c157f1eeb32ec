package window_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/window"
)

// calendarWindows names a span as package time sees it.
var calendarWindows = map[window.Window]func(time.Time) any{
	window.Minute: func(t time.Time) any { return t.Format("2006-01-02 15:04") },
	window.Hour:   func(t time.Time) any { return t.Format("2006-01-02 15") },
	window.Day:    func(t time.Time) any { return t.Format(time.DateOnly) },
	window.Month:  func(t time.Time) any { return t.Format("2006-01") },
	window.Week: func(t time.Time) any {
		year, week := t.ISOWeek()
		return [2]int{year, week}
	},
}

func TestSpansFollowTheCalendar(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 500 {
		at := time.Unix(random.Int64N(5e9)-5e8, 0).UTC()
		for w, spanOf := range calendarWindows {
			start, end := w.Bounds(at)
			last := end.Add(-time.Nanosecond)
			within := spanOf(start) == spanOf(at) && spanOf(last) == spanOf(at)
			if whole := spanOf(start.Add(-1)) != spanOf(at) && spanOf(end) != spanOf(at); !within || !whole {
				t.Fatalf("the %v of %v is from %v to %v", w, at, start, end)
			}
			number := func(t time.Time) int64 { return window.MomentAt(t, 0).Span(w) }
			if number(start) != number(last) || number(end) != number(last)+1 {
				t.Fatalf("the %v of %v has the numbers %d and %d, and the next %d", w, at, number(start), number(last), number(end))
			}
		}
	}
}

func TestCountsAddUpInAnyOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 0))
	latest := time.Date(2030, time.February, 2, 0, 30, 0, 0, time.UTC)
	for range 200 {
		times := []time.Time{latest}
		for range 10 {
			times = append(times, latest.Add(-time.Duration(random.Int64N(int64(time.Minute)<<random.IntN(17)))))
		}
		random.Shuffle(len(times), func(i, j int) { times[i], times[j] = times[j], times[i] })
		var sum window.Count
		for _, at := range times {
			sum.Add(window.CountOf(window.MomentAt(at, 0), 1))
		}
		for w, spanOf := range calendarWindows {
			var want int64
			for _, at := range times {
				if spanOf(at) == spanOf(latest) {
					want++
				}
			}
			if sum.In[w] != want {
				t.Fatalf("the %v has %d, want %d of %v", w, sum.In[w], want, times)
			}
		}
	}
}

func TestEachWindowHasCountersOfItsOwn(t *testing.T) {
	for _, w := range window.ByLength {
		if got, quota, ok := window.ParseCounter(w.Counter("ai")); got != w || quota != "ai" || !ok {
			t.Errorf("the counter of window %d is read as %d, %q, %v", w, got, quota, ok)
		}
	}
	for _, name := range []string{window.BucketCounter("ai"), window.SlotCounter("")} {
		if _, _, ok := window.ParseCounter(name); ok {
			t.Errorf("%q is read as a window's counter", name)
		}
	}
}
