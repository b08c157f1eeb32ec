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

// reservation is allowance that Redis has charged to this node in advance.
// While it lasts, the node also keeps its slots between requests.
type reservation struct {
	terms *terms
	spare int64  // of the main quota, and as many tokens
	until micros // on the subject's clock; zero if there is no reservation
}

// terms are the limits that a reservation was checked against. They never change.
type terms struct {
	limits     cache.Amounts
	bucket     cache.Bucket
	concurrent int64
}

func termsOf(c *cache.Charge) terms { return terms{c.Quotas[0].Limits, c.Bucket, c.Concurrent} }

// shareTerms returns the terms of c, in memory that subjects on one tier mostly share.
func (n *node) shareTerms(c *cache.Charge) *terms {
	t := n.lastTerms.Load()
	if t == nil || *t != termsOf(c) {
		t = new(termsOf(c))
		n.lastTerms.Store(t)
	}
	return t
}

func (r *reservation) active() bool { return r.until != 0 }

// reserve records spare, which Redis granted under the limits of c.
func (a *account) reserve(c *cache.Charge, spare int64) {
	spend := spendIn(a.now.hour(), spare)
	a.main.acked.Add(spend)
	a.main.pending.Add(minus(spend))
	life := micros(min(reservationLife, a.node.lease/2).Microseconds())
	hourEnd := micros(spend.Hour+1) * microsPerHour
	a.reservation = reservation{terms: a.node.shareTerms(c), spare: spare, until: min(a.now+life, hourEnd)}
}

// spendReserved admits c if the reservation covers it.
func (a *account) spendReserved(c *cache.Charge, d *cache.Decision) bool {
	r := &a.reservation
	if c.Cost == 0 || c.Cost > r.spare || len(c.Quotas) != 1 || max(microsOf(c.Now), a.now) >= r.until ||
		c.Concurrent > 0 && a.running >= a.slots || *r.terms != termsOf(c) {
		return false
	}
	r.spare -= c.Cost
	a.read(c, d)
	a.meet(c)
	a.admit(c, d)
	return true
}

// endReservation leaves what is unspent to go back with the next exchange.
func (a *account) endReservation() {
	if a.reservation.active() {
		a.reservation, a.dirty = reservation{}, true
	}
}

// demand measures how busy a subject is on this node.
type demand struct {
	since    time.Duration // uptime
	requests int64         // since then
	before   int32         // per second, in the span before
	run      int32         // requests since the last lull, up to busyFrom
}

// count notes c if a reservation could have covered it.
func (m *demand) count(c *cache.Charge) {
	if c.Cost > 0 && len(c.Quotas) == 1 {
		m.requests++
		m.run = min(m.run+1, busyFrom)
	}
}

// forecast returns how many requests to reserve for. A reservation pays if the
// next request comes while it is kept, so any longer gap is a lull.
func (m *demand) forecast(uptime time.Duration) int64 {
	if span := uptime - m.since; span >= reservationLife {
		rate := float64(m.requests) / span.Seconds()
		if span >= 2*reservationKept || rate*reservationKept.Seconds() < 1 {
			rate, m.run = 0, 1
		}
		m.since, m.requests, m.before = uptime, 0, int32(min(math.Ceil(rate), mostReserved))
	}
	if m.run < busyFrom {
		return 0
	}
	return min(2*max(int64(m.before), m.requests), mostReserved)
}
