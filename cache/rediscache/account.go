package rediscache

import (
	"slices"
	"sync"
	"time"

	"github.com/apikey/apikey/cache"
)

// account is one node's dealings with one subject. Except for those of
// [cache.Hold], its methods are called with mu held.
type account struct {
	mu      sync.Mutex
	node    *node
	subject string

	view
	reservation reservation
	demand      demand
	waiters     []*waiter // not yet sent

	// What the last answered exchange established.
	session  int64 // names the tallies, which start from zero with each session
	epoch    int64 // of the subject's state in Redis, or zero before any answer
	ackedSeq int64
	ackedAt  time.Duration // uptime when it was sent, or when the account was made
	slots    int64         // held in Redis

	seed map[string]cache.Spend // stored usage, on its way to rebuild a lost state

	dirty     bool // Redis may not have this node's tallies
	lost      bool // Redis needs a seed
	restoring bool // Host.Restore is running
	restored  bool // counters that Redis never showed hold stored usage
	scarce    bool // most slots were taken, so others should hear of a release at once
	queued    bool
	sending   bool // an exchange is under way; there is never a second
	watched   bool
	retired   bool  // dropped from the node; the caller must look again
	idle      uint8 // rounds of forgetting since the last charge
}

// lockAccount returns the account of c's subject, locked.
func (n *node) lockAccount(c *cache.Charge) *account {
	a := cache.LoadHint[account](c.Hint)
	for {
		if a != nil && a.node == n && a.subject == c.Subject {
			if a.mu.Lock(); !a.retired {
				return a
			}
			a.mu.Unlock()
		}
		var ok bool
		if a, ok = n.accounts.Load(c.Subject); !ok {
			uptime := n.uptime()
			a = &account{node: n, subject: c.Subject, session: n.seq.Add(1), ackedAt: uptime, demand: demand{since: uptime}}
			a, _ = n.accounts.LoadOrStore(c.Subject, a)
		}
		cache.StoreHint(c.Hint, a)
	}
}

// proceed starts whatever the account's state calls for. Every change of that
// state ends with it.
func (a *account) proceed() {
	n := a.node
	if n.ctx.Err() != nil {
		a.failWaiters(errDetached)
		return
	}
	outage := n.breaker.err()
	if outage != nil && len(a.waiters) > 0 {
		a.fallBack(outage)
	}
	switch urgent := len(a.waiters) > 0; {
	case a.sending && outage == nil, a.restoring:
	case outage != nil, a.lost && a.seed == nil:
		if urgent {
			a.restore()
		}
	case urgent, a.owes():
		n.queue.push(a, urgent || a.scarce)
	}
	if !a.watched && a.needsWatching() {
		a.watched = true
		n.watched.add(a)
	}
}

// slotsWanted is how many slots Redis should count for this node.
func (a *account) slotsWanted() int64 {
	if a.node.closing.Load() {
		return 0
	}
	return a.running
}

// owes reports whether Redis has to be told something.
func (a *account) owes() bool {
	return a.dirty || !a.reservation.active() && a.slots != a.slotsWanted()
}

func (a *account) needsWatching() bool { return a.slots > 0 || a.reservation.active() || a.owes() }

// settled reports whether the node could stop now at no loss. A lost state can
// be rebuilt without this node, but for what the node has yet to report.
func (a *account) settled() bool {
	return !a.sending && len(a.waiters) == 0 && (!a.owes() || a.lost && !a.hasPending())
}

// needsSeed reports whether the next step is to fetch stored usage for Redis.
func (a *account) needsSeed() bool { return a.lost && a.seed == nil && !a.restoring }

// serveWaiters wakes the waiters for which decide reports true.
func (a *account) serveWaiters(decide func(*waiter) bool) {
	a.waiters = slices.DeleteFunc(a.waiters, func(w *waiter) bool {
		if !decide(w) {
			return false
		}
		w.done.raise()
		return true
	})
	if len(a.waiters) == 0 {
		a.waiters = nil
	}
}

func (a *account) failWaiters(err error) {
	a.serveWaiters(func(w *waiter) bool {
		w.err = err
		return true
	})
}

// admit records that c, whose state has been read into d, is admitted.
func (a *account) admit(c *cache.Charge, d *cache.Decision) {
	d.Admitted, d.Hold = true, a
	if tookTokens := a.take(c, d); !tookTokens {
		d.Hold = tokenless{a}
	}
}

// Release implements [cache.Hold].
func (a *account) Release() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.running--; !a.reservation.active() {
		a.proceed()
	}
}

// Refund implements [cache.Hold].
func (a *account) Refund(c *cache.Charge) { a.node.refund(c, c.Cost) }

// tokenless is the hold of a request that took nothing from the bucket.
type tokenless struct{ *account }

// Refund implements [cache.Hold].
func (t tokenless) Refund(c *cache.Charge) { t.node.refund(c, 0) }

// refund looks the account up anew, because a request without a slot does not
// keep it from being forgotten.
func (n *node) refund(c *cache.Charge, tokens int64) {
	a := n.lockAccount(c)
	defer a.mu.Unlock()
	a.giveBack(c, tokens)
	a.dirty = true
	a.proceed()
}
