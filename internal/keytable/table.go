// Package keytable keeps the keys in use in memory, and knows how far they can
// be trusted.
//
// An entry is vouched for up to the later of two moments: when it was read from
// the store, and when the change feed was last read. It is served for one
// second after that. Later the store is asked again, and the entry is served
// only if the store fails.
package keytable

import (
	"context"
	"log/slog"
	"maps"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

const (
	trustFor    = time.Second
	maxUnknown  = 10_000
	sweepEvery  = 30 * time.Second
	idleSweeps  = 4 // an entry unused for this many sweeps is dropped
	maxParallel = 6 // store reads at once; well under a store's pool
	maxFlights  = 4096
)

// Config describes a Table of values V.
type Config[V any] struct {
	// Load reads the key with this secret into a zero value. It returns an empty
	// id if there is none.
	Load    func(ctx context.Context, plain string, into *V) (id string, err error)
	Changes func(ctx context.Context, cursor string) (store.Changes, error)

	// Changed, if set, is called after every Invalidate with its IDs, and with
	// all set after the feed was reset, when any key may have changed. It is
	// called without the table's lock, and must neither block nor alter ids.
	Changed func(ids []string, all bool)

	Size         int
	Timeout      time.Duration
	StaleIfError time.Duration
	Logger       *slog.Logger
}

// Table maps the digests of secrets to values. It is safe for concurrent use.
type Table[V any] struct {
	cfg   Config[V]
	epoch time.Time // moments below are durations since epoch, on the monotonic clock

	// Requests only peek at these caches. All that changes them holds mu, so
	// their maintenance runs under mu as well and needs no goroutine. Unknown
	// secrets have a cache of their own, so that they cannot evict a key.
	known   *otter.Cache[secret.Digest, *entry[V]]
	unknown *otter.Cache[secret.Digest, absence]

	shortcuts atomic.Pointer[shortcuts[V]] // to most of what is known

	feedAt   atomic.Int64 // the feed has reported every change made before this
	resetAt  atomic.Int64 // the feed vouches for nothing read before this
	failedAt atomic.Int64 // the last failed read of a key, or zero
	version  atomic.Int64 // counts invalidations
	misses   atomic.Int64
	feedErr  atomic.Pointer[error]

	cursor string
	wake   chan struct{}
	slots  chan struct{}
	ctx    context.Context // ends when the table closes
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu      sync.Mutex
	byID    map[string]*entry[V] // leads on to its siblings
	indexed int
	flights map[secret.Digest]*flight[V]
	recent  *invalidation
}

// entry starts with what every request reads.
type entry[V any] struct {
	digest  secret.Digest
	readAt  time.Duration
	changed atomic.Bool  // the key has changed since it was read
	idle    atomic.Int32 // sweeps since the last use
	value   V
	id      string
	sibling *entry[V] // guarded by mu
}

// absence records that no key had a secret.
type absence struct {
	readAt  time.Duration
	version int64
}

// invalidation is a link in a list that grows at its tail. A read in flight
// keeps the link that was last when it began, and so learns what it missed.
type invalidation struct {
	ids  []string
	next *invalidation
}

// Open reads the change feed once and goes on following it until Close.
func Open[V any](ctx context.Context, cfg Config[V]) (*Table[V], error) {
	t := &Table[V]{
		cfg:     cfg,
		epoch:   time.Now().Add(-time.Hour), // so that zero is long ago
		wake:    make(chan struct{}, 1),
		slots:   make(chan struct{}, maxParallel),
		byID:    map[string]*entry[V]{},
		flights: map[secret.Digest]*flight[V]{},
		recent:  &invalidation{},
	}
	t.shortcuts.Store(new(newShortcuts[V](0)))
	inline := func(fn func()) { fn() }
	t.known = otter.Must(&otter.Options[secret.Digest, *entry[V]]{
		MaximumSize: cfg.Size,
		Executor:    inline,
		OnDeletion:  func(e otter.DeletionEvent[secret.Digest, *entry[V]]) { t.unindex(e.Value) },
	})
	t.unknown = otter.Must(&otter.Options[secret.Digest, absence]{MaximumSize: maxUnknown, Executor: inline})
	if err := t.poll(ctx); err != nil {
		return nil, err
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.work.Go(t.follow)
	t.work.Go(t.sweepLoop)
	return t, nil
}

// Close ends the table's goroutines.
func (t *Table[V]) Close() {
	t.mu.Lock()
	t.cancel()
	t.mu.Unlock()
	t.work.Wait()
}

// Peek returns the value for d if it is in memory and trusted at now, which
// must come from time.Now. It takes no lock.
func (t *Table[V]) Peek(d secret.Digest, now time.Time) *V {
	e := t.shortcuts.Load().find(&d)
	if e == nil {
		found, ok := t.known.GetEntryQuietly(d)
		if !ok {
			return nil
		}
		e = found.Value
	}
	if e.idle.Load() != 0 {
		e.idle.Store(0)
	}
	age := t.age(e.readAt, now.Sub(t.epoch))
	if e.changed.Load() || age >= trustFor {
		return nil
	}
	if age >= pollOverdue {
		runtime.Gosched() // callers that never block would starve the poll
	}
	return &e.value
}

// age is how long ago something read at readAt was last vouched for.
func (t *Table[V]) age(readAt, now time.Duration) time.Duration {
	// The feed stores resetAt first, so it must be loaded last.
	if feedAt := time.Duration(t.feedAt.Load()); feedAt > readAt && int64(readAt) >= t.resetAt.Load() {
		return now - feedAt
	}
	return now - readAt
}

func (t *Table[V]) now() time.Duration { return time.Since(t.epoch) }

// Invalidate makes the table read these keys again before it serves them. That
// includes a read that is in flight now.
func (t *Table[V]) Invalidate(ids []string) {
	if len(ids) == 0 {
		return
	}
	t.markChanged(ids)
	if t.cfg.Changed != nil {
		t.cfg.Changed(ids, false)
	}
}

func (t *Table[V]) markChanged(ids []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, id := range ids {
		for e := range t.withID(id) {
			e.changed.Store(true)
		}
	}
	t.version.Add(1)
	t.recent.next = &invalidation{ids: ids}
	t.recent = t.recent.next
}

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

// sweep drops idle entries, and tells the eviction policy which were used.
func (t *Table[V]) sweep() {
	if t.feedErr.Load() != nil {
		return // what is dropped during an outage cannot be read again
	}
	t.mu.Lock()
	entries := maps.Collect(t.known.All()) // which can run the cache's maintenance
	t.mu.Unlock()
	for d, e := range entries {
		switch idle := e.idle.Add(1); {
		case idle == 1:
			t.mu.Lock()
			t.known.GetIfPresent(d)
			t.mu.Unlock()
		case idle > idleSweeps:
			t.mu.Lock()
			t.known.Invalidate(d)
			t.mu.Unlock()
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unknown.InvalidateAll()
	t.resize()
}

// Stats describes a table.
type Stats struct {
	Size    int
	Misses  int64 // calls of Get
	FeedAge time.Duration
	FeedErr error
}

// Stats returns the table's present state.
func (t *Table[V]) Stats() Stats {
	s := Stats{
		Size:    t.known.EstimatedSize(),
		Misses:  t.misses.Load(),
		FeedAge: t.now() - time.Duration(t.feedAt.Load()),
	}
	if err := t.feedErr.Load(); err != nil {
		s.FeedErr = *err
	}
	return s
}
