package admin_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/apikey/apikey"
)

// raiseAlert reports a new key as leaked, and returns the ID of the alert.
func (f *fixture) raiseAlert() string {
	f.t.Helper()
	_, err := f.ReportLeak(f.t.Context(), f.issue("bob").Secret, "a paste")
	f.check(err)
	page, err := f.UndeliveredAlerts(f.t.Context(), apikey.AlertQuery{Limit: 1})
	f.check(err)
	return page.Items[0].Alert.ID
}

func TestAnOperatorListsResendsAndDismissesAlerts(t *testing.T) {
	var mended atomic.Bool
	var delivered atomic.Int32
	f := newFixture(t, func(cfg *apikey.Config) {
		cfg.Alerts.Handler = func(context.Context, apikey.Alert) error {
			if !mended.Load() {
				return &apikey.DeliveryError{Err: errors.New("the pager is gone"), Final: true}
			}
			delivered.Add(1)
			return nil
		}
	})
	c := f.as(operator)
	wantDelivered := func(want int32) {
		t.Helper()
		f.check(f.Maintain(t.Context()))
		if got := delivered.Load(); got != want {
			t.Fatalf("%d alerts were delivered, want %d", got, want)
		}
	}
	ids := []string{f.raiseAlert(), f.raiseAlert(), f.raiseAlert(), f.raiseAlert()}
	wantDelivered(0)
	c.api("GET /alerts?givenUp=true&limit=1", "").want(200, ids[3], "the pager is gone", `"givenUp":true`, "nextCursor").lacks(ids[2])

	mended.Store(true)
	c.api("DELETE /alerts/"+ids[0], "").want(200)
	c.api("POST /alerts/"+ids[0]+"/resend", "").refuses(404)
	c.api("POST /alerts/"+ids[1]+"/resend", "").want(200)
	wantDelivered(1)
	c.api("POST /alerts/resend", `{"id": "`+ids[2]+`"}`).refuses(422, "id")
	c.api("POST /alerts/resend", "").want(200, `"count":2`)
	wantDelivered(3)
	c.api("GET /alerts", "").want(200, `"items":[]`)
}

func TestAStoreWithoutAnAlertQueueIsNotAFault(t *testing.T) {
	f := newFixture(t, new(hookedStore).install(t), func(cfg *apikey.Config) { cfg.Store = struct{ apikey.Store }{cfg.Store} })
	f.as(operator).api("GET /alerts", "").want(501, `"unsupported"`)
}
