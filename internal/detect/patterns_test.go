package detect

import (
	"math"
	"math/rand/v2"
	"net/netip"
)

// source is somewhere that simulated requests come from.
type source struct {
	addr       netip.Addr
	country    string
	reputation float64
}

// flow is a stream of requests from one source.
type flow struct {
	source
	rate    float64 // requests a minute
	failing float64 // the share that fail
}

// story is the traffic of one simulated key. Its methods add to the plot. Times
// are seconds since the simulation began.
type story struct {
	*rand.Rand
	home       source
	geolocated bool
	busy       float64                            // the owner's ordinary rate when working
	flows      func(t int64, flows []flow) []flow // what flows at t; flows arrives empty
	moments    []int64                            // the sudden changes, played in fine steps
}

type pattern struct {
	name string
	keys int
	plot func(s *story, at int64)
}

// owners are the ordinary patterns that thefts and changes of plan are laid over.
var owners = []pattern{
	{"daily cycle", 320, (*story).server},
	{"office hours", 160, (*story).office},
	{"weekly batch job", 80, (*story).batch},
	{"CI runners", 80, (*story).runners},
	{"travelling laptop", 80, (*story).laptop},
	{"mobile app", 80, (*story).mobile},
}

var changes = []pattern{
	{"launch", 100, (*story).launch},
	{"broken client", 100, (*story).breakage},
	{"launch + broken client", 80, func(s *story, at int64) { s.launch(at); s.breakage(s.soon(at)) }},
	{"move, cut over", 100, func(s *story, at int64) { s.move(at, 0) }},
	{"move, gradual", 100, func(s *story, at int64) { s.move(at, s.seconds(10*minute, 6*hour)) }},
	{"move + launch + broken client", 160, (*story).worstDay},
	{"second region", 60, (*story).secondRegion},
	{"load test from a laptop", 40, (*story).loadTest},
	{"own range gets listed", 40, (*story).blocklisting},
}

var thefts = []pattern{
	{"flood from abroad", 120, func(s *story, at int64) {
		s.intrude(at, flow{s.abroad(0.5), s.spread(5, 200) * s.busy, s.uniform(0, 0.6)})
	}},
	{"scraper on a listed range", 100, func(s *story, at int64) {
		s.intrude(at, flow{s.anywhere(1), s.spread(0.5, 20) * s.busy, s.uniform(0, 0.1)})
	}},
	{"probing for permissions", 100, func(s *story, at int64) {
		s.intrude(at, flow{s.anywhere(0.3), s.spread(10, 600), s.uniform(0.5, 0.95)})
	}},
	{"resold, rotating proxies", 80, (*story).resale},
	{"flood, same country", 80, func(s *story, at int64) {
		s.intrude(at, flow{s.nearby(0), s.spread(5, 200) * s.busy, s.uniform(0, 0.3)})
	}},
	{"slow, abroad", 80, func(s *story, at int64) { s.intrude(at, flow{s.abroad(0), s.spread(0.2, 5), 0.02}) }},
	{"slow, same country", 60, func(s *story, at int64) { s.intrude(at, flow{s.nearby(0), s.spread(0.2, 5), 0.02}) }},
	{"inside the owner's network", 20, func(s *story, at int64) {
		s.intrude(at, flow{s.home, s.spread(0.2, 20) * s.busy, s.uniform(0, 0.3)})
	}},
}

func (s *story) chance(p float64) bool          { return s.Float64() < p }
func (s *story) uniform(lo, hi float64) float64 { return lo + (hi-lo)*s.Float64() }
func (s *story) spread(lo, hi float64) float64  { return lo * math.Pow(hi/lo, s.Float64()) }
func (s *story) seconds(lo, hi int64) int64     { return lo + s.Int64N(hi-lo) }

// soon returns at itself half the time, and otherwise a time in the next hour.
func (s *story) soon(at int64) int64 { return at + s.Int64N(2)*s.seconds(0, hour) }

