package tests

import (
	"context"
	"net/http"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/apikey/apikey"
)

func TestRequestsAreAdmittedRefusedLimitedAndCounted(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := newNode(t, store, withLimits(apikey.Limits{PerHour: 3}))
		key := n.key()
		n.get(key.Secret, apikey.Require("search:read")).want(t, "")
		n.get("").want(t, apikey.ReasonMissingKey)
		n.get(key.Secret, apikey.Require("database:write")).want(t, apikey.ReasonPermissionDenied)

		n = n.restart()
		equal(t, "remaining", n.get(key.Secret).want(t, "").Header().Get("X-RateLimit-Remaining"), "1")
		n.get(key.Secret).want(t, "")
		n.get(key.Secret).want(t, apikey.ReasonRateLimited)
		stats := n.stats(key.ID)
		equal(t, "admitted", stats.TotalRequests, 3)
		equal(t, "refused", stats.RefusedRequests, 2)
	})
}

func TestCloseWaitsForRequestsAndLeavesNoGoroutine(t *testing.T) {
	store := withStore(openSQLite(t, ":memory:"))
	before := goleak.IgnoreCurrent()
	n := newNode(t, store, func(c *apikey.Config) {
		c.Disable.Maintenance = false
		c.Alerts.Handler = func(context.Context, apikey.Alert) error { return nil }
	})
	key, closed := n.key(), make(chan error)
	serve(apikey.Middleware(n.Service)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		go func() { closed <- n.Close(t.Context()) }()
		eventually(t, "closing", func() bool { return !n.Health().OK() })
		n.get(key.Secret).want(t, apikey.ReasonUnavailable)
	})), request(key.Secret)).want(t, "")
	check(t, <-closed)
	goleak.VerifyNone(t, before)
	equal(t, "requests", must(n.UsageStats(t.Context(), key.ID, apikey.UsageQuery{})).TotalRequests, 1)
	equal(t, "change", n.RevokeKey(t.Context(), key.ID, ""), apikey.ErrClosed)
}

func TestCloseReportsRequestsThatHaveNotEnded(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	result := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: n.key().Secret}))
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	equal(t, "in flight", wantError[*apikey.UnwrittenError](t, n.Close(ctx)).InFlight, 1)
	result.Finish(apikey.Usage{})
	check(t, n.Close(t.Context()))
	equal(t, "requests", must(n.GetKey(t.Context(), result.Key.ID)).TotalRequests, 1)
}
