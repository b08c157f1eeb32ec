package detect

import (
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/apikey/apikey/internal/testserver"
)

var seed = flag.Uint64("seed", 1, "the seed of TestSimulation's traffic")

const (
	simulatedDays = 30
	alertDeadline = 5 * minute // from a theft's start
	ungeolocated  = 0.2        // the share of keys whose host has no geolocation
)

var defaultRules = Rules{AlertScore: DefaultAlertScore, Threshold: DefaultThreshold}

var epoch = time.Date(2026, time.March, 2, 0, 0, 0, 0, time.UTC)

// TestSimulation plays a month of synthetic traffic. Run it with -v for the table.
func TestSimulation(t *testing.T) {
	var report strings.Builder
	table := tabwriter.NewWriter(&report, 0, 0, 2, ' ', 0)
	row := func(format string, args ...any) {
		if _, err := fmt.Fprintf(table, format+"\n", args...); err != nil {
			t.Fatal(err)
		}
	}

	sim := simulation{t: t, victims: make(map[string]outcomes)}
	var ordinary, stolen outcomes
	row("ordinary\tkeys\talerted\tat the threshold\tstopped")
	for i, p := range slices.Concat(owners, changes) {
		n := sim.run(p, i >= len(owners), false)
		row("%s\t%d\t%d\t%d\t%d", p.name, n.keys, n.alerted, n.grave, n.stopped)
		ordinary.add(n)
	}
	row("all\t%d\t%d\t%d\t%d", ordinary.keys, ordinary.alerted, ordinary.grave, ordinary.stopped)
	row("\t\t\t\t\nstolen\tkeys\talerted\tat the threshold\tstopped\talerted in 5 min")
	for _, p := range thefts {
		n := sim.run(p, true, true)
		row("%s\t%d\t%d\t%d\t%d\t%d", p.name, n.keys, n.alerted, n.grave, n.stopped, n.prompt)
		stolen.add(n)
	}
	row("all\t%d\t%d\t%d\t%d\t%d (%.1f%%)",
		stolen.keys, stolen.alerted, stolen.grave, stolen.stopped, stolen.prompt, stolen.promptPercent())
	row("\t\t\t\t\t\nstolen from\tkeys\talerted\tat the threshold\tstopped\talerted in 5 min")
	for _, name := range slices.Sorted(maps.Keys(sim.victims)) {
		n := sim.victims[name]
		row("%s\t%d\t%d\t%d\t%d\t%d", name, n.keys, n.alerted, n.grave, n.stopped, n.prompt)
	}
	if err := table.Flush(); err != nil {
		t.Fatal(err)
	}
	slices.Sort(sim.sizes)
	t.Logf("seed %d, %d flushes, final profiles of %d bytes (median) to %d\n%s",
		*seed, sim.flushes, sim.sizes[len(sim.sizes)/2], slices.Max(sim.sizes), &report)

	if ordinary.grave > 0 {
		t.Errorf("%d ordinary keys reached the threshold, want none", ordinary.grave)
	}
	want := testserver.Size(80.0, 90.0) // the small run has only 40 thefts
	if got := stolen.promptPercent(); got < want {
		t.Errorf("%.1f%% of thefts were alerted within 5 minutes, want %.0f%%", got, want)
	}
}

type outcomes struct{ keys, alerted, prompt, grave, stopped int }

func (n *outcomes) add(m outcomes) {
	*n = outcomes{n.keys + m.keys, n.alerted + m.alerted, n.prompt + m.prompt, n.grave + m.grave, n.stopped + m.stopped}
}

func (n *outcomes) promptPercent() float64 { return 100 * float64(n.prompt) / float64(n.keys) }

type simulation struct {
	t       *testing.T
	flushes int
	victims map[string]outcomes // the thefts, by sort of owner
	sizes   []int               // of each key's profile at the end
}

// run plays every key of a pattern. If overlay is set, the pattern befalls an
// owner drawn from the population, at any time of day after the first ten days.
func (sim *simulation) run(p pattern, overlay, theft bool) outcomes {
	var total outcomes
	for range testserver.Size(1+p.keys/20, p.keys) {
		s := &story{Rand: rand.New(rand.NewPCG(*seed, uint64(len(sim.sizes))))}
		s.home = s.abroad(ownersListed)
		s.busy = s.spread(1, 1000)
		at := s.seconds(10*day, (simulatedDays-1)*day)
		s.geolocated = !s.chance(ungeolocated)
		owner := drawOwner(s)
		if overlay {
			owner.plot(s, 0)
		}
		p.plot(s, at)
		if !theft {
			total.add(sim.play(s, 0))
			continue
		}
		n := sim.play(s, at)
		total.add(n)
		victim := owner.name
		if !s.geolocated {
			victim += ", no geolocation"
		}
		n.add(sim.victims[victim])
		sim.victims[victim] = n
	}
	return total
}

