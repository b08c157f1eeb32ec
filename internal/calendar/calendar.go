// Package calendar divides time into hours, and into the days and months of a
// time zone.
package calendar

import "time"

// Unit is a step of the calendar.
type Unit int

// Hours are those of UTC, in which usage is stored, even where a zone's own
// begin at half past.
const (
	Hour Unit = iota
	Day
	Month
)

// Start returns the start of the unit that lies n units after the one that
// holds t, in t's location.
func (u Unit) Start(t time.Time, n int) time.Time {
	year, month, day := t.Date()
	switch u {
	case Hour:
		return t.Truncate(time.Hour).Add(time.Duration(n) * time.Hour)
	case Day:
		return midnight(year, month, day+n, t.Location())
	default:
		return midnight(year, month+time.Month(n), 1, t.Location())
	}
}

// midnight returns the first instant of a date. Where clocks change at
// midnight, time.Date may give an instant of the day before, or the second of
// two midnights.
func midnight(year int, month time.Month, day int, loc *time.Location) time.Time {
	want := time.Date(year, month, day, 0, 0, 0, 0, time.UTC)
	reached := func(t time.Time) bool {
		y, m, d := t.Date()
		return !time.Date(y, m, d, 0, 0, 0, 0, time.UTC).Before(want)
	}
	const step = 15 * time.Minute
	t := time.Date(year, month, day, 0, 0, 0, 0, loc)
	for !reached(t) {
		t = t.Add(step)
	}
	for reached(t.Add(-step)) {
		t = t.Add(-step)
	}
	return t
}

// Split returns the starts of the units that make up [from, to), or false if
// there are more than limit. The first day or month starts at from; an hour
// that began before from is left out.
func (u Unit) Split(from, to time.Time, limit int) (starts []time.Time, ok bool) {
	if u == Hour {
		from = u.Start(from.Add(-1), 1)
	}
	for t := from; t.Before(to); t = u.Start(t, 1) {
		if len(starts) == limit {
			return nil, false
		}
		starts = append(starts, t)
	}
	return starts, true
}
