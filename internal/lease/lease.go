// Package lease holds a store's lease for as long as some work takes.
package lease

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/apikey/apikey/store"
)

const (
	ttl        = 30 * time.Second
	renewEvery = 5 * time.Second

	// A caller that waits asks again after a pause that doubles between these.
	firstPause   = 5 * time.Millisecond
	longestPause = time.Second
)

// ErrLost reports that a lease ran out while its work was running.
var ErrLost = errors.New("the lease ran out, and another node may have taken over")

// Store is what a Lease needs.
type Store interface {
	store.Upkeep
	store.Notes
}

// Lease is renewed in the background until it is released.
type Lease struct {
	store   Store
	name    string
	holder  string
	timeout time.Duration // of each call of the store

	ctx     context.Context
	cancel  context.CancelCauseFunc
	stopped chan struct{} // closed when no renewal can follow
}

// Take waits for a lease until ctx ends. The caller must release it.
func Take(ctx context.Context, s Store, name string, timeout time.Duration) (*Lease, error) {
	l := &Lease{store: s, name: name, holder: rand.Text(), timeout: timeout, stopped: make(chan struct{})}
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		asked := time.Now()
		given, err := l.ask(ctx, ttl)
		if err != nil {
			return nil, err
		}
		if given {
			l.ctx, l.cancel = context.WithCancelCause(ctx)
			go l.renew(asked)
			return l, nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func (l *Lease) ask(ctx context.Context, ttl time.Duration) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, l.timeout)
	defer cancel()
	return l.store.Lease(ctx, l.name, l.holder, ttl)
}

// renew counts a lease from when it was asked for, which is before the store's count
// began. So the context ends before another holder can be given the lease.
func (l *Lease) renew(asked time.Time) {
	defer close(l.stopped)
	expiry := time.AfterFunc(time.Until(asked.Add(ttl)), func() { l.cancel(ErrLost) })
	defer expiry.Stop()
	for {
		select {
		case <-time.After(renewEvery):
		case <-l.ctx.Done():
			return
		}
		lapses := asked.Add(ttl)
		askedAgain := time.Now()
		given, err := l.ask(l.ctx, ttl)
		switch {
		case err != nil: // there is time to try again
		case !given, time.Now().After(lapses): // another may have come and gone meanwhile
			l.cancel(ErrLost)
		default:
			asked = askedAgain
			expiry.Reset(time.Until(asked.Add(ttl)))
		}
	}
}

// Context ends with the one given to Take, and when the lease is lost or released.
func (l *Lease) Context() context.Context { return l.ctx }

// Note reads the lease's note.
func (l *Lease) Note() ([]byte, error) {
	ctx, cancel := context.WithTimeout(l.ctx, l.timeout)
	defer cancel()
	return l.store.Note(ctx, l.name)
}

// PutNote replaces the lease's note, unless the lease has been lost.
func (l *Lease) PutNote(note []byte) error {
	if err := context.Cause(l.ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(l.ctx, l.timeout)
	defer cancel()
	written, err := l.store.PutNote(ctx, l.name, l.holder, note)
	if err == nil && !written {
		l.cancel(ErrLost)
		return ErrLost
	}
	return err
}

// Release gives the lease up.
func (l *Lease) Release() {
	l.cancel(nil)
	<-l.stopped
	_, _ = l.ask(context.WithoutCancel(l.ctx), 0) // or else it runs out by itself
}
