package cache

import (
	"context"
	"time"
)

// MeterLimiter is implemented by a cache that can enforce meters, accounts and
// limits by the minute. Check yours with cachetest.RunMeters.
//
// A subject has any number of named counters, and a bucket and slots for each
// [Scope]. The counters are the quotas of [Limiter.Charge], and the scope with no
// name is its bucket and slots, so one subject may be charged in both ways. But
// Charge need not see holds, nor count in the windows Minute and Cycle.
//
// The cache does not know what a counter stands for. An account is one subject,
// whose limits, allowances and capped keys are counters with different names, so
// one decision covers them all. Its test keys are another subject.
type MeterLimiter interface {
	// ChargeMeters decides on one request, atomically among all nodes. It
	// overwrites d, reusing its slices, and keeps neither argument.
	//
	// It sets d to the state that the request meets, before anything is taken.
	// If c.Read is set, that is all. Otherwise it sets d.Exceeded unless
	// [MeterCharge.Fits], and admits the request if [MeterCharge.Admits].
	// Admitting adds each draw's Amount to every window of its counter, as held
	// or as used; takes c.Cost tokens from each bucket that has them; and takes
	// a slot in each scope that has Concurrent set. A refusal takes nothing, but
	// [Scope.CoolOff] may start, and then d shows it.
	//
	// Time follows the rule of [Timeline]. Apart from a switch of clocks, a
	// subject's time and cycle never run backwards: the later one counts.
	//
	// A client can see its response before its request is settled. So a request
	// for which [MeterCharge.LacksOnlyHeld] is true should wait for settlements,
	// those of other nodes too, and be decided again.
	//
	// An error means that there is no decision, and that nothing stays charged.
	// While its server is down, a cache applies the policy that it has for
	// Charge. But a charge that has no scopes and only observed draws reports
	// work that is done, and should be counted under any policy.
	ChargeMeters(ctx context.Context, c *MeterCharge, d *MeterDecision) error
}

// MeterHost is the Host of a [MeterLimiter], which then restores every subject
// through it. If a Host is not one, [CountOf] converts what Restore returns.
type MeterHost interface {
	// RestoreCounts is like [Host.Restore], with all windows. The subject's time
	// and cycle start from the latest among the counts.
	RestoreCounts(ctx context.Context, subject string) (map[string]Count, error)
}

// MeterCharge asks to admit one request that draws a different amount on each of
// a subject's counters. Like [Charge], it carries the limits.
type MeterCharge struct {
	// Subject names whose limits are drawn on. It may hold any bytes.
	Subject string

	Now time.Time

	// Cycle numbers the account's cycle that holds Now. A higher number empties
	// the window [Cycle]. It is zero for a subject that is not an account.
	Cycle int64

	// Read only reads the state, as for a balance.
	Read bool

	// Draws names each counter at most once. It need not have the main quota.
	Draws []Draw

	// Scopes is empty, or has the subject's own scope and at most one other.
	Scopes []Scope

	// Cost is what the request takes from each bucket.
	Cost int64

	// Hint is as in [Charge], and may be the same one.
	Hint *Hint
}

// Draw is what a request asks of one counter.
type Draw struct {
	// Name is empty for the main quota. It may hold any bytes.
	Name string

	// Limits has zero for no limit, and [None] for a limit that admits nothing.
	Limits PerWindow

	// Amount is from zero to MaxCount. Zero takes nothing, and needs one unit left.
	Amount int64

	// Hold makes Amount held and not used. It counts against other requests in
	// the windows that are open now, until it is settled or its node dies.
	Hold bool

	// Observe keeps these limits from refusing the request.
	Observe bool

	// Floor, if not nil, is stored usage that the counter may not have seen: a
	// key is counted apart from its account only while it has a cap. The counter
	// is first raised to it, by [Count.Raise].
	Floor *Count
}

// None is the limit that admits nothing, since zero means no limit.
const None = -1

// Scope is a token bucket and a cap on the requests in flight. Zero is no limit.
type Scope struct {
	// Name is empty for the subject's own scope. Another is that of one key
	// inside an account.
	Name string

	Bucket     Bucket
	Concurrent int64

	// Observe keeps these limits from refusing the request.
	Observe bool
}

// MeterDecision is the answer to a MeterCharge, and the state that it met.
type MeterDecision struct {
	Admitted bool

	// Exceeded says that the request did not fit, admitted or not.
	Exceeded bool

	// Now and Cycle are the charge's, or the later ones that the subject has reached.
	Now   time.Time
	Cycle int64

	Counters []CounterState // one for each draw
	Scopes   []ScopeState   // one for each scope

	// Hold is set if the request was admitted.
	Hold MeterHold
}

// CounterState is one counter, in the windows that are open at a decision.
type CounterState struct {
	Used PerWindow
	Held PerWindow // by running requests, on all nodes
}

// ScopeState is one scope at a decision. Tokens and Blocked are zero if the scope
// has no bucket.
type ScopeState struct {
	Tokens   float64       // in the bucket
	Blocked  time.Duration // what is left of a cool-off
	InFlight int64
}

// MeterHold is what an admitted request keeps until it ends. Its methods are given
// the charge and the decision as ChargeMeters left them, and keep no argument.
// They do not block or fail. This node sees their effect at once, and other
// nodes within 100 ms.
type MeterHold interface {
	// Settle counts what the request has spent, and gives back what it held. It
	// is called any number of times while the request runs. In the end all that
	// was held has been given back, and no more.
	Settle(c *MeterCharge, d *MeterDecision, s *Settlement)

	// Refund returns the tokens and the amounts that were not held. Windows that
	// have ended since get nothing back. It is called at most once.
	Refund(c *MeterCharge, d *MeterDecision)

	// Release frees the request's slots. It is called once if a scope had
	// Concurrent set, and otherwise not at all.
	Release(c *MeterCharge)
}

// Settlement is one atomic change to the counters on which a request has a hold.
// It is never refused, and may take a counter past its limits.
type Settlement struct {
	// Now and Cycle move the subject on as those of a charge do.
	Now   time.Time
	Cycle int64

	Units []Units
}

// Units is the part of a Settlement that concerns one counter.
type Units struct {
	// Draw is an index into the charge's Draws, of one that has Hold set.
	Draw int

	// Spent is added to what is used, in the windows that are open now.
	Spent int64

	// Released leaves what is held, in the windows that were open at the decision.
	Released int64
}

// Refiller is implemented by a cache whose buckets an operator can reset. The
// Service resets windows by itself, by raising their limits until they end.
type Refiller interface {
	// Refill fills the bucket of one scope of a subject and ends its cool-off,
	// for all nodes. It changes no counter and no slot.
	Refill(ctx context.Context, subject, scope string) error
}
