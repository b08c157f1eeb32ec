// Package keytable keeps the keys in use in memory, and knows how far they can
// be trusted.
//
// A loaded key is vouched for up to the later of two moments: when it was read
// from the store, and when the change feed was last read. It is served for one
// second after that. Later the store is asked again, and the loaded key is served
// only if the store itself fails: a queue of our own or a busy processor is not
// an outage.
package keytable

import (
	"context"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/semaphore"

	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

const (
	trustFor   = time.Second
	maxUnknown = 10_000 // secrets remembered as belonging to no key
)

// Config describes a Table of values V.
type Config[V any] struct {
	// Load reads the key with this secret into a zero value. It returns an empty
	// id if there is none.
	Load    func(ctx context.Context, plain string, into *V) (id string, err error)
	Changes func(ctx context.Context, cursor string) (store.Changes, error)

	Size         int           // the most keys to keep
	Timeout      time.Duration // of one look-up
	StaleIfError time.Duration // how long a key may be served during an outage
	Logger       *slog.Logger
}

// Table maps the digests of secrets to values. It is safe for concurrent use.
type Table[V any] struct {
	cfg   Config[V]
	epoch time.Time // moments below are durations since epoch, on the monotonic clock

	// Requests only peek at these caches. All that changes them holds mu, so
	// their maintenance runs under mu as well and needs no goroutine. Unknown
	// secrets have a cache of their own, so that they cannot evict a key.
	known   *otter.Cache[secret.Digest, *loaded[V]]
	unknown *otter.Cache[secret.Digest, absence]

	shortcuts atomic.Pointer[shortcuts[V]] // to most of what is known

	feedAt   atomic.Int64 // the feed has reported every change made before this
	resetAt  atomic.Int64 // the feed vouches for nothing read before this
	failedAt atomic.Int64 // the last read of a key that met an outage, or zero
	version  atomic.Int64 // counts invalidations
	feed     atomic.Pointer[feedState]

	cursor string // belongs to the goroutine that follows the feed
	wake   chan struct{}

	reads, unseenReads, rechecks *semaphore.Weighted

	ctx    context.Context // ends when the table closes
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu      sync.Mutex            // guards the rest
	byID    map[string]*loaded[V] // leads on to its siblings
	indexed int
	removed int // since the indexes were built
	flights map[flightID]*flight[V]
	recent  *invalidation
}

// loaded is a key as read for one secret. It starts with what every request reads.
type loaded[V any] struct {
	digest  secret.Digest
	readAt  time.Duration
	changed atomic.Bool  // the key has changed since it was read
	idle    atomic.Int32 // sweeps since the last use
	value   V
	id      string
	sibling *loaded[V] // guarded by mu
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
		cfg:         cfg,
		epoch:       time.Now().Add(-time.Hour), // so that zero is long ago
		wake:        make(chan struct{}, 1),
		reads:       semaphore.NewWeighted(maxReads),
		unseenReads: semaphore.NewWeighted(maxUnseenReads),
		rechecks:    semaphore.NewWeighted(maxRechecks),
		byID:        map[string]*loaded[V]{},
		flights:     map[flightID]*flight[V]{},
		recent:      &invalidation{},
	}
	t.shortcuts.Store(newShortcuts[V](0))
	t.feed.Store(&feedState{replaced: make(chan struct{})})
	inline := func(fn func()) { fn() }
	t.known = otter.Must(&otter.Options[secret.Digest, *loaded[V]]{
		MaximumSize: cfg.Size,
		Executor:    inline,
		OnDeletion:  func(e otter.DeletionEvent[secret.Digest, *loaded[V]]) { t.unindex(e.Value) },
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
	t.mu.Lock() // so that no flight starts after the wait has begun
	t.cancel()
	t.mu.Unlock()
	t.work.Wait()
}

// Peek returns the value for d if it is in memory and trusted at now, which
// must come from time.Now. It takes no lock.
func (t *Table[V]) Peek(d secret.Digest, now time.Time) *V {
	e := t.find(&d)
	if e == nil {
		return nil
	}
	if e.idle.Load() != 0 { // a store on every request would be contended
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

// Latest returns the value for d if it is in memory and not known to have changed.
// Unlike Peek's it may be of any age, so it must admit no request.
func (t *Table[V]) Latest(d secret.Digest) *V {
	e := t.find(&d)
	if e == nil || e.changed.Load() {
		return nil
	}
	return &e.value
}

// find returns the loaded key for a digest, trusted or not. It takes no lock.
func (t *Table[V]) find(d *secret.Digest) *loaded[V] {
	if e, final := t.shortcuts.Load().find(d); final {
		return e
	}
	found, _ := t.known.GetEntryQuietly(*d)
	return found.Value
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

// Version rises whenever the table learns that some key has changed.
func (t *Table[V]) Version() int64 { return t.version.Load() }

// Stats describes a table.
type Stats struct {
	Size    int
	FeedAge time.Duration
	FeedErr error
}

// Stats returns the table's present state.
func (t *Table[V]) Stats() Stats {
	return Stats{
		Size:    t.known.EstimatedSize(),
		FeedAge: t.now() - time.Duration(t.feedAt.Load()),
		FeedErr: t.feed.Load().err,
	}
}
