package cache

import "time"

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
func (w Window) Bounds(t time.Time) (start, end time.Time) {
	switch w {
	case Minute:
		return fixedBounds(t.Unix(), 60)
	case Hour:
		return fixedBounds(t.Unix(), secondsPerHour)
	case Day:
		return fixedBounds(t.Unix(), 24*secondsPerHour)
	case Month:
		year, month, _ := t.UTC().Date()
		return time.Date(year, month, 1, 0, 0, 0, 0, time.UTC), time.Date(year, month+1, 1, 0, 0, 0, 0, time.UTC)
	default:
		return time.Time{}, time.Time{}
	}
}

func fixedBounds(unix, length int64) (start, end time.Time) {
	unix -= (unix%length + length) % length
	return time.Unix(unix, 0).UTC(), time.Unix(unix+length, 0).UTC()
}

// holdsBoth reports whether two hours, counted from the Unix epoch, lie in one
// window of this kind.
func (w Window) holdsBoth(a, b int64) bool {
	startA, _ := w.Bounds(time.Unix(a*secondsPerHour, 0))
	startB, _ := w.Bounds(time.Unix(b*secondsPerHour, 0))
	return startA.Equal(startB)
}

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
		s.roll(hour)
	}
}

// roll is apart from Advance so that the usual case is inlined.
func (s *Spend) roll(hour int64) {
	last := s.Hour
	s.Hour = hour
	if s.Used == (Amounts{}) {
		return
	}
	for w := Hour; w < Lifetime && !w.holdsBoth(last, hour); w++ {
		s.Used[w] = 0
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
