// Package window names the spans of time in which quotas count. It is the only code
// that knows how long they are: a counter sees only the numbers of its spans.
package window

import (
	"slices"
	"time"
)

// Window is a kind of span. All but Total and Cycle follow the calendar in UTC.
type Window int

// The windows. Their numbers are stored, and the first six are those of
// cache.Window, so a new one goes last.
const (
	Hour Window = iota
	Day
	Month
	Total
	Minute
	Cycle
	Week

	N = iota // how many there are
)

// ByLength lists the windows from the shortest to the longest.
var ByLength = [N]Window{Minute, Hour, Day, Week, Month, Cycle, Total}

const (
	minutesPerHour = 60
	minutesPerDay  = 24 * minutesPerHour
	minutesPerWeek = 7 * minutesPerDay
)

var windows = [N]struct {
	name   string
	letter string // begins the names of its counters

	// A window of fixed length lasts so many minutes. Its span 0 began early by so
	// many before the Unix epoch, which was a Thursday.
	minutes, early int64
}{
	Minute: {name: "minute", letter: "i", minutes: 1},
	Hour:   {name: "hour", letter: "h", minutes: minutesPerHour},
	Day:    {name: "day", letter: "d", minutes: minutesPerDay},
	Week:   {name: "week", letter: "w", minutes: minutesPerWeek, early: 3 * minutesPerDay},
	Month:  {name: "month", letter: "m"},
	Cycle:  {name: "month", letter: "c"}, // for an account, every month is its cycle
	Total:  {name: "total", letter: "t"},
}

// String returns the name that users see.
func (w Window) String() string { return windows[w].name }

// Outlasts reports whether w's spans are longer than other's.
func (w Window) Outlasts(other Window) bool {
	return slices.Index(ByLength[:], w) > slices.Index(ByLength[:], other)
}

// Bounds returns the start and the end of the span that holds t. Both are zero for
// Total, and for Cycle, whose bounds only the account knows.
func (w Window) Bounds(t time.Time) (start, end time.Time) {
	if length := windows[w].minutes; length > 0 {
		first := MomentAt(t, 0).Span(w)*length - windows[w].early
		return Moment{Minute: first}.Time(), Moment{Minute: first + length}.Time()
	}
	if w != Month {
		return time.Time{}, time.Time{}
	}
	year, month, _ := t.UTC().Date()
	return time.Date(year, month, 1, 0, 0, 0, 0, time.UTC), time.Date(year, month+1, 1, 0, 0, 0, 0, time.UTC)
}

// Moment says which span of each window is open.
type Moment struct {
	Minute int64 // since the Unix epoch
	Cycle  int64 // the number of an account's cycle, or zero
}

// MomentAt returns the Moment of time t in a cycle.
func MomentAt(t time.Time, cycle int64) Moment {
	return Moment{Minute: floorDiv(t.Unix(), 60), Cycle: cycle}
}

// Time returns the start of m's minute.
func (m Moment) Time() time.Time { return time.Unix(m.Minute*60, 0).UTC() }

// Span returns the number of the span of w that is open. A later span has a higher one.
func (m Moment) Span(w Window) int64 {
	switch w {
	case Total:
		return 0
	case Cycle:
		return m.Cycle
	case Month:
		year, month, _ := m.Time().Date()
		return int64(year)*12 + int64(month)
	default:
		return floorDiv(m.Minute+windows[w].early, windows[w].minutes)
	}
}

func floorDiv(n, by int64) int64 {
	if n < 0 {
		n -= by - 1
	}
	return n / by
}
