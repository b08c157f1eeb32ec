package flush

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/fault"
)

var errSlow = errors.New("apikey: the store did not take accounts' units within StoreTimeout")

// longestGathering bounds how long a commit is put off for more callers to share it.
const longestGathering = 3 * time.Millisecond

// Committer stores billable units at a short interval, and at once for those who wait.
// All who begin to wait during one commit share the next. It is safe for concurrent use.
type Committer struct {
	commit   fault.Step
	interval time.Duration
	failure  failure

	next    atomic.Pointer[round] // has not begun
	wake    chan struct{}
	stopped chan struct{}
}

// round is one call of commit.
type round struct {
	waiters atomic.Int64
	done    chan struct{}
	err     error // set before done is closed
}

// NewCommitter returns a Committer that does nothing until Run is called. Commit must
// store all units that were added before it was called, and lose none after an error.
func NewCommitter(commit fault.Step, interval time.Duration, logger *slog.Logger) *Committer {
	c := &Committer{commit: commit, interval: interval, wake: make(chan struct{}, 1), stopped: make(chan struct{})}
	c.failure.logger = logger
	c.failure.message = "apikey: billable units are waiting in memory until they can be written"
	c.next.Store(&round{done: make(chan struct{})})
	return c
}

// Run commits until ctx ends. It is called once.
func (c *Committer) Run(ctx context.Context) {
	defer close(c.stopped)
	defer c.failure.remember(ctx, nil) // the last flush has the last word
	tick := time.NewTicker(c.interval)
	defer tick.Stop()
	wake := c.wake
	var callers int64
	var gatherUntil time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-wake:
			c.gather(callers, gatherUntil)
		}
		r := c.next.Swap(&round{done: make(chan struct{})})
		began := time.Now()
		r.err = c.commit(ctx)
		c.failure.remember(ctx, r.err)
		callers = r.waiters.Load() + c.next.Load().waiters.Load()
		gatherUntil = time.Now().Add(min(time.Since(began)/2, longestGathering))
		close(r.done)

		wake = c.wake
		if r.err != nil {
			wake = nil // Retrying sooner would not help while the store is down.
		}
	}
}

// gather gives the callers that the last commit released a moment to come back. Otherwise
// busy callers split into two groups that take turns, and each waits for two commits.
func (c *Committer) gather(callers int64, until time.Time) {
	for c.next.Load().waiters.Load() < callers && time.Now().Before(until) {
		select {
		case <-c.wake:
		case <-time.After(time.Until(until)):
		}
	}
}

// Wait returns once all units that were added before the call are stored. It gives up
// after timeout, and when Run has ended. The units then stay in memory.
func (c *Committer) Wait(timeout time.Duration) {
	expiry := time.NewTimer(timeout)
	defer expiry.Stop()
	for {
		r := c.next.Load()
		r.waiters.Add(1)
		select {
		case c.wake <- struct{}{}:
		default: // Run will begin a round anyway
		}
		select {
		case <-r.done:
			if r.err == nil {
				return
			}
		case <-expiry.C:
			if c.Err() == nil { // a silent store has given no error yet
				c.failure.remember(context.Background(), errSlow)
			}
			return
		case <-c.stopped:
			return
		}
	}
}

// Err returns why units cannot be stored, or nil if the last commit worked in time.
func (c *Committer) Err() error { return c.failure.last() }
