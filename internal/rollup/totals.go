package rollup

import (
	"fmt"
	"net/netip"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// Totals is the lifetime record of a key's use.
type Totals struct {
	Requests, Failed int64
	LastUsed         int64 // Unix microseconds; zero if never

	// Attempts counts the failed attempts made while the key's secret was of
	// this Generation. Regenerating thus clears them without a write here.
	Generation, Attempts int64

	Spends Spends
}

// Spend is what a key has taken from one quota.
type Spend struct {
	Pool string // the shared tier drawn on, or empty for the key's own allowance
	Name string
	cache.Spend
}

// Spends holds one Spend for each pool and name.
type Spends []Spend

// Add adds to the Spend of a pool and name.
func (s *Spends) Add(pool, name string, spend cache.Spend) {
	for i := range *s {
		if sum := &(*s)[i]; sum.Pool == pool && sum.Name == name {
			sum.Add(spend)
			return
		}
	}
	*s = append(*s, Spend{pool, name, spend})
}

// Encode returns the stored form of t.
func (t *Totals) Encode() []byte {
	b := wire.AppendInts(make([]byte, 0, 64), version, t.Requests, t.Failed, t.LastUsed, t.Generation, t.Attempts, int64(len(t.Spends)))
	for _, s := range t.Spends {
		b = wire.AppendString(wire.AppendString(b, s.Pool), s.Name)
		b = wire.AppendInts(wire.AppendInts(b, s.Hour), s.Used[:]...)
	}
	return b
}

// DecodeTotals reads the public part of stored totals.
func DecodeTotals(stored store.Totals) (Totals, error) {
	if len(stored.Data) == 0 {
		return Totals{}, nil
	}
	in := wire.NewReader(stored.Data)
	in.Version(version)
	t := Totals{Requests: in.Int(), Failed: in.Int(), LastUsed: in.Int(), Generation: in.Int(), Attempts: in.Int()}
	for range in.Len() {
		s := Spend{Pool: in.Text(), Name: in.Text()}
		s.Spend = cache.Spend{Hour: in.Int(), Used: cache.Amounts{in.Int(), in.Int(), in.Int(), in.Int()}}
		t.Spends = append(t.Spends, s)
	}
	if err := in.Err(); err != nil {
		return Totals{}, fmt.Errorf("totals of key %s: %w", stored.KeyID, err)
	}
	return t, nil
}

// Habits is the private part of a key's totals.
type Habits struct {
	LastAddr netip.Addr
	Profile  []byte // as package detect encodes it
}

// Seal returns the stored form of h.
func (h Habits) Seal(ring seal.Ring, keyID string) []byte {
	b := appendAddr(wire.AppendInts(make([]byte, 0, 20+len(h.Profile)), version), h.LastAddr)
	return ring.Seal("totals "+keyID, append(b, h.Profile...))
}

// OpenHabits reads the private part of stored totals.
func OpenHabits(ring seal.Ring, stored store.Totals) (Habits, error) {
	content, err := ring.Open("totals "+stored.KeyID, stored.Private)
	if err != nil || len(content) == 0 {
		return Habits{}, err
	}
	in := wire.NewReader(content)
	in.Version(version)
	return Habits{LastAddr: readAddr(in), Profile: in.Rest()}, in.Err()
}

func appendAddr(b []byte, addr netip.Addr) []byte {
	return wire.AppendString(b, string(addr.AsSlice()))
}

func readAddr(in *wire.Reader) netip.Addr {
	addr, _ := netip.AddrFromSlice(in.Bytes()) // no bytes give the zero Addr
	return addr
}
