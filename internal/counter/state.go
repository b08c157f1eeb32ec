package counter

import (
	"maps"
	"slices"
)

// State is the counters of one subject. The zero value has none.
type State struct {
	// Now is the subject's time. It goes back only for a charge that lags by more than
	// Tolerance, which shows that one of the two clocks is wrong.
	Now int64

	// Counters only grows, so a counter keeps its place.
	Counters []Named

	places map[string]int32 // nil while there are few counters
}

// Named is a counter with its name.
type Named struct {
	Name string
	Counter
}

// fewCounters is how many are searched faster than they are looked up.
const fewCounters = 16

// Place returns where a counter is, or -1.
func (s *State) Place(name string) int32 {
	if s.places != nil {
		if place, ok := s.places[name]; ok {
			return place
		}
		return -1
	}
	for i := range s.Counters {
		if s.Counters[i].Name == name {
			return int32(i)
		}
	}
	return -1
}

// Add returns where a counter is, and makes it if need be.
func (s *State) Add(name string) int32 {
	if place := s.Place(name); place >= 0 {
		return place
	}
	s.Counters = append(s.Counters, Named{Name: name})
	if len(s.Counters) > fewCounters {
		if s.places == nil {
			s.places = map[string]int32{}
		}
		for i := len(s.places); i < len(s.Counters); i++ {
			s.places[s.Counters[i].Name] = int32(i)
		}
	}
	return int32(len(s.Counters) - 1)
}

// AddAll makes the counters of the draws that s lacks, and sets each draw's Place.
func (s *State) AddAll(draws []Draw) {
	if s.Counters == nil {
		s.Counters = make([]Named, 0, len(draws)) // most subjects never get more
	}
	for i := range draws {
		if d := &draws[i]; !s.locate(d) {
			d.Place = s.Add(d.Name)
		}
	}
}

// Find sets each draw's Place. It reports false if s lacks one of the counters.
func (s *State) Find(draws []Draw) bool {
	for i := range draws {
		draws[i].Place = int32(i) // a subject's requests mostly have the draws of its first
		if !s.locate(&draws[i]) {
			return false
		}
	}
	return true
}

// locate corrects the draw's Place, and reports whether s has the counter.
func (s *State) locate(d *Draw) bool {
	if uint(d.Place) < uint(len(s.Counters)) && s.Counters[d.Place].Name == d.Name {
		return true
	}
	d.Place = s.Place(d.Name)
	return d.Place >= 0
}

// TimeFor returns what the subject's time becomes when a node's clock shows now.
func (s *State) TimeFor(now int64, forward bool) int64 {
	if now < s.Now && (forward || s.Now-now <= Tolerance) {
		return s.Now
	}
	return now
}

// Charge is the rule. It admits the request if every enforced draw fits, and then
// takes all of them. A refusal takes nothing, but may start a cool-off. Each draw's
// Place must be set.
func (s *State) Charge(c *Charge) {
	if c.Mode.Reads() {
		s.Read(c)
		return
	}
	if !s.begin(c) {
		return
	}
	s.Now = c.Now
	for i := range c.Draws {
		s.Counters[c.Draws[i].Place].Meet(&c.Draws[i], c.Now)
	}
	c.Judge()
	for i := range c.Draws {
		d := &c.Draws[i]
		counter := &s.Counters[d.Place]
		if c.Admitted {
			counter.take(d.Kind, d.Takes())
		} else if d.StartsCoolOff() {
			counter.CoolOff = d.CoolOff
			d.Met.CoolOff = d.CoolOff
		}
	}
}

// Read decides as Charge would, on copies of the counters.
func (s *State) Read(c *Charge) {
	if !s.begin(c) {
		return
	}
	for i := range c.Draws {
		copied := s.Counters[c.Draws[i].Place].Counter
		copied.Meet(&c.Draws[i], c.Now)
	}
	c.Judge()
}

// begin gives c the subject's time, and reports whether its spans hold then.
func (s *State) begin(c *Charge) bool {
	c.Now = s.TimeFor(c.Now, c.Forward)
	c.Outdated = c.Now >= c.Until
	c.Admitted = false
	c.Exceeded = false
	return !c.Outdated
}

// Settle makes one change, and returns the counter's place with what was really spent
// and released. The place is -1 if s lacks the counter.
func (s *State) Settle(now int64, change *Change) (place int32, spent, released int64) {
	if !s.locate(change.Draw) {
		return -1, 0, 0
	}
	c := &s.Counters[change.Draw.Place]
	if now != 0 {
		s.Now = s.TimeFor(now, false)
	}
	if change.Spent > 0 {
		c.MoveTo(change.Span, s.Now)
	}
	if change.Spent > 0 || change.Span == c.Span {
		spent = min(change.Spent, MaxCount)
	}
	if change.Draw.Met.Span == c.Span {
		released = change.Released
	}
	c.Add(spent, -released)
	return change.Draw.Place, spent, released
}

// reach moves a counter on to a span that a node has counted in, and reports whether it
// is in that span then. Unlike a draw, such news never moves a counter back.
func (s *State) reach(c *Counter, span, at int64) bool {
	if span > c.Span {
		s.Now = max(s.Now, at)
		c.turnTo(span, at)
	}
	return span == c.Span
}

// Raise brings a counter up to stored usage, and returns by how much. What is held
// counts, since a node may have stored units that still lie in its hold.
func (s *State) Raise(place int32, floor Floor) (raised int64) {
	c := &s.Counters[place].Counter
	if s.reach(c, floor.Span, floor.At) {
		raised = max(0, floor.Used-c.Used-c.Held)
		c.Add(raised, 0)
	}
	return raised
}

// Restorable reports whether stored usage can give all that s holds, once it has been
// idle for so long: nothing is held, and every bucket is full.
func (s *State) Restorable(idle int64) bool {
	for _, c := range s.Counters {
		if c.Rate > 0 {
			c.drainTo(s.Now + idle)
		}
		if c.Held > 0 || (c.Rate > 0 && c.Used+c.CoolOff > 0) {
			return false
		}
	}
	return true
}

// Clone returns a copy of s that shares nothing with it.
func (s *State) Clone() State {
	return State{Now: s.Now, Counters: slices.Clone(s.Counters), places: maps.Clone(s.places)}
}
