package rediscache

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

// How long a refused request keeps asking for a slot or for held units, which may
// be about to come free. Another node's release has to pass through Redis first,
// and a caller that moves from node to node holds two slots meanwhile. So a request
// that others overtake starts its wait anew, up to overtakenPatience.
const (
	ownSlotPatience   = 15 * time.Millisecond
	otherSlotPatience = 60 * time.Millisecond
	heldUnitsPatience = 120 * time.Millisecond
	overtakenPatience = 180 * time.Millisecond
	longestPause      = 8 * time.Millisecond
)

// errDropped tells a waiter to look its subject up again. Callers never see it.
var errDropped = errors.New("rediscache: the subject was dropped")

// request is a charge of either kind, with the decision to fill in. Its methods
// are called with the subject locked.
type request interface {
	// list makes the next exchange carry the request's counters and scopes.
	list(s *subject)

	// encode appends the request to the message of x.
	encode(x *exchange)

	// replay fills in the decision from the view, which shows what the script
	// found at the request's turn, and from the script's verdict. It returns for
	// how long a refusal is worth trying again.
	replay(s *subject, v verdict) (patience time.Duration)

	// spendReserved admits the request if the subject's reservation covers it.
	spendReserved(s *subject) bool

	// known reports whether Redis has shown each of the request's counters.
	known(s *subject) bool

	// decideAlone decides from the view, and leaves what it takes to be reported.
	// With force it admits the request whatever the limits say.
	decideAlone(s *subject, force bool) (patience time.Duration)

	// progress is a figure of the decision that rises when others are admitted.
	progress() int64
}

// waiter is a request that the node cannot decide on the spot. Whoever takes it
// from its subject writes the outcome and raises done.
type waiter struct {
	request request // points to one of the next two, which spares an allocation
	plain   plainRequest
	metered meteredRequest

	now          int64 // the charge's, in Unix microseconds
	cycle        int64 // the charge's, or anyCycle
	switchClocks bool
	reads        bool // it changes nothing
	refills      bool // it is a read that first fills the bucket of its one scope
	workIsDone   bool // it is counted under any policy

	since int64 // the tick at which the charge began
	done  signal

	err      error
	patience time.Duration
}

// anyCycle is the cycle of a charge that leaves the subject's as it is.
const anyCycle = -1

func newWaiter() any { return &waiter{done: newSignal()} }

// await gets the decision for w, a waiter from the node's pool, and returns w to
// the pool. It is given the subject locked, and unlocks it.
func (n *node) await(ctx context.Context, s *subject, w *waiter) error {
	defer func() {
		*w = waiter{done: w.done}
		n.spareWaiters.Put(w)
	}()
	w.since = n.ticks.Load()

	var waited, overtakenAt time.Duration
	var progress int64
	for pause := time.Millisecond; ; pause = min(2*pause, longestPause) {
		patience, err := s.awaitOnce(ctx, w)
		if patience == otherSlotPatience || patience == heldUnitsPatience {
			if latest := w.request.progress(); latest != progress {
				progress = latest
				overtakenAt = waited
			}
			patience = min(overtakenAt+patience, overtakenPatience)
		}
		if !errors.Is(err, errDropped) {
			nearDeadline := n.ticks.Load()-w.since >= ticksPerDeadline*3/4
			if err != nil || waited >= patience || nearDeadline || !sleep(ctx, pause) {
				return err
			}
			waited += pause
		}

		if s, err = n.lockForCharge(s.name, nil); err != nil {
			return err
		}
		if w.request.spendReserved(s) {
			s.mu.Unlock()
			return nil
		}
	}
}

// lockForCharge returns the named subject locked, unless the node is stopping.
func (n *node) lockForCharge(name string, hint *cache.Hint) (*subject, error) {
	s := n.lockSubject(name, hint)

	// Looking under the lock means that stop sees whatever is admitted.
	if n.closing.Load() {
		s.mu.Unlock()
		return nil, errDetached
	}
	s.idleRounds = 0
	return s, nil
}

// awaitOnce unlocks the subject and waits for one decision on w.
func (s *subject) awaitOnce(ctx context.Context, w *waiter) (patience time.Duration, err error) {
	w.patience = 0
	w.err = nil
	s.waiters = append(s.waiters, w)
	s.seedIfReady()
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

// sharesExchangeWith reports whether w can go in one exchange with first. The
// script decides on all of an exchange's charges at one time, on one clock.
func (w *waiter) sharesExchangeWith(first *waiter) bool {
	apart := max(w.now-first.now, first.now-w.now)
	sameClock := apart <= cache.MaxLag.Microseconds()/2 && w.switchClocks == first.switchClocks
	return sameClock && w.reads == first.reads && !w.refills && !first.refills
}

// fallBack decides on the waiters by the policy, since cause keeps Redis from
// doing it. It leaves those that need stored usage first.
func (s *subject) fallBack(cause error) {
	n := s.node
	s.serveWaiters(func(w *waiter) bool {
		switch {
		case w.refills, n.policy == Refuse && !w.workIsDone:
			w.err = cause
		case n.policy == Admit, w.workIsDone, s.restored, w.request.known(s):
			s.endReservation()
			w.patience = w.request.decideAlone(s, n.policy == Admit)
			n.counts.fallbacks.Add(1)
		default:
			return false
		}
		return true
	})
}

// noteLocalChange records that the node has moved the view on by itself, by a
// clock that the subject may switch to if switchClocks is set.
func (s *subject) noteLocalChange(switchClocks bool) {
	s.dirty = true
	s.timeMoved = true
	if switchClocks {
		s.clockReadAt = s.node.uptime()
	}
}

// takeTokensAlone leaves tokens that were taken during an outage to be reported.
// Those that have grown back are not owed, or a long outage would end with an
// empty bucket.
func (s *subject) takeTokensAlone(scope string, cost int64) {
	sc := s.listScope(scope)
	sc.tokens = min(sc.tokens+float64(cost), s.view.Tokens(scope).Missing)
}

// slotPatience returns how long a request that lacks a slot waits for one.
func slotPatience(sc *scope) time.Duration {
	if sc.others > 0 {
		return otherSlotPatience
	}
	return ownSlotPatience
}
