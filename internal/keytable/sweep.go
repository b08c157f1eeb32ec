package keytable

import (
	"slices"
	"time"
)

const (
	sweepEvery = 30 * time.Second

	// idleSweeps is how long an outdated key is kept unused. Until then its
	// secret is spared the throttle on unknown ones.
	idleSweeps = 4
)

func (t *Table[V]) sweepLoop() {
	tick := time.NewTicker(sweepEvery)
	defer tick.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-tick.C:
			t.sweep()
		}
	}
}

// sweep tells the eviction policy which keys were used, which requests have no
// time to do. A key that the feed keeps true stays however idle it is, until the
// policy needs its room. One that must be read again anyway, or was deleted,
// goes once it is idle.
func (t *Table[V]) sweep() {
	if t.feed.Load().err != nil {
		return // what is dropped during an outage cannot be read again
	}
	t.mu.Lock()
	keys := slices.Collect(t.known.Values()) // which can run the cache's maintenance
	t.mu.Unlock()

	// The lock is taken for one key at a time, so that look-ups go on.
	for _, e := range keys {
		idle := e.idle.Add(1)
		outdated := e.changed.Load() || int64(e.readAt) < t.resetAt.Load()
		switch {
		case idle == 1:
			t.mu.Lock()
			t.known.GetIfPresent(e.digest)
			t.mu.Unlock()
		case idle > idleSweeps && outdated:
			t.drop(e)
		}
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	t.unknown.InvalidateAll()
	if t.removed > t.indexed {
		t.rebuild()
	}
}

// drop removes e, unless its secret has been read again since the sweep began.
func (t *Table[V]) drop(e *loaded[V]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.find(&e.digest) == e {
		t.known.Invalidate(e.digest)
	}
}
