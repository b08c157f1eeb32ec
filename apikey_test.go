package apikey_test

import (
	"testing"

	"github.com/apikey/apikey"
)

func TestRequestsAreAdmittedRefusedLimitedAndCounted(t *testing.T) {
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
