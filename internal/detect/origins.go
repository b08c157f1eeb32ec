package detect

import (
	"math/bits"
	"slices"
)

const (
	// A new origin is on probation until it is this old and has been used on this
	// many UTC days. The age covers a weekend in which nobody reads alerts. The
	// days stop a thief from earning trust with one request and a wait.
	probation     = 3 * day
	probationDays = 3

	// forgetAfter is long enough to remember a monthly job.
	forgetAfter = 45 * day

	// The limits are separate so that a thief's proxies cannot crowd out the owner.
	maxTrusted  = 24
	maxSuspects = 8

	// A key roams if it has a crowd of trusted origins, or met a new one on
	// roamingDays of the roamingWindow days before today.
	crowd         = 12
	roamingDays   = 3
	roamingWindow = 14
	arrivalsMask  = 1<<(roamingWindow+1) - 1
)

// origin is a network, a country or a grade of reputation that a key came from.
type origin struct {
	id   uint16
	seen int64 // its latest request

	// Both are zero once it is trusted.
	days  uint8 // the days on which it was used, up to probationDays
	since int64 // its first request
}

func (o origin) trusted() bool { return o.days == 0 }

// suspect reports whether o is on probation and in use.
func (o origin) suspect(now int64) bool { return !o.trusted() && now-o.seen <= linger }

// origins is a bounded set of origins of one sort.
type origins struct {
	list     []origin
	arrivals uint16 // bit n is set if a new origin appeared n days ago
}

// treatment is what happens to an origin that is not yet trusted.
type treatment int

const (
	distrust treatment = iota // it goes on probation
	tolerate                  // it passes for usual, unless it is on probation already
	trust                     // it skips probation
	expected                  // the same, and is no sign that the key roams
)

// find returns the index of id, or -1.
func (s *origins) find(id uint16) int {
	return slices.IndexFunc(s.list, func(o origin) bool { return o.id == id })
}

func (s *origins) onProbation(id uint16) bool {
	i := s.find(id)
	return i >= 0 && !s.list[i].trusted()
}

// putOnProbation does so even if the origin was tolerated before.
func (s *origins) putOnProbation(id uint16, first, last int64) {
	s.list = slices.DeleteFunc(s.list, func(o origin) bool { return o.id == id })
	s.add(origin{id: id, seen: last, days: 1, since: first})
}

// note records traffic from id, and reports whether it counts as usual.
func (s *origins) note(id uint16, first, last int64, t treatment) bool {
	i := s.find(id)
	if i < 0 {
		s.noteArrival(id, first, last, t)
		return t != distrust
	}

	o := &s.list[i]
	newDay := last/day > o.seen/day
	o.seen = max(o.seen, last)
	if o.trusted() {
		return true
	}
	o.since = min(o.since, first)
	if newDay {
		o.days = min(o.days+1, probationDays)
	}
	probationOver := o.days == probationDays && o.seen-o.since >= probation
	skipsProbation := t == trust || t == expected
	if !probationOver && !skipsProbation {
		return false
	}
	promoted := origin{id: id, seen: o.seen}
	s.list = slices.Delete(s.list, i, i+1)
	s.add(promoted)
	return true
}

func (s *origins) noteArrival(id uint16, first, last int64, t treatment) {
	if t != expected {
		s.arrivals |= 1
	}
	switch {
	case t == distrust:
		s.putOnProbation(id, first, last)
	case t == tolerate && s.countTrusted() >= crowd:
		// A crowd's passers-by go unrecorded, so that they can be distrusted later.
	default:
		s.add(origin{id: id, seen: last})
	}
}

// add inserts o, if need be in place of the stalest origin of the same standing.
// A suspect in use is never displaced: the evidence against it needs time to
// build, and rotating proxies would keep resetting it.
func (s *origins) add(o origin) {
	peers, stalest := 0, -1
	for i, other := range s.list {
		if other.trusted() != o.trusted() {
			continue
		}
		peers++
		if stalest < 0 || other.seen < s.list[stalest].seen {
			stalest = i
		}
	}
	room := maxSuspects
	if o.trusted() {
		room = maxTrusted
	}
	switch {
	case peers < room:
		s.list = append(s.list, o)
	case !s.list[stalest].suspect(o.seen):
		s.list[stalest] = o
	}
}

func (s *origins) countTrusted() int {
	n := 0
	for _, o := range s.list {
		if o.trusted() {
			n++
		}
	}
	return n
}

// roams reports whether the key is often used from new origins.
func (s *origins) roams() bool {
	return s.countTrusted() >= crowd || bits.OnesCount16(s.arrivals>>1) >= roamingDays
}

// treatment returns how to treat newcomers. With nothing to compare them with, as
// when geolocation has just been switched on, they are trusted.
func (s *origins) treatment(judged bool) treatment {
	switch {
	case !judged || s.countTrusted() == 0:
		return trust
	case s.roams():
		return tolerate
	default:
		return distrust
	}
}

// age moves on by some days, and forgets the origins last seen before cutoff.
func (s *origins) age(days, cutoff int64) {
	s.arrivals = (s.arrivals << days) & arrivalsMask
	s.list = slices.DeleteFunc(s.list, func(o origin) bool { return o.seen < cutoff })
}

func (s *origins) dropSuspects() {
	s.list = slices.DeleteFunc(s.list, func(o origin) bool { return !o.trusted() })
}
