package store

import (
	"context"
	"time"
)

// Journal is an optional ability of a store, which makes many quiet keys cheap.
// Without it, each flush rewrites the totals and a bucket of every key that made
// a request, and inserts a row for the request. With it, a flush appends one
// [Delta] for each such key, which the store may pack as it likes, and many
// flushes are later folded into totals and buckets at once.
//
// A delta is pending until it is folded. Afterwards it stays, as part of the
// request log. The methods of the other interfaces cover the journal too:
//
//   - Keys gives each key's pending deltas in Totals.Pending, as they were at
//     the same moment as the rest of its Totals.
//   - Deleting a key removes its deltas. One that is appended afterwards is
//     removed when it is folded.
//   - Prune deletes folded deltas by Cutoffs.Requests, at most an hour late. It
//     never deletes a pending one.
//   - Reseal covers their Private fields, and may exceed its limit to finish
//     those that are packed together.
//
// Check a back end with storetest.RunJournal.
type Journal interface {
	// AppendDeltas adds pending deltas, all or none. Writer and batch make a
	// retry harmless, and share their numbering with [UsageScope].
	AppendDeltas(ctx context.Context, writer string, batch int64, deltas []Delta) error

	// JournalState says what is pending, and who could not see it.
	JournalState(ctx context.Context) (JournalState, error)

	// FoldDeltas passes some pending deltas of one part to plan, oldest batch
	// first. It applies the edit that plan returns as EditUsage would, and marks
	// them folded, all or none. Each delta is folded once, however calls race.
	// If none is pending, it does not call plan. It reports whether more of
	// those that were pending may be left.
	FoldDeltas(ctx context.Context, part string, plan func([]Delta) (UsageScope, UsageEdit)) (more bool, err error)

	// BucketsAndPending returns what Buckets would, in any order, and the
	// pending deltas of the keys that the filter names, all as they were at one
	// moment. The filter has KeyIDs or UserID, and no Limit.
	BucketsAndPending(ctx context.Context, filter BucketFilter) ([]Bucket, []Delta, error)

	// RankingAndPending returns what RankKeys would, in any order, and all
	// pending deltas, as they were at one moment. Without a Limit it leaves
	// out no key that has a bucket in the range.
	RankingAndPending(ctx context.Context, filter RankFilter) ([]KeyCounts, []Delta, error)

	// Deltas returns a key's deltas, pending or folded, by falling Time.
	Deltas(ctx context.Context, filter DeltaFilter) ([]Delta, error)
}

// UsageEdit is the function that [Usage.EditUsage] takes.
type UsageEdit = func([]Totals, []Bucket) (UsageWrite, error)

// Delta is the usage of one key in one flush.
type Delta struct {
	KeyID string    // ASCII, and not empty
	Time  time.Time // of its last request

	Data, Private []byte
}

// JournalWriterPrefix begins the name of each writer that reads pending deltas.
const JournalWriterPrefix = "journal-"

// JournalState describes a journal.
type JournalState struct {
	// Parts lists those with pending deltas, oldest first. All of a key's deltas
	// are in the same part.
	Parts []JournalPart

	// EarlierWriters says that a node that cannot see pending deltas may be
	// running: within the last hour, a writer without [JournalWriterPrefix] has
	// written a batch, or the schema of an existing database was upgraded.
	EarlierWriters bool
}

// JournalPart is a share of the keys, which is folded by itself.
type JournalPart struct {
	Name string
	Age  time.Duration // of its oldest pending delta, by the store's clock
}

// DeltaFilter selects deltas of one key.
type DeltaFilter struct {
	KeyID    string    // required
	From, To time.Time // on Time

	// Enough lets the store stop after so many deltas, but not between two with
	// the same Time. It may return more.
	Enough int
}
