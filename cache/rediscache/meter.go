package rediscache

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

// mostScopes is the subject's own scope and one other.
const mostScopes = 2

var errScopes = errors.New("rediscache: a charge may have the subject's own scope and one other, and no more")

// chargeMeters decides on c. With refill, c is a read whose one scope is filled first.
func (n *node) chargeMeters(ctx context.Context, c *cache.MeterCharge, d *cache.MeterDecision, refill bool) error {
	twoOfAKind := len(c.Scopes) == mostScopes && (c.Scopes[0].Name == "") == (c.Scopes[1].Name == "")
	if len(c.Scopes) > mostScopes || twoOfAKind {
		return errScopes
	}
	s, err := n.lockForCharge(c.Subject, c.Hint)
	if err != nil {
		return err
	}
	enforced := slices.ContainsFunc(c.Draws, func(draw cache.Draw) bool { return !draw.Observe })

	w := n.spareWaiters.Get().(*waiter)
	w.metered = meteredRequest{c, d}
	w.request = &w.metered
	w.now = c.Now.UnixMicro()
	w.cycle = c.Cycle
	w.switchClocks = !refill
	w.reads = c.Read
	w.refills = refill
	w.workIsDone = !c.Read && !enforced && len(c.Scopes) == 0
	return n.await(ctx, s, w)
}

// meteredRequest is the [request] of a call of ChargeMeters.
type meteredRequest struct {
	c *cache.MeterCharge
	d *cache.MeterDecision
}

func (r *meteredRequest) list(s *subject) {
	for i := range r.c.Draws {
		s.listShare(r.c.Draws[i].Name)
	}
	for i := range r.c.Scopes {
		s.listScope(r.c.Scopes[i].Name)
	}
}

func (r *meteredRequest) encode(x *exchange) {
	c, s := r.c, x.subject
	var own, other cache.Scope
	var otherPlace int
	for _, sc := range c.Scopes {
		if sc.Name == "" {
			own = sc
		} else {
			other = sc
			otherPlace = int(s.namedScope(sc.Name).place)
		}
	}

	draws, otherBucket := len(c.Draws), 0
	if other.Concurrent > 0 {
		draws++
	}
	if other.Bucket.Capacity > 0 {
		otherBucket = 1 + otherPlace
	}
	x.message.charge(c.Cost, true, draws, &own, otherBucket)
	if otherBucket > 0 {
		x.message.bucket(&other)
	}
	for i := range c.Draws {
		x.message.draw(int(s.share(c.Draws[i].Name).place), &c.Draws[i])
	}

	// To the script, a slot of a named scope is one held unit of a counter.
	if other.Concurrent > 0 {
		slot := cache.Draw{Amount: 1, Hold: true, Observe: other.Observe}
		slot.Limits[cache.Lifetime] = other.Concurrent
		x.message.draw(len(x.shares)+otherPlace, &slot)
	}
}

// holdsAnything reports whether the request will have to be reported when it
// ends, apart from a slot in the subject's own scope.
func (r *meteredRequest) holdsAnything() bool {
	return slices.ContainsFunc(r.c.Draws, func(draw cache.Draw) bool { return draw.Hold }) ||
		slices.ContainsFunc(r.c.Scopes, func(sc cache.Scope) bool { return sc.Name != "" && sc.Concurrent > 0 })
}

// decide fills in the decision from the view, for c in place of the request's charge.
func (r *meteredRequest) decide(s *subject, c *cache.MeterCharge) {
	var inFlight [mostScopes]int64
	for i := range c.Scopes {
		inFlight[i] = s.scope(c.Scopes[i].Name).inFlight()
	}
	s.view.ChargeMeters(c, r.d, inFlight[:len(c.Scopes)])
}

func (r *meteredRequest) replay(s *subject, v verdict) time.Duration {
	if r.c.Read {
		r.decide(s, r.c)
		return 0
	}
	decided := *r.c
	now, cycle := s.view.Time()
	decided.Now = time.UnixMicro(now)
	decided.Cycle = cycle
	r.decide(s, &decided)
	r.d.Admitted = v.admits()
	r.d.Exceeded = v != fits
	if v == recalled {
		return s.node.deadline
	}
	return r.conclude(s)
}

func (*meteredRequest) spendReserved(*subject) bool { return false }

func (r *meteredRequest) known(s *subject) bool {
	return !slices.ContainsFunc(r.c.Draws, func(draw cache.Draw) bool { return !s.share(draw.Name).seen })
}

