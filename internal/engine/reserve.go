package engine

// A reservation is a part of each of a request's limits that the server has given a node
// in advance (invariant 3). While it lasts, the node admits what it covers without asking,
// and keeps what requests give back.
//
// A quiet subject's reservation has nothing to spare. It only lets the end of a request,
// with its settlement, ride with a later exchange.

import (
	"math"
	"time"

	"github.com/apikey/apikey/internal/counter"
)

const (
	busyFrom      = 4      // requests without a lull
	mostReserved  = 10_000 // requests
	leastWhenBusy = 32     // requests, if it is the node that is busy
	extraSlots    = 8      // beyond twice those in use

	// A reservation can be spent for reservationLife, and then goes back. One that has
	// nothing to spare goes back sooner, since other nodes have yet to see a settlement.
	reservationLife = 3 * time.Second
	settledWithin   = 2 * time.Second

	// A request waits for other nodes to answer a recall for recallPatience, or until it
	// nears its deadline. They reserve nothing for recallCalm afterwards.
	recallPatience = time.Second
	recallCalm     = 50 * time.Millisecond
)

// plenty says, for each kind of draw, how much must be left for a reservation, and what
// part of that one may take.
var plenty = [...]struct{ least, part int64 }{
	counter.Use:   {least: 1000, part: 32},
	counter.Hold:  {least: 1000, part: 32},
	counter.Token: {least: 100, part: 8},
	counter.Slot:  {least: 4, part: 4},
}

// leastOfFullBucket is enough tokens in a bucket that has filled up again since it was
// last drawn on, as its subject is then far from that limit too.
const leastOfFullBucket = 32

func (s *subject) reserved() bool { return s.reservedUntil != 0 }

// askToReserve makes the exchange ask for as many further requests as the subject is
// likely to get, if the view has plenty of every limit. The server checks the margins.
func (x *exchange) askToReserve() {
	s, n := x.subject, x.subject.node
	if !n.settings.Reserves || x.began < s.calmUntil || !n.server.HearsRecalls() { // invariant 4
		return
	}
	requests := s.pace.forecast(x.began)
	if n.direct.busy.Load() {
		// While requests queue for the server, a subject may come round too seldom ever to
		// look busy, and the queue would never end.
		requests = max(requests, leastWhenBusy)
	}
	holds := false
	for i := range x.Items {
		item := &x.Items[i]
		if !item.Draws {
			continue
		}
		spared := x.requestsToSpare(&item.Draw)
		if spared == 0 && item.Draw.Kind.Holds() {
			return // what its requests give back is needed at once
		}
		requests = min(requests, spared)
		holds = holds || (item.Draw.Kind.Holds() && !idle(&item.Draw))
	}
	x.Reserves = requests > 0 || holds
	for i := range x.Items {
		if item := &x.Items[i]; item.Draws && !idle(&item.Draw) {
			x.setSpare(item, requests)
		}
	}
}

// idle reports whether a draw only looks at its counter.
func idle(d *counter.Draw) bool { return d.Amount == 0 && d.Limit == counter.Unlimited }

// each returns the mean amount of the requests in a summed draw.
func (x *exchange) each(d *counter.Draw) int64 { return (d.Needs()-1)/x.joined + 1 }

// requestsToSpare returns how many more requests one counter can give in advance.
func (x *exchange) requestsToSpare(d *counter.Draw) int64 {
	left := min(d.Room(), counter.MaxCount) - d.Amount
	rule := plenty[d.Kind]
	if d.Kind == counter.Token && d.Met.Used == 0 {
		rule.least = leastOfFullBucket
	}
	switch {
	case left < rule.least:
		return 0
	case d.Kind == counter.Slot:
		return mostReserved // a slot serves one request after another
	default:
		return left / rule.part / x.each(d)
	}
}

