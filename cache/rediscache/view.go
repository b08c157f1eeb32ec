package rediscache

import (
	"time"

	"github.com/apikey/apikey/cache"
)

// micros is a time in microseconds since the Unix epoch, the finest unit that
// Lua's numbers hold exactly.
type micros int64

const microsPerHour = micros(time.Hour / time.Microsecond)

func microsOf(t time.Time) micros { return micros(t.UnixMicro()) }

func (t micros) hour() int64 { return int64(t / microsPerHour) }

// view is a subject's state as one node knows it: what Redis last said, and
// what the node has done since. Its arithmetic matches the script's step for
// step, so that replaying the script's verdicts gives the state after each.
type view struct {
	now   micros // the latest time charged at
	main  counter
	named []*counter

	missing, rate float64 // of the bucket, at now
	blockedUntil  micros
	escrow        int64   // tokens that other nodes have reserved
	tokens        float64 // taken by this node in its present session
	ackedTokens   float64 // the part of tokens that Redis has confirmed

	running int64 // slots in use on this node
	others  int64 // slots held by other nodes
}

// counter is the view of one quota. Its tally, acked plus pending, is all that
// this node has spent in its present session.
type counter struct {
	name    string
	used    cache.Spend // by all nodes, pending included
	acked   cache.Spend // what Redis counts for this node, reservation included
	pending cache.Spend // negative while part of a reservation is unspent
	shared  bool        // used comes from Redis
}

func (k *counter) add(spend cache.Spend) {
	k.used.Add(spend)
	k.pending.Add(spend)
}

// clearPending keeps the hour, since moving a Spend to another is slow.
func (k *counter) clearPending() { k.pending = cache.Spend{Hour: k.used.Hour} }

func sum(a, b cache.Spend) cache.Spend {
	a.Add(b)
	return a
}

func minus(s cache.Spend) cache.Spend {
	for w := range s.Used {
		s.Used[w] = -s.Used[w]
	}
	return s
}

func spendIn(hour, cost int64) cache.Spend {
	return cache.Spend{Hour: hour, Used: cache.Amounts{cost, cost, cost, cost}}
}

// counter returns the counter of the named quota, making it if need be.
func (v *view) counter(name string) *counter {
	if name == "" {
		return &v.main
	}
	for _, k := range v.named {
		if k.name == name {
			return k
		}
	}
	k := &counter{name: name}
	v.named = append(v.named, k)
	return k
}

// hasPending reports whether Redis counts more or less for this node than it
// has spent. Every request draws on the main quota.
func (v *view) hasPending() bool { return v.main.pending.Used != cache.Amounts{} }

func (v *view) missingAt(now micros) float64 {
	// The conversion keeps the compiler from fusing operations that Lua rounds.
	return max(0, v.missing-float64(float64(now-v.now)/1e6*v.rate))
}

// read overwrites d with the state that c meets.
func (v *view) read(c *cache.Charge, d *cache.Decision) {
	*d = cache.Decision{Now: c.Now.Round(0), Used: d.Used[:0], InFlight: v.others + v.running}
	now := microsOf(c.Now)
	if now < v.now {
		now, d.Now = v.now, time.UnixMicro(int64(v.now)).UTC()
	}
	for i := range c.Quotas {
		d.Used = append(d.Used, v.counter(c.Quotas[i].Name).used)
		d.Used[i].Advance(now.hour())
	}
	if capacity := float64(c.Bucket.Capacity); capacity > 0 {
		d.Tokens = max(0, capacity-v.missingAt(now)-float64(v.escrow))
		d.Blocked = time.Duration(max(0, v.blockedUntil-now)) * time.Microsecond
	}
}

func (v *view) advance(now micros) {
	if now > v.now {
		v.missing, v.now = v.missingAt(now), now
	}
}

// meet does what every charge with a cost does, admitted or not: it moves time
// on and gives the bucket its shape.
func (v *view) meet(c *cache.Charge) {
	v.advance(microsOf(c.Now))
	if c.Bucket.Capacity > 0 {
		v.missing, v.rate = min(v.missing, float64(c.Bucket.Capacity)), c.Bucket.Rate
	}
}

// take spends what c costs, after meet, and shows that in d.
func (v *view) take(c *cache.Charge, d *cache.Decision) (tookTokens bool) {
	spend := spendIn(v.now.hour(), c.Cost)
	for i := range c.Quotas {
		k := v.counter(c.Quotas[i].Name)
		k.add(spend)
		d.Used[i] = k.used
	}
	if c.Concurrent > 0 {
		v.running++
		d.InFlight++
	}
	if c.Bucket.Capacity == 0 || d.Exceeded && d.WholeTokens() < c.Cost {
		return false
	}
	cost := float64(c.Cost)
	v.missing += cost
	v.tokens += cost
	d.Tokens = max(0, d.Tokens-cost)
	return true
}

// refuse starts the cool-off that refusing c calls for, after meet.
func (v *view) refuse(c *cache.Charge, d *cache.Decision) {
	if coolOff := c.CoolOff(d); coolOff > 0 {
		v.blockedUntil, d.Blocked = v.now+micros(coolOff.Microseconds()), coolOff
	}
}

// giveBack undoes take, but for the slot.
func (v *view) giveBack(c *cache.Charge, tokens int64) {
	v.advance(microsOf(c.Now))
	for i := range c.Quotas {
		v.counter(c.Quotas[i].Name).add(cache.SpendAt(c.Now, -c.Cost))
	}
	v.missing = max(0, v.missing-float64(tokens))
	v.tokens -= float64(tokens)
}
