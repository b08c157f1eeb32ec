package cache

import (
	"time"
)

const microsPerMinute = int64(time.Minute / time.Microsecond)

// Counters is the state of one subject, with the arithmetic that the contracts of
// [Limiter] and [MeterLimiter] describe. It reads no clock and takes no lock. A
// cache that decides in Go keeps one for each subject, guards it, and counts the
// slots itself. The zero value is a subject that has used nothing.
type Counters struct {
	_ [0]func() // == would compare pointers, and not counts

	time  Timeline
	cycle int64

	// What every request needs is here, and not behind a pointer, for speed.
	bucket bucketState
	main   counter

	named   byName[counter]
	buckets byName[bucketState] // of the named scopes
	left    *Counters           // as they stood at time.Left
}

// counter is brought up to the subject's time only when it is used.
type counter struct{ used, held Count }

// Restore starts k, which must be new, from stored usage.
func (k *Counters) Restore(counts map[string]Count) {
	for name, count := range counts {
		k.counter(name).used = count
		k.time.Now = max(k.time.Now, count.At.Minute*microsPerMinute)
		k.cycle = max(k.cycle, count.At.Cycle)
	}
}

// Charge does what [Limiter.Charge] describes, except that it takes no slot and
// leaves d.Hold nil. It reports whether it took tokens, which Refund needs to know.
func (k *Counters) Charge(c *Charge, d *Decision, inFlight int64) (tookTokens bool) {
	now := c.Now.UnixMicro()
	if c.SwitchClocks && k.time.Switches(now) {
		if c.Cost == 0 {
			k = k.clone() // a read changes nothing
		}
		k.switchClocks(now, k.cycle)
	}
	now = max(now, k.time.Now)
	at := momentAt(now, k.cycle)

	d.Admitted = false
	d.Exceeded = false
	d.Hold = nil
	d.Now = time.UnixMicro(now)
	d.InFlight = inFlight
	d.Used = d.Used[:0]
	for i := range c.Quotas {
		d.Used = append(d.Used, k.peek(c.Quotas[i].Name).used.Spend())
		d.Used[i].Advance(at.Hour())
	}
	bucket := k.bucket.movedTo(now)
	d.Tokens, d.Blocked = bucket.read(&c.Bucket)
	if c.Cost == 0 {
		return false
	}

	k.time.Now = now
	k.bucket = bucket
	k.bucket.reshape(&c.Bucket)
	d.Exceeded = !c.Fits(d)
	if d.Exceeded && !c.Observe {
		d.Blocked += k.bucket.block(c.CoolOff(d))
		return false
	}

	d.Admitted = true
	for i := range c.Quotas {
		used := &k.counter(c.Quotas[i].Name).used
		used.MoveTo(at)
		// Count.Add would do, but this is the path of every plain request.
		for w := range d.Used[i].Used {
			d.Used[i].Used[w] += c.Cost
			used.In[w] += c.Cost
		}
	}
	if !c.Bucket.has(c.Cost, d.Tokens) {
		return false
	}
	k.bucket.Missing += float64(c.Cost)
	d.Tokens = max(0, d.Tokens-float64(c.Cost))
	return true
}

// Refund does what [Hold.Refund] describes.
func (k *Counters) Refund(c *Charge, tookTokens bool) {
	for i := range c.Quotas {
		k.counter(c.Quotas[i].Name).used.Add(MomentAt(c.Now, k.cycle), -c.Cost)
	}
	if tookTokens {
		k.bucket.giveBack(c.Cost)
	}
}

// ChargeMeters does what [MeterLimiter.ChargeMeters] describes, except that it
// takes no slot and leaves d.Hold nil. inFlight has a number for each of c.Scopes.
func (k *Counters) ChargeMeters(c *MeterCharge, d *MeterDecision, inFlight []int64) {
	if c.Read && k.time.Switches(c.Now.UnixMicro()) {
		k = k.clone() // a read changes nothing
		k.follow(c.Now, c.Cycle)
	}
	if !c.Read {
		k.follow(c.Now, c.Cycle)
	}
	now := max(c.Now.UnixMicro(), k.time.Now)
	at := momentAt(now, max(c.Cycle, k.cycle))
	k.readMeters(c, d, now, at, inFlight)
	if c.Read {
		return
	}

	all, enforced := c.lacks(d)
	d.Exceeded = all != LacksNothing
	d.Admitted = enforced == LacksNothing
	for i := range c.Scopes {
		scope, state := &c.Scopes[i], &d.Scopes[i]
		if scope.Bucket.Capacity == 0 {
			continue
		}
		bucket := k.bucketOf(scope.Name)
		*bucket = bucket.movedTo(now)
		bucket.reshape(&scope.Bucket)
		if !d.Admitted {
			state.Blocked += bucket.block(scope.CoolOff(c.Cost, state))
		} else if scope.TakesTokens(c.Cost, state) {
			bucket.Missing += float64(c.Cost)
		}
	}
	if !d.Admitted {
		return
	}
	for i := range c.Draws {
		draw := &c.Draws[i]
		counter := k.counter(draw.Name)
		counter.used = Count{At: at, In: d.Counters[i].Used}
		if draw.Hold {
			counter.held.MoveTo(at)
			counter.held.Add(at, draw.Amount)
		} else {
			counter.used.Add(at, draw.Amount)
		}
	}
}

