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
