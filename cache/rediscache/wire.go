package rediscache

import (
	"encoding/binary"
	"math"

	"github.com/apikey/apikey/cache"
)

// Requests and replies are runs of little-endian doubles, which Lua reads and
// writes far faster than text. exchange.lua is the other end.

// status is how the script answered an exchange.
type status int64

const (
	failed   status = iota // no answer; it may or may not have run
	decided                // the reply has a body
	lost                   // the state is gone or too old, and must be seeded
	repeated               // it has run before, and that reply went missing
	foreign                // the key is not a hash
)

// verdict is the script's decision on one request.
type verdict byte

const (
	fits     verdict = 'f'
	observed verdict = 'o' // admitted, though it does not fit
	refused  verdict = 'r'
	recalled verdict = 'c' // refused for what others have reserved, who are told so
)

type reply struct {
	status status
	body   reader
	err    error // if status is failed
}

func (x *exchange) encode() {
	a := x.account
	var age, want, wantSlots int64
	if a.epoch == 0 && a.dirty {
		age = max(1, (x.at - a.ackedAt).Microseconds())
	}
	if c := x.lastAsk(); c != nil && a.node.reserve {
		want = a.demand.forecast(x.at) * min(c.Cost, math.MaxInt64/mostReserved)
		wantSlots = x.slots + int64(x.asks) + extraSlots
	}
	x.ints(x.seq, a.session, a.epoch, a.ackedSeq, age, int64(a.now), x.slots, want, wantSlots,
		flag(a.seed != nil), int64(len(x.counters)-1), int64(x.asks))
	x.float(x.tokens)

	for _, k := range x.counters {
		x.spend(sum(k.acked, k.pending))
		if k.counter != &a.main {
			x.ints(int64(len(k.name)))
			x.request = append(x.request, k.name...)
		}
		if a.seed != nil {
			floor, seen := k.claims(a.seed[k.name])
			x.spend(floor)
			x.spend(seen)
			x.spend(k.pending)
		}
	}
	for _, w := range x.waiters {
		if w.c.Cost > 0 {
			x.ask(w.c)
		}
	}
}

func (x *exchange) ask(c *cache.Charge) {
	x.ints(int64(microsOf(c.Now)), c.Cost, flag(c.Observe), c.Concurrent, c.Bucket.Capacity, c.Bucket.Block.Microseconds())
	x.float(c.Bucket.Rate)
	x.ints(c.Quotas[0].Limits[:]...)
	x.ints(int64(len(c.Quotas) - 1))
	for _, q := range c.Quotas[1:] {
		x.ints(q.Limits[:]...)
		x.ints(int64(x.include(x.account.counter(q.Name)))) // after the main one, so from 1 as in Lua
	}
}

func (x *exchange) float(f float64) {
	x.request = binary.LittleEndian.AppendUint64(x.request, math.Float64bits(f))
}

func (x *exchange) ints(ns ...int64) {
	for _, n := range ns {
		x.float(float64(n))
	}
}

func (x *exchange) spend(s cache.Spend) {
	x.ints(s.Used[:]...)
	x.ints(s.Hour)
}

func flag(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

// replySize is the length of the body that answers x.
func (x *exchange) replySize() int { return 8*(9+5*len(x.counters)) + x.asks }

// reader consumes a body whose length has been checked.
type reader string

func (r *reader) float() float64 {
	bits := binary.LittleEndian.Uint64([]byte((*r)[:8]))
	*r = (*r)[8:]
	return math.Float64frombits(bits)
}

func (r *reader) int() int64 { return int64(r.float()) }

func (r *reader) spend() (s cache.Spend) {
	for w := range s.Used {
		s.Used[w] = r.int()
	}
	s.Hour = r.int()
	return s
}

func (r *reader) verdict() verdict {
	v := verdict((*r)[0])
	*r = (*r)[1:]
	return v
}
