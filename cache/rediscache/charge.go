package rediscache

import (
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

func (n *node) charge(ctx context.Context, c *cache.Charge, d *cache.Decision) error {
	s, err := n.lockForCharge(c.Subject, c.Hint)
	if err != nil {
		return err
	}
	s.pace.count(c)
	r := plainRequest{c, d}
	if r.spendReserved(s) {
		s.mu.Unlock()
		return nil
	}

	w := n.spareWaiters.Get().(*waiter)
	w.plain = r
	w.request = &w.plain
	w.now = c.Now.UnixMicro()
	w.cycle = anyCycle
	w.switchClocks = c.SwitchClocks
	w.reads = c.Cost == 0
	return n.await(ctx, s, w)
}

// plainRequest is the [request] of a call of Charge.
type plainRequest struct {
	c *cache.Charge
	d *cache.Decision
}

func (r *plainRequest) list(s *subject) {
	for i := range r.c.Quotas {
		s.listShare(r.c.Quotas[i].Name)
	}
}

func (r *plainRequest) encode(x *exchange) {
	c := r.c
	own := cache.Scope{Bucket: c.Bucket, Concurrent: c.Concurrent, Observe: c.Observe}
	x.message.charge(c.Cost, false, len(c.Quotas), &own, 0)
	for i := range c.Quotas {
		draw := cache.Draw{Amount: c.Cost, Observe: c.Observe}
		for w, limit := range &c.Quotas[i].Limits {
			draw.Limits[w] = max(0, limit)
		}
		x.message.draw(int(x.subject.share(c.Quotas[i].Name).place), &draw)
	}
}

func (r *plainRequest) replay(s *subject, v verdict) time.Duration {
	if r.c.Cost == 0 {
		s.view.Charge(r.c, r.d, s.own.inFlight())
		return 0
	}
	decided := *r.c
	now, _ := s.view.Time()
	decided.Now = time.UnixMicro(now)
	tookTokens := s.view.Charge(&decided, r.d, s.own.inFlight())
	r.d.Admitted = v.admits()
	r.d.Exceeded = v != fits
	if v == recalled {
		return s.node.deadline
	}
	return r.conclude(s, tookTokens)
}

func (r *plainRequest) known(s *subject) bool {
	return !slices.ContainsFunc(r.c.Quotas, func(q cache.Quota) bool { return !s.share(q.Name).seen })
}

func (r *plainRequest) decideAlone(s *subject, force bool) time.Duration {
	s.own.others = 0 // the node would not hear of it when they let go
	c := *r.c
	c.Observe = c.Observe || force
	tookTokens := s.view.Charge(&c, r.d, s.own.inFlight())
	if c.Cost == 0 {
		return 0
	}
	if r.d.Admitted {
		for i := range c.Quotas {
			s.listShare(c.Quotas[i].Name).spend(s.moment(), c.Cost)
		}
		if tookTokens {
			s.takeTokensAlone("", c.Cost)
		}
		s.noteLocalChange(c.SwitchClocks)
	}
	return r.conclude(s, tookTokens)
}

// conclude gives an admitted request its slot and its Hold. For one that is
// refused, it returns how long that is worth trying again.
func (r *plainRequest) conclude(s *subject, tookTokens bool) (patience time.Duration) {
	c, d := r.c, r.d
	if !d.Admitted {
		if c.LacksOnlySlot(d) {
			return slotPatience(&s.own)
		}
		return 0
	}
	d.Hold = plainHold{s}
	if !tookTokens {
		d.Hold = tokenlessHold{plainHold{s}}
	}
	if c.Concurrent > 0 {
		d.InFlight++
		s.takeOwnSlot(c.Concurrent)
	}
	return 0
}

func (r *plainRequest) progress() int64 { return r.d.Used[0].Used[cache.Lifetime] }

// takeOwnSlot takes one of so many slots in the subject's own scope.
func (s *subject) takeOwnSlot(concurrent int64) {
	s.own.running++
	s.scarce = s.own.inFlight() > concurrent/2
}

// plainHold implements [cache.Hold]. It is one pointer, so it needs no allocation.
type plainHold struct{ subject *subject }

// Release implements [cache.Hold].
func (h plainHold) Release() {
	s := h.subject
	s.mu.Lock()
	defer s.mu.Unlock()
	s.own.running--
	if !s.reservation.active() {
		s.proceed()
	}
}

// Refund implements [cache.Hold].
func (h plainHold) Refund(c *cache.Charge) { h.refund(c, true) }

func (h plainHold) refund(c *cache.Charge, tookTokens bool) {
	s := h.subject.relock()
	defer s.mu.Unlock()

	// The view of a subject that was dropped meanwhile has no time yet.
	if now, cycle := s.view.Time(); now == 0 {
		s.view.SetTime(c.Now.UnixMicro(), cycle)
	}
	s.view.Refund(c, tookTokens)
	now := s.moment()
	for i := range c.Quotas {
		s.listShare(c.Quotas[i].Name).refund(now, cache.MomentAt(c.Now, now.Cycle), c.Cost)
	}
	if tookTokens {
		s.own.tokens -= float64(c.Cost)
	}
	s.dirty = true
	s.proceed()
}

// tokenlessHold is the Hold of a request that took nothing from the bucket.
type tokenlessHold struct{ plainHold }

// Refund implements [cache.Hold].
func (h tokenlessHold) Refund(c *cache.Charge) { h.refund(c, false) }
