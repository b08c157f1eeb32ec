package counter

import (
	"math"
	"time"

	"github.com/apikey/apikey/internal/calendar"
)

// Tolerance is how far a node's clock may lag and still count as the same clock.
const Tolerance = int64(calendar.ClockTolerance / time.Microsecond)

// tokenSlack absorbs rounding, so that a token that is due at an instant is there.
const tokenSlack = 1e-6

// Counter is what has been used and is held of one limit. A token bucket is a counter
// whose use drains. The zero value has counted nothing.
type Counter struct {
	Reading
	At   int64   // when it was last drawn on
	Rate float64 // at which it drains; zero unless it is a bucket

	// Nobody can tell which of two clocks that disagree is right. So a counter follows
	// the latest draw, and remembers the span or the clock that it left. A clock that is
	// put right finds its count again, and two clocks admit at most twice a limit.
	Left Left
}

// Left is a counter as it stood in the span, or on the clock, that it last left.
type Left struct{ Span, Used, At int64 }

// Meet brings the counter to the draw's span and shape, and shows it to the draw.
func (c *Counter) Meet(d *Draw, now int64) {
	c.MoveTo(d.Span, now)
	if d.Kind == Token {
		c.reshape(d)
	}
	d.Met = c.Reading
}

// MoveTo brings the counter to a span and a time.
func (c *Counter) MoveTo(span, now int64) {
	switch {
	case c.Rate > 0:
		c.drainTo(now)
	case span == c.Span:
		c.At = now
	default:
		c.turnTo(span, now)
	}
}

// turnTo moves the counter to another span. What was held stays behind.
func (c *Counter) turnTo(span, now int64) {
	clockWentBack := c.At-now > Tolerance
	if span < c.Span && !clockWentBack {
		c.At = max(c.At, now) // the node has yet to hear of the later span, which counts
		return
	}
	var used int64
	switch {
	case span == c.Left.Span:
		used = c.Left.Used
	case span < c.Span:
		used = c.Used // what was counted in a span yet to come was really used just now
	}
	c.Left = Left{Span: c.Span, Used: c.Used, At: c.At}
	c.Reading = Reading{Span: span, Used: used}
	c.At = now
}

func (c *Counter) drainTo(now int64) {
	if c.At-now > Tolerance || c.Left.At > c.At {
		c.switchClocks(now)
	}
	if now <= c.At {
		return
	}
	elapsed := now - c.At
	c.At = now
	c.CoolOff = max(0, c.CoolOff-elapsed)

	// The conversion keeps the compiler from fusing operations that Lua rounds.
	drained := c.Drained + float64(float64(elapsed)/1e6*c.Rate)
	whole := math.Floor(drained + tokenSlack)
	if whole >= float64(c.Used) {
		c.Used = 0
		c.Drained = 0
		return
	}
	c.Used -= int64(whole)
	c.Drained = max(0, drained-whole)
}

// switchClocks puts a bucket on the clock that shows now, if that is another.
func (c *Counter) switchClocks(now int64) {
	resumes := c.Left.At != 0 && distance(now, c.Left.At) < distance(now, c.At)
	if !resumes && c.At-now <= Tolerance {
		return
	}
	left := c.Left
	c.Left = Left{Used: c.Used, At: c.At}
	c.At = now
	if resumes {
		c.Used = left.Used
		c.Drained = 0
		c.At = min(now, left.At)
	}
}

func distance(a, b int64) int64 { return max(a-b, b-a) }

// reshape gives a bucket the draw's shape. It lacks as many tokens as before, up to
// the new limit, and a cool-off ends sooner if the new one is shorter.
func (c *Counter) reshape(d *Draw) {
	c.Rate = d.Rate
	c.CoolOff = min(c.CoolOff, d.CoolOff)
	if c.Used > d.Limit {
		c.Used = d.Limit
		c.Drained = 0
	}
}

// Add adds to what is used and to what is held. Either may be negative.
func (c *Counter) Add(used, held int64) {
	c.Used = within(c.Used + used)
	c.Held = within(c.Held + held)
	if c.Used == 0 {
		c.Drained = 0
	}
}

func within(n int64) int64 { return min(max(n, 0), MaxCount) }

// take adds an amount as a draw of this kind does.
func (c *Counter) take(kind Kind, amount int64) {
	if kind.Holds() {
		c.Add(0, amount)
	} else {
		c.Add(amount, 0)
	}
}

// Fill ends a bucket's lack of tokens and its cool-off, on either clock.
func (c *Counter) Fill() {
	c.Reading = Reading{Held: c.Held}
	c.Left.Used = 0
}
