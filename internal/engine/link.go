package engine

import (
	"slices"
	"time"

	"github.com/apikey/apikey/internal/counter"
)

// link is a node's dealings with the server about one subject. The subject's lock
// guards it.
type link struct {
	shares []share // one for each counter of the view

	// A reservation can be spent until reservedUntil on the subject's clock. That is zero
	// if there is none.
	reservedUntil int64
	pace          pace

	spares      bool // the reservation has something to spare
	dirty       bool // the server has to be told something
	staked      bool // it holds something for this node, under a lease
	lost        bool // it has lost the counters that this node knew
	lacksFloors bool // it needs stored usage before the next exchange
	restoring   bool // stored usage is being read in the background
	scarce      bool // most slots were taken, so others should hear of a release at once
	contended   bool // the last exchange asked for more than was left
	queued      bool
	sending     bool // an exchange is under way; there is never a second (invariant 2)
	watched     bool

	// An exchange carries only the counters that are listed, or that it needs for its
	// waiters and floors, since an account can have thousands.
	listed  []int32
	floors  map[int32]counter.Floor
	waiters []*waiter // not yet sent

	// unanswered is an exchange that may have been applied. It goes again before any other.
	unanswered *message

	// What the last answered exchange established. All are zero before any answer.
	epoch    int64
	ackedSeq int64
	ackedAt  time.Duration // the uptime when it began

	owedSince time.Duration // the uptime from which the node has spent more than it was given
	calmUntil time.Duration // the uptime before which it reserves nothing
}

// share is this node's part in one span of one counter.
type share struct {
	span int64

	// pending is what the node has used and the server has not counted. It is negative
	// after a refund, and while part of a reservation is unspent.
	pending int64

	running int64 // what the requests on this node hold
	leased  int64 // what the server holds for this node

	item   int32 // its place in the latest exchange that carried it
	source source
	stored bool // stored usage says what the counter has used
	listed bool
}

// source says where the view has a counter's figures from.
type source uint8

const (
	fromNowhere source = iota
	fromStore
	fromServer
)

// cover returns how much more the node may take without asking (invariant 3). If it is
// negative, the server must be told.
func (sh *share) cover() int64 { return sh.leased - sh.running - sh.pending }

// settled reports whether the server has the share as it stands.
func (sh *share) settled() bool { return sh.pending == 0 && sh.leased == sh.running }

// share returns the node's part in a counter's present span. Its part in an earlier
// span has ended with that span.
func (s *subject) share(place int32) *share {
	sh := &s.shares[place]
	if span := s.view.Counters[place].Span; sh.span != span {
		sh.span = span
		sh.pending = 0
		sh.running = 0
		sh.leased = 0
	}
	return sh
}

// list returns a share that is about to change, and makes the next exchange carry it.
func (s *subject) list(place int32) *share {
	sh := s.share(place)
	if !sh.listed {
		sh.listed = true
		s.listed = append(s.listed, place)
	}
	return sh
}

// addCounters makes the draws' counters if need be, and sets each draw's Place.
func (s *subject) addCounters(draws []counter.Draw) {
	s.view.AddAll(draws)
	if s.link == nil || len(s.shares) == len(s.view.Counters) {
		return
	}
	s.shares = append(s.shares, make([]share, len(s.view.Counters)-len(s.shares))...)
	for i := range draws {
		s.shares[draws[i].Place].stored = draws[i].Kind.Stored()
	}
}

// take adds a charge that the view has admitted to the node's shares.
func (s *subject) take(c *counter.Charge) {
	c.Ticket = s
	for i := range c.Draws {
		d := &c.Draws[i]
		sh := s.list(d.Place)
		if d.Kind.Holds() {
			sh.running = min(sh.running+d.Takes(), counter.MaxCount)
		} else {
			sh.pending = min(sh.pending+d.Takes(), counter.MaxCount)
		}
		if d.Kind == counter.Slot {
			s.scarce = d.Met.Held >= d.Limit/2
		}
		if sh.cover() < 0 || s.unanswered != nil {
			s.owe()
		}
	}
}

// settleShares changes the view at once, and leaves the changes for a later exchange.
// Those that a reservation covers wait for its end.
func (s *subject) settleShares(now int64, changes []counter.Change) {
	for i := range changes {
		change := &changes[i]
		place, spent, released := s.view.Settle(now, change)
		if place < 0 {
			s.addCounters([]counter.Draw{*change.Draw})
			place, spent, released = s.view.Settle(now, change)
		}
		sh := s.list(place)
		sh.pending = min(sh.pending+spent, counter.MaxCount)
		sh.running = max(0, sh.running-released)
		if sh.cover() < 0 || (spent > 0 && s.awaitsAnswer()) {
			s.owe()
		}
		if spent < 0 && change.Draw.Kind == counter.Token {
			s.endReservation() // or the tokens would be taken again, and drain from the earlier time
		}
		if !s.reserved() && (spent != 0 || change.Released != 0) {
			s.dirty = true
		}
	}
	if s.dirty {
		s.proceed()
	}
}

// awaitsAnswer reports whether an exchange may have given back what the node's shares
// still show as leased.
func (s *subject) awaitsAnswer() bool { return s.sending || s.unanswered != nil }

// owe notes that the node has spent more than the server gave it.
func (s *subject) owe() {
	s.dirty = true
	if s.owedSince == 0 {
		s.owedSince = max(1, s.node.uptime())
	}
}

// proceed starts whatever the subject's state calls for. Every change of that
// state ends with it.
func (s *subject) proceed() {
	n := s.node
	outage := n.breaker.err()
	switch {
	case n.ctx.Err() != nil:
		s.failWaiters(errDetached)
		return
	case s.dropped:
		s.failWaiters(errDropped)
		return
	case outage != nil:
		s.fallBack(outage)
	case s.sending:
		// Its end proceeds.
	case s.lacksFloors:
		s.failWaiters(errLacksFloors) // if no request waits, the sweep fetches them
	case len(s.waiters) > 0, s.dirty:
		n.queue.push(s, len(s.waiters) > 0 || s.scarce)
	}
	s.watch()
}

func (s *subject) mayExchange() bool { return !s.sending && !s.dropped && !s.lacksFloors }

// upToDate reports whether the node could stop now at no loss. Lost counters can
// be rebuilt without this node, but for what it has yet to report.
func (s *subject) upToDate() bool {
	switch {
	case s.dropped:
		return true
	case s.sending, len(s.waiters) > 0:
		return false
	case s.lacksFloors:
		return !slices.ContainsFunc(s.listed, func(place int32) bool { return s.share(place).pending != 0 })
	default:
		return !s.dirty
	}
}

// giveUpStakes has a node that is stopping report that it holds nothing.
func (s *subject) giveUpStakes() {
	s.endReservation()
	s.dirty = s.dirty || s.staked
}

// serveWaiters wakes the waiters for which decide reports true.
func (s *subject) serveWaiters(decide func(*waiter) bool) {
	s.waiters = slices.DeleteFunc(s.waiters, func(w *waiter) bool {
		if !decide(w) {
			return false
		}
		w.done.raise()
		return true
	})
	if len(s.waiters) == 0 {
		s.waiters = nil // an idle subject keeps no memory for them
	}
}

func (s *subject) failWaiters(err error) {
	s.serveWaiters(func(w *waiter) bool {
		w.err = err
		return true
	})
}
