package engine

// Stored usage is a floor under every counter (invariant 7). That one mechanism starts a
// new counter, rebuilds a lost one, and repairs one that has missed some use.

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/window"
)

const (
	restoreTimeout = 5 * time.Second

	// Restores that no request waits for start only while fewer than
	// idleRestores are running, and not within restorePause of a failed one.
	idleRestores = 32
	restorePause = time.Second
)

// adopt raises the subject's counters to stored usage, and starts those of the draws
// from it. It reports whether a counter was below its floor.
func (s *subject) adopt(stored counter.Stored, draws []counter.Draw) (raised bool) {
	unknown := func(d counter.Draw) bool {
		_, known := stored.Floor(d.Name)
		return d.Kind.Stored() && !known
	}
	s.addCounters(slices.DeleteFunc(slices.Clone(draws), unknown))

	for i := range s.view.Counters {
		place := int32(i)
		floor, known := stored.Floor(s.view.Counters[place].Name)
		if !known {
			continue
		}
		if s.owesBefore(place, floor.Span) {
			s.sendFloor(place, floor) // the server applies it after the report
			raised = true
			continue
		}
		below := s.view.Raise(place, floor) > 0
		raised = raised || below
		if s.link == nil {
			continue
		}
		sh := s.share(place)
		if below || sh.source == fromNowhere {
			sh.source = fromStore
		}
		if sh.source == fromStore || s.lacksFloors {
			s.sendFloor(place, floor)
		}
	}
	return raised
}

// owesBefore reports whether the next exchange will report use of an earlier span. Moving
// the view on would drop that, and a clock that is put right comes back to its span.
func (s *subject) owesBefore(place int32, span int64) bool {
	if s.link == nil || s.node.breaker.err() != nil {
		return false
	}
	sh := s.share(place)
	return sh.span < span && sh.pending > 0
}

// sendFloor has the next exchange carry a floor, unless it has a higher one.
func (s *subject) sendFloor(place int32, floor counter.Floor) {
	if s.floors == nil {
		s.floors = map[int32]counter.Floor{}
	}
	known, ok := s.floors[place]
	if !ok || cmp.Or(cmp.Compare(floor.Span, known.Span), cmp.Compare(floor.Used, known.Used)) > 0 {
		s.floors[place] = floor
	}
}

// restore reads stored usage and adopts it, for a charge or, if c is nil, for a report.
// It takes the subject's lock.
func (s *subject) restore(ctx context.Context, c *counter.Charge) error {
	n := s.node
	ctx, cancel := context.WithTimeout(ctx, restoreTimeout)
	defer cancel()
	if s.wasErased(ctx) {
		n.forget(s.name)
		return nil
	}
	stored, err := n.hosts.Stored(ctx, s.name)

	s.mu.Lock()
	defer s.mu.Unlock()
	var draws []counter.Draw
	if c != nil {
		draws = c.Draws
	}
	if err != nil {
		n.restoreAfter.Store(int64(n.uptime() + restorePause))

		// A subject that is in use goes on without the store. Its new counters start
		// empty, and catch up when the store is back.
		if c == nil || !s.knowsUse() || n.settings.Policy == Refuse || ctx.Err() == context.Canceled {
			return n.errorf("restoring counters: %w", err)
		}
		stored = window.Counts{}
	}
	s.adopt(stored, draws)
	if s.link != nil {
		s.lacksFloors = false
	}
	return nil
}

// knowsUse reports whether the node has any of the subject's use from the store or
// the server.
func (s *subject) knowsUse() bool {
	if s.link == nil {
		return len(s.view.Counters) > 0
	}
	return slices.ContainsFunc(s.shares, func(sh share) bool { return sh.source != fromNowhere })
}

// wasErased takes the subject's lock, and reports whether its counters are gone on
// purpose. In doubt it says no, since to bring them back is the safer mistake.
func (s *subject) wasErased(ctx context.Context) bool {
	n := s.node
	if s.link == nil || n.breaker.err() != nil {
		return false
	}
	s.mu.Lock()
	lost, epoch := s.lost, s.epoch
	s.mu.Unlock()
	if !lost {
		return false
	}
	erased, _ := Within(ctx, n.settings.Deadline, func(ctx context.Context) (bool, error) {
		return n.server.WasErased(ctx, s.name, epoch), nil
	})
	if !erased {
		n.breaker.logLoss()
	}
	return erased
}

// restoreIfDue fetches floors in the background, for a report that no request waits with.
func (s *subject) restoreIfDue() {
	n := s.node
	mayStart := n.restores.Load() < idleRestores && int64(n.uptime()) >= n.restoreAfter.Load()
	if !s.lacksFloors || s.restoring || !mayStart {
		return
	}
	s.restoring = true
	n.restores.Add(1)
	n.tasks.Go(func() {
		defer n.restores.Add(-1)
		_ = s.restore(n.ctx, nil) // after a failure, the sweep tries again
		s.mu.Lock()
		defer s.mu.Unlock()
		s.restoring = false
		s.proceed()
	})
}
