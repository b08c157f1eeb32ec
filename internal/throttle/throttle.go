// Package throttle keeps track of the addresses that present invalid keys.
package throttle

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/time/rate"
)

const (
	maxNetworks = 50_000
	maxCounted  = 1000
	maxReported = 10
)

// Throttle gives each address a number of fruitless look-ups a minute, and
// counts invalid attempts for the audit log. Its memory is bounded. It is safe
// for concurrent use.
type Throttle struct {
	perMinute int
	buckets   *otter.Cache[netip.Prefix, *rate.Limiter]

	mu       sync.Mutex
	attempts int64
	sources  map[netip.Prefix]int64
}

// New returns a Throttle that allows perMinute look-ups, all at once if need be.
func New(perMinute int) *Throttle {
	return &Throttle{
		perMinute: perMinute,
		buckets: otter.Must(&otter.Options[netip.Prefix, *rate.Limiter]{
			MaximumSize: maxNetworks,
			Executor:    func(fn func()) { fn() },
		}),
		sources: map[netip.Prefix]int64{},
	}
}

// network widens an IPv6 address to its /64, all of which one subscriber has.
func network(addr netip.Addr) netip.Prefix {
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
}

// Wait returns how long addr must wait before it may cause a look-up.
func (t *Throttle) Wait(addr netip.Addr, now time.Time) time.Duration {
	bucket, ok := t.buckets.GetIfPresent(network(addr))
	if !ok {
		return 0
	}
	lacking := max(0, 1-bucket.TokensAt(now))
	return time.Duration(lacking / float64(bucket.Limit()) * float64(time.Second))
}

// Spend charges addr for a look-up that found no key. An unknown address is
// not charged.
func (t *Throttle) Spend(addr netip.Addr, now time.Time) {
	if !addr.IsValid() {
		return
	}
	bucket, _ := t.buckets.ComputeIfAbsent(network(addr), func() (*rate.Limiter, bool) {
		return rate.NewLimiter(rate.Limit(float64(t.perMinute)/60), t.perMinute), false
	})
	bucket.ReserveN(now, 1) // look-ups that ran in parallel leave a debt
}

// Count notes an invalid attempt.
func (t *Throttle) Count(addr netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.attempts++
	if source := network(addr); addr.IsValid() && (len(t.sources) < maxCounted || t.sources[source] > 0) {
		t.sources[source]++
	}
}

// Drain returns the number of attempts since the last call, and their busiest
// sources.
func (t *Throttle) Drain() (attempts int64, busiest []netip.Prefix) {
	t.mu.Lock()
	attempts, sources := t.attempts, t.sources
	t.attempts, t.sources = 0, map[netip.Prefix]int64{}
	t.mu.Unlock()
	busiest = slices.SortedFunc(maps.Keys(sources), func(a, b netip.Prefix) int {
		return cmp.Or(cmp.Compare(sources[b], sources[a]), a.Compare(b))
	})
	return attempts, busiest[:min(len(busiest), maxReported)]
}
