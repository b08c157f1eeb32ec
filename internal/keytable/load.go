package keytable

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/store"
)

// Errors of Get, besides those of the store.
var (
	ErrDenied     = errors.New("the look-up was not permitted")
	errOverloaded = errors.New("too many look-ups are waiting for the store")
)

const (
	// maxReads bounds the store reads that requests cause at once. Secrets that
	// were never seen on a key get only some of them, so that a flood of guesses
	// leaves room to read a key that has changed.
	maxReads       = 8
	maxUnseenReads = 6

	// maxRechecks is the room that open streams have beside that. A change to an account
	// makes all of its keys queue, and must not keep a revoked key's stream open.
	maxRechecks = 4

	// maxFlights is how many reads may be waiting before an unseen secret is refused.
	maxFlights = 4096

	// failureMargin stretches the memory of a failed read, so that it lasts
	// until the read after it has timed out too.
	failureMargin = 500 * time.Millisecond
)

// flight is one read of the store, shared by all who wait for the same secret.
// Its results may be read once done is closed.
type flight[V any] struct {
	flightID
	plain  string
	unseen bool // no loaded key has the secret

	done   chan struct{}
	value  *V
	readAt time.Duration
	err    error

	// unanswered says that the read failed with no word from the store. It may
	// never have left one of our own queues.
	unanswered bool
}

// flightID keeps a recheck from joining a flight that waits in the requests' queue.
type flightID struct {
	digest  secret.Digest
	recheck bool
}

// Get returns the value for a secret that Peek did not find, or nil if no key
// has it. It also reports whether the answer took a read of the store.
//
// Before it reads a secret that it has never seen on a key, it calls permit,
// and returns ErrDenied if that says no. Up to there it takes no lock and writes
// nothing that is shared, so a flood does not slow other requests.
func (t *Table[V]) Get(ctx context.Context, d secret.Digest, plain string, permit func() bool) (value *V, read bool, err error) {
	return t.get(ctx, flightID{digest: d}, plain, permit)
}

// Recheck is Get for the secret of an open stream. It waits behind no request.
func (t *Table[V]) Recheck(ctx context.Context, d secret.Digest, plain string) (*V, error) {
	value, _, err := t.get(ctx, flightID{digest: d, recheck: true}, plain, func() bool { return true })
	return value, err
}

func (t *Table[V]) get(ctx context.Context, id flightID, plain string, permit func() bool) (value *V, read bool, err error) {
	d := id.digest
	if t.knownAbsent(d) {
		return nil, false, nil
	}
	unseen := t.find(&d) == nil
	if unseen && !permit() {
		return nil, false, ErrDenied
	}

	began := t.now()
	justFailed := began-time.Duration(t.failedAt.Load()) < t.cfg.Timeout+failureMargin
	if stale := t.stale(d); stale != nil && justFailed {
		// Spare this request the wait. The read goes on behind it, and its
		// outcome decides for the next request.
		t.join(id, plain, unseen)
		return stale, false, nil
	}

	for {
		f := t.join(id, plain, unseen)
		select {
		case <-f.done:
		case <-ctx.Done():
			return nil, false, ctx.Err()
		}
		if f.err != nil {
			value, err = t.fallBack(ctx, f)
			return value, false, err
		}
		// A flight that left long before this request may have missed a change.
		if t.age(f.readAt, began) < trustFor {
			return f.value, true, nil
		}
	}
}

// knownAbsent reports whether a read that still counts found no key for d.
func (t *Table[V]) knownAbsent(d secret.Digest) bool {
	found, ok := t.unknown.GetEntryQuietly(d)
	if !ok {
		return false
	}
	noKeyHasChanged := found.Value.version == t.version.Load()
	return noKeyHasChanged && t.age(found.Value.readAt, t.now()) < trustFor
}

