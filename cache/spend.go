package cache

import (
	"time"

	"github.com/apikey/apikey/internal/window"
)

// Window is a span of time over which a quota counts. All but Lifetime and Cycle
// follow the calendar in UTC.
type Window int

// The windows. Each of the first four lies within the next. Minute and Cycle are
// known only to a [MeterLimiter], and are no index into [Amounts].
const (
	Hour Window = iota
	Day
	Month
	Lifetime
	Minute
	Cycle
)

const secondsPerHour = 3600

// Bounds returns the start and end of the window that holds t. Both are zero
// for Lifetime and for Cycle.
func (w Window) Bounds(t time.Time) (start, end time.Time) { return window.Window(w).Bounds(t) }

// Amounts holds one number for each Window from Hour to Lifetime.
type Amounts [Lifetime + 1]int64

// Spend is how much of one quota is used. The zero value is nothing used.
type Spend struct {
	// Hour is the latest hour counted, in hours since the Unix epoch.
	Hour int64

	// Used is the use in each of the windows that hold Hour.
	Used Amounts
}

// SpendAt returns the Spend of cost at time t.
func SpendAt(t time.Time, cost int64) Spend {
	return Spend{Hour: t.Unix() / secondsPerHour, Used: Amounts{cost, cost, cost, cost}}
}

// Time returns the start of s.Hour.
func (s *Spend) Time() time.Time { return time.Unix(s.Hour*secondsPerHour, 0).UTC() }

// Advance moves s on to hour, emptying the windows that have ended by then. It
// never moves s back.
func (s *Spend) Advance(hour int64) {
	if hour > s.Hour {
		count := CountOf(*s)
		count.MoveTo(Moment{Minute: hour * 60})
		*s = count.Spend()
	}
}

// Add moves s to the later of the two hours, and adds what other used in the
// windows that are still open then.
func (s *Spend) Add(other Spend) {
	s.Advance(other.Hour)
	other.Advance(s.Hour)
	for w, n := range other.Used {
		s.Used[w] += n
	}
}
