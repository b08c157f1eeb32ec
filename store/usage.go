package store

import (
	"context"
	"math"
	"time"
)

// Usage keeps each key's lifetime totals, its figures by hour or day, and its
// request log.
type Usage interface {
	// EditUsage calls edit once with the totals of those keys in the scope
	// that exist and those of its buckets that exist, and applies the result,
	// all or none. Edit writes only about keys whose totals it was given. Its
	// error is returned, possibly wrapped.
	//
	// Edits with a key in common run one after the other, never deadlock, and
	// exclude the deletion of that key.
	//
	// If the scope's batch was applied before, EditUsage returns nil and does
	// not call edit.
	EditUsage(ctx context.Context, scope UsageScope, edit func([]Totals, []Bucket) (UsageWrite, error)) error

	// Buckets returns the matching buckets by rising Start.
	Buckets(ctx context.Context, filter BucketFilter) ([]Bucket, error)

	// RankKeys sums the buckets of each key over a range, as [Counts.Add] does,
	// and returns the highest sums first, ties by rising key ID. It leaves out
	// keys whose ranked count is zero.
	RankKeys(ctx context.Context, filter RankFilter) ([]KeyCounts, error)

	// Requests returns the matching requests by falling Time, then falling Seq.
	Requests(ctx context.Context, filter RequestFilter) ([]Request, error)
}

// Totals is a key's lifetime record of use.
type Totals struct {
	KeyID         string
	Data, Private []byte

	// Pending is what a [Journal] has yet to fold into these totals, by rising
	// Time. Only Keys sets it.
	Pending []Delta
}

// Counts are the figures of a bucket that a store can sum.
type Counts struct {
	Requests int64 // admitted
	Failed   int64 // admitted, and answered with a status of 400 or above
	Refused  int64
	Micros   int64 // summed duration of the admitted requests
	BytesIn  int64
	BytesOut int64
}

// Add adds other to c. Micros and the bytes stop at the largest int64, which a
// client can reach by claiming a huge Content-Length.
func (c *Counts) Add(other Counts) {
	c.Requests += other.Requests
	c.Failed += other.Failed
	c.Refused += other.Refused
	c.Micros = cappedSum(c.Micros, other.Micros)
	c.BytesIn = cappedSum(c.BytesIn, other.BytesIn)
	c.BytesOut = cappedSum(c.BytesOut, other.BytesOut)
}

// cappedSum takes a negative b for a sum that has overflowed already.
func cappedSum(a, b int64) int64 {
	if sum := a + b; b >= 0 && sum >= a {
		return sum
	}
	return math.MaxInt64
}

// BucketID names one hour, or one day, of one key.
type BucketID struct {
	KeyID string
	Start time.Time
	Daily bool
}

// Bucket holds the figures of one BucketID.
type Bucket struct {
	BucketID
	Counts
	Data []byte
}

// UsageScope names what an EditUsage call locks and reads.
type UsageScope struct {
	// Writer and Batch make a retry harmless. A writer numbers its batches
	// from 1 and sends them in order, so a batch is applied already if its
	// number is not above the writer's last. The store remembers a writer for
	// at least 30 days after its last batch. An empty Writer skips the check.
	Writer string
	Batch  int64

	KeyIDs  []string   // distinct
	Buckets []BucketID // distinct, and of keys in KeyIDs
}

// UsageWrite is the result of an edit.
type UsageWrite struct {
	Totals        []Totals // replaced
	Buckets       []Bucket // inserted or replaced
	DeleteBuckets []BucketID
	Requests      []Request // inserted, in this order
}

// BucketFilter selects buckets.
type BucketFilter struct {
	KeyIDs     []string  // any of these
	UserID     string    // of this user's keys
	From, To   time.Time // on Start
	HourlyOnly bool
	OmitData   bool // leave Data empty
	Limit      int
}

// RankBy names a field of Counts.
type RankBy string

// The counts that keys can be ranked by.
const (
	ByRequests RankBy = "requests"
	ByFailed   RankBy = "failed"
	ByRefused  RankBy = "refused"
)

// RankFilter describes a ranking.
type RankFilter struct {
	From, To time.Time // on Start
	By       RankBy    // required
	Limit    int
}

// KeyCounts is one place in a ranking.
type KeyCounts struct {
	KeyID string
	Counts
}

// Request is one record of the request log.
type Request struct {
	// Seq is positive and grows with each request inserted. The store assigns it.
	Seq int64

	KeyID    string
	Time     time.Time
	Endpoint string
	Status   int

	Data, Private []byte
}

// RequestFilter selects requests of one key.
type RequestFilter struct {
	KeyID                string    // required
	From, To             time.Time // on Time
	Endpoint             string
	MinStatus, MaxStatus int // both included

	// With BeforeSeq set, only requests that sort after the one with this Time
	// and Seq are returned.
	BeforeTime time.Time
	BeforeSeq  int64

	Limit int
}
