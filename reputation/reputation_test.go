package reputation_test

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/apikey/apikey/reputation"
)

func prefixes(texts ...string) (ranges []netip.Prefix) {
	for _, s := range texts {
		ranges = append(ranges, netip.MustParsePrefix(s))
	}
	return ranges
}

func newList(tb testing.TB, ranges []netip.Prefix) *reputation.List {
	tb.Helper()
	list, err := reputation.New(ranges)
	if err != nil {
		tb.Fatal(err)
	}
	return list
}

func TestRisk(t *testing.T) {
	list := newList(t, prefixes("10.0.0.0/24", "10.0.0.9/8", "10.5.0.0/16", "::ffff:192.0.2.0/120", "255.255.255.255/32", "fe80::/10"))
	for addr, want := range map[string]float64{
		"9.255.255.255": 0, "10.0.0.0": 1, "10.6.0.0": 1, "10.255.255.255": 1, "11.0.0.0": 0,
		"192.0.2.7": 1, "::ffff:10.1.1.1": 1, "255.255.255.255": 1, "::": 0, "::a00:1": 0, "fe80::1%eth0": 1,
	} {
		if got := list.Risk(netip.MustParseAddr(addr)); got != want {
			t.Errorf("Risk(%s) = %v, want %v", addr, got, want)
		}
	}
	if got := list.Risk(netip.Addr{}); got != 0 {
		t.Errorf("an unknown address has risk %v", got)
	}
}

func TestRiskAgreesWithAPlainSearch(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	randomAddr := func() netip.Addr {
		a, b := byte(rng.IntN(16)), byte(rng.Uint32())
		if rng.IntN(2) == 0 {
			return netip.AddrFrom4([4]byte{10, 0, a, b})
		}
		return netip.AddrFrom16([16]byte{0: 0x20, 14: a, 15: b})
	}
	for range 100 {
		ranges := make([]netip.Prefix, rng.IntN(60))
		for i := range ranges {
			addr := randomAddr()
			ranges[i] = netip.PrefixFrom(addr, addr.BitLen()-rng.IntN(11))
		}
		given := slices.Clone(ranges)
		list := newList(t, given)
		if !slices.Equal(given, ranges) {
			t.Fatal("New changed the caller's slice")
		}
		for range 300 {
			addr := randomAddr()
			if listed := slices.ContainsFunc(ranges, func(p netip.Prefix) bool { return p.Contains(addr) }); listed != (list.Risk(addr) == 1) {
				t.Fatalf("Risk(%v) = %v in %v", addr, list.Risk(addr), ranges)
			}
		}
	}
}

func TestReplaceIsAtomic(t *testing.T) {
	always, added := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("10.0.0.1")
	list := newList(t, prefixes("192.0.2.0/24"))
	var wg sync.WaitGroup
	wg.Go(func() {
		for range 1000 {
			if err := list.Replace(prefixes("10.0.0.0/8", "192.0.2.1/32")); err != nil {
				t.Error(err)
			}
		}
	})
	for range 10_000 {
		if list.Risk(always) != 1 {
			t.Error("an address on both lists was missed")
			break
		}
	}
	wg.Wait()
	if err := list.Replace([]netip.Prefix{{}}); err == nil || list.Risk(added) != 1 {
		t.Errorf("after an invalid range: %v, risk %v", err, list.Risk(added))
	}
	if err := list.Replace(nil); err != nil || list.Risk(always) != 0 {
		t.Errorf("after emptying: %v, risk %v", err, list.Risk(always))
	}
}

func TestRiskMustBeInRange(t *testing.T) {
	for _, risk := range []float64{0, -1, 1.01, math.NaN()} {
		if _, err := reputation.New(nil, reputation.WithRisk(risk)); err == nil {
			t.Errorf("WithRisk(%v) was accepted", risk)
		}
	}
}

func BenchmarkHalfAMillionRanges(b *testing.B) {
	rng := rand.New(rand.NewPCG(1, 2))
	randomAddr := func() netip.Addr {
		n := rng.Uint32()
		return netip.AddrFrom4([4]byte{byte(n), byte(n >> 8), byte(n >> 16), byte(n >> 24)})
	}
	ranges := make([]netip.Prefix, 500_000)
	for i := range ranges {
		ranges[i] = netip.PrefixFrom(randomAddr(), 24+rng.IntN(9))
	}
	list := newList(b, ranges)
	b.Run("Risk", func(b *testing.B) {
		for b.Loop() {
			list.Risk(randomAddr())
		}
	})
	b.Run("New", func(b *testing.B) {
		for b.Loop() {
			newList(b, ranges)
		}
	})
}
