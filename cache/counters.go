package cache

import (
	"context"
	"math"
	"time"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/window"
)

// Counters is the state of one subject, with the arithmetic that the contracts of
// [Limiter] and [MeterLimiter] describe. It reads no clock and takes no lock. A
// cache that decides in Go keeps one for each subject, guards it, and counts the
// slots itself. The zero value is a subject that has used nothing.
type Counters struct {
	state counter.State
	cycle int64
}

// ownLimiter puts the adapter's charges to a Counters, whose caller has so many requests
// in flight in each scope.
type ownLimiter struct {
	*counter.State
	inFlight []int64
}

func (o ownLimiter) Charge(_ context.Context, c *counter.Charge) error {
	o.AddAll(c.Draws)
	var slots []*counter.Counter
	for _, d := range c.Draws {
		own := &o.Counters[d.Place].Counter
		if d.Kind == counter.Slot {
			own.Held = o.inFlight[len(slots)]
			slots = append(slots, own)
		} else if c.Stored != nil {
			floor, _ := c.Stored.Floor(d.Name)
			o.Raise(d.Place, floor)
		}
	}
	o.State.Charge(c)
	for _, own := range slots {
		own.Held = 0
	}
	return nil
}

func (o ownLimiter) Settle(now int64, changes []counter.Change) {
	for i := range changes {
		o.Add(changes[i].Draw.Name)
		o.State.Settle(now, &changes[i])
	}
}

// Restore starts k, which must be new, from stored usage.
func (k *Counters) Restore(counts map[string]Count) {
	for name, count := range counts {
		k.SetCount(name, count, Count{})
		k.state.Now = max(k.state.Now, window.Moment(count.At).Time().UnixMicro())
		k.cycle = max(k.cycle, count.At.Cycle)
	}
}

// Charge does what [Limiter.Charge] describes, except that it takes no slot and
// leaves d.Hold nil. It reports whether it took tokens, which Refund needs to know.
func (k *Counters) Charge(c *Charge, d *Decision, inFlight int64) (tookTokens bool) {
	_ = adapter{ownLimiter{&k.state, []int64{inFlight}}}.Charge(context.Background(), c, d) // which cannot fail
	h, admitted := d.Hold.(*hold)
	d.Hold = nil
	d.InFlight = inFlight
	return admitted && h.tookTokens
}

// Refund does what [Hold.Refund] describes.
func (k *Counters) Refund(c *Charge, tookTokens bool) {
	(&hold{ticket: ownLimiter{State: &k.state}, tookTokens: tookTokens}).Refund(c)
}

// ChargeMeters does what [MeterLimiter.ChargeMeters] describes, except that it
// takes no slot and leaves d.Hold nil. inFlight has a number for each of c.Scopes.
func (k *Counters) ChargeMeters(c *MeterCharge, d *MeterDecision, inFlight []int64) {
	if c.Read {
		read := Counters{state: k.state.Clone(), cycle: k.cycle} // since a floor would change k
		k = &read
	}
	inCycle := *c
	inCycle.Cycle = k.cycleFor(c.Now.UnixMicro(), c.Cycle)
	_ = adapter{ownLimiter{&k.state, inFlight}}.ChargeMeters(context.Background(), &inCycle, d) // which cannot fail
	d.Hold = nil
	k.cycle = inCycle.Cycle
}

// cycleFor returns what the subject's cycle becomes by a clock that shows now.
func (k *Counters) cycleFor(now, cycle int64) int64 {
	if k.state.Now-now > counter.Tolerance {
		return cycle
	}
	return max(cycle, k.cycle)
}

// Settle does what [MeterHold.Settle] describes.
func (k *Counters) Settle(c *MeterCharge, d *MeterDecision, s *Settlement) {
	k.Follow(s.Now.UnixMicro(), s.Cycle)
	present := Settlement{Now: time.UnixMicro(k.state.Now), Cycle: k.cycle, Units: s.Units}
	meterHold{ownLimiter{State: &k.state}}.Settle(c, d, &present)
}

// RefundMeters does what [MeterHold.Refund] describes.
func (k *Counters) RefundMeters(c *MeterCharge, d *MeterDecision) {
	meterHold{ownLimiter{State: &k.state}}.Refund(c, d)
}

// Refill does what [Refiller.Refill] describes.
func (k *Counters) Refill(scope string) { k.counter(window.BucketCounter(scope)).Fill() }

// Restorable reports whether stored usage can give all that k holds, once it has
// been idle for so long: nothing is held, and every bucket is full.
func (k *Counters) Restorable(idle time.Duration) bool {
	return k.state.Restorable(idle.Microseconds())
}

func (k *Counters) counter(name string) *counter.Counter {
	return &k.state.Counters[k.state.Add(name)].Counter
}

// The methods below are for a cache whose server decides. Its nodes keep Counters as a
// mirror of what the server last said, to explain the server's decisions and to go on
// while it is down.

// Time returns the subject's time, in Unix microseconds, and its cycle.
func (k *Counters) Time() (now, cycle int64) { return k.state.Now, k.cycle }

// SetTime sets what Time returns.
func (k *Counters) SetTime(now, cycle int64) {
	k.state.Now = now
	k.cycle = cycle
}

// Follow moves the subject to a time and a cycle, as a [MeterCharge] does.
func (k *Counters) Follow(now, cycle int64) {
	k.SetTime(k.state.TimeFor(now, false), k.cycleFor(now, cycle))
}

// Count returns what a counter has used, and what running requests hold of it.
func (k *Counters) Count(name string) (used, held Count) {
	at := window.MomentAt(time.UnixMicro(k.state.Now), k.cycle)
	used.At = Moment(at)
	held.At = Moment(at)
	for w := range window.Window(meteredWindows) {
		c := *k.counter(w.Counter(name))
		c.MoveTo(at.Span(w), k.state.Now)
		used.In[w] = c.Used
		held.In[w] = c.Held
	}
	return used, held
}

// SetCount sets what Count returns.
func (k *Counters) SetCount(name string, used, held Count) {
	at := window.Moment(used.At)
	held.MoveTo(used.At)
	for w := range window.Window(meteredWindows) {
		reading := counter.Reading{Span: at.Span(w), Used: used.In[w], Held: held.In[w]}
		*k.counter(w.Counter(name)) = counter.Counter{Reading: reading, At: at.Time().UnixMicro()}
	}
}

// Tokens returns the state of a scope's bucket at the subject's time.
func (k *Counters) Tokens(scope string) Tokens {
	c := *k.counter(window.BucketCounter(scope))
	c.MoveTo(0, k.state.Now)
	tokens := Tokens{Missing: float64(c.Used) - c.Drained, Rate: c.Rate}
	if c.CoolOff > 0 {
		tokens.BlockedUntil = k.state.Now + c.CoolOff
	}
	return tokens
}

// SetTokens sets what Tokens returns.
func (k *Counters) SetTokens(scope string, tokens Tokens) {
	used := math.Ceil(tokens.Missing - tokenSlack)
	reading := counter.Reading{Used: int64(used), Drained: max(0, used-tokens.Missing), CoolOff: max(0, tokens.BlockedUntil-k.state.Now)}
	*k.counter(window.BucketCounter(scope)) = counter.Counter{Reading: reading, At: k.state.Now, Rate: tokens.Rate}
}
