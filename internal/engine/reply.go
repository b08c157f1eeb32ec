package engine

import (
	"errors"
	"slices"

	"github.com/apikey/apikey/internal/counter"
)

// mostTicksWaiting bounds the wait of a request that every reply seems to have room for,
// and that others always overtake.
const mostTicksWaiting = 8 * ticksPerDeadline

// blamesServer reports whether a reply shows that the server is failing.
func blamesServer(r *counter.Reply) bool {
	if r.Outcome != counter.Failed {
		return false
	}
	_, subjectOnly := errors.AsType[SubjectError](r.Err)
	return !subjectOnly
}

// end takes the subject's lock and applies r. If that is a failure and the breaker is
// closed, the exchange is made again.
func (x *exchange) end(r *counter.Reply) {
	s := x.subject
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sending = false

	switch {
	case r.Outcome >= counter.Reported:
		x.apply(r)
	case blamesServer(r):
		x.keepUnanswered()
	case r.Outcome == counter.Failed:
		x.putBack()
		s.staked = false
		s.dirty = false
		s.failWaiters(r.Err)
	default:
		x.putBack()
		s.lost = s.lost || r.Outcome == counter.Lost
		s.lacksFloors = true
	}
	s.proceed()
}

// keepUnanswered keeps a copy of an exchange that may have been applied.
func (x *exchange) keepUnanswered() {
	s := x.subject
	if !x.repeats {
		s.unanswered = new(x.message)
		s.unanswered.Items = slices.Clone(x.Items)
		s.unanswered.sent = slices.Clone(x.sent)
	}
	s.waiters = slices.Insert(s.waiters, 0, x.waiters...)
	s.dirty = true
}

// putBack undoes begin, for an exchange that the server has not applied.
func (x *exchange) putBack() {
	s := x.subject
	for i, sent := range x.sent {
		if sh := s.list(sent.place); sh.span == sent.span {
			sh.pending += x.Items[i].Report.Spent
		}
		if x.Items[i].Floors {
			s.sendFloor(sent.place, x.Items[i].Floor)
		}
	}
	if x.owedSince != 0 {
		s.owedSince = x.owedSince
	}
	s.unanswered = nil
	s.waiters = slices.Insert(s.waiters, 0, x.waiters...)
	s.dirty = true
}

// apply sets the view to the reply, and decides on the waiters from that.
func (x *exchange) apply(r *counter.Reply) {
	s := x.subject
	items := x.Items
	if x.repeats {
		items = s.unanswered.Items // the outcome may be that of its draws
		s.unanswered = nil
	}
	if r.Raised || s.lost {
		s.node.suspect()
	}
	s.epoch = r.Epoch
	s.ackedSeq = x.Seq
	s.ackedAt = x.began
	s.lost = false
	s.staked = false
	s.contended = x.joined > 1 && r.Outcome == counter.Reported
	s.view.Now = s.view.TimeFor(r.Now, false)
	for i := range items {
		x.setView(&items[i], x.sent[i], &r.Counters[i].Counter, r.Outcome)
	}
	if r.Outcome == counter.Reserved && !x.repeats {
		s.reserve(slices.ContainsFunc(items, func(item counter.Item) bool { return item.Spare > 0 }))
	}

	// Those that the server has granted go first, so that the rest meet what they leave.
	x.waiters = slices.DeleteFunc(x.waiters, func(w *waiter) bool {
		admitted := w.joined && r.Outcome >= counter.Granted && s.admit(w.charge)
		if admitted {
			w.done.raise()
		}
		return admitted
	})
	x.waiters = slices.DeleteFunc(x.waiters, func(w *waiter) bool {
		answered := x.answer(w, r)
		if answered {
			w.done.raise()
		}
		return answered
	})
	s.serveWaiters(func(w *waiter) bool { return s.admitAtOnce(w.charge) }) // they came meanwhile
	s.waiters = slices.Insert(s.waiters, 0, x.waiters...)

	if s.node.closing.Load() {
		s.giveUpStakes()
	}
	if !s.reserved() && s.unsettled() {
		s.dirty = true
	}
}

// setView sets one counter to what the server showed, less what this node has been
// given and has not used, and with what it has done since the exchange began.
func (x *exchange) setView(item *counter.Item, sent sent, shown *counter.Counter, outcome counter.Outcome) {
	s := x.subject
	advanced, leased := item.Gains(outcome)
	if item.Reports && item.Report.Span == shown.Span {
		leased += item.Report.Held
	}
	s.staked = s.staked || leased > 0 || outcome == counter.Reserved

	c := &s.view.Counters[sent.place].Counter
	if movedOn := c.Span != sent.span && c.Span > shown.Span; movedOn {
		s.dirty = true
		return
	}
	if x.repeats && shown.Span != item.Draw.Span {
		advanced = 0 // its span has ended
	}
	*c = *shown
	sh := s.list(sent.place)
	sh.source = fromServer
	sh.leased = leased
	sh.pending -= advanced
	c.Add(sh.pending, sh.running-sh.leased)
}

// unsettled reports whether the server lacks something that the node could tell it.
func (s *subject) unsettled() bool {
	closing := s.node.closing.Load() // and so reports no holds
	return slices.ContainsFunc(s.listed, func(place int32) bool {
		sh := s.share(place)
		return sh.pending != 0 || (!closing && !sh.settled())
	})
}

// answer decides on a waiter that the server has granted nothing. It reports false if
// the waiter needs another exchange.
func (x *exchange) answer(w *waiter, r *counter.Reply) bool {
	s, c := x.subject, w.charge
	if s.admitAtOnce(c) {
		return true
	}
	if s.view.Read(c); c.Outdated {
		return true
	}
	reserved := func(d *counter.Draw) int64 { return r.Counters[s.shares[d.Place].item].Reserved }
	if s.recallFor(c, reserved) {
		w.patience = recallPatience
		return true
	}
	coolsOff := slices.ContainsFunc(c.Draws, func(d counter.Draw) bool { return d.StartsCoolOff() })
	switch {
	case c.Mode.Reads(), !c.Admitted && !coolsOff:
		w.patience = s.patience(c)
		return true
	case s.node.ticks.Load()-w.since > mostTicksWaiting:
		w.err = s.node.errLate
		return true
	default:
		return false
	}
}
