package tests

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
)

// retained counts the requests that each sort of record still shows.
type retained struct{ logged, hourly, daily, events int64 }

func (n *node) retained(id string) retained {
	ctx := n.tb.Context()
	stats := must(n.UsageStats(ctx, id, apikey.UsageQuery{From: noon.AddDate(-1, 0, 0)}))
	events := must(n.AuditLog(ctx, apikey.AuditQuery{KeyID: id, Kinds: []apikey.AuditKind{apikey.AuditAccessDenied}}))
	r := retained{
		logged: int64(len(n.wholeRequestLog(id, apikey.RequestQuery{MaxStatus: 200, Limit: 1000}))),
		daily:  stats.TotalRequests, events: int64(len(events.Items)),
	}
	for _, hour := range stats.Hours {
		r.hourly += hour.TotalRequests
	}
	return r
}

// keyToRetain returns a key with one record of each sort.
func (n *node) keyToRetain() string {
	key := n.key()
	n.get(key.Secret).want(n.tb, "")
	n.get(key.Secret, apikey.Require("database:read")).want(n.tb, apikey.ReasonPermissionDenied)
	check(n.tb, n.Flush(n.tb.Context()))
	return key.ID
}

func TestRetentionRemovesOldRowsAndKeepsLifetimeTotals(t *testing.T) {
	for name, c := range map[string]struct {
		keep apikey.Retention
		days retained // the last on which each sort is there
	}{
		"default": {days: retained{logged: 7, hourly: 90, daily: 400, events: 90}},
		"changed": {
			apikey.Retention{Requests: 9 * reportDay, Hourly: 2 * reportDay, Daily: 20 * reportDay, Events: 4 * reportDay},
			retained{logged: 9, hourly: 2, daily: 20, events: 4},
		},
	} {
		t.Run(name, func(t *testing.T) {
			onEachStore(t, func(t *testing.T, backEnd setting) {
				n := newNode(t, backEnd, func(cfg *apikey.Config) { cfg.Usage.Retention = c.keep })
				id := n.keyToRetain()
				for _, day := range []int64{2, 3, 4, 5, 7, 8, 9, 10, 20, 21, 90, 91, 400, 401} {
					n.Clock.Set(noon.AddDate(0, 0, int(day)))
					check(t, n.Maintain(t.Context()))
					until := func(last int64) int64 { return min(1, last/day) }
					if got, want := n.retained(id), (retained{until(c.days.logged), until(c.days.hourly), until(c.days.daily), until(c.days.events)}); got != want {
						t.Errorf("day %d: kept %+v, want %+v", day, got, want)
					}
				}
				equal(t, "lifetime requests", must(n.GetKey(t.Context(), id)).TotalRequests, 1)
				equal(t, "entries of changes", len(must(n.AuditLog(t.Context(), apikey.AuditQuery{KeyID: id})).Items), 1)
			})
		})
	}
}

// upkeepStore calls a function before each step of pruning.
type upkeepStore struct {
	apikey.Store
	beforePrune func(limit int)
}

func (s upkeepStore) Prune(ctx context.Context, before store.Cutoffs, limit int) (bool, error) {
	s.beforePrune(limit)
	return s.Store.Prune(ctx, before, limit)
}

func onPrune(fn func(limit int)) setting {
	return func(c *apikey.Config) { c.Store = upkeepStore{c.Store, fn} }
}

func TestMaintenanceTakesSmallStepsOnOneNodeAtATime(t *testing.T) {
	const hours = 1200
	onEachStore(t, func(t *testing.T, backEnd setting) {
		n := newNode(t, backEnd)
		key := n.key()
		for i := range hours {
			n.trackUsage(key.ID, apikey.Usage{Time: noon.AddDate(0, 0, -100).Add(-time.Duration(i) * time.Hour)})
		}
		check(t, n.Flush(t.Context()))

		var steps, otherSteps int64
		other := n.peer(onPrune(func(int) { otherSteps++ }))
		working := n.peer(onPrune(func(limit int) {
			steps++
			equal(t, "records in a step", limit, 500)
			check(t, other.Maintain(t.Context()))
			other.get(key.Secret).want(t, "")
			check(t, other.Flush(t.Context()))
		}))
		check(t, working.Maintain(t.Context()))
		equal(t, "steps", steps, 3)
		equal(t, "the other node's steps meanwhile", otherSteps, 0)
		equal(t, "kept", n.retained(key.ID), retained{logged: steps, hourly: steps, daily: hours + steps})

		check(t, other.Maintain(t.Context()))
		equal(t, "the other node's steps afterwards", otherSteps, 1)
	})
}

