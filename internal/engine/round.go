package engine

// This file has what a node does with all of its subjects every few seconds.

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

const (
	// roundEvery is how often a node compares the subjects in use with stored usage, and
	// drops idle ones. A subject counts as in use for roundsInUse after its last charge.
	roundEvery  = 3 * time.Second
	roundsInUse = 4

	// A round compares at most mostCompared subjects, the busiest first. But whatever
	// leaves counters behind tends to strike many. So for suspectFor after any sign of
	// it, a round compares all that are in use.
	mostCompared = 500
	suspectFor   = time.Minute

	// Restoring a subject costs a read of the store. So without a server, up to roomyUntil
	// subjects are kept for keepIdle. Otherwise cache.ForgetAfter applies.
	keepIdle   = 24 * time.Hour
	roomyUntil = 100_000
)

// suspect notes a sign that counters may be below stored usage.
func (n *node) suspect() { n.suspectUntil.Store(int64(n.uptime() + suspectFor)) }

func (n *node) makeRounds(ctx context.Context) {
	for Sleep(ctx, roundEvery) {
		inUse := n.dropIdle()
		for batch := range slices.Chunk(inUse, mostCompared) {
			if !n.compare(ctx, batch) || int64(n.uptime()) >= n.suspectUntil.Load() {
				break
			}
		}
	}
}

// busy is a subject, and its charges when a round began.
type busy struct {
	subject *subject
	charges uint32
}

// dropIdle drops the subjects that have been idle for long enough that stored usage has
// caught up with them. It returns those in use, the busiest first.
func (n *node) dropIdle() (inUse []busy) {
	excess := n.subjects.Size() - roomyUntil
	n.eachSubject(func(s *subject) {
		if s.idleRounds < roundsInUse {
			inUse = append(inUse, busy{s, s.charges})
		}
		keep := cache.ForgetAfter
		if n.server == nil && excess <= 0 {
			keep = keepIdle
		}
		idle := time.Duration(s.idleRounds) * roundEvery
		if idle < keepIdle {
			s.idleRounds++
		}
		if idle >= keep && s.restorable(idle) {
			s.drop()
			excess--
		}
	})
	slices.SortFunc(inUse, func(a, b busy) int { return cmp.Compare(b.charges, a.charges) })
	return inUse
}

// restorable reports whether the node can do without the subject.
func (s *subject) restorable(idle time.Duration) bool {
	if s.link == nil {
		return s.view.Restorable(idle.Microseconds())
	}
	running := slices.ContainsFunc(s.listed, func(place int32) bool { return s.share(place).running > 0 })
	return s.upToDate() && !running && !s.restoring && !s.reserved()
}

// compare raises some subjects' counters to stored usage. It reports false if that
// cannot be read.
func (n *node) compare(ctx context.Context, batch []busy) bool {
	names := make([]string, len(batch))
	for i := range batch {
		names[i] = batch[i].subject.name
	}
	stored, ok := n.hosts.StoredOfEach(ctx, names)
	for _, b := range batch {
		s := b.subject
		s.mu.Lock()
		s.charges = 0
		if counts := stored[s.name]; len(counts) > 0 && !s.dropped && s.adopt(counts, nil) {
			s.catchUp()
		}
		s.mu.Unlock()
	}
	return ok
}

// catchUp acts on a view that was below stored usage. With a server that may only
// mean that other nodes have served the subject, so the reply decides.
func (s *subject) catchUp() {
	if s.link == nil {
		s.node.suspect()
		return
	}
	s.dirty = true
	s.proceed()
}