// readMeters overwrites d with the state that c meets.
func (k *Counters) readMeters(c *MeterCharge, d *MeterDecision, now int64, at Moment, inFlight []int64) {
	*d = MeterDecision{Now: time.UnixMicro(now), Cycle: at.Cycle, Counters: d.Counters[:0], Scopes: d.Scopes[:0]}
	for i := range c.Draws {
		counter := *k.peek(c.Draws[i].Name)
		counter.used.MoveTo(at)
		counter.held.MoveTo(at)
		if floor := c.Draws[i].Floor; floor != nil {
			counter.used.Raise(*floor)
		}
		d.Counters = append(d.Counters, CounterState{Used: counter.used.In, Held: counter.held.In})
	}
	for i := range c.Scopes {
		state := ScopeState{InFlight: inFlight[i]}
		state.Tokens, state.Blocked = k.peekBucket(c.Scopes[i].Name).movedTo(now).read(&c.Scopes[i].Bucket)
		d.Scopes = append(d.Scopes, state)
	}
}

// Settle does what [MeterHold.Settle] describes.
func (k *Counters) Settle(c *MeterCharge, d *MeterDecision, s *Settlement) {
	k.follow(s.Now, s.Cycle)
	at := momentAt(k.time.Now, k.cycle)
	heldAt := MomentAt(d.Now, d.Cycle)
	for _, units := range s.Units {
		counter := k.counter(c.Draws[units.Draw].Name)
		if units.Spent > 0 {
			counter.used.MoveTo(at)
			counter.used.Add(at, units.Spent)
		}
		if units.Released > 0 {
			counter.held.Release(heldAt, units.Released)
		}
	}
}

// RefundMeters does what [MeterHold.Refund] describes.
func (k *Counters) RefundMeters(c *MeterCharge, d *MeterDecision) {
	for i := range c.Draws {
		if draw := &c.Draws[i]; !draw.Hold {
			k.counter(draw.Name).used.Add(MomentAt(d.Now, d.Cycle), -draw.Amount)
		}
	}
	for i := range c.Scopes {
		if scope := &c.Scopes[i]; scope.TakesTokens(c.Cost, &d.Scopes[i]) {
			k.bucketOf(scope.Name).giveBack(c.Cost)
		}
	}
}

// Refill does what [Refiller.Refill] describes.
func (k *Counters) Refill(scope string) {
	k.bucketOf(scope).Tokens = Tokens{}
	if k.left != nil {
		k.left.Refill(scope)
	}
}

// Restorable reports whether stored usage can give all that k holds, once it has
// been idle for so long: nothing is held, and every bucket is full.
func (k *Counters) Restorable(idle time.Duration) bool {
	now := k.time.Now + idle.Microseconds()
	for _, counter := range k.named.all {
		if counter.held.In[Lifetime] > 0 {
			return false
		}
	}
	for _, bucket := range k.buckets.all {
		if !bucket.fullAt(now) {
			return false
		}
	}
	return k.main.held.In[Lifetime] == 0 && k.bucket.fullAt(now)
}

func momentAt(micros, cycle int64) Moment {
	return Moment{Minute: micros / microsPerMinute, Cycle: cycle}
}

// follow moves the subject to a charge's time and cycle, by the rule of Timeline.
func (k *Counters) follow(t time.Time, cycle int64) {
	now := t.UnixMicro()
	if k.time.Switches(now) {
		k.switchClocks(now, cycle)
		return
	}
	if cycle > k.cycle {
		if k.time.Now != 0 {
			k.leave()
		}
		k.cycle = cycle
	}
	k.time.Now = max(k.time.Now, now)
}

// leave keeps a copy of k, as the counters of the clock that it left.
func (k *Counters) leave() {
	k.left = k.clone()
	k.left.left = nil
	k.time.Left = k.time.Now
}

func (k *Counters) switchClocks(now, cycle int64) {
	before, left := k.time, k.left
	if left == nil {
		left = new(Counters)
	}
	from := momentAt(before.Now, k.cycle)
	leftAt := momentAt(before.Left, left.cycle)
	to := momentAt(now, cycle)
	k.leave()

	switchCounter := func(name string, c *counter) {
		was := left.peek(name).used
		was.MoveTo(leftAt)
		c.used.MoveTo(from)
		c.used = c.used.switched(to, was)
		c.held.MoveTo(to)
	}
	switchBucket := func(name string, b *bucketState) {
		was := left.peekBucket(name).movedTo(before.Left)
		*b = bucketState{Tokens: b.movedTo(before.Now).switched(before, now, was.Tokens), at: now}
	}
	switchCounter("", &k.main)
	for name, c := range k.named.all {
		switchCounter(name, c)
	}
	switchBucket("", &k.bucket)
	for name, b := range k.buckets.all {
		switchBucket(name, b)
	}
	k.time.Now = now
	k.cycle = cycle
}

// clone returns a copy of k that shares only k.left, which a switch never changes.
func (k *Counters) clone() *Counters {
	clone := *k
	clone.named = k.named.clone()
	clone.buckets = k.buckets.clone()
	return &clone
}

// unused stands for a counter that a subject does not have. It is never changed.
var unused counter

// peek returns a counter that the caller must not change.
func (k *Counters) peek(name string) *counter {
	if name == "" {
		return &k.main
	}
	if c := k.named.find(name); c != nil {
		return c
	}
	return &unused
}

func (k *Counters) counter(name string) *counter {
	if name == "" {
		return &k.main
	}
	return k.named.findOrAdd(name)
}

func (k *Counters) peekBucket(scope string) bucketState {
	if scope == "" {
		return k.bucket
	}
	if b := k.buckets.find(scope); b != nil {
		return *b
	}
	return bucketState{}
}

func (k *Counters) bucketOf(scope string) *bucketState {
	if scope == "" {
		return &k.bucket
	}
	return k.buckets.findOrAdd(scope)
}