// slowPruning is a store in which a step of more than a few records times out.
type slowPruning struct{ apikey.Store }

func (s slowPruning) Prune(ctx context.Context, before store.Cutoffs, limit int) (bool, error) {
	if limit > 10 {
		return false, context.DeadlineExceeded
	}
	return s.Store.Prune(ctx, before, limit)
}

func TestMaintenanceTakesSmallerStepsAfterATimeout(t *testing.T) {
	n := newNode(t, withStore(slowPruning{openSQLite(t, ":memory:")}))
	id := n.keyToRetain()
	n.Clock.Advance(8 * reportDay)
	check(t, n.Maintain(t.Context()))
	equal(t, "logged requests", n.retained(id).logged, 0)
}

func TestAProcessThatStartsAfterALeapOfTheClockDeletesNothingYet(t *testing.T) {
	onEachStore(t, func(t *testing.T, backEnd setting) {
		// To the new process, a year ago is the right time and the present a leap.
		lastYear := time.Now().AddDate(-1, 0, 0)
		n := newNode(t, backEnd)
		n.Clock.Set(lastYear)
		id := n.keyToRetain()
		logged := func() int { return len(must(n.cfg.Store.Requests(t.Context(), store.RequestFilter{KeyID: id}))) }
		confirm := func(at time.Time) { must(n.cfg.Store.(store.Expiry).ConfirmTime(t.Context(), at, reportDay)) }
		onSystemClock := func(c *apikey.Config) { c.Clock = nil }

		confirm(lastYear)
		check(t, n.peer(onSystemClock).Maintain(t.Context()))
		equal(t, "logged requests after one reading", logged(), 2)

		confirm(time.Now().Add(-25 * time.Hour))
		check(t, n.peer(onSystemClock).Maintain(t.Context()))
		equal(t, "logged requests once the leap has lasted a day", logged(), 0)
	})
}

func TestMaintenanceGoesOnWhenADeadNodesLeaseRunsOut(t *testing.T) {
	n := newNode(t)
	id := n.keyToRetain()
	n.Clock.Advance(8 * reportDay)
	lease := func(ttl time.Duration) {
		equal(t, "the lease is taken", must(n.cfg.Store.Lease(t.Context(), "maintenance", "dead node", ttl)), true)
	}
	lease(time.Hour)
	check(t, n.Maintain(t.Context()))
	equal(t, "logged requests under its lease", n.retained(id).logged, 1)
	lease(20 * time.Millisecond)
	eventually(t, "pruning", func() bool { return n.Maintain(t.Context()) == nil && n.retained(id).logged == 0 })
}

func TestMaintenanceFoldsLateUsageIntoItsDay(t *testing.T) {
	n := newNode(t)
	key := n.key()
	for want := int64(1); want <= 2; want++ {
		n.trackUsage(key.ID, apikey.Usage{Endpoint: "late", Time: noon.AddDate(0, 0, -100)})
		check(t, n.Flush(t.Context()))
		check(t, n.Maintain(t.Context()))
		equal(t, "kept", n.retained(key.ID), retained{daily: want})
		sameReport(t, "endpoints", n.stats(key.ID).Endpoints, []apikey.EndpointUsage{{Endpoint: "late", Requests: want}})
	}
}

func TestMaintenancePrunesEvenIfItCannotCompact(t *testing.T) {
	var db usageStore
	n := newNode(t, withStore(openSQLite(t, ":memory:")), db.wrap)
	id := n.keyToRetain()
	n.Clock.Advance(100 * reportDay)
	db.down.Store(true)
	equal(t, "Maintain failed", errors.Is(n.Maintain(t.Context()), errUsageStore), true)
	equal(t, "kept", n.retained(id), retained{hourly: 1, daily: 1})
}

func TestMaintenanceRunsAtEachAggregationIntervalUnlessDisabled(t *testing.T) {
	runs := func(interval time.Duration, disabled bool) *atomic.Int64 {
		count := new(atomic.Int64)
		newNode(t, withStore(openSQLite(t, ":memory:")), onPrune(func(int) { count.Add(1) }), func(c *apikey.Config) {
			c.Usage.AggregationInterval, c.Disable.Maintenance = interval, disabled
		})
		return count
	}
	off, seldom, often := runs(time.Millisecond, true), runs(0, false), runs(time.Millisecond, false)
	eventually(t, "ten runs", func() bool { return often.Load() >= 10 })
	equal(t, "more than a first run at the default interval", seldom.Load() > 1, false)
	equal(t, "runs when disabled", off.Load(), 0)
}
