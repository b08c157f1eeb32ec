// Package detect judges a key's traffic against that key's own history. It does
// no I/O and reads no clock: time comes from the samples.
//
// A flush gives a [Judge] the key's stored [Profile] and a [Sample] for each
// address, and gets indicators back. [Rules] turns those into a [Verdict], which
// waits in a [Backlog] until the service acts on it.
//
// A Profile sorts traffic in two. Usual sources come from a network and a country
// that are trusted, and only they shape the key's history. The rest are
// unfamiliar. Owners move, launch and ship broken clients, sometimes all at once,
// so no amount of novelty, volume or failure reaches DefaultThreshold by itself.
// That takes a takeover: unfamiliar sources flood the key while the usual ones
// carry on as if nothing had happened. The rules are in indicators.go and
// roaming.go.
package detect

import (
	"math"
	"net/netip"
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

	runs     runs
	hours    weekHours // of the usual sources
	sharedAt int64     // when two usual networks last went on side by side

	// A day joins the history only after another has passed, so that a surge is
	// not measured against itself.
	today, yesterday, history period

	usual, unfamiliar traffic // faded to now, so a rate a minute
	usualSeen         int64   // the latest request from a usual source

	// The latest stretch of requests from unfamiliar sources with no gap longer
	// than linger.
	unfamiliarSince, unfamiliarSeen int64
}

// Observe learns from samples, which may come in any order, and returns the
// indicators that hold as of the latest request seen: at most one of each kind,
// and nil for ordinary traffic. An indicator is returned by every call with
// samples for as long as it holds, which can be days.
func (p *Profile) Observe(samples []Sample, policy Policy) []Indicator {
	earliest, latest := spanOf(samples)
	if latest == 0 {
		return nil
	}
	if p.born == 0 {
		p.born, p.now = earliest, latest
	}

	// History is measured before these samples, which cannot vouch for themselves.
	oldEnough := max(p.now, earliest)-p.born >= int64(policy.MinAge/time.Second)
	usedEnough := p.learned >= float64(max(policy.MinRequests, 1))
	judged := oldEnough && usedEnough

	if latest < p.now-day {
		p.rewind(latest)
	}
	p.advance(earliest, latest)
	newSources := p.learn(samples, judged)
	if !judged {
		return nil
	}
	return p.indicators(newSources)
}

// forgetRecent is for a key whose secret was replaced. It forgets the origins on
// probation and the traffic that has not yet joined the history, since either may
// be a thief's, and keeps the rest.
func (p *Profile) forgetRecent() {
	for _, set := range p.sets() {
		set.dropSuspects()
	}
	p.today, p.yesterday = period{}, period{}
	p.usual, p.unfamiliar = traffic{}, traffic{}
	p.unfamiliarSince, p.unfamiliarSeen = 0, 0
	p.runs = p.runs[:0]
}

func (p *Profile) sets() [3]*origins { return [...]*origins{&p.networks, &p.countries, &p.grades} }

// advance moves p on to now, before it learns samples that begin at earliest.
func (p *Profile) advance(earliest, now int64) {
	if now <= p.now {
		return
	}
	share := fade(now - p.now)
	days := now/day - p.now/day
	p.now = now
	p.usual = p.usual.times(share)
	p.unfamiliar = p.unfamiliar.times(share)
	p.runs.age(share, earliest-linger)
	if days > 0 {
		p.endDays(days)
	}
}

// endDays moves p past some midnights, in UTC.
func (p *Profile) endDays(days int64) {
	p.history.absorb(p.yesterday)
	p.yesterday, p.today = p.today, period{}
	if days > 1 {
		p.history.absorb(p.yesterday)
		p.yesterday = period{}
	}
	share := math.Exp2(-float64(days) / peakHalfLife)
	p.history.peak *= share
	p.history.busiest *= share
	for _, set := range p.sets() {
		// Counting from the last use lets a dormant key remember its owner.
		set.age(days, p.usualSeen-forgetAfter)
	}
}

// rewind recovers from a node whose clock ran far ahead. Otherwise all traffic
// would look long past, and go unjudged, until the true time caught up.
func (p *Profile) rewind(now int64) {
	p.forgetRecent()
	p.now = now
	for _, t := range p.times() {
		*t = min(*t, now)
	}
	for _, set := range p.sets() {
		for i := range set.list {
			set.list[i].seen = min(set.list[i].seen, now)
		}
	}
}

// unfamiliarSources describes the samples that came from no usual source.
type unfamiliarSources struct {
	addrs  []netip.Addr
	listed bool // one of them is rated listedRisk or worse
}

// learn adds samples to p.
func (p *Profile) learn(samples []Sample, judged bool) (found unfamiliarSources) {
	// The treatments are fixed first, so that the order of samples does not matter.
	newcomers := treatments{
		network: p.networkTreatment(judged),
		country: p.countries.treatment(judged),
		grade:   distrust,
	}
	current := &p.today
	if !judged {
		newcomers.grade = trust
		current = &p.history
	}
	p.followRuns(samples, newcomers.network)

	for i := range samples {
		s := &samples[i]
		if s.empty() {
			continue
		}
		first, last := s.span()
		all := s.traffic()
		recent := all.times(fadeSpan(first, last, p.now))
		if usual := p.noteOrigins(s, newcomers); !usual {
			p.addUnfamiliar(recent, first, last)
			found.addrs = append(found.addrs, s.Addr)
			found.listed = found.listed || s.Reputation >= listedRisk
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
	p.learnSharing(current)
	return found
}

// treatments says how each sort of new origin is treated.
type treatments struct{ network, country, grade treatment }

// noteOrigins records where s came from, and reports whether that is usual.
func (p *Profile) noteOrigins(s *Sample, newcomers treatments) (usual bool) {
	if s.AllowListed {
		newcomers.network, newcomers.country = expected, expected
	}
	first, last := s.span()
	usual = true
	if id, ok := s.network(); ok && !p.networks.note(id, first, last, newcomers.network) {
		usual = false
	}
	if id, ok := s.country(); ok && !p.countries.note(id, first, last, newcomers.country) {
		usual = false
	}
	// A bad grade leaves a source usual: lists change under owners who have not.
	if id, ok := s.grade(); ok {
		p.grades.note(id, first, last, newcomers.grade)
	}
	return usual
}

func (p *Profile) addUnfamiliar(recent traffic, first, last int64) {
	p.unfamiliar = p.unfamiliar.plus(recent)
	switch {
	case p.unfamiliarSeen == 0 || first-p.unfamiliarSeen > linger:
		p.unfamiliarSince, p.unfamiliarSeen = first, last
	case p.unfamiliarSince-last <= linger: // and not a late flush of an earlier stretch
		p.unfamiliarSince = min(p.unfamiliarSince, first)
		p.unfamiliarSeen = max(p.unfamiliarSeen, last)
	}
}
