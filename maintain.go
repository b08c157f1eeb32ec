package apikey

import (
	"cmp"
	"context"
	"time"

	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/store"
)

const (
	upkeepLease = "maintenance"
	upkeepStep  = 500                   // records in one transaction
	upkeepRest  = 10 * time.Millisecond // between two, for other writers
)

// Maintain folds old hourly figures into days, deletes what is past its
// [Retention], raises alerts for keys that expire soon, and delivers the alerts
// that are due. The service does this by itself at each AggregationInterval.
//
// It works in small steps, and leaves the store to another node that is at it.
func (s *Service) Maintain(ctx context.Context) error {
	if s.closed.Load() {
		return ErrClosed
	}
	err := inTurn(ctx, s.upkeepTurn, func() error { return s.upkeep(ctx) })
	err = failed("maintain the store", s.countFault(err))
	if s.cfg.Alerts.Handler == nil {
		return err
	}
	return cmp.Or(err, s.alertExpiries(ctx), s.deliverAlerts(ctx))
}

// oldestDay returns the start of the oldest day whose figures are kept.
func (r Retention) oldestDay(now time.Time) time.Time { return now.Add(-r.Daily).Truncate(day) }

func (s *Service) upkeep(ctx context.Context) error {
	db, holder := s.cfg.Store, newID("node_")
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.cfg.StoreTimeout)
		defer cancel()
		_, _ = db.Lease(ctx, upkeepLease, holder, 0) // or else it runs out by itself
	}()

	now, keep := s.Now(), s.cfg.Usage.Retention
	compactErr := s.inSteps(ctx, holder, func(ctx context.Context) (bool, error) {
		return ledger.Compact(ctx, db, now.Add(-keep.Hourly).Truncate(day), upkeepStep)
	})
	// Figures that cannot be folded must not keep clients' addresses past their time.
	return cmp.Or(compactErr, s.inSteps(ctx, holder, func(ctx context.Context) (bool, error) {
		return db.Prune(ctx, store.Cutoffs{Requests: now.Add(-keep.Requests), Buckets: keep.oldestDay(now), Events: now}, upkeepStep)
	}))
}

// inSteps calls step while it has more to do and holder has the lease.
func (s *Service) inSteps(ctx context.Context, holder string, step func(context.Context) (more bool, err error)) error {
	leased := func() (more bool, err error) {
		ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
		defer cancel()
		if held, err := s.cfg.Store.Lease(ctx, upkeepLease, holder, 2*s.callTimeout()); err != nil || !held {
			return false, err
		}
		return step(ctx)
	}
	for {
		if more, err := leased(); err != nil || !more {
			return err
		}
		if !pause(ctx, upkeepRest) {
			return ctx.Err()
		}
	}
}

func (s *Service) maintainLoop(ctx context.Context) {
	// The first run comes early, for processes that never live a whole interval.
	for wait := min(s.cfg.Usage.AggregationInterval, time.Minute); pause(ctx, wait); wait = s.cfg.Usage.AggregationInterval {
		if err := s.Maintain(ctx); err != nil && ctx.Err() == nil {
			s.cfg.Logger.Warn("apikey: maintenance failed, and will run again", "error", err)
		}
	}
}
