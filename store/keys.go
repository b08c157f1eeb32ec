package store

import (
	"context"
	"errors"
	"time"
)

// ErrDuplicate reports a write that would give one ID or one hash to two keys.
var ErrDuplicate = errors.New("another key has the same ID or secret")

// Keys keeps key records and the feed of changes to them.
type Keys interface {
	KeyReader

	// EditKeys calls edit once and applies the writes that it returns, all or
	// none. Edits that name a user in common run one after the other, and the
	// reader shows all that earlier edits wrote. Edit writes only keys of the
	// named users. Its error is returned, possibly wrapped.
	//
	// Each write also adds its key's ID to the change feed, in the same
	// transaction.
	EditKeys(ctx context.Context, userIDs []string, edit func(KeyReader) ([]KeyWrite, error)) error

	// Changes reads the feed. It reports every edit that committed after the
	// call that returned cursor began and before this call began, in whatever
	// order those transactions started. An empty cursor gives Reset.
	Changes(ctx context.Context, cursor string) (Changes, error)
}

// KeyReader searches keys.
type KeyReader interface {
	// Keys returns the matching keys, each once, by falling Seq.
	Keys(ctx context.Context, filter KeyFilter) ([]Key, error)

	// CountKeys counts the matching keys. It ignores filter.Limit.
	CountKeys(ctx context.Context, filter KeyFilter) (int, error)
}

// Key is a stored key.
type Key struct {
	// Seq is positive and grows with each key inserted. The store assigns it.
	Seq int64

	ID          string
	UserID      string
	Name        string
	Tier        string
	Environment string
	State       string
	ExpiresAt   time.Time // zero: never

	Data, Private []byte

	// Totals is what EditUsage last wrote for the key, with empty Data and
	// Private before that. EditKeys ignores it.
	Totals Totals
}

// KeyFilter selects the keys that meet all of its conditions.
type KeyFilter struct {
	IDs          []string // any of these
	Hashes       [][]byte // any of these
	States       []string // any of these
	UserID       string
	Tier         string
	Environment  string
	NameContains string    // literal text, both sides lowered by strings.ToLower
	ExpiresAfter time.Time // never expires, or expires after this
	ExpiresBy    time.Time // expires, at or before this
	Before       int64     // Seq below this
	Limit        int
}

// KeyWrite is one change to a key, with the records that must last or fail
// with it.
type KeyWrite struct {
	// Key is inserted if its Seq is zero. Otherwise it replaces the key with
	// its ID, whose Seq and UserID stay.
	Key Key

	// Hashes, unless nil, replaces the hashes by which the key is found. Each
	// is at most 128 bytes.
	Hashes [][]byte

	// Delete removes the key with its hashes, totals, buckets, requests and
	// alerts, and empties the Private field of its earlier audit entries.
	Delete bool

	// Audit is added as AddEvents would add it, and so is Alert unless nil.
	Audit AuditEntry
	Alert *Alert
}

// Changes is one reading of the change feed.
type Changes struct {
	// KeyIDs names the keys that changed, in any order, possibly more than
	// once and possibly again in the next reading.
	KeyIDs []string

	// Reset says that the store cannot list the changes, because they are too
	// many or the cursor is too old or foreign. Any key may have changed.
	Reset bool

	// Cursor is what to pass next time. It is never empty.
	Cursor string
}
