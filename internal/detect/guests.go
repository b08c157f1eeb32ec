package detect

// A key that is often used from new networks cannot be alerted on for each one.
// It receives them as guests, which pass for usual until they break its habits.

// solo reports whether the key is used from one network at a time, as a laptop's
// is, and not from several, as an app's is.
func (p *Profile) solo() bool { return p.sharedAt == 0 || p.usualSeen-p.sharedAt > forgetAfter }

// networkWelcome is how new networks are received. A key that moves between a few,
// one at a time, has guests before it counts as roaming.
func (p *Profile) networkWelcome(judged bool) welcome {
	w := p.networks.welcome(judged)
	if w == distrust && p.solo() && p.networks.countTrusted() > 1 {
		return tolerate
	}
	return w
}

// watch follows the networks in samples, and puts on probation the guests that
// are out of place.
func (p *Profile) watch(samples []Sample, w welcome) {
	all := p.usual.plus(p.strangers)
	for i := range samples {
		s := &samples[i]
		if s.empty() {
			continue
		}
		first, last := s.span()
		recent := s.traffic().times(fadeSpan(first, last, p.now))
		all = all.plus(recent)
		if id, ok := s.network(); ok {
			p.stints.note(stint{id, first, last, recent, w == tolerate && p.networks.find(id) < 0})
		}
	}
	for i := range p.stints {
		if s := &p.stints[i]; s.guest && p.outOfPlace(s, all) {
			s.guest = false
			p.networks.accuse(s.id, s.since, s.seen)
		}
	}
}

// outOfPlace reports whether a guest came at an hour when the key is never used,
// beside another network on a key that has one at a time, or at once with a flood
// or with failures of its own. All is the key's recent traffic, with the guest's.
func (p *Profile) outOfPlace(s *stint, all traffic) bool {
	if !p.hours.covers(s.since, s.since-p.born < week) {
		return true
	}
	if p.solo() && p.stints.accompanied(s) {
		return true
	}
	if s.seen-s.since > takeoverWindow {
		return false
	}
	// In a launch or a bad release, the key's other networks surge or fail too.
	rest := all.plus(s.times(-1))
	floods := s.requests >= calmRate*max(p.history.busiest, noise/2) && s.requests > rest.requests
	fails := p.failureSurge(s.traffic) > 0 && (rest.requests < 1 || rest.failureShare() < p.history.failureShare()+leastExcess)
	return floods || fails
}

// learnCompany notes how the networks that are not under suspicion share the key.
func (p *Profile) learnCompany(current *period) {
	var usual stints
	for _, s := range p.stints {
		if i := p.networks.find(s.id); i < 0 || p.networks.list[i].trusted() {
			usual = append(usual, s)
			current.busiest = max(current.busiest, s.requests)
		}
	}
	for i := range usual {
		if usual.accompanied(&usual[i]) {
			p.sharedAt = p.now
		}
	}
}
