//go:build !race

package memory_test

// The race detector changes what a program allocates.

import (
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/hosts/hosttest"
)

func TestWarmChargeDoesNotAllocate(t *testing.T) {
	m := attach(t, new(hosttest.Store))
	c := cache.Charge{
		Subject: "key", Now: time.Now(), Cost: 1, Quotas: []cache.Quota{{Limits: cache.Amounts{1e9, 1e9, 1e9}}},
		Bucket: cache.Bucket{Capacity: 1e9, Rate: 1e9}, Concurrent: 1,
	}
	var d cache.Decision
	allocs := testing.AllocsPerRun(100, func() {
		if err := m.Charge(t.Context(), &c, &d); err != nil {
			t.Fatal(err)
		}
		d.Hold.Release()
	})
	if allocs != 0 {
		t.Errorf("%v allocations a charge, want none", allocs)
	}
}