func (r *meteredRequest) decideAlone(s *subject, force bool) time.Duration {
	c := *r.c
	if force {
		c.Draws = slices.Clone(c.Draws)
		c.Scopes = slices.Clone(c.Scopes)
	}

	// The node would not hear of it when others let go of what they hold.
	for i := range c.Draws {
		draw := &c.Draws[i]
		used, _ := s.view.Count(draw.Name)
		s.view.SetCount(draw.Name, used, s.share(draw.Name).ownHolds())
		if force {
			draw.Observe = true
		}
	}
	for i := range c.Scopes {
		s.scope(c.Scopes[i].Name).others = 0
		if force {
			c.Scopes[i].Observe = true
		}
	}

	r.decide(s, &c)
	if c.Read {
		return 0
	}
	if r.d.Admitted {
		r.list(s)
		for _, draw := range c.Draws {
			if !draw.Hold {
				s.share(draw.Name).spend(s.moment(), draw.Amount)
			}
		}
		for i := range c.Scopes {
			if c.Scopes[i].TakesTokens(c.Cost, &r.d.Scopes[i]) {
				s.takeTokensAlone(c.Scopes[i].Name, c.Cost)
			}
		}
		s.noteLocalChange(true)
	}
	return r.conclude(s)
}

// conclude gives an admitted request its holds and its slots. For one that is
// refused, it returns how long that is worth trying again.
func (r *meteredRequest) conclude(s *subject) (patience time.Duration) {
	c, d := r.c, r.d
	if !d.Admitted {
		return r.patience(s)
	}
	d.Hold = meterHold{s}
	at := cache.MomentAt(d.Now, d.Cycle)
	for i := range c.Draws {
		if draw := &c.Draws[i]; draw.Hold {
			s.hold(s.share(draw.Name), at, draw.Amount)
		}
	}
	for i := range c.Scopes {
		switch sc := &c.Scopes[i]; {
		case sc.Concurrent == 0:
		case sc.Name == "":
			s.takeOwnSlot(sc.Concurrent)
		default:
			s.scope(sc.Name).running++
			s.holding++
		}
	}
	return 0
}

func (r *meteredRequest) patience(s *subject) (patience time.Duration) {
	c, d := r.c, r.d
	if !c.LacksOnlyHeld(d) {
		return 0
	}
	for i := range c.Scopes {
		if sc := &c.Scopes[i]; !sc.Observe && !sc.HasSlot(&d.Scopes[i]) {
			patience = max(patience, slotPatience(s.scope(sc.Name)))
		}
	}
	unitsOnly := cache.MeterCharge{Draws: c.Draws}
	if !unitsOnly.Admits(d) {
		return heldUnitsPatience
	}
	return patience
}

func (r *meteredRequest) progress() (total int64) {
	for i := range r.d.Counters {
		total += r.d.Counters[i].Used[cache.Lifetime]
	}
	return total
}

// meterHold implements [cache.MeterHold]. Each method changes the view at once,
// and leaves the change for the next exchange, which no request waits for.
type meterHold struct{ subject *subject }

// Settle implements [cache.MeterHold].
func (h meterHold) Settle(c *cache.MeterCharge, d *cache.MeterDecision, settlement *cache.Settlement) {
	s := h.subject.relock()
	defer s.mu.Unlock()
	s.view.Settle(c, d, settlement)
	now, heldAt := s.moment(), cache.MomentAt(d.Now, d.Cycle)
	for _, units := range settlement.Units {
		sh := s.listShare(c.Draws[units.Draw].Name)
		sh.spend(now, units.Spent)
		s.unhold(sh, heldAt, units.Released)
	}
	s.noteLocalChange(true)
	s.proceed()
}

// Refund implements [cache.MeterHold].
func (h meterHold) Refund(c *cache.MeterCharge, d *cache.MeterDecision) {
	s := h.subject.relock()
	defer s.mu.Unlock()

	// The view of a subject that was dropped meanwhile has no time yet.
	if now, _ := s.view.Time(); now == 0 {
		s.view.SetTime(d.Now.UnixMicro(), d.Cycle)
	}
	s.view.RefundMeters(c, d)
	for _, draw := range c.Draws {
		if !draw.Hold {
			s.listShare(draw.Name).refund(s.moment(), cache.MomentAt(d.Now, d.Cycle), draw.Amount)
		}
	}
	for i := range c.Scopes {
		if sc := &c.Scopes[i]; sc.TakesTokens(c.Cost, &d.Scopes[i]) {
			s.listScope(sc.Name).tokens -= float64(c.Cost)
		}
	}
	s.dirty = true
	s.proceed()
}

// Release implements [cache.MeterHold].
func (h meterHold) Release(c *cache.MeterCharge) {
	s := h.subject
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range c.Scopes {
		sc := &c.Scopes[i]
		if sc.Concurrent == 0 {
			continue
		}
		s.listScope(sc.Name).running--
		if sc.Name != "" {
			s.holding--
			s.dirty = true
		}
	}
	s.proceed()
}
