package billing

import "time"

// Schedule is a series of monthly boundaries in UTC. Its value is one of them,
// in Unix seconds, and the series runs both ways from there.
type Schedule int64

// Bounds returns the boundaries before and after t, where from <= t < to.
func (s Schedule) Bounds(t int64) (from, to int64) {
	year, month, _ := Time(t).Date()
	boundary := s.in(year, month)
	if boundary <= t {
		return boundary, s.in(year, month+1)
	}
	return s.in(year, month-1), boundary
}

// has reports whether t is one of the boundaries.
func (s Schedule) has(t int64) bool {
	from, _ := s.Bounds(t)
	return from == t
}

// in returns the boundary in a month. A day that the month lacks becomes its last.
func (s Schedule) in(year int, month time.Month) int64 {
	start := Time(int64(s))
	lastDay := time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day()
	hour, minute, second := start.Clock()
	return time.Date(year, month, min(start.Day(), lastDay), hour, minute, second, 0, time.UTC).Unix()
}

// Time returns a time of a record, in UTC.
func Time(unix int64) time.Time { return time.Unix(unix, 0).UTC() }

const (
	secondsPerMinute = 60
	secondsPerHour   = 60 * secondsPerMinute
	secondsPerDay    = 24 * secondsPerHour
)
