package rediscache

import (
	"slices"
	"sync"
	"time"

	"github.com/apikey/apikey/cache"
)

// subject is one node's dealings with the counters of one subject. Its methods
// are called with mu held, unless they say that they take it.
type subject struct {
	mu   sync.Mutex
	node *node
	name string

	// view is what Redis last said, with what this node has done since.
	view cache.Counters

	// This node's part in the subject's counters, buckets and slots.
	main  share
	own   scope
	named *named

	reservation reservation
	pace        pace
	waiters     []*waiter // not yet sent

	// What the last answered exchange established. Before any answer, the epoch is
	// zero, and the number and the time are from when the subject was made.
	epoch    int64         // of the counters in Redis
	ackedSeq int64         // its number
	ackedAt  time.Duration // uptime when it began
	slots    int64         // that Redis counts for this node in the subject's own scope

	// clockReadAt is the uptime at which a settlement or an outage last moved the
	// view's time by a clock that the subject may switch to, or zero.
	clockReadAt time.Duration

	seed map[string]cache.Count // stored usage, on its way to rebuild lost counters

	holding    int32 // counters with holds, and slots in use in named scopes
	idleRounds uint8 // of dropIdle since the last charge

	dirty     bool // Redis has to be told something
	timeMoved bool // the view's time is news to Redis
	lost      bool // Redis needs a seed
	restoring bool // stored usage is being read
	restored  bool // the counters that Redis never showed hold stored usage
	scarce    bool // most slots were taken, so others should hear of a release at once
	queued    bool
	sending   bool // an exchange is under way; there is never a second (invariant 3)
	watched   bool
	dropped   bool // from the node; whoever finds it so must look again
	forgotten bool // dropped on purpose, with all that it had to report
}

// lockSubject returns the named subject, locked. hint may be nil.
func (n *node) lockSubject(name string, hint *cache.Hint) *subject {
	s := cache.LoadHint[subject](hint)
	for {
		if s != nil && s.node == n && s.name == name {
			s.mu.Lock()
			if !s.dropped {
				return s
			}
			s.mu.Unlock()
		}
		var ok bool
		if s, ok = n.subjects.Load(name); !ok {
			uptime := n.uptime()
			s = &subject{node: n, name: name, ackedSeq: n.seq.Add(1), ackedAt: uptime, pace: pace{since: uptime}}
			s, _ = n.subjects.LoadOrStore(name, s)
		}
		cache.StoreHint(hint, s)
	}
}

// relock takes the lock of the subject for a request that it admitted. A request
// that holds nothing does not keep its subject from being dropped, and then gets
// the one that took its place.
func (s *subject) relock() *subject {
	s.mu.Lock()
	if !s.dropped || s.forgotten {
		return s
	}
	s.mu.Unlock()
	return s.node.lockSubject(s.name, nil)
}

func (s *subject) drop() {
	if !s.dropped {
		s.dropped = true
		s.node.subjects.Delete(s.name)
	}
}

// moment returns the windows that are open at the view's time.
func (s *subject) moment() cache.Moment {
	now, cycle := s.view.Time()
	return cache.MomentAt(time.UnixMicro(now), cycle)
}

// proceed starts whatever the subject's state calls for. Every change of that
// state ends with it.
func (s *subject) proceed() {
	n := s.node
	switch {
	case n.ctx.Err() != nil:
		s.failWaiters(errDetached)
		return
	case s.dropped:
		s.failWaiters(errDropped)
		return
	}

	outage := n.breaker.err()
	if outage != nil && len(s.waiters) > 0 {
		s.fallBack(outage)
	}
	waiting := len(s.waiters) > 0
	switch {
	case s.restoring, s.sending && outage == nil:
		// Its end proceeds.
	case outage != nil, s.needsSeed():
		// If no request waits, the sweep fetches the seed at its own pace.
		if waiting {
			s.restore()
		}
	case waiting, s.owes():
		n.queue.push(s, waiting || s.scarce)
	}
	s.watch()
}

func (s *subject) mayExchange() bool { return !s.sending && !s.dropped }

// slotsWanted is how many of a scope's slots Redis should count for this node.
func (s *subject) slotsWanted(sc *scope) int64 {
	if s.node.closing.Load() {
		return 0
	}
	return sc.running
}

// owes reports whether Redis has to be told something. A reservation keeps slots
// that are no longer in use.
func (s *subject) owes() bool {
	return s.dirty || (!s.reservation.active() && s.slots != s.slotsWanted(&s.own))
}

// leased reports whether Redis keeps something for this node under a lease.
func (s *subject) leased() bool { return s.slots > 0 || s.holding > 0 || s.reservation.active() }

// hasPending reports whether Redis counts more or less than this node has spent.
func (s *subject) hasPending() bool {
	pending := func(name string) bool { return s.share(name).hasPending() }
	return pending("") || (s.named != nil && slices.ContainsFunc(s.named.listedShares, pending))
}

// upToDate reports whether the node could stop now at no loss. Lost counters can
// be rebuilt without this node, but for what it has yet to report.
func (s *subject) upToDate() bool {
	switch {
	case s.dropped:
		return true
	case s.sending, len(s.waiters) > 0:
		return false
	case s.lost:
		return !s.hasPending()
	default:
		return !s.owes()
	}
}

// giveUpHolds has a node that is stopping report that it holds nothing.
func (s *subject) giveUpHolds() {
	s.endReservation()
	if s.holding > 0 {
		s.listHolds(false)
		s.dirty = true
	}
}

// needsSeed reports whether the next step is to fetch stored usage for Redis.
func (s *subject) needsSeed() bool { return s.lost && s.seed == nil && !s.restoring }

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
