package detect

import (
	"maps"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"
)

var (
	home     = source{addr: netip.MustParseAddr("192.0.2.1"), country: "US"}
	nextDoor = source{addr: netip.MustParseAddr("198.51.100.1"), country: "US"}
	faraway  = source{addr: netip.MustParseAddr("203.0.113.1"), country: "RO"}

	owner = flow{home, 120, 0}
)

func listed(s source) source    { s.reputation = 1; return s }
func unlocated(s source) source { s.country = ""; return s }

func numbered(n int) source {
	return source{addr: netip.AddrFrom4([4]byte{byte(10 + n>>8), byte(n), 0, 1}), country: "US"}
}

func (f flow) sample(from time.Time, d time.Duration) Sample {
	n := f.rate * d.Minutes()
	return Sample{f.addr, f.country, f.reputation, from, from.Add(d), int64(n), int64(n * f.failing)}
}

// timeline takes a key through time, storing its profile after every flush.
type timeline struct {
	testing.TB
	now    time.Time
	stored []byte
}

// established returns a key with a week of the given traffic behind it.
func established(tb testing.TB, flows ...flow) *timeline {
	k := &timeline{TB: tb, now: epoch}
	k.days(7, flows...)
	return k
}

func (k *timeline) edit(f func(*Profile)) {
	p, err := DecodeProfile(k.stored)
	if err != nil {
		k.Fatal(err)
	}
	f(&p)
	k.stored = p.Append(k.stored[:0])
}

func (k *timeline) observe(samples ...Sample) (found []Indicator) {
	k.edit(func(p *Profile) { found = p.Observe(samples, DefaultPolicy) })
	return found
}

// flushes plays n steps, and returns the indicators that scored highest.
func (k *timeline) flushes(n int, step time.Duration, flows ...flow) (worst []Indicator) {
	for range n {
		var samples []Sample
		for _, f := range flows {
			samples = append(samples, f.sample(k.now, step))
		}
		if found := k.observe(samples...); Score(found) >= Score(worst) {
			worst = found
		}
		k.now = k.now.Add(step)
	}
	return worst
}

func (k *timeline) minutes(n int, flows ...flow) []Indicator {
	return k.flushes(12*n, 5*time.Second, flows...)
}

func (k *timeline) days(n int, flows ...flow) []Indicator {
	return k.flushes(24*n, time.Hour, flows...)
}

type severities map[string]float64

func expect(t *testing.T, found []Indicator, want severities) {
	t.Helper()
	got := severities{}
	for _, in := range found {
		got[in.Kind] = in.Severity
		if !strings.HasSuffix(in.Detail, ".") {
			t.Errorf("%s: detail %q is not a sentence", in.Kind, in.Detail)
		}
	}
	if !maps.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) < 0.02 }) {
		t.Errorf("got %v, want %v", found, want)
	}
}

func TestIndicators(t *testing.T) {
	const loc, freq, fail, rep = UnusualLocation, HighFrequency, FailedRequests, IPReputation
	sameNetwork := source{addr: netip.MustParseAddr("::ffff:192.0.77.7"), country: "us"}
	for name, tt := range map[string]struct {
		before flow
		after  []flow
		want   severities
	}{
		"no change":             {owner, []flow{owner}, nil},
		"same network":          {owner, []flow{owner, {sameNetwork, 12, 0}}, nil},
		"unknown source":        {owner, []flow{owner, {source{}, 12, 0}}, nil},
		"new country":           {owner, []flow{owner, {faraway, 12, 0}}, severities{loc: 1}},
		"new network":           {owner, []flow{owner, {nextDoor, 12, 0}}, severities{loc: 0.8}},
		"move":                  {owner, []flow{{faraway, 120, 0}}, severities{loc: 0.4}},
		"geolocation turned on": {flow{unlocated(home), 120, 0}, []flow{owner}, nil},

		"three times the peak": {owner, []flow{{home, 360, 0}}, nil},
		"six times the peak":   {owner, []flow{{home, 720, 0}}, severities{freq: 0.375}},
		"launch":               {owner, []flow{{home, 12000, 0}}, severities{freq: 0.5}},
		"quiet key, few calls": {flow{home, 1, 0}, []flow{{home, 48, 0}}, nil},

		"some failures":  {owner, []flow{{home, 120, 0.1}}, nil},
		"broken client":  {owner, []flow{{home, 120, 1}}, severities{fail: 0.5}},
		"always failing": {flow{home, 120, 0.6}, []flow{{home, 120, 0.7}}, nil},
		"failures behind a busy owner": {
			flow{home, 12000, 0}, []flow{{home, 12000, 0}, {nextDoor, 60, 1}}, severities{loc: 0.8, fail: 0.5},
		},

		"newly listed":  {owner, []flow{{listed(home), 120, 0}}, severities{rep: 0.6}},
		"always listed": {flow{listed(home), 120, 0}, []flow{{listed(home), 120, 0}}, nil},

		"takeover": {owner, []flow{owner, {faraway, 6000, 0.6}}, severities{loc: 1, freq: 1, fail: 1}},
		"takeover without geolocation": {
			flow{unlocated(home), 120, 0},
			[]flow{{unlocated(home), 120, 0}, {listed(unlocated(faraway)), 6000, 0.6}},
			severities{loc: 0.8, freq: 1, fail: 1, rep: 1},
		},
		"retry loop in a second region": {
			owner, []flow{owner, {faraway, 6000, 1}}, severities{loc: 1, freq: 0.5, fail: 0.5},
		},
		"move, launch and broken client": {
			owner, []flow{{listed(faraway), 6000, 0.6}}, severities{loc: 0.4, freq: 0.5, fail: 0.5, rep: 0.6},
		},
		"launch in both regions": {
			owner, []flow{{home, 6000, 0}, {faraway, 6000, 0.6}}, severities{loc: 1, freq: 0.5, fail: 0.5},
		},
		"bad release in both regions": {
			owner, []flow{{home, 120, 0.6}, {faraway, 6000, 0.6}}, severities{loc: 1, freq: 0.5, fail: 0.5},
		},
	} {
		t.Run(name, func(t *testing.T) {
			expect(t, established(t, tt.before).minutes(5, tt.after...), tt.want)
		})
	}
}

