package engine

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/counter"
)

// How long a refused request keeps asking for what running requests hold. A client can
// see its response, and send its next request, before the first has ended. Another node's
// release has to pass through the server first, and others may overtake the request.
const (
	ownSlotPatience   = 15 * time.Millisecond
	ownHoldPatience   = 60 * time.Millisecond
	otherNodePatience = 180 * time.Millisecond
	longestPause      = 8 * time.Millisecond
)

// These tell a request what to do before it asks again. Callers never see them.
var (
	errDropped     = errors.New("the subject was dropped")
	errLacksFloors = errors.New("a counter needs stored usage")
)

func (n *node) charge(ctx context.Context, c *counter.Charge, hint *Hint) error {
	c.Ticket = nil
	s, err := n.lockForCharge(c.Subject, hint)
	if err != nil {
		return err
	}
	s.charges++
	if c.Stored != nil {
		s.adopt(c.Stored, c.Draws)
	}
	if s.link != nil && !c.Mode.Reads() {
		s.pace.count()
	}
	if s.admitAtOnce(c) {
		s.mu.Unlock()
		return nil
	}
	return n.await(ctx, s, c, false)
}

func (n *node) fill(ctx context.Context, name, bucket string) error {
	s, err := n.lockForCharge(name, nil)
	if err != nil {
		return err
	}
	if s.link != nil {
		read := counter.Charge{Mode: counter.Read, Until: math.MaxInt64, Draws: []counter.Draw{{Name: bucket, Kind: counter.Token}}}
		return n.await(ctx, s, &read, true)
	}
	defer s.mu.Unlock()
	if place := s.view.Place(bucket); place >= 0 {
		s.view.Counters[place].Fill()
	}
	return nil
}

// lockForCharge returns the named subject locked, unless the node is stopping.
func (n *node) lockForCharge(name string, hint *Hint) (*subject, error) {
	s := n.lock(name, hint)

	// Looking under the lock means that stop sees whatever is admitted.
	if n.closing.Load() {
		s.mu.Unlock()
		return nil, errDetached
	}
	s.idleRounds = 0
	return s, nil
}

// admitAtOnce admits the request if it fits, and the node need not ask anyone.
func (s *subject) admitAtOnce(c *counter.Charge) bool {
	if c.Mode.Reads() || !s.view.Find(c.Draws) || (s.link != nil && !s.covers(c)) {
		return false
	}
	return s.admit(c)
}

// admit puts a charge to the view, and reports whether that has admitted it.
func (s *subject) admit(c *counter.Charge) bool {
	s.view.Charge(c)
	switch {
	case !c.Admitted || c.Mode.Reads():
		return false
	case s.link != nil:
		s.take(c)
	default:
		c.Ticket = s
	}
	return true
}

// await asks until the decision on c is final. It is given the subject locked, and
// unlocks it. With fills, c is a read whose buckets are filled first.
func (n *node) await(ctx context.Context, s *subject, c *counter.Charge, fills bool) error {
	since := n.ticks.Load()
	var waited time.Duration
	for pause := time.Millisecond; ; {
		patience, err := s.ask(ctx, c, since, fills)
		switch {
		case errors.Is(err, errDropped):
		case errors.Is(err, errLacksFloors):
			if err := s.restore(ctx, c); err != nil {
				return err
			}
			since = n.ticks.Load() // the server is not to blame for the store
		default:
			nearDeadline := n.ticks.Load()-since >= ticksPerDeadline*3/4
			if err != nil || waited >= patience || nearDeadline || !Sleep(ctx, pause) {
				return err
			}
			waited += pause
			pause = min(2*pause, longestPause)
		}

		if s, err = n.lockForCharge(s.name, nil); err != nil {
			return err
		}
		if s.admitAtOnce(c) {
			s.mu.Unlock()
			return nil
		}
	}
}

