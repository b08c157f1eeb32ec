package rediscache

import (
	"context"
	"fmt"
	"time"

	"github.com/apikey/apikey/cache"
)

const (
	restoreTimeout = 5 * time.Second

	// Restores that no request waits for start only while fewer than
	// idleRestores are running, and not within restorePause of a failed one.
	idleRestores = 32
	restorePause = time.Second
)

// restore fetches stored usage in the background, once for all waiters.
func (s *subject) restore() {
	n := s.node
	s.restoring = true
	n.restores.Add(1)

	// Counters that Redis has shown and now lacks were either lost or erased.
	var missingEpoch int64
	if s.lost && n.breaker.err() == nil {
		missingEpoch = s.epoch
	}
	n.tasks.Go(func() {
		defer n.restores.Add(-1)
		if missingEpoch != 0 {
			if n.wasErased(s.name, missingEpoch) {
				s.mu.Lock()
				defer s.mu.Unlock()
				s.forget()
				return
			}
			n.breaker.logLoss()
		}

		ctx, cancel := context.WithTimeout(n.ctx, restoreTimeout)
		defer cancel()
		stored, err := n.hosts.RestoreCounts(ctx, s.name)

		s.mu.Lock()
		s.restoring = false
		if err != nil {
			n.restoreAfter.Store(int64(n.uptime() + restorePause))
			err = fmt.Errorf("rediscache: restoring counters: %w", err)
			s.fallBack(err)
			s.failWaiters(err)
		} else {
			s.adopt(stored)
			s.restored = true
		}
		s.proceedAndUnlock()
	})
}

// seedIfReady gives a new subject's first exchange a seed, if that costs no read of the
// store. It spares a round trip if Redis lacks the counters, and otherwise the script
// ignores it.
func (s *subject) seedIfReady() {
	isNew := s.epoch == 0 && !s.dirty && !s.sending && !s.restoring && !s.lost
	if !isNew || s.node.breaker.err() != nil {
		return
	}
	if stored, ok := s.node.hosts.ReadyCounts(s.name); ok {
		s.lost = true // until Redis says otherwise
		s.adopt(stored)
	}
}

func (n *node) mayRestoreIdle() bool {
	return n.restores.Load() < idleRestores && int64(n.uptime()) >= n.restoreAfter.Load()
}

// adopt fills the gaps in the view from stored usage, and keeps that as the
// seed if Redis needs one.
func (s *subject) adopt(stored map[string]cache.Count) {
	if s.lost {
		s.seed = map[string]cache.Count{}
	}
	now, cycle := s.view.Time()
	for _, count := range stored {
		now = max(now, count.At.Minute*time.Minute.Microseconds())
		cycle = max(cycle, count.At.Cycle)
	}
	s.view.SetTime(now, cycle)

	for name, count := range stored {
		if !s.share(name).seen {
			used, held := s.view.Count(name)
			s.view.SetCount(name, larger(s.moment(), used, count), held)
		}
		if s.lost {
			s.seed[name] = count
		}
	}
}

// claims returns what this node can tell a Redis that has lost a counter
// (invariant 7): a floor under the whole, and the figure that Redis itself last
// showed. Every node's pending spend comes on top of the latter. The floor may
// already hold some of that, so nothing is added to it.
func (s *subject) claims(sent *sentShare) []cache.Count {
	at := s.moment()
	floor := s.seed[sent.name]
	used, _ := s.view.Count(sent.name)
	if sent.share.seen {
		return []cache.Count{floor, combine(at, used, -1, sent.pending)}
	}
	return []cache.Count{larger(at, floor, used), {}}
}

// larger returns the greater use in each of the windows that are open at a moment.
func larger(at cache.Moment, a, b cache.Count) cache.Count {
	a = carriedTo(a, at)
	a.Raise(carriedTo(b, at))
	return a
}
