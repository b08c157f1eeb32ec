package engine

import (
	"math"
	"slices"
	"sync"
	"time"
)

const (
	sweepEvery = 100 * time.Millisecond

	// A sweep sends its exchanges in about sweepCalls calls, one after another,
	// of at least leastSweepCall each. Redis does nothing else during a call, so
	// short ones delay requests least.
	sweepCalls     = 16
	leastSweepCall = 12
)

// watchlist holds the subjects that hold or owe something, each once, so that
// the frequent sweep need not visit the rest. A subject's lock is taken before
// the list's.
type watchlist struct {
	mu      sync.Mutex
	watches []watch
}

type watch struct {
	subject *subject
	due     time.Duration // the uptime before which it needs no visit
}

// add puts s, which is locked and not watched, on the list.
func (l *watchlist) add(s *subject, due time.Duration) {
	s.watched = true
	l.mu.Lock()
	defer l.mu.Unlock()
	l.watches = append(l.watches, watch{s, due})
}

// take removes the subjects that are due. The caller clears their watched mark.
func (l *watchlist) take(uptime time.Duration) (due []*subject) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.watches = slices.DeleteFunc(l.watches, func(w watch) bool {
		if w.due <= uptime {
			due = append(due, w.subject)
		}
		return w.due <= uptime
	})
	return due
}

// keepUp does what time, and not a request, calls for.
func (n *node) keepUp() {
	const everything = time.Duration(math.MaxInt64)
	sweep := time.NewTicker(min(sweepEvery, n.settings.Lease/6))
	defer sweep.Stop()
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-sweep.C:
			n.sweep(n.uptime())
			n.breaker.logRecovery(recoveredAfter)
		case <-n.sweepDue:
			n.sweep(everything)
		case <-n.recheckDue:
			n.recheck()
			n.sweep(everything)
		}
	}
}

// sweep tends the subjects that are due by the given uptime.
func (n *node) sweep(dueBy time.Duration) {
	due := n.watched.take(dueBy)
	perCall := min(max(len(due)/sweepCalls, leastSweepCall), mostSubjects)
	uptime := n.uptime()
	queued := 0
	for i, s := range due {
		if s.tend(uptime) {
			queued++
		}
		if queued == perCall || i == len(due)-1 {
			n.queue.sendAndWait(n.ctx)
			uptime = n.uptime()
			queued = 0
		}
	}
}

// tend locks the subject, ends an old reservation, renews a lease and sends
// what an outage left. It reports whether the subject is queued.
func (s *subject) tend(uptime time.Duration) (queued bool) {
	n := s.node
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watched = false
	if s.dropped {
		return false
	}
	if uptime >= s.reservationDue() {
		s.endReservation()
	}
	if s.staked && !s.sending && uptime >= s.renewalDue() {
		s.dirty = true
	}
	if n.breaker.err() == nil {
		s.restoreIfDue()
	}
	s.proceed()
	return s.queued
}

// reservationDue returns the uptime at which a reservation must go back.
func (s *subject) reservationDue() time.Duration { return s.ackedAt + s.reservationLife() - sweepEvery }

// renewalDue returns the uptime at which the lease must be renewed (invariant 5).
func (s *subject) renewalDue() time.Duration { return s.ackedAt + s.node.settings.Lease/3 }

// watch makes sure that a sweep visits the subject in time, if it needs that.
func (s *subject) watch() {
	n := s.node
	switch {
	case s.watched:
	case s.reserved():
		n.watched.add(s, min(s.renewalDue(), s.reservationDue()))
	case s.staked:
		// The visit is also in time for a reservation that is made meanwhile.
		n.watched.add(s, min(s.renewalDue(), n.uptime()+settledWithin/2))
	case s.dirty:
		n.watched.add(s, 0)
	}
}

// recheck has every subject make an exchange. After a restart or a failover,
// this node may be the only one to know what the server has lost.
func (n *node) recheck() {
	n.eachSubject(func(s *subject) {
		s.dirty = true
		s.watch()
	})
}
