package keytable

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/secret"
)

// Errors of Get, besides those of the store.
var (
	ErrDenied     = errors.New("the look-up was not permitted")
	errOverloaded = errors.New("too many look-ups are waiting for the store")
)

// lateBy is how long after its deadline a read may end and still show that the
// store failed. A later end shows that this process was frozen.
const lateBy = 250 * time.Millisecond

// flight is one read of the store, shared by all who wait for the same secret.
type flight[V any] struct {
	done   chan struct{}
	value  *V
	readAt time.Duration
	err    error
	frozen bool
}

// Get returns the value for a secret that Peek did not find, or nil if no key
// has it. It also reports whether the answer took a read of the store.
//
// Before it reads a secret that it has never seen on a key, it calls permit,
// and returns ErrDenied if that says no.
func (t *Table[V]) Get(ctx context.Context, d secret.Digest, plain string, permit func() bool) (value *V, read bool, err error) {
	t.misses.Add(1)
	began := t.now()
	if a, ok := t.unknown.GetEntryQuietly(d); ok && a.Value.version == t.version.Load() && t.age(a.Value.readAt, began) < trustFor {
		return nil, false, nil
	}
	if _, seen := t.known.GetEntryQuietly(d); !seen && !permit() {
		return nil, false, ErrDenied
	}
	if began-time.Duration(t.failedAt.Load()) < t.cfg.Timeout+2*lateBy {
		// The store has just failed, so spare this request the wait. The read
		// goes on behind it, and its outcome decides for the next request.
		if stale := t.stale(d); stale != nil {
			t.join(d, plain)
			return stale, false, nil
		}
	}

	for {
		f := t.join(d, plain)
		select {
		case <-f.done:
		case <-ctx.Done():
			return nil, false, ctx.Err()
		}
		switch {
		case f.frozen:
			// The failure says nothing about the store; ask again.
		case f.err != nil:
			if stale := t.stale(d); stale != nil {
				return stale, false, nil
			}
			return nil, false, f.err
		case t.age(f.readAt, began) < trustFor:
			return f.value, true, nil
		}
	}
}

// stale returns what may be served for d while the store fails.
func (t *Table[V]) stale(d secret.Digest) *V {
	found, ok := t.known.GetEntryQuietly(d)
	if !ok || found.Value.changed.Load() || t.age(found.Value.readAt, t.now()) >= t.cfg.StaleIfError {
		return nil
	}
	return &found.Value.value
}

// join returns the flight for d, and starts one if there is none.
func (t *Table[V]) join(d secret.Digest, plain string) *flight[V] {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.flights[d]; f != nil {
		return f
	}
	f := &flight[V]{done: make(chan struct{}), err: t.ctx.Err()}
	if len(t.flights) >= maxFlights {
		f.err = errOverloaded
	}
	if f.err != nil {
		close(f.done)
		return f
	}
	t.flights[d] = f
	plain = strings.Clone(plain) // the flight may outlive a caller that reuses its buffer
	t.work.Go(func() { t.fly(f, d, plain) })
	return f
}

// fly reads the key until it has a version that did not change meanwhile. It
// has its own context, so that one caller's leaving does not fail the others.
func (t *Table[V]) fly(f *flight[V], d secret.Digest, plain string) {
	defer close(f.done)
	began := t.now()
	ctx, cancel := context.WithTimeout(t.ctx, t.cfg.Timeout)
	defer cancel()
	for landed := false; !landed; {
		e := &entry[V]{digest: d}
		var since *invalidation
		f.err = t.Limited(ctx, func() (err error) {
			t.mu.Lock()
			since = t.recent
			t.mu.Unlock()
			f.readAt = t.now()
			e.id, err = t.cfg.Load(ctx, plain, &e.value)
			return err
		})
		landed = t.land(f, e, since)
	}
	if f.err == nil {
		t.failedAt.Store(0)
	} else if f.frozen = ctx.Err() != nil && t.now()-began > t.cfg.Timeout+lateBy && t.feedWorks(); !f.frozen {
		t.failedAt.Store(int64(t.now()))
	}
}

// feedWorks waits a moment for a fresh reading of the feed, and reports whether
// one came.
func (t *Table[V]) feedWorks() bool {
	asked := t.now()
	t.Wake()
	for t.now()-asked < lateBy && t.ctx.Err() == nil {
		if time.Duration(t.feedAt.Load()) >= asked {
			return true
		}
		time.Sleep(lateBy / 50)
	}
	return false
}

// land files the result of a read and ends the flight, unless the key changed
// during the read.
func (t *Table[V]) land(f *flight[V], e *entry[V], since *invalidation) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case f.err != nil:
	case e.id == "":
		t.known.Invalidate(e.digest)
		if since == t.recent {
			t.unknown.Set(e.digest, absence{readAt: f.readAt, version: t.version.Load()})
		}
	default:
		for change := since.next; change != nil; change = change.next {
			if slices.Contains(change.ids, e.id) {
				return false
			}
		}
		e.readAt, f.value = f.readAt, &e.value
		t.index(e)
		t.known.Set(e.digest, e)
	}
	delete(t.flights, e.digest)
	return true
}

// Limited runs a read of the store as one of the few that requests may cause
// at a time.
func (t *Table[V]) Limited(ctx context.Context, read func() error) error {
	select {
	case t.slots <- struct{}{}:
		defer func() { <-t.slots }()
		if err := ctx.Err(); err != nil {
			return err
		}
		return read()
	case <-ctx.Done():
		return ctx.Err()
	}
}
