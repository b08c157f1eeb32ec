package maintain

import (
	"context"
	"sync"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/store"
)

// jumpProbation is how long a jump forward must last before it is believed. It
// may be real: a machine wakes from sleep, or first learns the time.
const jumpProbation = day

// CautiousClock tells the time by which records expire. What is deleted cannot
// be brought back, so it gives the earliest time that any witness gives: the
// system's clock, the time that has really passed since that clock was last
// steady, and the store's clock. It is safe for concurrent use.
type CautiousClock struct {
	read  func() reading
	store store.Clock // nil if the store has none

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

// NewCautiousClock returns a clock that trusts the system's as it is now.
func NewCautiousClock(db Store) *CautiousClock {
	began := time.Now()
	c := &CautiousClock{read: func() reading {
		now := time.Now()
		return reading{wall: now.UTC(), monotonic: now.Sub(began)}
	}}
	c.store, _ = db.(store.Clock)
	c.steady = c.read()
	return c
}

// Now fails only if the store does.
func (c *CautiousClock) Now(ctx context.Context) (time.Time, error) {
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
func (c *CautiousClock) withoutJump() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.read()
	expected := c.steady.wall.Add(now.monotonic - c.steady.monotonic)
	if now.wall.Sub(expected) > cache.MaxLag {
		if !c.jumped {
			c.jumped = true
			c.jumpedAt = now.monotonic
		}
		if now.monotonic-c.jumpedAt < jumpProbation {
			return expected
		}
	}
	c.steady = now
	c.jumped = false
	return now.wall
}
