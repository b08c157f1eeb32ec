package limit

import (
	"math"
	"time"

	"github.com/apikey/apikey/cache"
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
	return c.metered != nil && c.Exceeded && c.Obstacle().Spent
}

// Obstacle explains a charge that has Exceeded set. For one that was refused, it
// leaves out the limits that are only observed.
func (c *Charge) Obstacle() Obstacle {
	if worst, found := c.worst(true); found {
		return worst
	}
	return c.unseenObstacle()
}

// ObstacleToPlainRequest returns what would keep a request with no named limit
// from fitting, in the state that the charge has read.
func (c *Charge) ObstacleToPlainRequest() (o Obstacle, found bool) { return c.worst(false) }

func (c *Charge) worst(withNamed bool) (worst Obstacle, found bool) {
	var longest time.Duration
	consider := func(o Obstacle, observed bool) {
		if observed && withNamed && !c.Admitted {
			return
		}
		longest = max(longest, o.Wait)
		// A spent allowance comes first, since it is the one that a customer can act on.
		outranks := o.Wait >= worst.Wait
		if o.Spent != worst.Spent {
			outranks = o.Spent
		}
		if outranks {
			worst = o
		}
	}
	for s := range c.scopes {
		if s.lacksSlot {
			consider(Obstacle{State: c.slotState(&s), Wait: heldWait}, s.Observe)
		}
		if s.lacksTokens {
			consider(c.bucketObstacle(&s), s.Observe)
		}
	}
	for w := range c.Windows {
		if w.lack != cache.LacksNothing && (withNamed || w.Quota == "") {
			consider(c.windowObstacle(w), w.observed)
		}
	}
	worst.Wait = longest
	if longest == never {
		worst.Wait = 0
	}
	return worst, worst.Name != ""
}

func (c *Charge) waitUntil(t time.Time) time.Duration { return max(time.Microsecond, t.Sub(c.now)) }

func (c *Charge) bucketObstacle(s *scope) Obstacle {
	o := Obstacle{State: c.burstState(s), Wait: never}
	if c.Cost <= s.Bucket.Capacity {
		o.Wait = c.waitUntil(c.tokensAt(s, c.Cost))
	}
	return o
}

func (c *Charge) windowObstacle(w Window) Obstacle {
	o := Obstacle{State: c.State(w), Wait: never}
	renewed := w.Limit // what the next window will allow
	if w.Kind == Allowance {
		o.Meter = w.Quota
		o.Spent = w.lack == cache.LacksUsed
		o.Left = max(0, w.Limit-w.Used)
		renewed = c.renewedAllowance(&w)
	}
	switch {
	case w.lack == cache.LacksHeld:
		o.Wait = heldWait
	case w.Window != cache.Lifetime && w.needs <= renewed:
		o.Wait = c.waitUntil(o.ResetAt)
	}
	return o
}

// renewedAllowance returns what the next cycle will allow. Credit that was used
// does not come back.
func (c *Charge) renewedAllowance(w *Window) int64 {
	if c.key.Account.Test {
		return w.Limit
	}
	available := c.metered.terms.Meters[w.Quota]
	available.Credit -= CreditUsed(available, w.Used)
	available.Included = available.NextIncluded
	return available.Live()
}

// unseenObstacle explains a charge whose state shows no lack.
func (c *Charge) unseenObstacle() Obstacle {
	if s := c.plainScope(); c.metered == nil && c.Taken && s.Bucket.Capacity > 0 {
		wait := c.tokensAt(&s, min(c.Cost, s.Bucket.Capacity)).Sub(c.now)
		return Obstacle{State: c.burstState(&s), Wait: max(0, wait)}
	}
	// What is left has been reserved by other nodes for a moment.
	o := Obstacle{Wait: heldWait}
	for state := range c.States {
		if o.Name == "" || state.Remaining < o.Remaining {
			o.State = state
		}
	}
	return o
}
