package store

import (
	"context"
	"time"
)

// Upkeep is the work that a Service does on a store in the background.
type Upkeep interface {
	// Lease gives holder the named lease for ttl, by the store's own clock,
	// and reports whether it did. It does if the lease is free, has run out or
	// is holder's already. A ttl of zero thus gives the lease up.
	Lease(ctx context.Context, name, holder string, ttl time.Duration) (bool, error)

	// Prune deletes at most limit expired records of each sort, and reports
	// whether more may be left. It is also the moment for a store to trim its
	// change feed and its list of writers. It never touches totals.
	Prune(ctx context.Context, before Cutoffs, limit int) (more bool, err error)

	// Reseal walks over the non-empty Private fields of all records, at most
	// limit in one call, starting at cursor (empty: the beginning). It replaces
	// each with what rewrite returns, unless that is nil or the field has been
	// written in the meantime. It returns the cursor to go on from, which is
	// empty at the end. An error from rewrite is returned, possibly wrapped.
	// The change feed is not told.
	Reseal(ctx context.Context, cursor string, limit int, rewrite func(private []byte) ([]byte, error)) (next string, err error)
}

// Cutoffs says what has expired. A zero field expires nothing.
type Cutoffs struct {
	Requests time.Time // requests whose Time is before this
	Buckets  time.Time // daily buckets whose Start is before this
	Events   time.Time // audit entries and delivered alerts whose KeepUntil is set and before this
}

// Expiry is an optional ability of a store. With it, a process that starts with a
// wrong clock deletes nothing early, and clean-up that is overdue shows in Health.
// storetest.Run checks it if the store has it.
type Expiry interface {
	// ConfirmTime notes a reading of a clock, and returns the latest time up to it
	// that can be trusted. The first reading is trusted, and so is one that is at
	// most probation after the last that was. One that leaps further is trusted
	// once another reading, at least probation later, has borne it out.
	ConfirmTime(ctx context.Context, now time.Time, probation time.Duration) (time.Time, error)

	// HasExpired reports whether Prune would delete a record because of these cutoffs.
	HasExpired(ctx context.Context, before Cutoffs) (bool, error)
}