var countries = []string{
	"US", "DE", "GB", "IN", "BR", "JP", "FR", "CA", "NL", "SG", "AU", "IE",
	"SE", "KR", "PL", "ES", "MX", "ID", "VN", "RO", "TR", "ZA", "NG", "UA",
}

// nearby returns a new network in the owner's country, on a list of bad ranges
// with the given probability.
func (s *story) nearby(listed float64) source {
	src := source{addr: netip.AddrFrom4([4]byte{byte(1 + s.IntN(223)), byte(s.IntN(256)), 0, 1}), country: s.home.country}
	if s.chance(listed) {
		src.reputation = min(s.uniform(0.5, 1.5), 1)
	}
	return src
}

func (s *story) abroad(listed float64) source {
	src := s.nearby(listed)
	for src.country == s.home.country {
		src.country = countries[s.IntN(len(countries))]
	}
	return src
}

func (s *story) anywhere(listed float64) source {
	if s.chance(0.3) {
		return s.nearby(listed)
	}
	return s.abroad(listed)
}

// ownersListed is how often an honest network is on a list of bad ranges.
const ownersListed = 0.05

// own makes the key's traffic one flow, whose rate also varies from day to day.
func (s *story) own(from func(t int64) source, activity func(t int64) float64) {
	failing := s.spread(0.002, 0.2)
	var mood [simulatedDays]float64
	for i := range mood {
		mood[i] = math.Exp(0.3 * s.NormFloat64())
	}
	s.flows = func(t int64, flows []flow) []flow {
		return append(flows, flow{from(t), s.busy * mood[t/day] * activity(t), failing})
	}
}

func (s *story) atHome(int64) source { return s.home }

func (s *story) cycle() func(int64) float64 {
	depth, phase := s.uniform(0.2, 0.9), s.seconds(0, day)
	return func(t int64) float64 { return 1 + depth*math.Sin(2*math.Pi*float64(t+phase)/day) }
}

// shift is active for some hours a day, on some days a week.
func (s *story) shift(hours, days int64) func(int64) float64 {
	offset := s.seconds(0, 7*24) * hour
	return func(t int64) float64 {
		if t += offset; t/day%7 < days && t%day < hours*hour {
			return 1
		}
		return 0
	}
}

func (s *story) server(int64) { s.own(s.atHome, s.cycle()) }
func (s *story) office(int64) { s.own(s.atHome, s.shift(9, 5)) }

func (s *story) batch(int64) {
	s.busy = s.spread(100, 3000)
	s.own(s.atHome, s.shift(2, 1))
}

// runners get another of their provider's networks every hour.
func (s *story) runners(int64) {
	pool := []source{s.home}
	for range int(s.spread(2, 60)) {
		pool = append(pool, s.nearby(0))
	}
	var rota [simulatedDays * 24]uint8
	for i := range rota {
		rota[i] = uint8(s.IntN(len(pool)))
	}
	s.own(func(t int64) source { return pool[rota[t/hour]] }, s.shift(12, 5))
}

// laptop works from home, the office and cafés, and takes one trip.
func (s *story) laptop(int64) {
	s.busy = s.spread(0.5, 10)
	work, hotel, trip := s.nearby(0), s.anywhere(ownersListed), s.IntN(simulatedDays)
	var diary [simulatedDays]source
	for d := range diary {
		switch {
		case d >= trip && d < trip+5:
			diary[d] = hotel
		case s.chance(0.15):
			diary[d] = s.nearby(ownersListed)
		case s.chance(0.5):
			diary[d] = work
		default:
			diary[d] = s.home
		}
	}
	s.own(func(t int64) source { return diary[t/day] }, s.shift(8, 5))
}

// mobile is a key shipped in an app, with a few users abroad or behind bad VPNs.
func (s *story) mobile(int64) {
	foreign := s.spread(0.002, 0.5)
	s.own(s.atHome, s.cycle())
	s.from(0, func(_ int64, flows []flow) []flow {
		const users = 4
		each := flows[0]
		each.rate /= users
		flows = flows[:0]
		for range users {
			if each.source = s.nearby(0.01); s.chance(foreign) {
				each.source = s.abroad(0.01)
			}
			flows = append(flows, each)
		}
		return flows
	})
}

