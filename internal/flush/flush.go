// Package flush decides when a node writes what waits in its memory, and
// remembers whether that works.
package flush

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/fault"
)

// Config describes a Flusher. After an error, a step must have lost nothing.
type Config struct {
	// Usage steps run in order, each even if one before it failed.
	Usage []fault.Step

	// FoldDue and FoldAll do the work that writing usage has put off: what has
	// waited long enough at each interval, and all of it when Flush is called.
	FoldDue, FoldAll []fault.Step

	// Events steps act on what usage gave rise to. They are left out while usage fails.
	Events []fault.Step

	Interval time.Duration

	// Crowded asks for a flush before the interval is over.
	Crowded <-chan struct{}

	Logger *slog.Logger
}

// Flusher runs a node's flushes. It is safe for concurrent use if its steps are.
type Flusher struct {
	cfg     Config
	failure failure
}

// New returns a Flusher that does nothing until it is called.
func New(cfg Config) *Flusher {
	return &Flusher{cfg: cfg, failure: failure{logger: cfg.Logger, message: "apikey: usage is waiting in memory until it can be written"}}
}

// Flush runs the steps once, and returns the first error.
func (f *Flusher) Flush(ctx context.Context) error { return f.flush(ctx, f.cfg.FoldAll) }

// FlushLast is Flush for a node that is closing, and has no next flush. It tries
// again after an error, unless time has run out.
func (f *Flusher) FlushLast(ctx context.Context) error {
	const attempts, pause = 3, 200 * time.Millisecond
	for attempt := 1; ; attempt++ {
		err := f.Flush(ctx)
		if err == nil || attempt == attempts || errors.Is(err, context.DeadlineExceeded) {
			return err
		}
		select {
		case <-time.After(time.Duration(attempt) * pause):
		case <-ctx.Done():
			return err
		}
	}
}

func (f *Flusher) flush(ctx context.Context, fold []fault.Step) error {
	err := fault.RunAll(ctx, f.cfg.Usage...)
	if err == nil {
		err = fault.RunAll(ctx, fold...)
		err = cmp.Or(err, fault.RunAll(ctx, f.cfg.Events...))
	}
	f.failure.remember(ctx, err)
	return err
}

// Err returns the error of the last flush.
func (f *Flusher) Err() error { return f.failure.last() }

// Run flushes at each interval, until ctx ends.
func (f *Flusher) Run(ctx context.Context) {
	tick := time.NewTicker(f.cfg.Interval)
	defer tick.Stop()
	crowded := f.cfg.Crowded
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-crowded:
		}
		crowded = f.cfg.Crowded
		if f.flush(ctx, f.cfg.FoldDue) != nil {
			crowded = nil // haste will not mend the store
		}
	}
}

// failure is how the last of a series of writes ended.
type failure struct {
	logger  *slog.Logger
	message string
	err     atomic.Pointer[error] // nil if it worked
}

// remember notes how a write ended, and logs the first of several failures in a row.
func (f *failure) remember(ctx context.Context, err error) {
	if err == nil {
		f.err.Store(nil)
		return
	}
	if ctx.Err() != nil {
		return // the caller gave up, which says nothing about the store
	}
	if f.err.Swap(&err) == nil {
		f.logger.Error(f.message, "error", err)
	}
}

func (f *failure) last() error {
	if err := f.err.Load(); err != nil {
		return *err
	}
	return nil
}
