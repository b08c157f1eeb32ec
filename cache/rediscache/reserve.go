package rediscache

import (
	"math"
	"time"

	"github.com/apikey/apikey/cache"
)

// What a node asks to reserve. The script decides how much of it can be spared.
const (
	busyFrom     = 4      // requests without a lull
	mostReserved = 10_000 // requests
	extraSlots   = 8      // beyond twice those in use
)

// A reservation can be spent for reservationLife. It is kept for longer, so that
// the next request of a busy subject returns it and gets another in one exchange.
const (
	reservationLife = time.Second
	reservationKept = 2 * time.Second
)

// reservation is limit that Redis has charged to this node in advance
// (invariant 4). While it lasts, the node keeps its slots between requests.
//
// A quiet subject's reservation has only the slots that its requests took. It
// admits nothing, but spares the exchange that would release each slot.
type reservation struct {
	limits *reservedLimits // nil if it has only slots
	spare  int64           // of the main quota, and as many tokens
	until  int64           // on the subject's clock; zero if there is no reservation
}

// reservedLimits are the limits that a reservation was checked against. They
// never change.
type reservedLimits struct {
	quota      cache.Amounts
	bucket     cache.Bucket
	concurrent int64
}

func limitsOf(c *cache.Charge) reservedLimits {
	return reservedLimits{c.Quotas[0].Limits, c.Bucket, c.Concurrent}
}

// internLimits returns the limits of c, in memory that subjects on one tier mostly share.
func (n *node) internLimits(c *cache.Charge) *reservedLimits {
	limits := n.lastLimits.Load()
	if limits == nil || *limits != limitsOf(c) {
		limits = new(limitsOf(c))
		n.lastLimits.Store(limits)
	}
	return limits
}

func (r *reservation) active() bool { return r.until != 0 }

// wantedReservation returns how much of the main quota, and how many more slots,
// the exchange asks to reserve under the limits of its last charge. A quota of
// zero asks only to keep the slots, and -1 for nothing.
func (x *exchange) wantedReservation() (quota, slots int64) {
	s := x.subject
	if len(x.waiters) == 0 || x.reads || !s.node.reserve || !s.node.hearsRecalls() {
		return -1, 0
	}
	last := x.waiters[len(x.waiters)-1]
	switch c := last.plain.c; {
	case c != nil:
		quota = s.pace.forecast(x.began) * min(c.Cost, math.MaxInt64/mostReserved)
		return quota, x.scopes[0].slots + int64(len(x.waiters)) + extraSlots
	case last.metered.holdsAnything():
		return -1, 0 // its end is reported in any case, and the slot with it
	default:
		return 0, 0
	}
}

// reserve records what Redis has granted under the limits of w.
func (s *subject) reserve(w *waiter, spare int64) {
	now, _ := s.view.Time()
	if spare == 0 {
		s.reservation = reservation{until: math.MaxInt64}
		return
	}
	at := s.moment()
	s.main.refund(at, at, spare) // until it is spent
	s.timeMoved = true

	// It must be spent within its lease, and in the windows that it was charged to.
	life := min(reservationLife, s.node.lease/2)
	_, hourEnd := cache.Hour.Bounds(time.UnixMicro(now))
	s.reservation = reservation{
		limits: s.node.internLimits(w.plain.c),
		spare:  spare,
		until:  min(now+life.Microseconds(), hourEnd.UnixMicro()),
	}
}

// covers reports whether c can be admitted from the reservation.
func (s *subject) covers(c *cache.Charge) bool {
	r := &s.reservation
	if c.Cost == 0 || c.Cost > r.spare || len(c.Quotas) != 1 {
		return false
	}
	now, _ := s.view.Time()
	at := c.Now.UnixMicro()
	inTime := max(at, now) < r.until
	otherClock := c.SwitchClocks && now-at > cache.MaxLag.Microseconds()
	hasSlot := c.Concurrent == 0 || s.own.running < s.slots
	return inTime && !otherClock && hasSlot && *r.limits == limitsOf(c)
}

func (r *plainRequest) spendReserved(s *subject) bool {
	c := r.c
	if !s.covers(c) {
		return false
	}
	tookTokens := s.view.Charge(c, r.d, s.own.inFlight())
	if !r.d.Admitted {
		return false
	}
	s.reservation.spare -= c.Cost
	s.main.spend(s.moment(), c.Cost)
	if tookTokens {
		s.own.tokens += float64(c.Cost)
	}
	r.conclude(s, tookTokens)
	return true
}

// endReservation leaves what is unspent to go back with the next exchange.
func (s *subject) endReservation() {
	if s.reservation.limits != nil {
		s.dirty = true
	}
	s.reservation = reservation{}
}

// pace measures how busy a subject is on this node.
type pace struct {
	since    time.Duration // uptime
	requests int32         // since then
	before   int16         // per second, in the span before
	run      int16         // requests since the last lull, up to busyFrom
}

// count notes c if a reservation could have covered it.
func (p *pace) count(c *cache.Charge) {
	if c.Cost > 0 && len(c.Quotas) == 1 {
		p.requests = min(p.requests, math.MaxInt32-1) + 1
		p.run = min(p.run+1, busyFrom)
	}
}

// forecast returns how many requests to reserve for. A reservation pays if the
// next request comes while it is kept, so any longer gap is a lull.
func (p *pace) forecast(uptime time.Duration) int64 {
	if span := uptime - p.since; span >= reservationLife {
		rate := float64(p.requests) / span.Seconds()
		if lull := span >= 2*reservationKept || rate*reservationKept.Seconds() < 1; lull {
			rate = 0
			p.run = 1
		}
		p.since = uptime
		p.requests = 0
		p.before = int16(min(math.Ceil(rate), mostReserved))
	}
	if p.run < busyFrom {
		return 0
	}
	return min(2*max(int64(p.before), int64(p.requests)), mostReserved)
}
