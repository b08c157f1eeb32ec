package detect

import (
	"fmt"
	"net/netip"
)

const (
	// linger is how long an origin counts as in use after a request.
	linger = 10 * minute

	// overlap is how long two sources must both go on to be side by side. It
	// allows for draining connections, late flushes and clocks that disagree.
	overlap = minute

	// takeoverWindow is how soon after arriving new sources must flood a key.
	// Ones that behave for longer are too likely a migration, later hit by a launch.
	takeoverWindow = 15 * minute
)

// steadyUse is how long a network must have gone on without a pause before its
// stopping says anything.
const steadyUse = hour

// listedRisk is the reputation from which an address is evidence enough to stop
// a key. Honest clients share the milder ratings, such as those of cloud ranges.
const listedRisk = 0.5

// noise is a number of requests too small to conclude anything from.
const noise = 10

// Rates, as multiples of the key's usual peak.
const (
	calmRate  = 2
	floodRate = 4
	worstRate = 16
)

// How far a share of failures is above the usual one.
const (
	leastExcess = 0.2
	worstExcess = 0.5
)

// The severities of a new origin.
const (
	newCountry   = 1   // alerts
	newNetwork   = 0.8 // alerts, and cannot reach the threshold without a bad reputation
	crowdCountry = 0.6 // alerts with another indicator
	oldNews      = 0.6 // alerts with another indicator
	likelyMove   = 0.4 // alerts with another indicator, if that is strong
)

// The highest severities short of a takeover. With a new country they score
// 0.675, which is how an owner's worst day stays below DefaultThreshold.
const (
	trafficCap    = 0.5
	reputationCap = 0.6
)

// indicators returns those that hold now.
func (p *Profile) indicators(latest unfamiliarSources) []Indicator {
	takeover := p.takeover()
	var found []Indicator
	for _, in := range [...]Indicator{
		p.location(latest.addrs), p.frequency(takeover), p.failures(takeover), p.reputation(takeover, latest.listed),
	} {
		if in.Severity > 0 {
			found = append(found, in)
		}
	}
	return found
}

// takeover reports whether unfamiliar sources have arrived with a flood while the
// usual ones go on undisturbed. In a move the usual sources stop, and in a launch
// or a bad release they surge or fail too. A key that roams has no usual sources
// steady enough to tell by.
func (p *Profile) takeover() bool {
	peak := p.history.usualPeak()
	if p.unfamiliarServed() < floodRate*peak || p.networks.roams() {
		return false
	}
	justArrived := p.now-p.unfamiliarSince <= takeoverWindow
	sideBySide := min(p.usualSeen, p.unfamiliarSeen)-p.unfamiliarSince >= overlap
	usualGoOn := p.now-p.usualSeen <= overlap
	usualUndisturbed := p.usual.requests <= calmRate*peak && p.failureSurge(p.usual) == 0
	return justArrived && sideBySide && usualGoOn && usualUndisturbed
}

// unfamiliarServed leaves failures out of the unfamiliar sources' rate, or a client
// stuck in a retry loop would count twice: as failing, and as a flood.
func (p *Profile) unfamiliarServed() float64 { return p.unfamiliar.requests - p.unfamiliar.failures }

func (p *Profile) location(sources []netip.Addr) Indicator {
	in := Indicator{Kind: UnusualLocation, Sources: sources}
	if o, severity := p.worst(&p.countries, p.countrySeverity); severity > 0 {
		in.Severity = severity
		in.Detail = "Requests came from " + countryCode(o.id) + ", a country new to this key, " + p.circumstance(o)
	}
	if o, severity := p.worst(&p.networks, p.networkSeverity); severity > in.Severity {
		in.Severity = severity
		in.Detail = "Requests came from a network new to this key, " + p.circumstance(o)
	}
	return in
}

// worst returns the most severe of the suspects in set, if there are any.
func (p *Profile) worst(set *origins, severityOf func(origin) float64) (worst origin, severity float64) {
	for _, o := range set.list {
		if !o.suspect(p.now) {
			continue
		}
		if s := severityOf(o); s > severity {
			worst, severity = o, s
		}
	}
	return worst, severity
}

func (p *Profile) countrySeverity(o origin) float64 {
	switch {
	case p.handedOver(o):
		return likelyMove
	case p.settledIn(o):
		return oldNews
	case p.networks.countTrusted() >= crowd && p.countries.countTrusted() > 1:
		// Another of its many users has gone abroad.
		return crowdCountry
	default:
		return newCountry
	}
}

