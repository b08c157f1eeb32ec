package cachetest

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

// model is the contract for one subject, written for clarity alone. It keeps
// every admitted request and counts them anew each time, and shares no
// arithmetic with package cache.
type model struct {
	now      time.Time
	admitted []*admittedRequest

	missing      float64 // tokens, at now
	rate         float64
	blockedUntil time.Time
	inFlight     int64
}

type admittedRequest struct {
	cache.Charge // with the Now of its decision
	tokens       float64
	refunded     bool
	hold         cache.Hold
}

// windowLayouts format two times alike if they are in the same window.
var windowLayouts = [...]string{"2006-01-02 15", "2006-01-02", "2006-01", ""}

func (m *model) spend(name string, now time.Time) cache.Spend {
	spend := cache.Spend{Hour: now.Unix() / 3600}
	for _, a := range m.admitted {
		if a.refunded || !slices.ContainsFunc(a.Quotas, func(q cache.Quota) bool { return q.Name == name }) {
			continue
		}
		for w, layout := range windowLayouts {
			if a.Now.Format(layout) == now.Format(layout) {
				spend.Used[w] += a.Cost
			}
		}
	}
	return spend
}

func (m *model) state(c cache.Charge) (d cache.Decision, missing float64) {
	d = cache.Decision{Now: c.Now, InFlight: m.inFlight}
	if m.now.After(c.Now) {
		d.Now = m.now
	}
	for _, q := range c.Quotas {
		d.Used = append(d.Used, m.spend(q.Name, d.Now))
	}
	missing = max(0, m.missing-d.Now.Sub(m.now).Seconds()*m.rate)
	if capacity := float64(c.Bucket.Capacity); capacity > 0 {
		missing = min(missing, capacity)
		d.Tokens, d.Blocked = capacity-missing, max(0, m.blockedUntil.Sub(d.Now))
	}
	return d, missing
}

func (m *model) charge(c cache.Charge) cache.Decision {
	d, missing := m.state(c)
	if c.Cost == 0 {
		return d
	}
	m.now, m.missing = d.Now, missing
	if c.Bucket.Capacity > 0 {
		m.rate = c.Bucket.Rate
	}

	lacksTokens := c.Bucket.Capacity > 0 && d.Tokens+1e-6 < float64(c.Cost)
	lacksSlot := c.Concurrent > 0 && m.inFlight >= c.Concurrent
	exceeded := lacksTokens || d.Blocked > 0 || lacksSlot
	for i, q := range c.Quotas {
		for w, limit := range q.Limits {
			if limit > 0 && d.Used[i].Used[w]+c.Cost > limit {
				exceeded = true
			}
		}
	}
	admitted := !exceeded || c.Observe
	if admitted {
		a := &admittedRequest{Charge: at(c, m.now)}
		if c.Bucket.Capacity > 0 && !lacksTokens {
			a.tokens = float64(c.Cost)
		}
		m.admitted, m.missing = append(m.admitted, a), m.missing+a.tokens
		if c.Concurrent > 0 {
			m.inFlight++
		}
	} else if lacksTokens && d.Blocked == 0 {
		m.blockedUntil = m.now.Add(c.Bucket.Block)
	}
	d, _ = m.state(c)
	d.Admitted, d.Exceeded = admitted, exceeded
	return d
}

// finish ends a request in both the model and the cache.
func (m *model) finish(a *admittedRequest, refund bool) {
	if refund {
		a.refunded, m.missing = true, max(0, m.missing-a.tokens)
		a.hold.Refund(&a.Charge)
	}
	if a.Concurrent > 0 {
		m.inFlight--
		a.hold.Release()
	}
}

func matchesModel(f *fleet) {
	n := f.node()
	for seed, from := range []string{"2027-02-28", "2028-02-28", "2028-02-29", "2027-12-31", "2027-04-30", "2100-02-28"} {
		day, _ := time.Parse(time.DateOnly, from)
		g := timeline{Rand: rand.New(rand.NewPCG(uint64(seed), 0)), now: day.Add(23*time.Hour + 59*time.Minute)}
		g.block = time.Duration(seed%2) * 700 * time.Millisecond
		var m model
		var open []*admittedRequest
		for step := range 200 {
			c := g.next(fmt.Sprint(f.subject, seed))
			got, want := n.charge(c), m.charge(c)
			if !sameDecision(got, want) {
				f.Fatalf("seed %d, step %d: Charge(%+v)\n got %+v\nwant %+v", seed, step, c, got, want)
			}
			if got.Admitted {
				a := m.admitted[len(m.admitted)-1]
				a.hold, open = got.Hold, append(open, a)
			}
			for len(open) > 0 && g.IntN(5) < 2 {
				i := g.IntN(len(open))
				m.finish(open[i], g.IntN(5) == 0)
				open = slices.Delete(open, i, i+1)
			}
		}
		for _, a := range open {
			m.finish(a, false)
		}
	}
}

func sameDecision(a, b cache.Decision) bool {
	return a.Admitted == b.Admitted && a.Exceeded == b.Exceeded && a.Now.Equal(b.Now) && slices.Equal(a.Used, b.Used) &&
		math.Abs(a.Tokens-b.Tokens) < 1e-4 && a.Blocked == b.Blocked && a.InFlight == b.InFlight
}

// timeline makes up charges, with a clock that wanders and limits that change.
type timeline struct {
	*rand.Rand
	now    time.Time
	limits cache.Charge

	// block stays the same, since a cache may or may not cut a cool-off short when it falls.
	block time.Duration
}

func pick[T any](g *timeline, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *timeline) next(subject string) cache.Charge {
	switch roll := g.IntN(100); {
	case roll < 75:
		g.now = g.now.Add(time.Duration(g.IntN(400)) * time.Millisecond)
	case roll < 83:
		g.now = g.now.Add(-pick(g, time.Millisecond, time.Second, time.Minute))
	case roll < 95:
		span := pick(g, time.Minute, time.Hour, 24*time.Hour)
		g.now = g.now.Truncate(span).Add(span - pick(g, 0, time.Millisecond, time.Second))
	default:
		monthEnd := time.Date(g.now.Year(), g.now.Month()+pick[time.Month](g, 1, 1, 12), 1, 0, 0, 0, 0, time.UTC)
		g.now = monthEnd.Add(-pick(g, 0, time.Millisecond, 24*time.Hour))
	}
	if g.limits.Quotas == nil || g.IntN(12) == 0 {
		g.changeLimits()
	}
	c := g.limits
	c.Subject = subject
	c.Now = g.now
	c.Cost = pick[int64](g, 0, 1, 1, 1, 1, 2, 5)
	c.Quotas = slices.DeleteFunc(slices.Clone(c.Quotas), func(q cache.Quota) bool { return q.Name != "" && g.IntN(3) > 0 })
	return c
}

func (g *timeline) changeLimits() {
	g.limits = cache.Charge{Concurrent: pick[int64](g, 0, 3, 20), Observe: g.IntN(6) == 0}
	for _, name := range []string{"", "ai", "export"} {
		g.limits.Quotas = append(g.limits.Quotas, cache.Quota{Name: name, Limits: cache.Amounts{
			pick[int64](g, 0, 6, 20), pick[int64](g, 0, 12, 40), pick[int64](g, 0, 25, 80), pick[int64](g, 0, 0, 120),
		}})
	}
	if capacity := pick[int64](g, 0, 2, 5, 12); capacity > 0 {
		g.limits.Bucket = cache.Bucket{Capacity: capacity, Rate: pick(g, 0.01, 1, 3, 10), Block: g.block}
	}
}
