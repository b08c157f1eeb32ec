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

// restore fetches stored usage, once for all waiters.
func (a *account) restore() {
	n := a.node
	a.restoring = true
	n.restores.Add(1)
	n.tasks.Go(func() {
		defer n.restores.Add(-1)
		ctx, cancel := context.WithTimeout(n.ctx, restoreTimeout)
		defer cancel()
		stored, err := n.hosts.Restore(ctx, a.subject)

		a.mu.Lock()
		defer a.mu.Unlock()
		a.restoring = false
		if err != nil {
			n.restoreAfter.Store(int64(n.uptime() + restorePause))
			err = fmt.Errorf("rediscache: restoring counters: %w", err)
			a.fallBack(err)
			a.failWaiters(err)
		} else {
			a.adopt(stored)
		}
		a.proceed()
	})
}

func (n *node) mayRestoreIdle() bool {
	return n.restores.Load() < idleRestores && int64(n.uptime()) >= n.restoreAfter.Load()
}

// adopt fills the gaps in the view from stored usage, and keeps that as the
// seed if Redis needs one.
func (a *account) adopt(stored map[string]cache.Spend) {
	if a.lost {
		a.seed = map[string]cache.Spend{}
	}
	for name, spend := range stored {
		if k := a.counter(name); !k.shared {
			k.used = larger(k.used, spend)
		}
		a.advance(micros(spend.Hour) * microsPerHour)
		if a.lost {
			a.seed[name] = spend
		}
	}
	a.restored = true
}

// claims returns what this node can tell a Redis that has lost the counter: a
// floor under the whole, and the figure that Redis itself last showed. Every
// node's pending spend comes on top of the latter. The floor may already hold
// some of that, so nothing is added to it.
func (k *counter) claims(stored cache.Spend) (floor, seen cache.Spend) {
	if k.shared {
		return stored, sum(k.used, minus(k.pending))
	}
	return larger(stored, k.used), cache.Spend{}
}

// larger returns the greater use in each window, as of the later hour.
func larger(a, b cache.Spend) cache.Spend {
	a.Advance(b.Hour)
	b.Advance(a.Hour)
	for w, n := range b.Used {
		a.Used[w] = max(a.Used[w], n)
	}
	return a
}
