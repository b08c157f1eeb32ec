//go:build !race

// The race detector makes sync.Pool drop objects, which adds allocations.

package tests

import (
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
