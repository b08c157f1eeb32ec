package cachetest

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

// matchesCounters plays random histories of one account on a cache and on
// [cache.Counters]. It keeps a copy of the arithmetic, such as a script, true to
// the original.
func matchesCounters(f *fleet) {
	n := f.node()
	for seed := range uint64(4) {
		h := history{
			timeline: timeline{Rand: rand.New(rand.NewPCG(seed, 1))},
			subject:  fmt.Sprint("@", f.subject, seed),
			cycle:    1,
		}
		h.now = time.Date(2028, time.February, 29, 23, 57, 0, 0, time.UTC)
		for step := range 200 {
			h.advance()
			c := h.nextCharge()
			var want cache.MeterDecision
			h.counters.ChargeMeters(&c, &want, make([]int64, len(c.Scopes)))
			r := n.chargeMeters(c)
			if !sameMeterDecision(&r.MeterDecision, &want) {
				f.Fatalf("seed %d, step %d: ChargeMeters(%+v)\n got %+v\nwant %+v", seed, step, c, r.MeterDecision, want)
			}
			if r.Admitted {
				h.running = append(h.running, r)
			}
			for len(h.running) > 0 && h.IntN(4) > 0 {
				h.endOne()
			}
		}
		for len(h.running) > 0 {
			h.endOne()
		}
	}
}

// history makes up the requests of one account, and keeps what they should leave.
type history struct {
	timeline
	subject  string
	cycle    int64
	counters cache.Counters
	running  []*request
}

func (h *history) advance() {
	switch roll := h.IntN(100); {
	case roll < 85:
		h.now = h.now.Add(time.Duration(h.IntN(900)) * time.Millisecond)
	case roll < 95:
		h.now = h.now.Add(pick(&h.timeline, time.Minute, time.Minute, time.Hour, day))
	default:
		h.cycle++
	}
}

func (h *history) nextCharge() cache.MeterCharge {
	g := &h.timeline
	estimate := pick[int64](g, 0, 1, 10, 30)
	c := cache.MeterCharge{
		Subject: h.subject,
		Now:     h.now.Add(-pick(g, 0, 0, 0, time.Second)),
		Cycle:   h.cycle,
		Read:    h.IntN(8) == 0,
		Cost:    pick[int64](g, 1, 1, 2),
		Scopes:  []cache.Scope{{Bucket: cache.Bucket{Capacity: 6, Rate: 2, Block: time.Second}}},
	}
	c.Draws = []cache.Draw{
		{Amount: c.Cost, Limits: cache.PerWindow{cache.Hour: 40, cache.Cycle: 30}},
		{Name: "tokens", Amount: estimate, Hold: true, Limits: cache.PerWindow{cache.Minute: 150, cache.Day: 900}},
		{Name: "allowance", Amount: estimate, Hold: true, Observe: h.IntN(6) == 0, Limits: cache.PerWindow{cache.Cycle: 300}},
	}
	if h.IntN(3) == 0 {
		c.Draws = append(c.Draws, cache.Draw{Name: "key", Amount: c.Cost, Limits: cache.PerWindow{cache.Minute: 5}})
		c.Scopes = append(c.Scopes, cache.Scope{Name: "key", Bucket: cache.Bucket{Capacity: 2, Rate: 1}})
	}
	return c
}

// endOne settles a running request, in the cache and in the counters alike.
func (h *history) endOne() {
	i := h.IntN(len(h.running))
	r := h.running[i]
	h.running = slices.Delete(h.running, i, i+1)

	spent := h.Int64N(40)
	if h.IntN(8) == 0 {
		spent = 0
		r.Hold.Refund(&r.charge, &r.MeterDecision)
		h.counters.RefundMeters(&r.charge, &r.MeterDecision)
	}
	estimate := r.charge.Draws[1].Amount
	s := &cache.Settlement{Now: h.now, Cycle: h.cycle, Units: []cache.Units{
		{Draw: 1, Spent: spent, Released: estimate},
		{Draw: 2, Spent: spent, Released: estimate},
	}}
	r.Hold.Settle(&r.charge, &r.MeterDecision, s)
	h.counters.Settle(&r.charge, &r.MeterDecision, s)
}

func sameMeterDecision(a, b *cache.MeterDecision) bool {
	sameScope := func(a, b cache.ScopeState) bool {
		return math.Abs(a.Tokens-b.Tokens) < 1e-4 && a.Blocked == b.Blocked && a.InFlight == b.InFlight
	}
	sameVerdict := a.Admitted == b.Admitted && a.Exceeded == b.Exceeded
	sameMoment := a.Now.Equal(b.Now) && a.Cycle == b.Cycle
	return sameVerdict && sameMoment && slices.Equal(a.Counters, b.Counters) && slices.EqualFunc(a.Scopes, b.Scopes, sameScope)
}
