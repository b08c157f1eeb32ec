package throttle

import (
	"net/netip"
	"testing"
	"time"
)

func numbered(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

func TestParallelLookUpsLeaveADebt(t *testing.T) {
	throttle, now := New(60), time.Unix(1e9, 0)
	for range 70 {
		throttle.Spend(numbered(1), now)
	}
	if got := throttle.Wait(numbered(1), now); got != 11*time.Second {
		t.Errorf("Wait = %v, want 11s", got)
	}
}

func TestMemoryIsBounded(t *testing.T) {
	const addresses = maxNetworks + 1000
	throttle, now := New(60), time.Unix(1e9, 0)
	for n := range addresses {
		throttle.Spend(numbered(n), now)
		throttle.Count(numbered(n))
	}
	throttle.buckets.CleanUp()
	if buckets, sources := throttle.buckets.EstimatedSize(), len(throttle.sources); buckets > maxNetworks || sources > maxCounted {
		t.Errorf("holds %d buckets and %d sources", buckets, sources)
	}
	if attempts, _ := throttle.Drain(); attempts != addresses {
		t.Errorf("attempts = %d, want %d", attempts, addresses)
	}
}
