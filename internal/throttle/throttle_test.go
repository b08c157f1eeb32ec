package throttle

import (
	"net/netip"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/secret"
)

func numbered(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

func TestParallelLookUpsLeaveADebt(t *testing.T) {
	throttle, now := New(60), time.Unix(1e9, 0)
	for n := range 70 {
		throttle.Spend(numbered(1), secret.Sum(numbered(n).String()), now)
	}
	if got := throttle.Wait(numbered(1), now); got != 11*time.Second {
		t.Errorf("Wait = %v, want 11s", got)
	}
}

func TestMemoryIsBounded(t *testing.T) {
	const addresses = maxNetworks + 1000
	throttle, now := New(60), time.Unix(1e9, 0)
	for n := range addresses {
		throttle.Spend(numbered(n), secret.Sum(numbered(n).String()), now)
		throttle.Count(numbered(n))
	}
	throttle.paidAt.CleanUp()
	if buckets, sources := throttle.paidAt.EstimatedSize(), len(throttle.sources); buckets > maxNetworks || sources > maxCounted {
		t.Errorf("holds %d buckets and %d sources", buckets, sources)
	}
	if attempts, _ := throttle.Drain(); attempts != addresses {
		t.Errorf("attempts = %d, want %d", attempts, addresses)
	}
}
