package detect

// A key that is often used from new networks cannot raise an alert for each one.
// It tolerates them: they pass for usual until they break the key's habits.

// oneNetworkAtATime reports whether the key is used as a laptop's is, and not
// from several networks at once, as an app's is.
func (p *Profile) oneNetworkAtATime() bool {
	return p.sharedAt == 0 || p.usualSeen-p.sharedAt > forgetAfter
}

// networkTreatment is how new networks are treated. A key that moves between a
// few, one at a time, tolerates them even before it counts as roaming.
func (p *Profile) networkTreatment(judged bool) treatment {
	t := p.networks.treatment(judged)
	if t == distrust && p.oneNetworkAtATime() && p.networks.countTrusted() > 1 {
		return tolerate
	}
	return t
}

// followRuns adds samples to the runs of their networks, and puts on probation
// the tolerated networks that break the key's habits.
func (p *Profile) followRuns(samples []Sample, newNetworks treatment) {
	all := p.usual.plus(p.unfamiliar)
	for i := range samples {
		s := &samples[i]
		if s.empty() {
			continue
		}
		first, last := s.span()
		recent := s.traffic().times(fadeSpan(first, last, p.now))
		all = all.plus(recent)
		if id, ok := s.network(); ok {
			tolerated := newNetworks == tolerate && !s.AllowListed && p.networks.find(id) < 0
			p.runs.add(run{network: id, since: first, seen: last, traffic: recent, tolerated: tolerated})
		}
	}
	for i := range p.runs {
		r := &p.runs[i]
		if r.tolerated && p.breaksHabits(r, all) {
			r.tolerated = false
			p.networks.putOnProbation(r.network, r.since, r.seen)
		}
	}
}

// breaksHabits reports whether a network came at an hour when the key is never
// used, beside another on a key that has one at a time, or at once with a flood
// or with failures of its own. All is the key's recent traffic, r's included.
func (p *Profile) breaksHabits(r *run, all traffic) bool {
	firstWeek := r.since-p.born < week
	if !p.hours.covers(r.since, firstWeek) {
		return true
	}
	if p.oneNetworkAtATime() && p.runs.accompanied(r) {
		return true
	}
	if r.seen-r.since > takeoverWindow {
		return false
	}
	// In a launch or a bad release, the key's other networks surge or fail too.
	rest := all.plus(r.times(-1))
	floods := r.requests >= calmRate*max(p.history.busiest, noise/2) && r.requests > rest.requests
	restIsHealthy := rest.requests < 1 || rest.failureShare() < p.history.failureShare()+leastExcess
	fails := p.failureSurge(r.traffic) > 0 && restIsHealthy
	return floods || fails
}

// learnSharing notes how the networks that are not on probation share the key.
func (p *Profile) learnSharing(current *period) {
	usual := make(runs, 0, maxRuns)
	for _, r := range p.runs {
		if !p.networks.onProbation(r.network) {
			usual = append(usual, r)
			current.busiest = max(current.busiest, r.requests)
		}
	}
	for i := range usual {
		if usual.accompanied(&usual[i]) {
			p.sharedAt = p.now
		}
	}
}