// ask unlocks the subject and gets one decision on c. It returns for how long that is
// worth asking for again.
func (s *subject) ask(ctx context.Context, c *counter.Charge, since int64, fills bool) (patience time.Duration, err error) {
	if s.link == nil {
		defer s.mu.Unlock()
		if !s.view.Find(c.Draws) {
			return 0, errLacksFloors
		}
		s.admit(c)
		return s.patience(c), nil
	}

	w := s.node.spareWaiters.Get().(*waiter)
	defer s.node.spareWaiters.Put(w)
	*w = waiter{charge: c, since: since, fills: fills, done: w.done}
	s.addCounters(c.Draws)
	s.waiters = append(s.waiters, w)
	s.proceedAndUnlock()

	select {
	case <-w.done:
	case <-ctx.Done():
		if s.withdraw(w) {
			return 0, ctx.Err()
		}
		<-w.done // it may have been charged, so the caller must learn of it
	}
	return w.patience, w.err
}

// patience returns how long a request that lacks only what others hold waits for it.
func (s *subject) patience(c *counter.Charge) (patience time.Duration) {
	if c.Admitted || c.Outdated || c.Mode.Reads() {
		return 0
	}
	for i := range c.Draws {
		switch d := &c.Draws[i]; {
		case d.Observe || d.Lack() == counter.LacksNothing:
		case d.Lack() == counter.LacksUsed:
			return 0
		case s.link != nil && d.Met.Held > s.share(d.Place).running:
			patience = otherNodePatience
		case d.Kind == counter.Slot:
			patience = max(patience, ownSlotPatience)
		default:
			patience = max(patience, ownHoldPatience)
		}
	}
	return patience
}

// waiter is a request that waits for an exchange. Whoever takes it from its subject
// writes the outcome and raises done.
type waiter struct {
	charge *counter.Charge
	since  int64 // the tick at which it began to wait
	fills  bool
	joined bool // the exchange under way asks for its draws
	done   signal

	err      error
	patience time.Duration
}

func newWaiter() any { return &waiter{done: newSignal()} }

// withdraw takes the subject's lock, and removes w unless it has been taken.
func (s *subject) withdraw(w *waiter) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.waiters, w)
	if i >= 0 {
		s.waiters = slices.Delete(s.waiters, i, i+1)
	}
	return i >= 0
}

// fallBack decides on the waiters by the policy, since cause keeps the server from it.
func (s *subject) fallBack(cause error) {
	n := s.node
	unknown := func(d counter.Draw) bool { return d.Kind.Stored() && s.shares[d.Place].source == fromNowhere }
	s.serveWaiters(func(w *waiter) bool {
		c := w.charge
		enforces := n.settings.Policy != Admit && c.Mode != counter.Count
		switch {
		case w.fills, enforces && n.settings.Policy == Refuse:
			w.err = cause
		case enforces && slices.ContainsFunc(c.Draws, unknown):
			w.err = errLacksFloors
		default:
			s.decideAlone(c, enforces)
			w.patience = s.patience(c)
			if !c.Outdated {
				n.fallbacks.Add(1)
			}
		}
		return true
	})
}

// decideAlone decides from the view, and leaves what it takes to be reported.
func (s *subject) decideAlone(c *counter.Charge, enforces bool) {
	s.endReservation()
	given := slices.Clone(c.Draws)
	for i := range c.Draws {
		d := &c.Draws[i]
		d.Observe = d.Observe || !enforces

		// The node would not hear of it when others let go of what they hold.
		s.view.Counters[d.Place].Held = s.share(d.Place).running
	}
	s.admit(c)
	for i := range c.Draws {
		d := &c.Draws[i]
		d.Observe = given[i].Observe

		// Tokens that have drained are not owed, or a long outage would end with an
		// empty bucket.
		if sh := s.share(d.Place); d.Kind == counter.Token {
			sh.pending = min(sh.pending, s.view.Counters[d.Place].Used)
		}
	}
}
