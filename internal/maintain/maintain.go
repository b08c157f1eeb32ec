// Package maintain does the slow work on a store: it folds old hours into days,
// deletes what has expired and re-encrypts. All of it goes in small steps, so
// that other writers never wait long.
package maintain

import (
	"cmp"
	"context"
	"crypto/rand"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/pace"
	"github.com/apikey/apikey/store"
)

const (
	leaseName = "maintenance"
	stepSize  = 500                   // the most records in one transaction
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

// Cutoffs returns what has expired at now.
func (r Retention) Cutoffs(now time.Time) store.Cutoffs {
	return store.Cutoffs{Requests: now.Add(-r.Requests), Buckets: OldestDay(now, r.Daily), Events: now}
}

// OldestDay returns the start of the oldest day whose figures are kept.
func OldestDay(now time.Time, keep time.Duration) time.Time { return now.Add(-keep).Truncate(day) }

// Config describes an Expirer.
type Config struct {
	Store     Store
	Retention Retention

	// StepTimeout bounds each transaction, and ReleaseTimeout giving up the lease.
	StepTimeout, ReleaseTimeout time.Duration
}

// Expirer applies a Retention to a store. It is safe for concurrent use.
type Expirer struct {
	cfg  Config
	turn *semaphore.Weighted // among this node's callers; nodes take the store's lease

	compacting, pruning *pace.Pace
}

// NewExpirer returns an Expirer that does nothing until it is called.
func NewExpirer(cfg Config) *Expirer {
	return &Expirer{
		cfg:        cfg,
		turn:       semaphore.NewWeighted(1),
		compacting: pace.New(stepSize, stepSize, cfg.StepTimeout),
		pruning:    pace.New(stepSize, stepSize, cfg.StepTimeout),
	}
}

// Expire folds the hours, and deletes the records, that are past their time at now.
// It leaves the work to another node that is at it.
func (e *Expirer) Expire(ctx context.Context, now time.Time) error {
	if err := e.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer e.turn.Release(1)
	holder := rand.Text()
	defer e.release(ctx, holder)

	keep := e.cfg.Retention
	compactErr := e.inSteps(ctx, holder, e.compacting, func(ctx context.Context, size int) (bool, error) {
		return ledger.Compact(ctx, e.cfg.Store, OldestDay(now, keep.Hourly), size)
	})
	// Figures that cannot be folded must not keep clients' addresses past their time.
	pruneErr := e.inSteps(ctx, holder, e.pruning, func(ctx context.Context, size int) (bool, error) {
		return e.cfg.Store.Prune(ctx, keep.Cutoffs(now), size)
	})
	return cmp.Or(compactErr, pruneErr)
}

// step works on so many records, and reports whether more are left.
type step func(ctx context.Context, size int) (more bool, err error)

// inSteps repeats a step while it has more to do and holder has the lease.
func (e *Expirer) inSteps(ctx context.Context, holder string, steps *pace.Pace, work step) error {
	return steps.Repeat(ctx, stepRest, func(ctx context.Context, size int) (bool, error) {
		held, err := e.cfg.Store.Lease(ctx, leaseName, holder, 2*e.cfg.StepTimeout)
		if err != nil || !held {
			return false, err
		}
		return work(ctx, size)
	})
}

// release gives up the lease, even if ctx has ended.
func (e *Expirer) release(ctx context.Context, holder string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), e.cfg.ReleaseTimeout)
	defer cancel()
	_, _ = e.cfg.Store.Lease(ctx, leaseName, holder, 0) // or else it runs out by itself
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
