package maintain

import (
	"context"
	"sync"
	"time"

	"github.com/apikey/apikey/internal/calendar"
	"github.com/apikey/apikey/store"
)

// A jump forward may be real: a machine wakes from sleep, or first learns the
// time. So it is believed once it has lasted for a while.
const (
	// deletionProbation is long, because what is deleted cannot be brought back.
	deletionProbation = day

	// statementProbation is short, because invoices wait for statements, and an
	// account can be set back.
	statementProbation = 15 * time.Minute
)

// Clock tells the time for a step that cannot be undone.
type Clock func(context.Context) (time.Time, error)

// StatementClock returns the time by which cycles have ended.
func StatementClock(db Store) Clock { return newCautiousClock(db, statementProbation).Now }

// DeletionClock returns the time by which records expire. It also doubts a jump
// that came before this process started, if the store can remember the time.
func DeletionClock(db Store) Clock {
	clock := newCautiousClock(db, deletionProbation)
	expiry, remembers := db.(store.Expiry)
	return func(ctx context.Context) (time.Time, error) {
		now, err := clock.Now(ctx)
		if err != nil || !remembers {
			return now, err
		}
		return expiry.ConfirmTime(ctx, now, deletionProbation)
	}
}

// cautiousClock gives the earliest time that any witness gives: the system's clock,
// the time that has really passed since that clock was last steady, and the store's
// clock. It is safe for concurrent use.
type cautiousClock struct {
	probation time.Duration // of a jump
	read      func() reading
	store     store.Clock // nil if the store has none

	mu       sync.Mutex
	steady   reading       // the last one that was believed
	jumped   bool          // the readings since then have been ahead
	jumpedAt time.Duration // when that was first seen
}

// reading is the system's clock together with the monotonic one.
type reading struct {
	wall      time.Time
	monotonic time.Duration
}

// newCautiousClock returns a clock that trusts the system's as it is now.
func newCautiousClock(db Store, probation time.Duration) *cautiousClock {
	began := time.Now()
	c := &cautiousClock{probation: probation, read: func() reading {
		now := time.Now()
		return reading{wall: now.UTC(), monotonic: now.Sub(began)}
	}}
	c.store, _ = db.(store.Clock)
	c.steady = c.read()
	return c
}

// Now fails only if the store does.
func (c *cautiousClock) Now(ctx context.Context) (time.Time, error) {
	now := c.withoutJump()
	if c.store == nil {
		return now, nil
	}
	stored, err := c.store.Now(ctx)
	if err != nil {
		return time.Time{}, err
	}
	if stored.Before(now) {
		return stored, nil
	}
	return now, nil
}

// withoutJump returns the system's time, less a recent jump forward.
func (c *cautiousClock) withoutJump() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.read()
	expected := c.steady.wall.Add(now.monotonic - c.steady.monotonic)
	if now.wall.Sub(expected) > calendar.ClockTolerance {
		if !c.jumped {
			c.jumped = true
			c.jumpedAt = now.monotonic
		}
		if now.monotonic-c.jumpedAt < c.probation {
			return expected
		}
	}
	c.steady = now
	c.jumped = false
	return now.wall
}
