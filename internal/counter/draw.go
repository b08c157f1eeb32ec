// Package counter is the rule by which every limit is enforced. It is pure: it reads
// no clock and takes no lock.
//
// A [Charge] is a list of draws. Each [Draw] names a [Counter], its limit, an amount,
// and the span of time in which that counts. [State.Charge] takes all of the draws or
// none. Nothing here knows of hours, cycles, accounts or caps.
//
// [Shared] is a State that several nodes use through a server. The script of
// cache/rediscache is the only copy of this package, and one property test drives both.
//
// Times are Unix microseconds, and durations are microseconds.
package counter

import "context"

const (
	// MaxCount is the most that a counter reaches. It is the largest number that a
	// float64, and so a Redis script, keeps exactly.
	MaxCount = 1<<53 - 1

	// Unlimited is the limit that everything fits. A limit of zero admits nothing.
	Unlimited = 1 << 62
)

// Kind says what a draw does with its amount.
type Kind uint8

// The kinds of draw.
const (
	Use   Kind = iota // it is used at once
	Hold              // it is held until the request settles
	Slot              // the same, of a counter that is never used
	Token             // it is used at once, of a counter that drains
)

// Holds reports whether the amount is held, and not used.
func (k Kind) Holds() bool { return k == Hold || k == Slot }

// Stored reports whether stored usage says what the counter has used.
func (k Kind) Stored() bool { return k == Use || k == Hold }

// Draw is what a request asks of one counter.
type Draw struct {
	Name string // of the counter; not empty
	Kind Kind

	// Observe keeps the limit from refusing the request.
	Observe bool

	// Several says that the draw stands for several requests, and so starts no cool-off.
	Several bool

	// Place is where [State.Find] last found the counter.
	Place int32

	// An Amount of zero takes nothing, and needs one unit left.
	Limit, Amount int64

	// Span numbers the span of time in which the amount counts. A counter starts
	// again when it is given a later one.
	Span int64

	// For a Token, Rate is how many drain in a second, and CoolOff is how long the
	// counter refuses all requests after it has lacked tokens.
	Rate    float64
	CoolOff int64

	// Met is the counter as the request met it, before anything was taken.
	Met Reading
}

// Reading is what a decision shows of a counter.
type Reading struct {
	Span int64
	Used int64
	Held int64 // by running requests, or by other nodes' reservations

	Drained float64 // the fraction of the next token that has drained
	CoolOff int64   // what is left of it
}

// Lack is what keeps a draw from fitting. A greater one is worse.
type Lack uint8

// The kinds of Lack. Their numbers are those of cache.Lack.
const (
	LacksNothing Lack = iota
	LacksHeld         // it would fit, but for what is held
	LacksUsed         // too much has been used
)

// Needs returns how much must be left for the draw to fit.
func (d *Draw) Needs() int64 { return max(d.Amount, 1) }

// Room returns how much was left when the request came. It may be negative.
func (d *Draw) Room() int64 { return d.Limit - d.Met.Used - d.Met.Held }

// Lack says whether the draw fits the counter that it met.
func (d *Draw) Lack() Lack {
	switch {
	case d.Met.CoolOff > 0 || d.Needs() > d.Limit-d.Met.Used:
		return LacksUsed
	case d.Needs() > d.Room():
		return LacksHeld
	default:
		return LacksNothing
	}
}

// Takes returns what admitting the request takes. An observed request takes nothing
// from a bucket that has too little.
func (d *Draw) Takes() int64 {
	if d.Kind == Token && d.Amount > d.Room() {
		return 0
	}
	return min(d.Amount, MaxCount)
}

// StartsCoolOff reports whether refusing the request starts a cool-off in the counter.
func (d *Draw) StartsCoolOff() bool {
	enforced := !d.Observe && !d.Several
	return d.CoolOff > 0 && d.Met.CoolOff == 0 && enforced && d.Lack() == LacksUsed
}

// Mode says what a charge is for.
type Mode uint8

// The modes of a charge.
const (
	// Take admits a request or refuses it.
	Take Mode = iota

	// Count is Take for work that is done, which no outage may refuse. All of its
	// draws are observed.
	Count

	// Read decides as Take would, and changes nothing.
	Read

	// ReadExactly is Read, after other nodes have given back their reservations.
	ReadExactly
)

// Reads reports whether a charge in this mode changes nothing.
func (m Mode) Reads() bool { return m >= Read }

// Charge is one atomic decision on a list of draws.
type Charge struct {
	// Subject names whose counters are drawn on. It may hold any bytes.
	Subject string

	// Draws names each counter at most once.
	Draws []Draw

	// Now is the time for which the spans were worked out, and Until is when the
	// first of them ends. The decision sets Now to the subject's time.
	Now, Until int64

	// Stored is stored usage that the caller has at hand, or nil.
	Stored Stored

	Mode Mode

	// Forward keeps the subject's time from going back, however far Now lags.
	Forward bool

	// Outdated says that there is no decision, because the subject's time is past
	// Until. The caller works out the spans for the new Now, and asks again.
	Outdated bool

	Admitted bool // or would be, if the mode reads
	Exceeded bool // some draw did not fit, observed or not

	// Ticket is set by a [Limiter] that has admitted the request.
	Ticket Ticket
}

// Judge sets Admitted and Exceeded from the counters that the draws met. It returns
// the worst Lack among the draws that are enforced.
func (c *Charge) Judge() (worst Lack) {
	c.Exceeded = false
	for i := range c.Draws {
		d := &c.Draws[i]
		if lack := d.Lack(); lack != LacksNothing {
			c.Exceeded = true
			if !d.Observe {
				worst = max(worst, lack)
			}
		}
	}
	c.Admitted = worst == LacksNothing
	return worst
}

// Change is what an admitted request does to one of its counters later on. It is
// never refused, and may take the counter past its limit.
type Change struct {
	Draw *Draw // as the decision left it

	// Spent is added to what is used in Span, or in a later span that the counter has
	// reached. If it is negative it is a refund, which only Span itself can get.
	Span, Spent int64

	// Released leaves what is held, in the span that the draw met.
	Released int64
}

// Limiter decides on charges. It is safe for concurrent use.
type Limiter interface {
	// Charge decides on c, and keeps no reference to it. An error means that there is
	// no decision, and that nothing stays charged.
	Charge(ctx context.Context, c *Charge) error
}

// Ticket leads from an admitted request to its subject.
type Ticket interface {
	// Settle makes the changes in one step. It does not block or fail. Now moves the
	// subject's time as a charge's does. It may be zero if nothing is spent.
	Settle(now int64, changes []Change)
}

// Stored is what a subject has used according to the store.
type Stored interface {
	// Floor reports false if the store says nothing about the counter.
	Floor(name string) (Floor, bool)
}

// Floor is the stored usage of one counter, in the span that was open at some time.
type Floor struct{ Span, At, Used int64 }
