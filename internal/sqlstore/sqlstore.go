// Package sqlstore implements the contract of package store once, for every
// SQL database. A back end supplies a [DB], which runs statements, and a
// [Dialect], which holds the few phrases that databases spell differently.
//
// Statements are written with ? for their parameters.
package sqlstore

import (
	"context"
	"fmt"

	"github.com/apikey/apikey/store"
)

// MaxChanges is the most keys that one reading of the feed lists. Past that,
// starting afresh is cheaper for a node than catching up.
const MaxChanges = 10_000

// Querier runs a query and scans its rows into dest, a pointer to a slice.
// After an error dest must be left alone: an abandoned query may still be
// filling it.
type Querier interface {
	Select(ctx context.Context, dest any, query string, args ...any) error
}

// DB is a database. Its own Select only reads, and sees all that has committed.
// It is meant for reports, and may wait behind others.
type DB interface {
	Querier

	// Urgent is for reads of a few rows by an index, on which a request waits.
	// They never wait behind reports.
	Urgent() Querier

	// Transact calls fn at most once, on the calling goroutine, and commits if
	// it returns nil. Each statement sees all that committed before it began.
	Transact(ctx context.Context, d Durability, fn func(Tx) error) error

	// Changes reads what Tx.Publish wrote, as [store.Keys] describes.
	Changes(ctx context.Context, cursor string) (store.Changes, error)
}

// Durability says whether a commit may be undone by a loss of power.
type Durability int

// A database may treat Relaxed as Durable.
const (
	Durable Durability = iota
	Relaxed
)

// Tx is a transaction. The methods that take a [Batch] need at least one row.
type Tx interface {
	Querier

	// Exec runs a statement and returns the number of rows that it changed.
	Exec(ctx context.Context, query string, args ...any) (int64, error)

	// Insert inserts the rows in order. The clause onConflict may be empty.
	Insert(ctx context.Context, b Batch, onConflict string) error

	// Update sets b.Values in the rows that match on b.Key, and counts them.
	Update(ctx context.Context, b Batch) (int64, error)

	// Delete deletes the rows that match on b.Key.
	Delete(ctx context.Context, b Batch) error

	// Lock waits until no other transaction holds any of the names, and holds
	// them to the end of this one. A transaction calls it once, before it
	// touches any row.
	Lock(ctx context.Context, names ...string) error

	// Publish adds keys to the change feed.
	Publish(ctx context.Context, keyIDs []string) error
}

// Dialect holds the SQL that differs between databases.
type Dialect struct {
	// Name begins every error message.
	Name string

	// Now is an expression for the database's clock, in Unix microseconds.
	Now string

	// ForUpdate ends a query that locks its rows, and SkipLocked one that also
	// passes over rows it would have to wait for. Both are empty where writers
	// take turns anyway.
	ForUpdate, SkipLocked string

	// Position names the function of (text, part) that finds part in text,
	// counting from 1.
	Position string

	// HintEnd is the expression of the index apikey_keys_hint: the four bytes of
	// a key's data before the first `","`, which is 22 2C 22 in hex.
	HintEnd string

	// NoIndex is put before a column to keep the planner off its indexes. It
	// is empty where the planner has statistics to go by.
	NoIndex string

	// AnyText and AnyBlob return the end of a condition, with one parameter,
	// that holds when the column before it equals any of the values.
	AnyText func(values []string) (sql string, arg any)
	AnyBlob func(values [][]byte) (sql string, arg any)

	// DeleteSelected is the format of a statement that deletes from table %[1]s
	// the rows selected by %[2]s, the part of a query that follows its table.
	DeleteSelected string

	// StaleChanges selects the rows of apikey_changes that no reader needs, and
	// ChangeOrder names the indexed column by which they are found.
	StaleChanges, ChangeOrder string

	// CountVersionTables is a query for 1 if apikey_migrations exists, else 0.
	CountVersionTables string
}

// Store implements the four interfaces of package store.
type Store struct {
	db      DB
	dialect *Dialect
}

var (
	_ store.Keys   = (*Store)(nil)
	_ store.Usage  = (*Store)(nil)
	_ store.Events = (*Store)(nil)
	_ store.Upkeep = (*Store)(nil)
)

// New returns a Store on a database whose schema is up to date.
func New(db DB, dialect *Dialect) *Store {
	return &Store{db: db, dialect: dialect}
}

// wrap names the back end and what it was doing. A nil error stays nil.
func (d *Dialect) wrap(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %s: %w", d.Name, doing, err)
}
