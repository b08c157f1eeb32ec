package detect

import (
	"cmp"
	"slices"
)

// maxStints is enough to follow the busiest few of a crowd.
const maxStints = 5

// stint is one network's present run of requests, with no gap longer than linger.
type stint struct {
	id          uint16
	since, seen int64
	traffic          // faded to the profile's now
	guest       bool // it arrived as a tolerated newcomer, and is still being watched
}

// outlasts reports whether s was there when other came, and went on afterwards.
func (s *stint) outlasts(other *stint) bool {
	return s.id != other.id && s.since <= other.seen && s.since-other.since < overlap && s.seen-other.since >= overlap
}

// stints follows the networks that are using a key right now, across flushes
// and nodes.
type stints []stint

// note adds to the stint of a network, or begins one in place of the lightest.
func (list *stints) note(s stint) {
	l := *list
	if i := slices.IndexFunc(l, func(old stint) bool { return old.id == s.id }); i >= 0 {
		old := &l[i]
		old.since, old.seen, old.traffic = min(old.since, s.since), max(old.seen, s.seen), old.plus(s.traffic)
		return
	}
	if len(l) < maxStints {
		*list = append(*list, s)
		return
	}
	lightest := slices.MinFunc(l, func(a, b stint) int { return cmp.Compare(a.requests, b.requests) })
	l[slices.Index(l, lightest)] = s
}

// age fades the stints, and ends those last seen before cutoff.
func (list *stints) age(left float64, cutoff int64) {
	*list = slices.DeleteFunc(*list, func(s stint) bool { return s.seen < cutoff })
	for i := range *list {
		(*list)[i].traffic = (*list)[i].times(left)
	}
}

// accompanied reports whether another network went on beside s, or so many have
// come that none can be followed for long.
func (list stints) accompanied(s *stint) bool {
	return len(list) == maxStints || slices.ContainsFunc(list, func(other stint) bool { return other.outlasts(s) })
}

// timetable has a bit for each hour of the week, in UTC, in which a key was used.
type timetable [7]uint32

const (
	hour     = 60 * minute
	week     = 7 * day
	allHours = 1<<24 - 1
)

func slot(t int64) (weekday int64, bit uint32) { return t % week / day, 1 << (t % day / hour) }

func (tt *timetable) mark(t int64) {
	weekday, bit := slot(t)
	tt[weekday] |= bit
}

// covers reports whether the key has been used at this hour of the week, give or
// take half an hour, or with anyDay at this hour of any day.
func (tt *timetable) covers(t int64, anyDay bool) bool {
	for _, near := range [...]int64{t + week - hour/2, t, t + hour/2} {
		weekday, bit := slot(near)
		for d, hours := range tt {
			if hours&bit != 0 && (anyDay || int64(d) == weekday) {
				return true
			}
		}
	}
	return false
}
