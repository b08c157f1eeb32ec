package detect

import (
	"bytes"
	"errors"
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
	return Sample{f.addr, f.country, f.reputation, from, from.Add(d), int64(n), int64(n * f.failing), 0, false}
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
	p, err := decodeProfile(k.stored)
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
	k.edit((*Profile).forgetRecent)
	expect(t, k.minutes(1, owner), nil)
}

func TestRegeneratingKeepsHistory(t *testing.T) {
	k, thief := established(t, owner), flow{listed(faraway), 6000, 0.6}
	k.minutes(5, owner, thief)
	k.edit((*Profile).forgetRecent)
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

func TestOnlyTheEndOfSteadyUseExcusesANewcomer(t *testing.T) {
	for name, tt := range map[string]struct {
		poll, pause, wait time.Duration
		want              float64
	}{
		"steady use":                  {time.Minute, 0, 0, likelyMove},
		"steady use that had ended":   {time.Minute, 0, 2 * time.Minute, newCountry},
		"a poll every five minutes":   {5 * time.Second, 295 * time.Second, 0, newCountry},
		"a poll every nine minutes":   {5 * time.Second, 535 * time.Second, 0, newCountry},
		"a poll every half hour":      {5 * time.Second, 30 * time.Minute, 2 * time.Minute, newCountry},
		"a long poll every two hours": {40 * time.Minute, 80 * time.Minute, 0, newCountry},
	} {
		t.Run(name, func(t *testing.T) {
			k := established(t, owner)
			for range 100 {
				k.now = k.now.Add(tt.pause)
				expect(t, k.flushes(1, tt.poll, owner), nil)
			}
			k.now = k.now.Add(tt.wait)
			expect(t, k.minutes(20, flow{faraway, 12, 0}), severities{UnusualLocation: tt.want})
		})
	}
}

// quietKey returns a function that flushes one request of an established key.
func quietKey(tb testing.TB) (k *timeline, flush func()) {
	k = established(tb, flow{home, 6, 0})
	judge := Judge{Policy: DefaultPolicy}
	samples := make([]Sample, 1)
	return k, func() {
		k.now = k.now.Add(10 * time.Second)
		samples[0] = Sample{Addr: home.addr, Country: home.country, First: k.now, Last: k.now, Requests: 1}
		profile, found, err := judge.Update(k.stored, samples, false)
		if err != nil || found != nil {
			tb.Fatalf("got %v and %v, want no indicator", found, err)
		}
		k.stored = append(k.stored[:0], profile...)
	}
}

func TestQuietKeyIsCheapToJudge(t *testing.T) {
	k, flush := quietKey(t)
	if allocs := testing.AllocsPerRun(100, flush); allocs > 0 {
		t.Errorf("got %v allocations, want none", allocs)
	}
	if len(k.stored) > 120 {
		t.Errorf("the profile takes %d bytes, want at most 120", len(k.stored))
	}
}

func TestJudgeCarriesNothingFromKeyToKey(t *testing.T) {
	suspect := underSuspicion(t)
	for _, stored := range [][]byte{nil, established(t, owner).stored} {
		samples := []Sample{owner.sample(epoch.AddDate(0, 0, 7), time.Minute)}
		fresh, used := Judge{Policy: DefaultPolicy}, Judge{Policy: DefaultPolicy}
		_, _, errBefore := used.Update(suspect, samples, false)
		got, _, errUsed := used.Update(stored, samples, false)
		want, _, errFresh := fresh.Update(stored, samples, false)
		if err := errors.Join(errBefore, errUsed, errFresh); err != nil || !bytes.Equal(got, want) {
			t.Errorf("got %x and %v, want %x", got, err, want)
		}
	}
}

func BenchmarkQuietKey(b *testing.B) {
	k, flush := quietKey(b)
	b.ReportAllocs()
	for b.Loop() {
		flush()
	}
	b.ReportMetric(float64(len(k.stored)), "stored-B")
}
