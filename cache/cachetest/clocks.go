package cachetest

import (
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
)

// RunClocks checks that a cache honours [cache.Charge.SwitchClocks], and so
// recovers from a clock that was wrong. newNode is as for [Run].
func RunClocks(t *testing.T, newNode func(t *testing.T) Cache) {
	tests := []subtest{
		{"ReadingSwitchesNothing", readingSwitchesNothing},
		{"RestoredFromAhead", restoredFromAhead},
	}
	for _, timeline := range clockTimelines {
		tests = append(tests,
			subtest{timeline.name + "/OneNode", func(f *fleet) { timeline.play(f, false) }},
			subtest{timeline.name + "/TwoNodes", func(f *fleet) { timeline.play(f, true) }})
	}
	runAll(t, newNode, tests)
}

const day = 24 * time.Hour

// noon is far from the end of any window.
var noon = time.Date(2027, time.March, 10, 12, 30, 0, 0, time.UTC)

// clockTimeline is a series of requests against fixed limits.
type clockTimeline struct {
	name   string
	limits cache.Amounts
	bucket cache.Bucket
	steps  []clockStep
}

// clockStep sends requests until one is refused.
type clockStep struct {
	after time.Duration // since noon, by the right clock
	wrong time.Duration // what the sender's clock is ahead
	sent  int           // at most
	want  int           // admitted
}

var clockTimelines = []clockTimeline{
	{
		name: "BucketRefillsOnceTheClockIsRight", bucket: cache.Bucket{Capacity: 5, Rate: 1},
		steps: []clockStep{{0, day, 1, 1}, {time.Second, 0, 9, 4}, {2 * time.Second, 0, 9, 1}, {5 * time.Second, 0, 9, 3}},
	},
	{
		name: "CoolOffKeepsItsLength", bucket: cache.Bucket{Capacity: 1, Rate: 1, Block: 10 * time.Second},
		steps: []clockStep{{0, day, 2, 1}, {0, 0, 1, 0}, {9 * time.Second, 0, 1, 0}, {10 * time.Second, 0, 1, 1}},
	},
	{
		name: "WindowsEndOnceTheClockIsRight", limits: cache.Amounts{cache.Hour: 3},
		steps: []clockStep{{0, day, 1, 1}, {0, 0, 9, 2}, {time.Hour, 0, 9, 3}, {2 * time.Hour, 0, 9, 3}},
	},
	{
		name: "AWindowHoldsOnlyWhatWasChargedInIt", limits: cache.Amounts{cache.Day: 3},
		steps: []clockStep{{0, day, 1, 1}, {0, 0, 9, 2}, {day, 0, 9, 2}, {2 * day, 0, 9, 3}},
	},
	{
		name: "SharedWindowsGoOn", limits: cache.Amounts{cache.Month: 5},
		steps: []clockStep{{0, 0, 2, 2}, {0, day, 1, 1}, {0, 0, 1, 1}, {0, day, 9, 1}, {0, 0, 9, 0}},
	},
	{
		name: "TheTotalOutlastsEveryClock", limits: cache.Amounts{cache.Lifetime: 3},
		steps: []clockStep{{0, 0, 1, 1}, {0, 400 * day, 1, 1}, {0, -400 * day, 9, 1}, {0, 0, 9, 0}},
	},
	{
		name: "ALaggingClockRewindsNothing", limits: cache.Amounts{cache.Hour: 3},
		steps: []clockStep{
			{30 * time.Minute, 0, 2, 2}, {30 * time.Minute, -5 * time.Second, 9, 1},
			{30 * time.Minute, -cache.MaxLag, 9, 0}, {30 * time.Minute, 0, 9, 0},
		},
	},
	{
		name: "AClockThatStaysAheadGivesOneMoreQuota", limits: cache.Amounts{cache.Day: 3},
		steps: []clockStep{
			{0, 0, 9, 3}, {0, day, 9, 3}, {time.Second, 0, 9, 0}, {time.Second, day, 9, 0},
			{time.Hour, 0, 9, 0}, {time.Hour, day, 9, 0}, {3 * time.Hour, 0, 9, 0}, {3 * time.Hour, day, 9, 0},
		},
	},
	{
		name: "AClockThatStaysBehindGivesNoSpentQuota", limits: cache.Amounts{cache.Hour: 3},
		steps: []clockStep{{0, 0, 9, 3}, {0, -day, 9, 0}, {0, 0, 9, 0}, {0, -day, 9, 0}, {0, 0, 9, 0}},
	},
	{
		name: "AClockThatStaysWrongRefillsNoBucket", bucket: cache.Bucket{Capacity: 3, Rate: 1},
		steps: []clockStep{
			{0, day, 9, 3}, {0, 0, 9, 0}, {0, day, 9, 0}, {0, 0, 9, 0},
			{time.Second, day, 9, 1}, {time.Second, 0, 9, 1}, {time.Second, day, 9, 0},
		},
	},
}

// play sends the steps from one node, or from one node for each kind of clock.
func (l clockTimeline) play(f *fleet, twoNodes bool) {
	right := f.node()
	wrong := right
	if twoNodes {
		wrong = f.node()
	}
	c := f.request(l.limits)
	c.Bucket = l.bucket
	c.SwitchClocks = true
	for i, step := range l.steps {
		sender := right
		if step.wrong != 0 {
			sender = wrong
		}
		c.Now = noon.Add(step.after + step.wrong)
		admitted := 0
		for admitted < step.sent && sender.charge(c).Admitted {
			admitted++
		}
		if admitted != step.want {
			f.Fatalf("step %d, at %v: %d admitted, want %d", i, c.Now, admitted, step.want)
		}
	}
}

func readingSwitchesNothing(f *fleet) {
	n, c := f.node(), f.request(all(10))
	c.SwitchClocks = true
	n.admit(at(c, noon.Add(day)))

	d := n.read(at(c, noon))
	equal(f, "time of a read", d.Now.UTC(), noon)
	equal(f, "spend of a read", d.Used[0], cache.SpendAt(noon, 1))

	// The subject is still on its clock, which this one lags only a little.
	equal(f, "time", n.admit(at(c, noon.Add(day-time.Second))).Now.UTC(), noon.Add(day))
}

func restoredFromAhead(f *fleet) {
	f.store.Add(f.subject, "", cache.SpendAt(noon.Add(day), 1))
	f.store.Add(f.subject, "ai", cache.SpendAt(noon.Add(day), 1))
	n, c := f.node(), at(f.request(all(100)), noon)
	c.Quotas = append(c.Quotas, cache.Quota{Name: "ai"})
	c.Bucket = cache.Bucket{Capacity: 2, Rate: 1}
	c.SwitchClocks = true
	for i := range int64(5) {
		d := n.admit(at(c, noon.Add(time.Duration(i)*time.Second)))
		equal(f, "spend", d.Used[0], cache.SpendAt(noon, i+2))
		equal(f, "named spend", d.Used[1], cache.SpendAt(noon, i+2))
	}
}
