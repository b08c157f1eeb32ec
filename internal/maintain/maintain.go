// Package maintain does the slow work on a store: it folds old hours into days,
// deletes what has expired and re-encrypts. All of it goes in small steps, so
// that other writers never wait long.
package maintain

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/store"
)

const (
	leaseName = "maintenance"
	stepSize  = 500                   // records in one transaction
	stepRest  = 10 * time.Millisecond // between two, for other writers
	day       = 24 * time.Hour
)

// Store is the part of a store that maintenance needs.
type Store interface {
	store.Usage
	store.Upkeep
}

// Retention says how long the request log, hours and days are kept.
type Retention struct{ Requests, Hourly, Daily time.Duration }

// OldestDay returns the start of the oldest day whose figures are kept.
func OldestDay(now time.Time, keep time.Duration) time.Time { return now.Add(-keep).Truncate(day) }

// Config describes an Expirer.
type Config struct {
	Store     Store
	Retention Retention

	// Now returns the time from which retention counts back.
	Now func(context.Context) (time.Time, error)

	// StepTimeout bounds each transaction, and ReleaseTimeout giving up the lease.
	StepTimeout, ReleaseTimeout time.Duration
}

// Expirer applies a Retention to a store. It is safe for concurrent use.
type Expirer struct {
	cfg  Config
	turn *semaphore.Weighted // among this node's callers; nodes take the store's lease
}

// NewExpirer returns an Expirer that does nothing until it is called.
func NewExpirer(cfg Config) *Expirer {
	return &Expirer{cfg: cfg, turn: semaphore.NewWeighted(1)}
}

// Expire folds the hours, and deletes the records, that are past their time. It
// leaves the work to another node that is at it.
func (e *Expirer) Expire(ctx context.Context) error {
	if err := e.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer e.turn.Release(1)
	now, err := e.now(ctx)
	if err != nil {
		return err
	}
	holder := rand.Text()
	defer e.release(ctx, holder)

	keep := e.cfg.Retention
	compactErr := e.inSteps(ctx, holder, func(ctx context.Context) (bool, error) {
		return ledger.Compact(ctx, e.cfg.Store, OldestDay(now, keep.Hourly), stepSize)
	})
	// Figures that cannot be folded must not keep clients' addresses past their time.
	cutoffs := store.Cutoffs{Requests: now.Add(-keep.Requests), Buckets: OldestDay(now, keep.Daily), Events: now}
	pruneErr := e.inSteps(ctx, holder, func(ctx context.Context) (bool, error) {
		return e.cfg.Store.Prune(ctx, cutoffs, stepSize)
	})
	return cmp.Or(compactErr, pruneErr)
}

func (e *Expirer) now(ctx context.Context) (time.Time, error) {
	ctx, cancel := context.WithTimeout(ctx, e.cfg.StepTimeout)
	defer cancel()
	return e.cfg.Now(ctx)
}

// step does a little work, and reports whether more is left.
type step func(context.Context) (more bool, err error)

// inSteps repeats a step while it has more to do and holder has the lease.
func (e *Expirer) inSteps(ctx context.Context, holder string, work step) error {
	for {
		more, err := e.underLease(ctx, holder, work)
		if err != nil || !more {
			return err
		}
		if err := rest(ctx, stepRest); err != nil {
			return err
		}
	}
}

func (e *Expirer) underLease(ctx context.Context, holder string, work step) (more bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, e.cfg.StepTimeout)
	defer cancel()
	held, err := e.cfg.Store.Lease(ctx, leaseName, holder, 2*e.cfg.StepTimeout)
	if err != nil || !held {
		return false, err
	}
	return work(ctx)
}

// release gives up the lease, even if ctx has ended.
func (e *Expirer) release(ctx context.Context, holder string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), e.cfg.ReleaseTimeout)
	defer cancel()
	_, _ = e.cfg.Store.Lease(ctx, leaseName, holder, 0) // or else it runs out by itself
}

// Repeat calls maintain at each interval, until ctx ends.
func Repeat(ctx context.Context, interval time.Duration, logger *slog.Logger, maintain func(context.Context) error) {
	// The first run comes early, for processes that never live a whole interval.
	wait := min(interval, time.Minute)
	for rest(ctx, wait) == nil {
		if err := maintain(ctx); err != nil && ctx.Err() == nil {
			logger.Warn("apikey: maintenance failed, and will run again", "error", err)
		}
		wait = interval
	}
}

// rest sleeps, or returns the error of a context that ends first.
func rest(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
