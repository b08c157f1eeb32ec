// Package detect judges a key's traffic against that key's own history. It does
// no I/O and reads no clock: time comes from the samples.
//
// A Profile sorts traffic in two. Usual sources come from a network and a country
// that the key has earned trust in, and only they shape its history. The rest are
// strangers. Owners move, launch and ship broken clients, sometimes all at once,
// so no amount of novelty, volume or failure reaches DefaultThreshold by itself.
// That takes a takeover: strangers that flood the key while the usual sources
// carry on as if nothing had happened. The rules are in judge.go and guests.go.
package detect

import (
	"math"
	"time"
)

// Policy says how much history a key needs before it is judged. Until it has both
// amounts, all its traffic is taken to be its owner's.
type Policy struct {
	MinAge      time.Duration // since its first request
	MinRequests int64
}

// DefaultPolicy waits long enough to see a daily cycle, and whether a key roams.
var DefaultPolicy = Policy{MinAge: 3 * 24 * time.Hour, MinRequests: 200}

// Profile is what is known of one key's habits. The zero value is a key with no
// history. A Profile is not safe for concurrent use, and copies share memory.
type Profile struct {
	born, now int64   // the first and the latest request
	learned   float64 // the requests ever seen from usual sources

	networks, countries, grades origins

	stints   stints
	hours    timetable // of the usual sources
	sharedAt int64     // when two usual networks last went on side by side

	// A day joins the history only after another has passed, so that a surge is
	// not measured against itself.
	today, yesterday, history period

	usual, strangers traffic // faded to now, so a rate a minute
	usualSeen        int64   // the latest request from a usual source

	// The latest run of requests from strangers with no gap longer than linger.
	runStart, runEnd int64
}

// Observe learns from samples, which may come in any order, and returns the
// indicators that hold as of the latest request seen: at most one of each kind,
// and nil for ordinary traffic. An indicator is returned by every call for as
// long as it holds, which can be days.
func (p *Profile) Observe(samples []Sample, policy Policy) []Indicator {
	earliest, latest := int64(maxTime), int64(0)
	for i := range samples {
		if s := &samples[i]; !s.empty() {
			first, last := s.span()
			earliest, latest = min(earliest, first), max(latest, last)
		}
	}
	if latest == 0 {
		return nil
	}
	if p.born == 0 {
		p.born, p.now = earliest, latest
	}

	// History is measured before these samples, which cannot vouch for themselves.
	judged := p.learned >= float64(max(policy.MinRequests, 1)) &&
		max(p.now, earliest)-p.born >= int64(policy.MinAge/time.Second)
	if latest < p.now-day {
		p.rewind(latest)
	}
	p.advance(earliest, latest)
	p.learn(samples, judged)
	if !judged {
		return nil
	}
	return p.judge()
}

// Acquit is for a key whose secret was replaced. It forgets the origins on
// probation and the traffic that has not yet joined the history, since either may
// be a thief's, and keeps the rest.
func (p *Profile) Acquit() {
	for _, set := range p.sets() {
		set.dropSuspects()
	}
	p.today, p.yesterday = period{}, period{}
	p.usual, p.strangers = traffic{}, traffic{}
	p.stints, p.runStart, p.runEnd = nil, 0, 0
}

func (p *Profile) sets() [3]*origins { return [...]*origins{&p.networks, &p.countries, &p.grades} }

func (p *Profile) advance(earliest, now int64) {
	if now <= p.now {
		return
	}
	left, days := fade(now-p.now), now/day-p.now/day
	p.usual, p.strangers, p.now = p.usual.times(left), p.strangers.times(left), now
	p.stints.age(left, earliest-linger)
	if days == 0 {
		return
	}

	p.history.absorb(p.yesterday)
	p.yesterday, p.today = p.today, period{}
	if days > 1 {
		p.history.absorb(p.yesterday)
		p.yesterday = period{}
	}
	kept := math.Exp2(-float64(days) / peakHalfLife)
	p.history.peak, p.history.busiest = kept*p.history.peak, kept*p.history.busiest
	for _, set := range p.sets() {
		// Counting from the last use lets a dormant key remember its owner.
		set.age(days, p.usualSeen-forgetAfter)
	}
}

// rewind recovers from a node whose clock ran far ahead. Otherwise all traffic
// would look long past, and go unjudged, until the true time caught up.
func (p *Profile) rewind(now int64) {
	p.Acquit()
	p.born, p.now, p.usualSeen = min(p.born, now), now, min(p.usualSeen, now)
	p.sharedAt = min(p.sharedAt, now)
	for _, set := range p.sets() {
		for i := range set.list {
			set.list[i].seen = min(set.list[i].seen, now)
		}
	}
}

func (p *Profile) learn(samples []Sample, judged bool) {
	forNetworks, forCountries := p.networkWelcome(judged), p.countries.welcome(judged)
	forGrades, current := distrust, &p.today
	if !judged {
		forGrades, current = trust, &p.history
	}
	p.watch(samples, forNetworks)

	for i := range samples {
		s := &samples[i]
		if s.empty() {
			continue
		}
		first, last := s.span()
		stranger := false
		if id, ok := s.network(); ok {
			stranger = !p.networks.visit(id, first, last, forNetworks)
		}
		if id, ok := s.country(); ok && !p.countries.visit(id, first, last, forCountries) {
			stranger = true
		}
		// A bad grade makes no stranger: lists change under owners who have not.
		if id, ok := s.grade(); ok {
			p.grades.visit(id, first, last, forGrades)
		}

		all := s.traffic()
		recent := all.times(fadeSpan(first, last, p.now))
		if stranger {
			p.strangers = p.strangers.plus(recent)
			p.extendRun(first, last)
			continue
		}
		p.usual = p.usual.plus(recent)
		p.usualSeen = max(p.usualSeen, last)
		p.hours.mark(first)
		p.hours.mark(last)
		p.learned += all.requests
		current.traffic = current.plus(all)
	}
	current.peak = max(current.peak, p.usual.requests)
	p.learnCompany(current)
}

func (p *Profile) extendRun(first, last int64) {
	switch {
	case p.runEnd == 0 || first-p.runEnd > linger:
		p.runStart, p.runEnd = first, last
	case p.runStart-last <= linger:
		p.runStart, p.runEnd = min(p.runStart, first), max(p.runEnd, last)
	}
}