func TestTooLittleHistory(t *testing.T) {
	thief := flow{listed(faraway), 6000, 0.6}
	young := &timeline{TB: t, now: epoch}
	young.days(2, owner)
	expect(t, young.minutes(5, owner, thief), nil)

	unused := &timeline{TB: t, now: epoch}
	unused.flushes(1, time.Minute, owner)
	unused.now = unused.now.AddDate(0, 0, 30)
	expect(t, unused.flushes(1, time.Minute, thief), nil)

	var p Profile
	expect(t, p.Observe([]Sample{thief.sample(epoch, time.Minute)}, Policy{}), nil)
}

func TestLateFloodIsNoTakeover(t *testing.T) {
	k := established(t, owner)
	k.minutes(20, owner, flow{faraway, 120, 0})
	if score := Score(k.minutes(5, owner, flow{faraway, 6000, 0.6})); score >= DefaultThreshold {
		t.Errorf("score = %v, want less than the threshold", score)
	}
}

func TestDormantKeyRemembersItsOwner(t *testing.T) {
	k := established(t, owner)
	k.now = k.now.AddDate(1, 0, 0)
	expect(t, k.minutes(1, flow{faraway, 12, 0}), severities{UnusualLocation: 1})
}

func TestProbation(t *testing.T) {
	newcomer := flow{faraway, 12, 0}
	t.Run("served by steady use", func(t *testing.T) {
		k := established(t, owner)
		k.days(2, owner, newcomer)
		expect(t, k.days(1, owner, newcomer), severities{UnusualLocation: 1})
		expect(t, k.days(1, owner, newcomer), nil)
	})
	t.Run("not served by waiting", func(t *testing.T) {
		k := established(t, owner)
		k.minutes(1, owner, newcomer)
		k.days(10, owner)
		if score := Score(k.minutes(5, owner, flow{faraway, 6000, 0.6})); score < DefaultThreshold {
			t.Errorf("score = %v, want the threshold", score)
		}
	})
}

func TestProxiesDoNotCrowdOutTheOwner(t *testing.T) {
	k := established(t, owner)
	var found []Indicator
	for i := range 100 {
		found = k.flushes(1, 5*time.Second, owner, flow{numbered(i), 12, 0})
	}
	expect(t, found, severities{UnusualLocation: 0.8})
	k.edit((*Profile).Acquit)
	expect(t, k.minutes(1, owner), nil)
}

func TestAcquitKeepsHistory(t *testing.T) {
	k, thief := established(t, owner), flow{listed(faraway), 6000, 0.6}
	k.minutes(5, owner, thief)
	k.edit((*Profile).Acquit)
	expect(t, k.minutes(1, owner), nil)
	if score := Score(k.minutes(5, owner, thief)); score != 1 {
		t.Errorf("a second theft scored %v, want 1", score)
	}
}

func TestBacklogIsNoSpike(t *testing.T) {
	const nodes, outage = 3, 40 * time.Minute
	k := established(t, owner)
	for node := range nodes {
		lag := time.Duration(node) * time.Second
		expect(t, k.observe(flow{home, owner.rate / nodes, 0}.sample(k.now, outage-lag)), nil)
	}
}

func TestClockFarAhead(t *testing.T) {
	k := established(t, owner)
	k.observe(owner.sample(k.now.AddDate(0, 0, 5), time.Minute))
	expect(t, k.minutes(5, owner, flow{faraway, 12, 0}), severities{UnusualLocation: 1})
}

func BenchmarkFlush(b *testing.B) {
	k := established(b, owner)
	samples := []Sample{owner.sample(k.now, 5*time.Second)}
	b.ReportAllocs()
	for b.Loop() {
		s := &samples[0]
		s.First, s.Last = s.Last, s.Last.Add(5*time.Second)
		p, err := DecodeProfile(k.stored)
		if err != nil {
			b.Fatal(err)
		}
		Score(p.Observe(samples, DefaultPolicy))
		k.stored = p.Append(k.stored[:0])
	}
}
