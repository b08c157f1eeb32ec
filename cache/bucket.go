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
