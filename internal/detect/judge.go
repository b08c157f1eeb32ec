package detect

import (
	"fmt"
	"time"
)

const (
	// linger is how long an origin counts as in use after a request.
	linger = 10 * minute

	// overlap is how long two sources must both go on to be side by side. It
	// allows for draining connections, late flushes and clocks that disagree.
	overlap = minute

	// takeoverWindow is how soon after arriving strangers must flood a key. Ones
	// that behave for longer are too likely a migration, later hit by a launch.
	takeoverWindow = 15 * minute
)

// Linger is how long after its last request a source can count against a key.
const Linger = linger * time.Second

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
	newNetwork   = 0.8 // alerts, and cannot suspend without a bad reputation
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

// judge returns the indicators that hold now.
func (p *Profile) judge() []Indicator {
	takeover := p.takeover()
	var found []Indicator
	for _, in := range [...]Indicator{
		p.location(), p.frequency(takeover), p.failures(takeover), p.reputation(takeover),
	} {
		if in.Severity > 0 {
			found = append(found, in)
		}
	}
	return found
}

// takeover reports whether strangers have arrived with a flood while the usual
// sources go on undisturbed. In a move the usual sources stop, and in a launch or
// a bad release they surge or fail too. A key that roams has no usual sources
// steady enough to tell by.
func (p *Profile) takeover() bool {
	peak := p.history.usualPeak()
	return p.strangersServed() >= floodRate*peak &&
		!p.networks.roams() &&
		p.now-p.runStart <= takeoverWindow &&
		min(p.usualSeen, p.runEnd)-p.runStart >= overlap &&
		p.now-p.usualSeen <= overlap &&
		p.usual.requests <= calmRate*peak &&
		p.failureSurge(p.usual) == 0
}

// strangersServed leaves failures out of the strangers' rate, or a client stuck in
// a retry loop would count twice: as failing, and as a flood.
func (p *Profile) strangersServed() float64 { return p.strangers.requests - p.strangers.failures }

func (p *Profile) location() Indicator {
	in := Indicator{Kind: UnusualLocation}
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

// handedOver reports whether the usual sources stopped just as o appeared.
func (p *Profile) handedOver(o origin) bool { return !p.beside(o) && !p.idleBefore(o) }

// beside reports whether the usual sources went on after o appeared.
func (p *Profile) beside(o origin) bool { return p.usualSeen-o.since >= overlap }

// idleBefore reports whether they had stopped too early to have handed over to o.
func (p *Profile) idleBefore(o origin) bool { return o.since-p.usualSeen > linger }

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
	rate, peak := p.usual.requests+p.strangers.requests, p.history.usualPeak()
	if rate < floodRate*peak {
		return Indicator{}
	}
	severity := min(rate/peak/worstRate, trafficCap)
	if takeover {
		severity = max(severity, min(p.strangersServed()/peak/worstRate, 1))
	}
	return Indicator{HighFrequency, severity, fmt.Sprintf(
		"The key is making %.0f requests a minute, %.0f of them from new sources, against a usual peak of %.0f.",
		rate, p.strangers.requests, p.history.peak)}
}

func (p *Profile) failures(takeover bool) Indicator {
	// Strangers are also weighed alone, or a busy owner would dilute them.
	t, whose := p.usual.plus(p.strangers), "recent requests"
	if p.failureSurge(p.strangers) > p.failureSurge(t) {
		t, whose = p.strangers, "recent requests from new sources"
	}
	severity := p.failureSurge(t)
	if severity == 0 {
		return Indicator{}
	}
	if !takeover {
		severity = min(severity, trafficCap)
	}
	return Indicator{FailedRequests, severity, fmt.Sprintf(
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

func (p *Profile) reputation(takeover bool) Indicator {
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
	return Indicator{IPReputation, severity, fmt.Sprintf(
		"Requests came from an address with a reputation of %.1f (1 is the worst), against a usual %.1f.",
		float64(current)/worstGrade, float64(usual)/worstGrade)}
}
