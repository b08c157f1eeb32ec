//go:build !race

// The race detector makes sync.Pool drop objects, which adds allocations.

package tests

import (
	"net/http"
	"testing"

	"github.com/apikey/apikey"
)

func TestAWarmRequestAllocatesAtMostTwice(t *testing.T) {
	const ample = 1e12
	n := newNode(t, withLimits(apikey.Limits{PerHour: ample, PerDay: ample, PerMonth: ample, Burst: ample, Concurrent: 1000}))
	h := apikey.Middleware(n.Service, apikey.Require("search:read"))(okHandler)
	w, r := headersOnly{}, request(n.key().Secret)
	serveOne := func() { h.ServeHTTP(w, r) }
	for range 10_000 { // fills the key's share of the request log
		serveOne()
	}
	if allocs := testing.AllocsPerRun(2000, serveOne); allocs > 2 {
		t.Errorf("a warm request made %v allocations, want at most 2", allocs)
	}
}

func TestIdentityFromContextAllocatesNothing(t *testing.T) {
	n := newNode(t)
	key := n.key()
	serve(apikey.Middleware(n.Service)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var caller apikey.Identity
		equal(t, "allocations", testing.AllocsPerRun(100, func() { caller, _ = apikey.IdentityFromContext(r.Context()) }), 0)
		equal(t, "caller", caller, apikey.Identity{KeyID: key.ID, UserID: "user-1", Tier: "pro", Environment: apikey.Live})
	})), request(key.Secret)).want(t, "")
	_, found := apikey.IdentityFromContext(t.Context())
	equal(t, "found outside a request", found, false)
}
