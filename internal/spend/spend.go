// Package spend notes what keys have spent, for the next flush to write. From those
// totals statements are made, and a cache that has lost its counters restores them.
//
// A request that is running keeps the cache's counters up to date through its
// charge. Units that come without one, late or from a job, are added here.
package spend

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/observe"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/window"
)

// Config describes a Recorder.
type Config struct {
	Ledger  *ledger.Ledger
	Books   *billing.Books // needed only by Job
	Limiter *limit.Limiter
	Now     func() time.Time
	Logger  *slog.Logger
}

// Recorder notes one node's spending. It is safe for concurrent use.
type Recorder struct {
	Observers observe.List[Observation]

	cfg         Config
	logSparsely rate.Sometimes
}

// Observation describes units that were spent.
type Observation struct {
	Key   *loaded.Key
	Meter string
	Units int64
	Cost  billing.Cost
}

// New returns a Recorder.
func New(cfg Config) *Recorder {
	return &Recorder{cfg: cfg, logSparsely: rate.Sometimes{Interval: 10 * time.Second}}
}

// Cost notes what a charge took from each of its quotas. A refund is negative.
func (r *Recorder) Cost(key *loaded.Key, stripe *ledger.Stripe, charge *limit.Charge, cost int64) {
	r.costOf(key, stripe, charge, "", cost)
	for _, name := range charge.Named {
		r.costOf(key, stripe, charge, name, cost)
	}
}

func (r *Recorder) costOf(key *loaded.Key, stripe *ledger.Stripe, charge *limit.Charge, quota string, cost int64) {
	if account := key.Limits.Account; account != nil {
		account.Count(charge.DecidedAt(), quota, cost)
	} else {
		r.cfg.Ledger.Spend(&key.Tally, stripe, key.SharedTier, quota, charge.Moment(), cost)
	}
}

// Units notes units of a meter, for reports too. The caller goes on to Tell.
func (r *Recorder) Units(key *loaded.Key, stripe *ledger.Stripe, meter string, units int64, cost billing.Cost, now time.Time) {
	if units == 0 {
		return
	}
	r.cfg.Ledger.AddUnits(&key.Tally, stripe, now, meter, units)
	if account := key.Limits.Account; account != nil {
		account.Pay(now, cost)
		account.Spend(now, meter, units)
	} else {
		r.cfg.Ledger.Spend(&key.Tally, stripe, key.SharedTier, meter, window.MomentAt(now, 0), units)
	}
}

// Tell shows units to the Observers. These are the application's, so the caller
// must hold no lock.
func (r *Recorder) Tell(key *loaded.Key, meter string, units int64, cost billing.Cost) {
	if units > 0 && r.Observers.Any() {
		r.Observers.Tell(Observation{Key: key, Meter: meter, Units: units, Cost: cost})
	}
}

// Late counts the units of a request that has ended.
func (r *Recorder) Late(ctx context.Context, key *loaded.Key, meter limit.Meter, units int64) {
	now := r.cfg.Now()
	// The cache comes first: if it had to restore the counters after the units
	// were stored, it would count them twice.
	held := r.hold(ctx, key, meter, units, now)
	held.Settle(ctx, units, now)
	r.Units(key, new(ledger.Stripe), meter.Name, units, held.Cost, now)
	r.Tell(key, meter.Name, units, held.Cost)
}

// Job counts the units of a job, unless its reference is known. At is when it did its
// work, or zero for now.
func (r *Recorder) Job(ctx context.Context, key *loaded.Key, meter limit.Meter, units int64, reference string, at time.Time) (counted bool, err error) {
	// The units are held from before the commit. So a cache that compares its counters
	// with the store meanwhile finds them counted, and does not add them twice.
	var held limit.Held
	account, now := key.Limits.Account, r.cfg.Now()
	if ofEarlierCycle := account != nil && !at.IsZero() && at.Before(account.At(now).From); !ofEarlierCycle {
		held = r.hold(ctx, key, meter, units, now)
	}
	counted, err = r.cfg.Books.Report(ctx, billing.Report{
		UserID:    key.UserID(),
		KeyID:     key.ID(),
		Test:      key.Environment == record.Test,
		Meter:     meter.Name,
		Units:     units,
		At:        at,
		Cost:      held.Cost,
		Reference: reference,
	})
	now = r.cfg.Now()
	if !counted {
		held.Settle(ctx, 0, now) // if it was committed after all, the counters follow the books
		return false, err
	}
	held.Settle(ctx, units, now)
	if account != nil { // whose totals the report has written
		r.cfg.Ledger.AddUnits(&key.Tally, new(ledger.Stripe), now, meter.Name, units)
	} else {
		r.Units(key, new(ledger.Stripe), meter.Name, units, held.Cost, now)
	}
	r.Tell(key, meter.Name, units, held.Cost)
	return true, nil
}

// hold is [limit.Limiter.Hold]. The units are billed even if it fails.
func (r *Recorder) hold(ctx context.Context, key *loaded.Key, meter limit.Meter, units int64, now time.Time) limit.Held {
	// A request's context has usually ended by now. The cache has its own deadlines.
	held, err := r.cfg.Limiter.Hold(context.WithoutCancel(ctx), &key.Limits, meter, units, now)
	if err != nil {
		r.logSparsely.Do(func() {
			r.cfg.Logger.Warn("apikey: units were stored, but the cache could not count them", "meter", meter.Name, "error", err)
		})
	}
	return held
}
