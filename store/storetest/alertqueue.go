package storetest

import (
	"context"
	"testing"
	"time"

	"github.com/apikey/apikey/store"
)

// AlertQueueStore is a back end that also implements [store.AlertQueue].
type AlertQueueStore interface {
	Store
	store.AlertQueue
}

// RunAlertQueue checks the optional interface [store.AlertQueue], as [Run]
// checks the others.
func RunAlertQueue[S AlertQueueStore](t *testing.T, open func(t *testing.T) S) {
	for _, c := range alertQueueChecks {
		t.Run(c.name, func(t *testing.T) {
			s := open(t)
			c.run(&fixture{T: t, ctx: t.Context(), s: s}, s)
		})
	}
}

var alertQueueChecks = []struct {
	name string
	run  func(*fixture, store.AlertQueue)
}{
	{"Filters", alertQueueFilters},
	{"FailAndReset", alertQueueFailAndReset},
	{"GivenUpIsKeptButNeverDue", alertQueueKeepsGivenUp},
	{"DeliveredStaysDelivered", alertQueueSparesDelivered},
	{"EndedContextFailsEveryCall", alertQueueEndedContext},
}

// queued lists undelivered alerts, and checks and then clears their Seq.
func queued(f *fixture, q store.AlertQueue, filter store.AlertFilter) []store.UndeliveredAlert {
	f.Helper()
	alerts, err := q.UndeliveredAlerts(f.ctx, filter)
	f.must(err)
	falling(f, alerts, func(a store.UndeliveredAlert) int64 { return a.Seq })
	for i := range alerts {
		alerts[i].Seq = 0
	}
	return alerts
}

func alertQueueFilters(f *fixture, q store.AlertQueue) {
	equal(f, "alerts of an empty store", queued(f, q, store.AlertFilter{}), nil)
	for _, id := range []string{"new", "soon", "late", "given up", "delivered"} {
		f.must(f.s.AddEvents(f.ctx, nil, []store.Alert{newAlert(id)}))
	}
	f.must(f.s.SettleAlert(f.ctx, "soon", hour(1)))
	f.must(q.FailAlert(f.ctx, "late", hour(2), nil))
	f.must(q.FailAlert(f.ctx, "given up", time.Time{}, nil))
	f.must(f.s.SettleAlert(f.ctx, "delivered", time.Time{}))
	late, err := q.UndeliveredAlerts(f.ctx, store.AlertFilter{ID: "late"})
	f.must(err)

	for name, c := range map[string]struct {
		filter store.AlertFilter
		want   []string
	}{
		"all":             {store.AlertFilter{}, []string{"given up", "late", "soon", "new"}},
		"ID":              {store.AlertFilter{ID: "soon"}, []string{"soon"}},
		"ID is text":      {store.AlertFilter{ID: "%' OR ''='"}, nil},
		"ID of delivered": {store.AlertFilter{ID: "delivered"}, nil},
		"GivenUp":         {store.AlertFilter{GivenUp: true}, []string{"given up"}},
		"DueAfter":        {store.AlertFilter{DueAfter: hour(1)}, []string{"late"}},
		"Before":          {store.AlertFilter{Before: only(f, late).Seq}, []string{"soon", "new"}},
		"Limit":           {store.AlertFilter{Limit: 2}, []string{"given up", "late"}},
	} {
		got := each(queued(f, q, c.filter), func(a store.UndeliveredAlert) string { return a.ID })
		equal(f, name, got, c.want)
	}
}

func alertQueueFailAndReset(f *fixture, q store.AlertQueue) {
	want := store.UndeliveredAlert{Alert: store.Alert{ID: "a", KeyID: "k", KeepUntil: hour(9), Private: []byte("first")}}
	listed := func(when string) {
		f.Helper()
		equal(f, "the alert "+when, only(f, queued(f, q, store.AlertFilter{})), want)
	}
	f.must(f.s.AddEvents(f.ctx, nil, []store.Alert{want.Alert}))
	listed("when new")

	f.claim(t0, hour(1), 1)
	want.Attempts = 1
	want.DueAt = hour(2).Add(time.Microsecond)
	want.Private = []byte("\xffsecond")
	f.must(q.FailAlert(f.ctx, "a", want.DueAt, want.Private))
	listed("after a failure")
	equal(f, "claims before it is due", f.claim(hour(2), hour(3), 1), nil)

	f.must(q.FailAlert(f.ctx, "a", time.Time{}, nil))
	want.DueAt = time.Time{}
	want.GivenUp = true
	listed("once given up")

	found, err := q.ResetAlert(f.ctx, "a")
	f.must(err)
	equal(f, "found by ResetAlert", found, true)
	want.Attempts = 0
	want.GivenUp = false
	listed("after a reset")
	equal(f, "attempts of the next claim", only(f, f.claim(hour(-1e5), t0, 1)).Attempts, 1)
}

func alertQueueKeepsGivenUp(f *fixture, q store.AlertQueue) {
	alerts := []store.Alert{{ID: "a", KeepUntil: t0}}
	f.must(f.s.AddEvents(f.ctx, nil, alerts))
	f.must(q.FailAlert(f.ctx, "a", time.Time{}, nil))

	_, err := f.s.Prune(f.ctx, store.Cutoffs{Events: hour(1e5)}, 10)
	f.must(err)
	f.must(f.s.AddEvents(f.ctx, nil, alerts))
	equal(f, "alerts that can be claimed", f.undelivered(), nil)
	equal(f, "given up", only(f, queued(f, q, store.AlertFilter{})).GivenUp, true)

	f.must(f.s.SettleAlert(f.ctx, "a", time.Time{}))
	equal(f, "alerts after SettleAlert", queued(f, q, store.AlertFilter{}), nil)
}

func alertQueueSparesDelivered(f *fixture, q store.AlertQueue) {
	f.must(f.s.AddEvents(f.ctx, nil, []store.Alert{newAlert("delivered")}))
	f.must(f.s.SettleAlert(f.ctx, "delivered", time.Time{}))
	for _, id := range []string{"delivered", "unknown"} {
		f.must(q.FailAlert(f.ctx, id, t0, []byte("private")))
		f.must(q.FailAlert(f.ctx, id, time.Time{}, nil))
		found, err := q.ResetAlert(f.ctx, id)
		f.must(err)
		equal(f, id+" found by ResetAlert", found, false)
	}
	equal(f, "alerts", queued(f, q, store.AlertFilter{}), nil)
}

func alertQueueEndedContext(f *fixture, q store.AlertQueue) {
	ctx, cancel := context.WithCancel(f.ctx)
	cancel()
	_, err := q.UndeliveredAlerts(ctx, store.AlertFilter{})
	f.fails("UndeliveredAlerts", err, context.Canceled)
	f.fails("FailAlert", q.FailAlert(ctx, "a", t0, nil), context.Canceled)
	_, err = q.ResetAlert(ctx, "a")
	f.fails("ResetAlert", err, context.Canceled)
}
