package cache

import "time"

// Bucket describes a token bucket, which starts full. A charge with a cost
// gives the subject's bucket this shape from then on, even if it is refused: the
// number of missing tokens stays, up to the new capacity. A charge with no
// Capacity leaves the bucket alone.
type Bucket struct {
	Capacity int64
	Rate     float64       // tokens gained per second; positive if Capacity is
	Block    time.Duration // cool-off after a refusal for lack of tokens
}

// TimeToGain returns how long the bucket takes to gain so many tokens.
func (b Bucket) TimeToGain(tokens float64) time.Duration {
	seconds := max(0, tokens) / b.Rate
	return time.Duration(seconds * float64(time.Second)).Round(time.Microsecond)
}

// Tokens is the state of a subject's bucket at the subject's time. The zero
// value is a full bucket.
type Tokens struct {
	Missing      float64 // how many it lacks
	Rate         float64 // how many it regains in a second
	BlockedUntil int64   // the end of a cool-off, in Unix microseconds
}

// missingAfter returns what the bucket lacks so many microseconds later.
func (b Tokens) missingAfter(micros int64) float64 {
	// The conversion keeps the compiler from fusing operations that Lua rounds.
	gained := float64(float64(micros) / 1e6 * b.Rate)
	if gained >= b.Missing {
		return 0
	}
	return b.Missing - gained
}

// tokenSlack absorbs rounding, so that a token due at an instant is there at
// that instant.
const tokenSlack = 1e-6

func whole(tokens float64) int64 {
	if tokens <= 0 {
		return 0
	}
	return int64(tokens + tokenSlack)
}

// WholeTokens returns how many tokens can be taken from the bucket.
func (d *Decision) WholeTokens() int64 { return whole(d.Tokens) }

// WholeTokens returns how many tokens can be taken from the bucket.
func (s *ScopeState) WholeTokens() int64 { return whole(s.Tokens) }

// has reports whether there is a bucket, and it has cost among its tokens.
func (b *Bucket) has(cost int64, tokens float64) bool { return b.Capacity > 0 && whole(tokens) >= cost }

// allows reports whether the bucket, if there is one, lets a request pass.
func (b *Bucket) allows(cost int64, tokens float64, blocked time.Duration) bool {
	if b.Capacity == 0 {
		return true
	}
	return blocked == 0 && whole(tokens) >= cost
}

func (b *Bucket) coolOff(cost int64, tokens float64, blocked time.Duration) time.Duration {
	if blocked > 0 || b.allows(cost, tokens, 0) {
		return 0
	}
	return b.Block
}

// bucketState is Tokens at a time of its own, in Unix microseconds.
type bucketState struct {
	Tokens
	at int64
}

// movedTo returns b at a time that is not before its own.
func (b bucketState) movedTo(now int64) bucketState {
	b.Missing = b.missingAfter(now - b.at)
	b.at = now
	return b
}

// read returns what a decision shows of b, given its shape.
func (b bucketState) read(shape *Bucket) (tokens float64, blocked time.Duration) {
	if shape.Capacity == 0 {
		return 0, 0
	}
	if capacity := float64(shape.Capacity); b.Missing < capacity {
		tokens = capacity - b.Missing
	}
	return tokens, time.Duration(max(0, b.BlockedUntil-b.at)) * time.Microsecond
}

func (b bucketState) fullAt(now int64) bool {
	return now >= b.BlockedUntil && b.movedTo(now).Missing == 0
}

func (b *bucketState) reshape(shape *Bucket) {
	if shape.Capacity == 0 {
		return
	}
	b.Rate = shape.Rate
	if capacity := float64(shape.Capacity); b.Missing > capacity {
		b.Missing = capacity
	}
}

// block starts a cool-off, unless it is zero, and returns it.
func (b *bucketState) block(coolOff time.Duration) time.Duration {
	if coolOff > 0 {
		b.BlockedUntil = b.at + coolOff.Microseconds()
	}
	return coolOff
}

func (b *bucketState) giveBack(tokens int64) { b.Missing = max(0, b.Missing-float64(tokens)) }
