package apikey

import (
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
	if err := inTurn(ctx, s.upkeepTurn, func() error { return s.upkeep(ctx) }); err != nil {
		return failed("maintain the store", s.countFault(err))
	}
	if s.cfg.Alerts.Handler == nil {
		return nil
	}
	if err := s.alertExpiries(ctx); err != nil {
		return err
	}
	return s.deliverAlerts(ctx)
}

func (s *Service) upkeep(ctx context.Context) error {
	db, holder := s.cfg.Store, newID("node_")
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.cfg.StoreTimeout)
		defer cancel()
		_, _ = db.Lease(ctx, upkeepLease, holder, 0) // or else it runs out by itself
	}()

	now, keep := s.Now(), s.cfg.Usage.Retention
	compactBefore := now.Add(-keep.Hourly).Truncate(day)
	cutoffs := store.Cutoffs{Requests: now.Add(-keep.Requests), Buckets: now.Add(-keep.Daily).Truncate(day), Events: now}
	step := func() (more bool, err error) {
		ctx, cancel := context.WithTimeout(ctx, s.callTimeout())
		defer cancel()
		if held, err := db.Lease(ctx, upkeepLease, holder, 2*s.callTimeout()); err != nil || !held {
			return false, err
		}
		if more, err = ledger.Compact(ctx, db, compactBefore, upkeepStep); err != nil || more {
			return more, err
		}
		return db.Prune(ctx, cutoffs, upkeepStep)
	}
	for {
		if more, err := step(); err != nil || !more {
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
