package cache

import "time"

// Charge asks to admit one request. It carries the limits, so a cache keeps
// only counters, and a changed limit applies to the next charge. A limit of
// zero is no limit.
type Charge struct {
	// Subject names whose limits are drawn on. It may hold any bytes.
	Subject string

	Now time.Time

	// Cost is what the request takes from each quota and from the bucket.
	// Zero only reads the state.
	Cost int64

	// Quotas starts with the subject's main quota, whose name is empty. Named
	// quotas follow, each at most once.
	Quotas []Quota

	Bucket Bucket

	// Concurrent caps the requests in flight.
	Concurrent int64

	// Observe admits the request even if it does not fit.
	Observe bool

	// SwitchClocks asks the cache to follow the rule of [Timeline] when Now is
	// far from the subject's time. A Service always sets it. A cache that
	// ignores it stays at the latest time that any clock has shown, so a clock
	// that was ahead holds up its buckets and windows until that time comes.
	SwitchClocks bool

	// Hint may be nil, and a cache may ignore it. During a call of Charge or
	// Refund a cache may store in it, but must not keep it.
	Hint *Hint
}

// Quota is a set of limits on one counter.
type Quota struct {
	Name   string
	Limits Amounts
}

// Decision is the answer to a Charge, and the subject's state after it.
type Decision struct {
	Admitted bool

	// Exceeded says that the request did not fit, admitted or not.
	Exceeded bool

	// Now is the charge's Now, or the later time that the subject has reached.
	Now time.Time

	// Used has one element for each of the charge's Quotas, advanced to Now.
	Used []Spend

	Tokens   float64       // in the bucket
	Blocked  time.Duration // what is left of a cool-off
	InFlight int64

	// Hold is set if the request was admitted.
	Hold Hold
}

// Fits reports whether c is within all of its limits, given the state in d.
func (c *Charge) Fits(d *Decision) bool {
	return c.fitsRates(d) && (c.Concurrent == 0 || d.InFlight < c.Concurrent)
}

// LacksOnlySlot reports whether c would fit if a slot were free.
func (c *Charge) LacksOnlySlot(d *Decision) bool { return c.fitsRates(d) && !c.Fits(d) }

func (c *Charge) fitsRates(d *Decision) bool {
	for i := range c.Quotas {
		for w, limit := range &c.Quotas[i].Limits {
			if limit > 0 && c.Cost > limit-d.Used[i].Used[w] {
				return false
			}
		}
	}
	return c.Bucket.Capacity == 0 || d.Blocked == 0 && d.WholeTokens() >= c.Cost
}

// CoolOff returns the cool-off that refusing c starts, given the state in d. It
// is zero unless the bucket lacks tokens and no cool-off is running.
func (c *Charge) CoolOff(d *Decision) time.Duration {
	if c.Bucket.Capacity == 0 || d.Blocked > 0 || d.WholeTokens() >= c.Cost {
		return 0
	}
	return c.Bucket.Block
}
