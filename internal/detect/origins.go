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

// visit records traffic from id, and reports whether id is trusted. If vouched
// is set, it skips probation.
func (s *origins) visit(id uint16, first, last int64, vouched bool) bool {
	i := slices.IndexFunc(s.list, func(o origin) bool { return o.id == id })
	if i < 0 {
		s.arrivals |= 1
		if vouched {
			s.add(origin{id: id, seen: last})
		} else {
			s.add(origin{id: id, seen: last, days: 1, since: first})
		}
		return vouched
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
	served := o.days == probationDays && o.seen-o.since >= probation
	if !served && !vouched {
		return false
	}
	promoted := origin{id: id, seen: o.seen}
	s.list = slices.Delete(s.list, i, i+1)
	s.add(promoted)
	return true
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
	switch {
	case o.trusted() && peers < maxTrusted, !o.trusted() && peers < maxSuspects:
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

// open reports whether a new origin is no news: the key roams, or there is
// nothing to compare with, as when geolocation has just been switched on.
func (s *origins) open() bool {
	n := s.countTrusted()
	return n == 0 || n >= crowd || bits.OnesCount16(s.arrivals>>1) >= roamingDays
}

// age moves on by some days, and forgets the origins last seen before cutoff.
func (s *origins) age(days, cutoff int64) {
	s.arrivals = (s.arrivals << days) & arrivalsMask
	s.list = slices.DeleteFunc(s.list, func(o origin) bool { return o.seen < cutoff })
}

func (s *origins) dropSuspects() {
	s.list = slices.DeleteFunc(s.list, func(o origin) bool { return !o.trusted() })
}
