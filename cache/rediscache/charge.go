package rediscache

import (
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

// How long a refused request keeps asking for a slot that may be about to come
// free. Another node's release has to pass through Redis first, and a caller that
// moves from node to node holds two slots meanwhile. So a request that others
// overtake starts its wait anew, up to overtakenPatience.
const (
	ownSlotPatience   = 15 * time.Millisecond
	otherSlotPatience = 60 * time.Millisecond
	overtakenPatience = 180 * time.Millisecond
	longestPause      = 8 * time.Millisecond
)

// waiter is a charge that the node cannot decide on the spot. Whoever takes it
// from its account writes the outcome and raises done.
type waiter struct {
	c     *cache.Charge
	d     *cache.Decision
	since int64 // the tick at which the charge began
	done  signal

	err      error
	patience time.Duration // for how long a refusal is worth trying again
}

func newWaiter() any { return &waiter{done: newSignal()} }

func (n *node) charge(ctx context.Context, c *cache.Charge, d *cache.Decision) error {
	since := n.ticks.Load()
	var overtaken time.Duration // how long it had waited when that last happened
	var used int64
	for waited, pause := time.Duration(0), time.Millisecond; ; waited, pause = waited+pause, min(2*pause, longestPause) {
		a := n.lockAccount(c)
		if n.closing.Load() {
			a.mu.Unlock()
			return errDetached
		}
		a.idle = 0
		if waited == 0 {
			a.demand.count(c)
		}
		if a.spendReserved(c, d) {
			a.mu.Unlock()
			return nil
		}
		patience, err := a.await(ctx, c, d, since)
		if patience == otherSlotPatience {
			if now := d.Used[0].Used[cache.Lifetime]; now != used {
				used, overtaken = now, waited
			}
			patience = min(overtaken+patience, overtakenPatience)
		}
		if err != nil || waited >= patience || n.ticks.Load()-since >= ticksPerDeadline*3/4 || !sleep(ctx, pause) {
			return err
		}
	}
}

// await unlocks the account and waits for the decision on c.
func (a *account) await(ctx context.Context, c *cache.Charge, d *cache.Decision, since int64) (patience time.Duration, err error) {
	w := a.node.spareWaiters.Get().(*waiter)
	defer func() {
		*w = waiter{done: w.done}
		a.node.spareWaiters.Put(w)
	}()
	w.c, w.d, w.since = c, d, since
	a.waiters = append(a.waiters, w)
	a.proceed()
	a.mu.Unlock()

	select {
	case <-w.done:
	case <-ctx.Done():
		if a.withdraw(w) {
			return 0, ctx.Err()
		}
		<-w.done
	}
	return w.patience, w.err
}

// withdraw locks the account, and removes w unless it has been taken.
func (a *account) withdraw(w *waiter) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	i := slices.Index(a.waiters, w)
	if i >= 0 {
		a.waiters = slices.Delete(a.waiters, i, i+1)
	}
	return i >= 0
}

// conclude carries out a verdict on w, whose state has been read.
func (a *account) conclude(w *waiter, v verdict) {
	a.meet(w.c)
	w.d.Exceeded = v != fits
	switch {
	case v == fits, v == observed:
		a.admit(w.c, w.d)
		a.scarce = w.c.Concurrent > 0 && w.d.InFlight > w.c.Concurrent/2
	case v == recalled:
		w.patience = a.node.deadline
	case !w.c.LacksOnlySlot(w.d):
		a.refuse(w.c, w.d)
	case a.others > 0:
		w.patience = otherSlotPatience
	default:
		w.patience = ownSlotPatience
	}
}

// fallBack decides on the waiters by the policy, since cause keeps Redis from
// doing it. It leaves those that need stored usage first.
func (a *account) fallBack(cause error) {
	n := a.node
	a.serveWaiters(func(w *waiter) bool {
		switch {
		case n.policy == Refuse:
			w.err = cause
		case n.policy == Admit || a.knows(w.c):
			a.decideAlone(w)
			n.counts.fallbacks.Add(1)
		default:
			return false
		}
		return true
	})
}

// knows reports whether the view has a figure for each of c's quotas.
func (a *account) knows(c *cache.Charge) bool {
	return a.restored || !slices.ContainsFunc(c.Quotas, func(q cache.Quota) bool { return !a.counter(q.Name).shared })
}

func (a *account) decideAlone(w *waiter) {
	// The node would not hear of it when others let go of what they hold.
	a.endReservation()
	a.others, a.escrow = 0, 0

	a.read(w.c, w.d)
	switch {
	case w.c.Cost == 0:
		return
	case w.c.Fits(w.d):
		a.conclude(w, fits)
	case w.c.Observe, a.node.policy == Admit:
		a.conclude(w, observed)
	default:
		a.conclude(w, refused)
		return
	}
	// Tokens that have grown back are not owed, or a long outage would end
	// with an empty bucket.
	a.tokens = min(a.tokens, a.ackedTokens+a.missing)
	a.dirty = true
}
