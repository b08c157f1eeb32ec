package memory

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/cache"
)

// subject is the state of one subject, and the Hold of its requests. mu guards
// all but owner, name and inFlight.
type subject struct {
	mu      sync.Mutex
	dropped bool // by its owner, which will restore it anew
	owner   *Cache
	name    string

	// inFlight grows only under mu. It is atomic so that Release needs no lock.
	inFlight atomic.Int64

	idle     time.Duration // since the last charge, as the sweeper counts it
	counters cache.Counters

	keysInFlight map[string]int64 // by named scope
}

// lock locks s for a charge. It reports false, and leaves s unlocked, if s is not
// or no longer what m keeps under that name. A Hint may hold anything.
func (s *subject) lock(m *Cache, name string) bool {
	s.mu.Lock()
	if s.dropped || s.owner != m || s.name != name {
		s.mu.Unlock()
		return false
	}
	s.idle = 0
	return true
}

// charge decides on c. The caller holds mu.
func (s *subject) charge(c *cache.Charge, d *cache.Decision) {
	tookTokens := s.counters.Charge(c, d, s.inFlight.Load())
	if !d.Admitted {
		return
	}
	if tookTokens {
		d.Hold = s
	} else {
		d.Hold = tokenlessHold{s}
	}
	if c.Concurrent > 0 {
		d.InFlight = s.inFlight.Add(1)
	}
}

// Release implements [cache.Hold].
func (s *subject) Release() { s.inFlight.Add(-1) }

// Refund implements [cache.Hold].
func (s *subject) Refund(c *cache.Charge) { s.refund(c, true) }

// tokenlessHold is the Hold of a request that took nothing from the bucket. Like
// meterHold it is only a pointer, so it goes into an interface with no allocation.
type tokenlessHold struct{ *subject }

// Refund implements [cache.Hold].
func (h tokenlessHold) Refund(c *cache.Charge) { h.refund(c, false) }

func (s *subject) refund(c *cache.Charge, tookTokens bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counters.Refund(c, tookTokens)
}

// chargeMeters decides on c. The caller holds mu.
func (s *subject) chargeMeters(c *cache.MeterCharge, d *cache.MeterDecision) {
	inFlight := make([]int64, 0, 2)
	for i := range c.Scopes {
		if name := c.Scopes[i].Name; name == "" {
			inFlight = append(inFlight, s.inFlight.Load())
		} else {
			inFlight = append(inFlight, s.keysInFlight[name])
		}
	}
	s.counters.ChargeMeters(c, d, inFlight)
	if d.Admitted {
		d.Hold = meterHold{s}
		s.addSlots(c, 1)
	}
}

// addSlots takes or frees a slot in each of c's scopes. The caller holds mu.
func (s *subject) addSlots(c *cache.MeterCharge, n int64) {
	for i := range c.Scopes {
		scope := &c.Scopes[i]
		switch {
		case scope.Concurrent == 0:
		case scope.Name == "":
			s.inFlight.Add(n)
		case s.keysInFlight == nil:
			s.keysInFlight = map[string]int64{scope.Name: n}
		case s.keysInFlight[scope.Name]+n == 0:
			delete(s.keysInFlight, scope.Name)
		default:
			s.keysInFlight[scope.Name] += n
		}
	}
}

// meterHold implements [cache.MeterHold].
type meterHold struct{ s *subject }

func (h meterHold) Settle(c *cache.MeterCharge, d *cache.MeterDecision, settlement *cache.Settlement) {
	s := h.s
	s.mu.Lock()
	// A request with an estimate of zero holds nothing, so a long one can outlive
	// its subject. Its units then belong to the successor. If there is none yet,
	// stored usage will have them.
	for s.dropped {
		s.mu.Unlock()
		next, ok := s.owner.subjects.Load(s.name)
		if !ok {
			return
		}
		s = next
		settlement = spentOnly(settlement)
		s.mu.Lock()
	}
	s.idle = 0
	s.counters.Settle(c, d, settlement)
	s.mu.Unlock()
}

func (h meterHold) Refund(c *cache.MeterCharge, d *cache.MeterDecision) {
	h.s.mu.Lock()
	defer h.s.mu.Unlock()
	h.s.counters.RefundMeters(c, d)
}

func (h meterHold) Release(c *cache.MeterCharge) {
	h.s.mu.Lock()
	defer h.s.mu.Unlock()
	h.s.addSlots(c, -1)
}

// spentOnly returns a copy of s that releases nothing.
func spentOnly(s *cache.Settlement) *cache.Settlement {
	spent := &cache.Settlement{Now: s.Now, Cycle: s.Cycle}
	for _, units := range s.Units {
		spent.Units = append(spent.Units, cache.Units{Draw: units.Draw, Spent: units.Spent})
	}
	return spent
}

// retire adds to the subject's idle time. It drops the subject if that has reached
// keep, and stored usage can restore all that it holds.
func (s *subject) retire(elapsed, keep time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	idle := s.idle // the sweep before this one may have come right after a charge
	s.idle += elapsed
	running := s.inFlight.Load() > 0 || len(s.keysInFlight) > 0
	if idle >= keep && !running && s.counters.Restorable(idle) {
		s.dropped = true
	}
	return s.dropped
}