func (p *Profile) networkSeverity(o origin) float64 {
	switch {
	case p.handedOver(o):
		return likelyMove
	case p.settledIn(o):
		return oldNews
	default:
		return newNetwork
	}
}

// settledIn reports whether o has had the key to itself for a day. Repeating the
// alert of its arrival would only hide the next newcomer.
func (p *Profile) settledIn(o origin) bool { return !p.beside(o) && p.now-o.since > day }

// handedOver reports whether the usual sources stopped just as o appeared, as in
// a move. A client that polls stops after every poll, so its silence excuses no
// newcomer: only the end of steady use does.
func (p *Profile) handedOver(o origin) bool {
	if p.beside(o) || p.idleBefore(o) {
		return false
	}
	usualRunKnown := false
	for _, r := range p.runs {
		if p.networks.onProbation(r.network) || o.since-r.seen > overlap {
			continue
		}
		if r.seen-r.since >= steadyUse {
			return true
		}
		usualRunKnown = true
	}
	// The usual runs are dropped after linger. If they were not steady, o has
	// been reported by then.
	return !usualRunKnown && p.now-p.usualSeen > linger
}

// beside reports whether the usual sources went on after o appeared.
func (p *Profile) beside(o origin) bool { return p.usualSeen-o.since >= overlap }

// idleBefore reports whether they had stopped too early to have handed over to o.
func (p *Profile) idleBefore(o origin) bool { return o.since-p.usualSeen > overlap }

func (p *Profile) circumstance(o origin) string {
	switch {
	case p.beside(o):
		return "while its usual sources went on."
	case p.idleBefore(o):
		return "while its usual sources were idle."
	default:
		return "and its usual sources have not gone on since."
	}
}

func (p *Profile) frequency(takeover bool) Indicator {
	rate := p.usual.requests + p.unfamiliar.requests
	peak := p.history.usualPeak()
	if rate < floodRate*peak {
		return Indicator{}
	}
	severity := min(rate/peak/worstRate, trafficCap)
	if takeover {
		severity = max(severity, min(p.unfamiliarServed()/peak/worstRate, 1))
	}
	return Indicator{Kind: HighFrequency, Severity: severity, Detail: fmt.Sprintf(
		"The key is making %.0f requests a minute, %.0f of them from new sources, against a usual peak of %.0f.",
		rate, p.unfamiliar.requests, p.history.peak)}
}

func (p *Profile) failures(takeover bool) Indicator {
	// New sources are also weighed alone, or a busy owner would dilute them.
	t, whose := p.usual.plus(p.unfamiliar), "recent requests"
	if p.failureSurge(p.unfamiliar) > p.failureSurge(t) {
		t, whose = p.unfamiliar, "recent requests from new sources"
	}
	severity := p.failureSurge(t)
	if severity == 0 {
		return Indicator{}
	}
	if !takeover {
		severity = min(severity, trafficCap)
	}
	return Indicator{Kind: FailedRequests, Severity: severity, Detail: fmt.Sprintf(
		"Of %.0f %s, %.0f%% failed, against a usual %.0f%%.",
		t.requests, whose, 100*t.failureShare(), 100*p.history.failureShare())}
}

// failureSurge returns the severity of the failures in t, from 0 to 1.
func (p *Profile) failureSurge(t traffic) float64 {
	usual := p.history.failureShare()
	excess := t.failureShare() - usual
	if excess < leastExcess || t.failures < 2*usual*t.requests+noise {
		return 0
	}
	return min(excess/worstExcess, 1)
}

func (p *Profile) reputation(takeover, listed bool) Indicator {
	var usual, current uint16
	for _, o := range p.grades.list {
		if o.trusted() {
			usual = max(usual, o.id)
		} else if o.suspect(p.now) {
			current = max(current, o.id)
		}
	}
	if current <= usual {
		return Indicator{}
	}
	severity := float64(current-usual) / worstGrade
	if !takeover {
		severity = min(severity, reputationCap)
	}
	return Indicator{Kind: IPReputation, Severity: severity, Listed: listed, Detail: fmt.Sprintf(
		"Requests came from an address with a reputation of %.1f (1 is the worst), against a usual %.1f.",
		float64(current)/worstGrade, float64(usual)/worstGrade)}
}