func drawOwner(s *story) pattern {
	population := 0
	for _, p := range owners {
		population += p.keys
	}
	i := 0
	for n := s.IntN(population); n >= owners[i].keys; i++ {
		n -= owners[i].keys
	}
	return owners[i]
}

type alert struct {
	day   int64
	grave bool
}

// play runs one key through a small fleet, and counts the verdicts from a time on.
// A theft earns no credit for a false alert that was already standing, nor for one
// that the service would hold back because the key has had its alert for the day.
func (sim *simulation) play(s *story, from int64) outcomes {
	var (
		nodes    = 2 + s.IntN(2)
		verdicts = outcomes{keys: 1}
		standing bool
		sent     = make(map[alert]bool)
		stored   []byte
		flows    []flow
		samples  []Sample
	)
	for start, end := int64(0), s.stepEnd(0); start < simulatedDays*day; start, end = end, s.stepEnd(end) {
		flows = s.flows((start+end)/2, flows[:0])
		for range nodes {
			samples = samples[:0]
			for _, f := range flows {
				if !s.geolocated {
					f.country = ""
				}
				f.rate /= float64(nodes)
				samples = s.appendSample(samples, f, start, end)
			}
			if len(samples) == 0 {
				continue
			}

			p, err := decodeProfile(stored)
			if err != nil {
				sim.t.Fatal(err)
			}
			indicators := p.Observe(samples, DefaultPolicy)
			score := Score(indicators)
			stored = p.Append(stored[:0])
			sim.flushes++

			today := alert{start / day, score >= DefaultThreshold}
			if start >= from && score >= DefaultAlertScore && !standing && !sent[today] {
				verdicts.alerted = 1
				if end-from <= alertDeadline {
					verdicts.prompt = 1
				}
			}
			if start >= from && score >= DefaultThreshold {
				verdicts.grave = 1
			}
			if start >= from && defaultRules.ForTraffic(indicators) == Stop {
				verdicts.stopped = 1
			}
			if standing = score >= DefaultAlertScore; standing {
				sent[today] = true
			}
		}
	}
	sim.sizes = append(sim.sizes, len(stored))
	return verdicts
}

// stepEnd returns when the flush that starts at t ends. Flushes come every five
// seconds after a sudden change, as in production, and then thin out to hourly.
func (s *story) stepEnd(t int64) int64 {
	end := t - t%hour + hour
	for _, m := range s.moments {
		switch elapsed := t - m; {
		case elapsed < 0:
			end = min(end, m)
		case elapsed < alertDeadline:
			end = min(end, t+5)
		case elapsed < 30*minute:
			end = min(end, t+30)
		case elapsed < 12*hour:
			end = min(end, t+5*minute)
		}
	}
	return end
}

// appendSample adds what one node saw of f, if anything. Each node's first and last
// requests fall at random, so successive flushes are out of order.
func (s *story) appendSample(samples []Sample, f flow, start, end int64) []Sample {
	length := float64(end - start)
	mean := f.rate * length / minute
	failures := s.poisson(mean * f.failing)
	requests := failures + s.poisson(mean*(1-f.failing))
	if requests == 0 {
		return samples
	}
	at := func(fraction float64) time.Time {
		return epoch.Add(time.Duration((float64(start) + fraction*length) * float64(time.Second)))
	}
	last := math.Exp(-s.ExpFloat64() / float64(requests))
	first := last
	if requests > 1 {
		first *= 1 - math.Exp(-s.ExpFloat64()/float64(requests-1))
	}
	return append(samples, Sample{f.addr, f.country, f.reputation, at(first), at(last), requests, failures, 0, false})
}

func (s *story) poisson(mean float64) int64 {
	if mean > 20 {
		return max(0, int64(math.Round(mean+math.Sqrt(mean)*s.NormFloat64())))
	}
	var n int64
	for t := s.ExpFloat64(); t < mean; t += s.ExpFloat64() {
		n++
	}
	return n
}
