//go:build !race

package rediscache_test

// The race detector changes what a program allocates.

import (
	"testing"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/testserver"
)

func TestReservedChargeDoesNotAllocate(t *testing.T) {
	f, c := newFleet(t, testserver.RedisOptions{}), roomy("key")
	n, ctx := f.node(f.server.Addr()), t.Context()
	var d cache.Decision
	allocs := testing.AllocsPerRun(20_000, func() { // rounds down, which hides the rare renewal
		if err := n.Charge(ctx, &c, &d); err != nil {
			t.Fatal(err)
		}
		d.Hold.Release()
	})
	equal(f, "allocations a charge", allocs, 0)
}