func (x *exchange) setSpare(item *counter.Item, requests int64) {
	d := &item.Draw
	rule := plenty[d.Kind]
	switch {
	case d.Kind != counter.Slot:
		item.Spare = requests * x.each(d)
		item.Margin = item.Spare * rule.part / 2
		if d.Kind == counter.Hold {
			item.Margin = max(item.Margin, rule.least/2)
		}
	case requests > 0:
		item.Spare = min(item.Report.Held+d.Amount+extraSlots, (d.Room()-d.Amount)/rule.part)
		item.Margin = rule.least / 2
	default:
		item.Margin = max(rule.least, d.Limit/2)
	}
}

// reserve notes that the server has granted a reservation, which must be spent within
// its lease.
func (s *subject) reserve(spares bool) {
	s.spares = spares
	s.reservedUntil = s.view.Now + s.reservationLife().Microseconds()
}

func (s *subject) reservationLife() time.Duration {
	life := settledWithin
	if s.spares {
		life = reservationLife
	}
	return min(life, s.node.settings.Lease/2)
}

// covers reports whether the reservation has all that c needs. Each draw's Place is set.
func (s *subject) covers(c *counter.Charge) bool {
	now := max(c.Now, s.view.Now)
	if now >= s.reservedUntil || now-c.Now > counter.Tolerance {
		return false
	}
	for i := range c.Draws {
		d := &c.Draws[i]
		sh := s.share(d.Place)
		if (sh.span != d.Span || sh.cover() < d.Needs()) && !idle(d) {
			return false
		}
	}
	return true
}

// endReservation leaves what is unspent to go back with the next exchange.
func (s *subject) endReservation() {
	if s.reserved() {
		s.reservedUntil = 0
		s.dirty = true
	}
}

// recallFor asks other nodes to give back their reservations, if those may be all that
// keeps c from fitting or from being exact. It reports whether it did (invariant 4).
func (s *subject) recallFor(c *counter.Charge, reserved func(*counter.Draw) int64) bool {
	var anyReserved, lacksMore bool
	for i := range c.Draws {
		d := &c.Draws[i]
		others := reserved(d)
		if s.reserved() {
			others -= s.share(d.Place).cover() + s.share(d.Place).running
		}
		anyReserved = anyReserved || others > 0
		lacksMore = lacksMore || (!d.Observe && (d.Met.CoolOff > 0 || d.Needs() > d.Room()+max(0, others)))
	}
	lacksOnlyReserved := !c.Admitted && !lacksMore
	if !anyReserved || (!lacksOnlyReserved && c.Mode != counter.ReadExactly) {
		return false
	}
	select {
	case s.node.recallsDue <- s.name:
	default: // the request asks again
	}
	return true
}

// Recalled implements [Listener].
func (n *node) Recalled(name string, erased bool) {
	s, ok := n.subjects.Load(name)
	if !ok {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calmUntil = n.uptime() + recallCalm
	s.endReservation()
	s.dirty = s.dirty || erased // the exchange will find that the subject is gone
	s.proceed()
}

// pace measures how busy a subject is on this node.
type pace struct {
	since    time.Duration // uptime
	requests int32         // since then
	expected int16         // in the life of a reservation, going by the time before
	run      int16         // rises with each request, and halves with each lull
}

const paceEvery = time.Second

func (p *pace) count() {
	p.requests = min(p.requests, math.MaxInt32-1) + 1
	p.run = min(p.run+1, 2*busyFrom)
}

// forecast returns how many requests to reserve for. A reservation pays if the next
// request comes during its life, so any longer gap is a lull. A subject that was busy
// for long still counts as busy after one, as clients often work in bursts.
func (p *pace) forecast(uptime time.Duration) int64 {
	if span := uptime - p.since; span >= paceEvery {
		expected := int64(p.requests) * int64(reservationLife) / int64(span)
		if lull := span >= 2*reservationLife || expected == 0; lull {
			expected = int64(p.expected / 2)
			p.run = max(1, p.run/2)
		}
		p.since = uptime
		p.requests = 0
		p.expected = int16(min(expected, mostReserved))
	}
	if p.run < busyFrom {
		return 0
	}
	recent := int64(p.requests) * int64(reservationLife/paceEvery)
	return min(2*max(int64(p.expected), recent, 1), mostReserved)
}
