// Package throttle keeps track of the addresses that present invalid keys.
package throttle

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/apikey/apikey/internal/secret"
)

const (
	maxNetworks = 50_000
	maxSecrets  = 50_000
	maxCounted  = 1000
	maxReported = 10

	// maxDebt bounds the wait that look-ups in parallel can leave behind.
	maxDebt = time.Minute
)

// Throttle lets each address cause look-ups for a number of different unknown
// secrets a minute, and counts invalid attempts for the audit log. Its memory
// is bounded. It is safe for concurrent use.
type Throttle struct {
	price time.Duration // of one look-up, out of the minute that an address has

	// paidAt holds when each network will have its whole minute again, in Unix
	// nanoseconds.
	paidAt *otter.Cache[netip.Prefix, *atomic.Int64]

	// charged holds the secrets that have been paid for.
	charged *otter.Cache[secret.Digest, struct{}]

	// spellings holds, by the digest of its token, that of an imported secret
	// as it was first presented.
	spellings *otter.Cache[secret.Digest, secret.Digest]

	mu       sync.Mutex // guards the rest
	attempts int64
	sources  map[netip.Prefix]int64
}

// New returns a Throttle that allows perMinute look-ups, all at once if need be.
func New(perMinute int) *Throttle {
	inline := func(fn func()) { fn() }
	return &Throttle{
		price:     time.Minute / time.Duration(perMinute),
		paidAt:    otter.Must(&otter.Options[netip.Prefix, *atomic.Int64]{MaximumSize: maxNetworks, Executor: inline}),
		charged:   otter.Must(&otter.Options[secret.Digest, struct{}]{MaximumSize: maxSecrets, Executor: inline}),
		spellings: otter.Must(&otter.Options[secret.Digest, secret.Digest]{MaximumSize: maxSecrets, Executor: inline}),
		sources:   map[netip.Prefix]int64{},
	}
}

// network widens an IPv6 address to its /64, all of which one subscriber has.
func network(addr netip.Addr) netip.Prefix {
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
}

// owed returns how much of its minute a network has used at now. More than can
// be owed was charged by a clock that has since been put back, and is forgiven.
func owed(paidAt int64, now time.Time) time.Duration {
	const lag = time.Minute // a request's time is that of its arrival
	used := time.Duration(paidAt - now.UnixNano())
	if used < 0 || used > time.Minute+maxDebt+lag {
		return 0
	}
	return used
}

// Wait returns how long addr must wait before it may cause a look-up.
func (t *Throttle) Wait(addr netip.Addr, now time.Time) time.Duration {
	found, ok := t.paidAt.GetEntryQuietly(network(addr))
	if !ok {
		return 0
	}
	return max(0, owed(found.Value.Load(), now)+t.price-time.Minute)
}

// Spend charges addr for a look-up that found no key. A secret is paid for only
// once: a client that retries an old one is not guessing, and must not lock out
// others behind the same address. An unknown address is not charged.
func (t *Throttle) Spend(addr netip.Addr, unknown secret.Digest, now time.Time) {
	if !addr.IsValid() {
		return
	}
	if _, first := t.charged.SetIfAbsent(unknown, struct{}{}); !first {
		return
	}
	paidAt, _ := t.paidAt.ComputeIfAbsent(network(addr), func() (*atomic.Int64, bool) { return new(atomic.Int64), false })
	for {
		before := paidAt.Load()
		used := min(owed(before, now)+t.price, time.Minute+maxDebt)
		if paidAt.CompareAndSwap(before, now.Add(used).UnixNano()) {
			return
		}
	}
}

// Respelled reports whether a working secret has been presented before with
// another ID in front of its token. That ID is not checked, so a key's holder could
// otherwise cause any number of look-ups that all succeed.
func (t *Throttle) Respelled(plain string) bool {
	token := secret.Token(plain)
	if token == plain {
		return false
	}
	whole := secret.Sum(plain)
	first, _ := t.spellings.SetIfAbsent(secret.Sum(token), whole)
	return first != whole
}

// Count notes an invalid attempt.
func (t *Throttle) Count(addr netip.Addr) {
	source := network(addr)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.attempts++
	if addr.IsValid() && (len(t.sources) < maxCounted || t.sources[source] > 0) {
		t.sources[source]++
	}
}

// Drain returns the number of attempts since the last call, and their busiest
// sources.
func (t *Throttle) Drain() (attempts int64, busiest []netip.Prefix) {
	t.mu.Lock()
	attempts, sources := t.attempts, t.sources
	t.attempts = 0
	t.sources = map[netip.Prefix]int64{}
	t.mu.Unlock()

	busiest = slices.SortedFunc(maps.Keys(sources), func(a, b netip.Prefix) int {
		return cmp.Or(cmp.Compare(sources[b], sources[a]), a.Compare(b))
	})
	return attempts, busiest[:min(len(busiest), maxReported)]
}