// fallBack returns what may be served after a failed flight, or its error.
func (t *Table[V]) fallBack(ctx context.Context, f *flight[V]) (*V, error) {
	if feed := t.feed.Load(); f.unanswered && feed.err == nil && t.stale(f.digest) != nil {
		// The poll that is under way will tell whether the store is silent.
		select {
		case <-feed.replaced:
		case <-t.ctx.Done():
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if trusted := t.Peek(f.digest, time.Now()); trusted != nil {
			return trusted, nil
		}
	}
	if stale := t.stale(f.digest); stale != nil && t.showsOutage(f) {
		return stale, nil
	}
	return nil, f.err
}

// showsOutage reports whether a flight failed because of the store. Silence
// counts only if the feed meets it too, since that waits in no queue.
func (t *Table[V]) showsOutage(f *flight[V]) bool { return !f.unanswered || t.feed.Load().outage }

// stale returns what may be served for d while the store fails.
func (t *Table[V]) stale(d secret.Digest) *V {
	e := t.find(&d)
	if e == nil || e.changed.Load() || t.age(e.readAt, t.now()) >= t.cfg.StaleIfError {
		return nil
	}
	return &e.value
}

// join returns the flight with an ID, and starts one if there is none.
func (t *Table[V]) join(id flightID, plain string, unseen bool) *flight[V] {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.flights[id]; f != nil {
		return f
	}
	f := &flight[V]{flightID: id, unseen: unseen, done: make(chan struct{}), err: t.ctx.Err()}
	if unseen && len(t.flights) >= maxFlights {
		f.err = errOverloaded
		f.unanswered = true
	}
	if f.err != nil {
		close(f.done)
		return f
	}
	f.plain = strings.Clone(plain) // the flight may outlive a caller that reuses its buffer
	t.flights[id] = f
	t.work.Go(func() { t.fly(f) })
	return f
}

// fly reads the key until it has a version that did not change meanwhile. It
// has its own context, so that one caller's leaving does not fail the others.
func (t *Table[V]) fly(f *flight[V]) {
	defer close(f.done)
	ctx, cancel := withPatience(t.ctx, t.cfg.Timeout)
	defer cancel()
	for landed := false; !landed; {
		e := &loaded[V]{digest: f.digest}
		var since *invalidation
		f.err = t.inTurn(ctx, f, func() (err error) {
			since = t.latestInvalidation()
			f.readAt = t.now()
			e.id, err = t.cfg.Load(ctx, f.plain, &e.value)
			return err
		})
		landed = t.land(f, e, since)
	}

	if f.err == nil {
		t.failedAt.Store(0)
		return
	}
	timedOut := errors.Is(ctx.Err(), context.DeadlineExceeded)
	f.unanswered = timedOut || errors.Is(f.err, store.ErrBusy)
	if t.showsOutage(f) {
		t.failedAt.Store(int64(t.now()))
	}
}

func (t *Table[V]) latestInvalidation() *invalidation {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.recent
}

// land files the result of a read and ends the flight, unless the key changed
// during the read.
func (t *Table[V]) land(f *flight[V], e *loaded[V], since *invalidation) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case f.err != nil:
	case e.id == "":
		t.known.Invalidate(e.digest)
		// Any change during the read may have been the making of this key.
		if since == t.recent {
			t.unknown.Set(e.digest, absence{readAt: f.readAt, version: t.version.Load()})
		}
	default:
		for change := since.next; change != nil; change = change.next {
			if slices.Contains(change.ids, e.id) {
				return false
			}
		}
		e.readAt = f.readAt
		f.value = &e.value
		t.index(e) // first, since Set may evict e at once
		t.known.Set(e.digest, e)
	}
	delete(t.flights, f.flightID)
	return true
}

// inTurn runs a flight's read once there is room for its kind.
func (t *Table[V]) inTurn(ctx context.Context, f *flight[V], read func() error) error {
	if f.recheck {
		return within(ctx, t.rechecks, read)
	}
	if f.unseen {
		return within(ctx, t.unseenReads, func() error { return t.Limited(ctx, read) })
	}
	return t.Limited(ctx, read)
}

// Limited runs a read of the store as one of the few that requests may cause
// at a time.
func (t *Table[V]) Limited(ctx context.Context, read func() error) error {
	return within(ctx, t.reads, read)
}

func within(ctx context.Context, room *semaphore.Weighted, read func() error) error {
	if err := room.Acquire(ctx, 1); err != nil {
		return err
	}
	defer room.Release(1)
	return read()
}
