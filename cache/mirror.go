package cache

import "time"

// The methods here are for a cache whose server decides. Its nodes keep Counters
// as a mirror of what the server last said, to explain the server's decisions and
// to go on while it is down.

// Time returns the subject's time, in Unix microseconds, and its cycle.
func (k *Counters) Time() (now, cycle int64) { return k.time.Now, k.cycle }

// SetTime sets what Time returns, and forgets any clock that the subject has left.
func (k *Counters) SetTime(now, cycle int64) {
	k.time = Timeline{Now: now}
	k.cycle = cycle
	k.left = nil
}

// Follow moves the subject to a time and a cycle, as a [MeterCharge] does.
func (k *Counters) Follow(now, cycle int64) { k.follow(time.UnixMicro(now), cycle) }

// Count returns what a counter has used, and what running requests hold of it.
func (k *Counters) Count(name string) (used, held Count) {
	c := k.peek(name)
	return c.used, c.held
}

// SetCount sets what Count returns.
func (k *Counters) SetCount(name string, used, held Count) {
	*k.counter(name) = counter{used: used, held: held}
}

// Tokens returns the state of a scope's bucket at the subject's time.
func (k *Counters) Tokens(scope string) Tokens { return k.peekBucket(scope).movedTo(k.time.Now).Tokens }

// SetTokens sets what Tokens returns.
func (k *Counters) SetTokens(scope string, tokens Tokens) {
	*k.bucketOf(scope) = bucketState{Tokens: tokens, at: k.time.Now}
}
