// Package cache is the contract between a Service and the hot state that its
// nodes share: limit counters, in-flight slots and change notices. Programs use
// a ready back end, cache/memory or cache/rediscache; this package is for those
// who write another. Check yours with cache/cachetest.
//
// Every method of an interface is safe for concurrent use. The interfaces never
// gain methods. Later abilities arrive as optional interfaces: [MeterLimiter],
// [Forgetter], [Refiller] and [Reporter].
//
// A cache that decides in Go can leave the arithmetic to [Counters], which applies the
// same rule as the ready back ends do. Limits by the week, and limits by the minute on
// requests, need one of those.
package cache

import (
	"context"
	"log/slog"
	"time"
)

// Limiter decides on requests.
type Limiter interface {
	// Charge decides on one request, atomically among all nodes, and
	// overwrites d, reusing its Used slice. It keeps neither argument.
	//
	// It first reads the subject's state at c.Now into d. If c.Cost is zero,
	// that is all. Otherwise it sets d.Exceeded unless [Charge.Fits], and
	// admits the request if it fits or c.Observe is set. Admitting adds c.Cost
	// to every window of every quota, limited or not; takes c.Cost tokens if
	// the bucket has them; takes a slot if c.Concurrent is set; and shows all
	// that in d. A refusal takes nothing, but [Charge.CoolOff] may start.
	//
	// Time never runs backwards for a subject: if c.Now is before a time that
	// the subject was charged at, admitted or not, the later time counts. The
	// one exception is [Charge.SwitchClocks]. A cache may round times down to
	// microseconds.
	//
	// A request that lacks only a slot should wait some milliseconds for one,
	// because a client can see its response before the slot is released.
	//
	// An error means that there is no decision, and that nothing stays charged.
	Charge(ctx context.Context, c *Charge, d *Decision) error
}

// Hold is what an admitted request keeps until it ends. Its methods do not
// block, though other nodes may see their effect a moment later.
type Hold interface {
	// Release frees the request's slot. It is called once if the charge had
	// Concurrent set, and otherwise not at all.
	Release()

	// Refund returns what c took from the quotas and the bucket. Its Now is
	// the Now of the decision. Windows that have ended since get nothing back.
	// It is called at most once, and before Release.
	Refund(c *Charge)
}

// Notifier tells nodes to read the store's change feed now and not at their
// next poll. Notices may be lost.
type Notifier interface {
	// Notify calls Notice on every attached Host of every node, soon.
	Notify(ctx context.Context) error
}

// Attacher ties the background work of a cache to the life of a Service.
type Attacher interface {
	// Attach is called by each Service before any other method. It does not
	// wait for a server. The Service calls detach once, when it closes. The
	// last detach gives back whatever the node holds and ends the cache's
	// goroutines; the cache can then be attached again.
	Attach(host Host) (detach func(context.Context) error)
}

// Host is what a Service offers its cache.
type Host interface {
	// Restore returns what the subject has spent according to the store, by
	// quota name. A cache calls it when it has no counters for a subject, and
	// starts from these. It may therefore forget a subject that has been idle
	// for ForgetAfter.
	Restore(ctx context.Context, subject string) (map[string]Spend, error)

	// Notice delivers a notice. It does not block.
	Notice()
}

// LoggingHost is a Host that lends its cache a logger, as a Service's does.
type LoggingHost interface {
	Logger() *slog.Logger
}

// ForgetAfter is the least time that a cache keeps an idle subject, if its
// bucket is full and it has no request in flight.
const ForgetAfter = 3 * time.Minute

// Forgetter is implemented by a cache that can erase a subject. A Service uses it
// when it deletes a user's keys, since a subject's name may hold the user's ID.
type Forgetter interface {
	// Forget removes all that the cache keeps under these subjects' names, on
	// its server too. Subjects that it does not know are no error. A later
	// charge starts from stored usage, and the Hold of an earlier one stays safe
	// to use. Nodes that have nothing more to report do not bring a name back.
	Forget(ctx context.Context, subjects ...string) error
}

// Reporter is implemented by a cache that can fail.
type Reporter interface {
	// Report describes the cache's present state without asking a server.
	Report() Report
}

// Report is the state of a cache that can fail.
type Report struct {
	// Err is why the cache is not working, or nil.
	Err error

	// Faults counts failed calls to the server, and Fallbacks the decisions
	// made without it.
	Faults, Fallbacks int64
}