// from passes the story's flows through edit from a moment on.
func (s *story) from(at int64, edit func(elapsed int64, flows []flow) []flow) {
	if at > 0 {
		s.moments = append(s.moments, at)
	}
	before := s.flows
	s.flows = func(t int64, flows []flow) []flow {
		if flows = before(t, flows); t < at {
			return flows
		}
		return edit(t-at, flows)
	}
}

// launch multiplies the traffic at once, and settles over days to a higher level.
func (s *story) launch(at int64) {
	surge := s.spread(3, 50)
	s.from(at, func(elapsed int64, flows []flow) []flow {
		for i := range flows {
			flows[i].rate *= 2 + (surge-2)*math.Exp(-float64(elapsed)/day)
		}
		return flows
	})
}

func (s *story) breakage(at int64) { s.breakWhere(at, func(source) bool { return true }) }

// breakWhere makes some calls fail and be retried, until someone notices.
func (s *story) breakWhere(at int64, affected func(source) bool) {
	broken, tries, lasts := min(s.uniform(0.1, 1.5), 1), s.spread(2, 50), s.seconds(10*minute, 12*hour)
	s.from(at, func(elapsed int64, flows []flow) []flow {
		for i := range flows {
			if f := &flows[i]; elapsed < lasts && affected(f.source) {
				load := 1 - broken + broken*tries
				f.rate, f.failing = f.rate*load, (broken*tries+(1-broken)*f.failing)/load
			}
		}
		return flows
	})
}

// move shifts the traffic to a new region over some time.
func (s *story) move(at, takes int64) source {
	region := s.anywhere(ownersListed)
	s.from(at, func(elapsed int64, flows []flow) []flow {
		moved := min(float64(elapsed+1)/float64(takes+1), 1)
		there := flow{region, 0, flows[0].failing}
		for i := range flows {
			there.rate += flows[i].rate * moved
			flows[i].rate *= 1 - moved
		}
		return append(flows, there)
	})
	return region
}

// worstDay is a move, a launch and a broken client within the hour. Half the time
// only the new region is broken, which is the nearest an owner comes to a thief.
func (s *story) worstDay(at int64) {
	region, everywhere := s.move(at, s.Int64N(2)*s.seconds(5*minute, 2*hour)), s.chance(0.5)
	s.launch(s.soon(at))
	s.breakWhere(s.soon(at), func(src source) bool { return everywhere || src == region })
}

func (s *story) secondRegion(at int64) {
	region, size := s.anywhere(ownersListed), s.spread(0.2, 2)
	s.from(at, func(_ int64, flows []flow) []flow {
		return append(flows, flow{region, flows[0].rate * size, flows[0].failing})
	})
}

func (s *story) loadTest(at int64) {
	s.visit(at, s.seconds(5*minute, hour), flow{s.nearby(0), s.spread(5, 100) * s.busy, s.uniform(0, 0.5)})
}

func (s *story) blocklisting(at int64) {
	s.from(at, func(_ int64, flows []flow) []flow {
		flows[0].reputation = 1
		return flows
	})
}

func (s *story) visit(at, lasts int64, f flow) {
	s.from(at, func(elapsed int64, flows []flow) []flow {
		if elapsed < lasts {
			flows = append(flows, f)
		}
		return flows
	})
}

func (s *story) intrude(at int64, f flow) { s.visit(at, s.seconds(hour, 2*day), f) }

func (s *story) resale(at int64) {
	const buyers = 3
	rate, lasts := s.spread(5, 2000), s.seconds(hour, 2*day)
	s.from(at, func(elapsed int64, flows []flow) []flow {
		for i := 0; i < buyers && elapsed < lasts; i++ {
			flows = append(flows, flow{s.anywhere(0.1), rate / buyers, 0.05})
		}
		return flows
	})
}
