package apikey

// This file has when billable units reach the store, and what Billing.Durable adds to
// a request. internal/billing/journal.go has how they are stored.

import (
	"cmp"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/limit"
)

// unitsStoredWithin is the promise. Half of it is left for the commit itself.
const unitsStoredWithin = 500 * time.Millisecond

// commitInterval returns the time between writes of accounts' units. It needs the
// Config as the application gave it, without defaults.
func (c *Config) commitInterval() time.Duration {
	if c.Usage.FlushInterval > unitsStoredWithin && !c.Billing.Durable {
		return c.Usage.FlushInterval
	}
	return unitsStoredWithin / 2
}

// isDurable reports whether the request's units, if it has any, must be stored before
// its answer is whole. Its key must be known.
func (r *request) isDurable() bool {
	return r.svc.cfg.Billing.Durable && r.key.Limits.Account != nil && r.key.Environment == string(Live)
}

// checkStore returns an error if the route's units would have to be stored, and cannot be.
func (r *request) checkStore(route *route) error {
	if !r.isDurable() || !slices.ContainsFunc(route.meters, limit.Meter.Sold) {
		return nil
	}
	// The feed shows an outage even before any units have failed to be written.
	return cmp.Or(r.svc.committer.Err(), fault.In("reach the store", r.svc.table.Stats().FeedErr))
}

// awaitStore waits until the units of a request that has been settled are stored.
func (r *request) awaitStore() {
	if r.key == nil || !r.isDurable() {
		return
	}
	for _, meter := range r.charge.Meters() {
		if meter.Spent > 0 {
			r.svc.committer.Wait(r.svc.cfg.StoreTimeout)
			return
		}
	}
}
