package detect

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math"
	"net/netip"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/wire"
)

func decodeProfile(stored []byte) (p Profile, err error) {
	err = p.decode(stored)
	return p, err
}

// underSuspicion returns a stored profile that uses every part of the format.
func underSuspicion(tb testing.TB) []byte {
	k := established(tb, owner, flow{source{addr: netip.MustParseAddr("2001:db8::1")}, 12, 0.5})
	k.minutes(2, owner, flow{listed(faraway), 600, 0.5})
	return k.stored
}

// Profiles outlive the program that wrote them, so these bytes must always mean
// the same, down to the hashes of networks.
func TestStoredFormat(t *testing.T) {
	stored, err := hex.DecodeString("" +
		"02f0b7f09a0df0eb4900f001000080c0f3c402c0e603a2039a9b10ce8d088080ff0180a00b80900480e00380" +
		"80b42e80808e0280900480e00380e0d403a2a715c0f603e8c803feffff0ffeffff0ffeffff0ffeffff0ffeff" +
		"ff0ffeffff0ffeffff0f06e826f0eb490080e0030000be2cf0eb49f001c006a20300b03ff001009a9b10ce8d" +
		"0800820206e8260000be2cf00100b03f0002f001820204b408000090070002f0010202140002f001")
	if err != nil {
		t.Fatal(err)
	}
	p, err := decodeProfile(stored)
	if err != nil {
		t.Fatal(err)
	}
	if got := p.Append(nil); !bytes.Equal(got, stored) {
		t.Errorf("stored again as %x", got)
	}
	expect(t, p.indicators(unfamiliarSources{}), severities{UnusualLocation: 1, HighFrequency: 0.31, FailedRequests: 0.5, IPReputation: 0.6})

	p.forgetRecent()
	now := time.Unix(p.now, 0)
	v6 := flow{source{addr: netip.MustParseAddr("2001:db8:ffff::2")}, 12, 0}
	expect(t, p.Observe([]Sample{owner.sample(now, time.Minute), v6.sample(now, time.Minute)}, DefaultPolicy), nil)
}

func TestDecodeProfileRejects(t *testing.T) {
	stored := underSuspicion(t)
	for n := 1; n < len(stored); n++ {
		if _, err := decodeProfile(stored[:n]); !errors.Is(err, wire.ErrCorrupt) {
			t.Errorf("the first %d bytes: got %v, want ErrCorrupt", n, err)
		}
	}
	if _, err := decodeProfile(append(stored, 0)); !errors.Is(err, wire.ErrCorrupt) {
		t.Errorf("a byte too many: got %v, want ErrCorrupt", err)
	}
	if _, err := decodeProfile(wire.AppendInts(nil, formatVersion+1)); err == nil || errors.Is(err, wire.ErrCorrupt) {
		t.Errorf("a later version: got %v, want an error of its own", err)
	}
}

func TestLargestProfile(t *testing.T) {
	p := Profile{now: maxTime, born: 1, usualSeen: 1, unfamiliarSince: 1, unfamiliarSeen: 1, sharedAt: 1}
	for i := range p.hours {
		p.hours[i] = allHours
	}
	for i := range uint16(maxRuns) {
		p.runs.add(run{networkIDs - 1 - i, 1, 1, traffic{maxCount, maxCount}, true})
	}
	for _, count := range p.counts() {
		*count = math.MaxFloat64
	}
	for i, ids := range []uint16{networkIDs, countryIDs, worstGrade + 1} {
		set := p.sets()[i]
		for id := range ids {
			w := trust
			if id%2 == 0 {
				w = distrust
			}
			set.note(id, 1, 1, w)
		}
	}
	stored := p.Append(nil)
	if _, err := decodeProfile(stored); err != nil || len(stored) > 1100 {
		t.Errorf("got %d bytes and %v, want at most 1100 that decode", len(stored), err)
	}
}

// Whatever decodes must take any sample, and still be fit to store.
func FuzzDecodeProfile(f *testing.F) {
	f.Add([]byte(nil), epoch.Unix(), epoch.Unix(), int64(1), int64(0), 0.0, "US")
	f.Add(new(Profile).Append(nil), int64(-1), int64(math.MaxInt64), int64(math.MaxInt64), int64(-1), math.NaN(), "é")
	f.Add(underSuspicion(f), epoch.Unix(), epoch.Unix()+8*day, int64(1e9), int64(2e9), 7.0, "de")
	f.Fuzz(func(t *testing.T, stored []byte, first, last, requests, failures int64, reputation float64, country string) {
		p, err := decodeProfile(stored)
		if err != nil {
			return
		}
		s := Sample{numbered(int(uint8(first))).addr, country, reputation, time.Unix(first, 0), time.Unix(last, 0), requests, failures, failures / 2, first%7 == 0}
		for _, in := range p.Observe([]Sample{s}, Policy{}) {
			if !(in.Severity > 0 && in.Severity <= 1) {
				t.Errorf("got %v, want a severity in (0, 1]", in)
			}
		}
		stored = p.Append(nil)
		if p, err = decodeProfile(stored); err != nil || !bytes.Equal(p.Append(nil), stored) {
			t.Errorf("%x does not survive a round trip: %v", stored, err)
		}
	})
}
