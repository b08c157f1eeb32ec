package limit

import (
	"math"
	"time"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/window"
)

// Obstacle is what kept a request from fitting.
type Obstacle struct {
	// State is of the limit that keeps the request out for longest, or of the
	// allowance that is spent.
	State

	// Wait is how long until the request would fit. It is zero if waiting cannot help.
	Wait time.Duration

	// Meter is set if State is that of an allowance. Spent says that it lacks
	// units that were used, and not only some that others hold. Left ignores those.
	Meter string
	Spent bool
	Left  int64
}

const never = time.Duration(math.MaxInt64)

// LacksAllowance reports whether the request met an allowance that was spent, and
// not only held by others.
func (c *Charge) LacksAllowance() bool {
	return len(c.meters) > 0 && c.Exceeded && c.Obstacle().Spent
}

// Obstacle explains a charge that has Exceeded set. For one that was refused, it
// leaves out the limits that are only observed.
func (c *Charge) Obstacle() Obstacle {
	worst, found := c.worst(func(i int) bool { return c.Admitted || !c.list.Draws[i].Observe })
	if !found { // A user's own cache may refuse for a reason that its counters do not show.
		return Obstacle{State: c.Tightest(), Wait: heldWait}
	}
	return worst
}

// ObstacleToPlainRequest returns what would keep a request with no named limit
// from fitting, in the state that the charge has read.
func (c *Charge) ObstacleToPlainRequest() (o Obstacle, found bool) {
	return c.worst(func(i int) bool { return c.parts[i].quota == "" })
}

// worst returns the worst obstacle among the draws that count.
func (c *Charge) worst(counts func(draw int) bool) (worst Obstacle, found bool) {
	var longest time.Duration
	for i := range c.list.Draws {
		d := &c.list.Draws[i]
		if d.Lack() == counter.LacksNothing || !counts(i) {
			continue
		}
		o := c.obstacle(i)
		longest = max(longest, o.Wait)

		// The wait for a slot is a guess, so it loses a tie. A spent allowance comes
		// first, since it is the one that a customer can act on.
		outranks := o.Wait > worst.Wait || (o.Wait == worst.Wait && d.Kind != counter.Slot)
		if o.Spent != worst.Spent {
			outranks = o.Spent
		}
		if outranks {
			worst = o
			found = true
		}
	}
	worst.Wait = longest
	if longest == never {
		worst.Wait = 0
	}
	return worst, found
}

// obstacle describes a draw that did not fit.
func (c *Charge) obstacle(i int) Obstacle {
	d, p := &c.list.Draws[i], &c.parts[i]
	o := Obstacle{State: c.state(i), Wait: never}
	renewed := o.Limit // what the limit will allow when it is free again
	if p.kind == Allowance {
		used, _ := c.after(i)
		o.Meter = p.quota
		o.Spent = d.Lack() == counter.LacksUsed
		o.Left = max(0, d.Limit-used)
		renewed = c.renewedAllowance(p.quota, d.Limit, used)
	}
	switch {
	case d.Kind != counter.Token && d.Lack() == counter.LacksHeld:
		o.Wait = heldWait
	case d.Needs() > renewed:
	case d.Kind == counter.Token:
		o.Wait = c.waitUntil(c.tokensAt(i, d.Needs()))
	case p.window != window.Total:
		o.Wait = c.waitUntil(o.ResetAt)
	}
	return o
}

func (c *Charge) waitUntil(t time.Time) time.Duration { return max(time.Microsecond, t.Sub(c.now)) }

// renewedAllowance returns what the next cycle will allow. Credit that was used
// does not come back.
func (c *Charge) renewedAllowance(meter string, allowed, used int64) int64 {
	if c.key.Account.Test {
		return allowed
	}
	available := c.terms.Meter(meter)
	return available.Renewed(used)
}
