package engine

// This file puts a subject's part in a call together. reply.go takes the answer apart.

import (
	"math"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/counter"
)

// message is a [counter.Exchange], with what the node needs to read the reply.
type message struct {
	counter.Exchange
	sent      []sent // one for each item
	owedSince time.Duration
}

// sent is what the node knew of an item's counter when it sent the exchange.
type sent struct {
	place int32 // in the view
	span  int64
}

// exchange is one subject's part in a call.
//
// It reports what the node has spent and all that it holds, and asks for what its
// waiters need. The server grants that or not, and the node then decides on each waiter
// from the counters in the reply. Reservations, refunds, settlements and what was
// admitted during an outage all reach the server as part of a report.
type exchange struct {
	message
	subject *subject
	began   time.Duration // uptime
	waiters []*waiter
	joined  int64 // how many of them the exchange asks for

	// repeats says that this is the subject's unanswered exchange again, less its draws.
	repeats bool
}

// begin makes x the subject's exchange. A probe keeps no request waiting.
func (x *exchange) begin(s *subject, uptime time.Duration, probe bool) {
	s.endReservation()
	*x = exchange{subject: s, began: uptime, waiters: x.waiters[:0], message: message{sent: x.sent[:0], Exchange: counter.Exchange{Items: x.Items[:0]}}}
	if s.unanswered != nil {
		x.repeat(s.unanswered)
	} else {
		x.Seq = s.node.seq.Add(1)
		x.Rebuilds = s.lost
		x.takeReports()
		if !probe {
			x.takeWaiters()
		}
	}

	x.Subject = s.name
	x.Epoch = s.epoch
	if x.owedSince != 0 {
		x.Age = (uptime - x.owedSince).Microseconds()
	}
	// The last exchange is no evidence once the server may have forgotten the node.
	if (uptime - s.ackedAt).Microseconds() < counter.ShareLife/2 {
		x.Confirmed = s.ackedSeq
	}
	s.sending = true
}

// repeat sends an exchange again under the same number, so that it counts once whether
// or not the server has had it (invariant 2). Its requests have gone, so it draws nothing.
func (x *exchange) repeat(m *message) {
	x.repeats = true
	x.Seq = m.Seq
	x.Rebuilds = m.Rebuilds
	x.owedSince = m.owedSince
	x.sent = append(x.sent, m.sent...)
	x.Items = append(x.Items, m.Items...)
	for i := range x.Items {
		x.Items[i].Draws = false
	}
}

// item returns the exchange's item for a counter, and adds one if need be. The pointer
// is good until the next is added.
func (x *exchange) item(place int32) *counter.Item {
	s := x.subject
	sh := s.share(place)
	if int(sh.item) >= len(x.sent) || x.sent[sh.item].place != place {
		sh.item = int32(len(x.sent))
		x.sent = append(x.sent, sent{place: place, span: sh.span})
		x.Items = append(x.Items, counter.Item{Name: s.view.Counters[place].Name, Stored: sh.stored})
	}
	return &x.Items[sh.item]
}

// takeReports moves what the subject has to tell into x.
func (x *exchange) takeReports() {
	s := x.subject
	for place, floor := range s.floors {
		item := x.item(place)
		item.Floors = true
		item.Floor = floor
		if s.lost {
			s.list(place) // for what the node has seen of it
		}
	}
	// Every exchange says all that the node holds, so those counters stay listed.
	s.listed = slices.DeleteFunc(s.listed, func(place int32) bool {
		sh := s.share(place)
		if !sh.settled() || sh.running > 0 || s.lost {
			x.report(place)
		}
		sh.listed = sh.running > 0
		return !sh.listed
	})
	x.owedSince = s.owedSince
	s.owedSince = 0
	s.floors = nil
	s.dirty = false
}

func (x *exchange) report(place int32) {
	s := x.subject
	c, sh := &s.view.Counters[place], s.share(place)
	item := x.item(place)
	item.Reports = true
	item.Report = counter.Report{Span: c.Span, At: c.At, Rate: c.Rate, Spent: sh.pending}
	if !s.node.closing.Load() {
		item.Report.Held = sh.running
	}
	if s.lost && sh.stored && sh.source == fromServer {
		item.Report.Seen = max(0, c.Used-sh.pending)
	}
	sh.pending = 0
}

// takeWaiters moves the subject's waiters into x. It asks for the first that takes
// anything, and for those after it that fit beside it as far as the node knows. The
// others only look at the reply.
func (x *exchange) takeWaiters() {
	s := x.subject
	x.waiters = append(x.waiters, s.waiters...)
	s.waiters = slices.Delete(s.waiters, 0, len(s.waiters))
	full := false
	for _, w := range x.waiters {
		c := w.charge
		for i := range c.Draws {
			item := x.item(c.Draws[i].Place)
			item.Fills = item.Fills || w.fills
		}
		w.joined = false
		if full || c.Mode.Reads() {
			continue
		}
		if s.view.Read(c); c.Outdated || (x.joined > 0 && !x.fitsBeside(c)) {
			continue
		}
		full = s.contended || !c.Admitted
		w.joined = true
		x.join(c)
	}
	if x.joined > 0 {
		x.askToReserve()
	}
}

// fitsBeside reports whether c can be added to the requests that have joined.
func (x *exchange) fitsBeside(c *counter.Charge) bool {
	sameSpans := c.Now < x.Until && x.Now < c.Until
	sameClock := c.Forward == x.Forward && max(c.Now-x.Now, x.Now-c.Now) <= counter.Tolerance/2
	if !c.Admitted || !sameSpans || !sameClock {
		return false
	}
	for i := range c.Draws {
		d := &c.Draws[i]
		item := x.item(d.Place)
		if !item.Draws {
			continue
		}
		sum := &item.Draw
		sameLimit := sum.Limit == d.Limit && sum.Span == d.Span && sum.Kind == d.Kind && sum.Observe == d.Observe
		room := int64(counter.MaxCount)
		if !d.Observe {
			room = min(room, d.Room())
		}
		if !sameLimit || d.Needs() > room-sum.Amount {
			return false
		}
	}
	return true
}

// join adds c's draws to what the exchange asks for.
func (x *exchange) join(c *counter.Charge) {
	if x.joined == 0 {
		x.Until = math.MaxInt64
	}
	x.joined++
	x.Now = max(x.Now, c.Now)
	x.Until = min(x.Until, c.Until)
	x.Forward = c.Forward
	for i := range c.Draws {
		d := &c.Draws[i]
		item := x.item(d.Place)
		if item.Draws {
			item.Draw.Amount += d.Amount
			item.Draw.Several = true
		} else {
			item.Draws = true
			item.Draw = *d
		}

		// Whether an observed request takes tokens is the node's to decide and to report.
		if d.Kind == counter.Token && d.Observe {
			item.Draw.Amount = 0
		}
	}
}

// waitingSince returns the tick since which the exchange has kept a request waiting.
func (x *exchange) waitingSince() int64 {
	since := int64(math.MaxInt64)
	for _, w := range x.waiters {
		since = min(since, w.since)
	}
	return since
}
