package store

import (
	"context"
	"time"
)

// Accounts keeps accounts, their final statements, and the references that make
// a repeated call harmless. It is optional: a Service on a store without it has
// no accounts. Check yours with storetest.RunAccounts.
//
// In a store that has it, the reader that EditKeys passes to its edit is also
// an [AccountReader].
type Accounts interface {
	AccountReader

	// EditAccounts calls edit once with those of the scope's accounts that
	// exist, and applies the writes that it returns, all or none. The commit
	// survives a loss of power. Edit writes only about the scope's users, each
	// at most once. Its error is returned, possibly wrapped.
	//
	// Edits that have an existing account in common run one after the other and
	// never deadlock, and the reader shows all that earlier edits wrote.
	//
	// If the scope's batch was applied before, EditAccounts returns nil and does
	// not call edit.
	EditAccounts(ctx context.Context, scope AccountScope, edit func(AccountEditReader, []Account) ([]AccountWrite, error)) error

	// EditTierHistory calls edit once with what TierHistory would return, and
	// replaces that with the result, unless it is nil. Such edits run one after
	// the other. The error of edit is returned, possibly wrapped.
	EditTierHistory(ctx context.Context, edit func([]byte) ([]byte, error)) error

	// PruneReferences deletes at most limit references whose KeepUntil is set and
	// before the given time, and reports whether more may be left.
	PruneReferences(ctx context.Context, before time.Time, limit int) (more bool, err error)
}

// AccountReader searches what [Accounts] keeps.
type AccountReader interface {
	// Accounts returns the matching accounts in the filter's order.
	Accounts(ctx context.Context, filter AccountFilter) ([]Account, error)

	// Statements returns the matching statements by falling Seq, or by rising
	// Seq if the filter says so.
	Statements(ctx context.Context, filter StatementFilter) ([]Statement, error)

	// References returns the matching references by falling Seq.
	References(ctx context.Context, filter ReferenceFilter) ([]Reference, error)

	// TierHistory returns the one record in which Services note what their tiers
	// have included over time. It is empty until it is first written.
	TierHistory(ctx context.Context) ([]byte, error)
}

// AccountEditReader reads within an edit of accounts.
type AccountEditReader interface {
	KeyReader
	AccountReader
}

// Account is a stored account. It holds nothing that a keyring encrypts.
type Account struct {
	UserID string
	Tier   string
	Closed bool

	// DueAt is the end of the earliest cycle that has no final statement, or
	// zero if there is none.
	DueAt time.Time

	// Requests and Fullness rank the account until RankedUntil. Fullness is the
	// Share of its open statement, in billionths.
	Requests, Fullness int64
	RankedUntil        time.Time

	Data, Counters []byte
}

// AccountOrder is an order of accounts.
type AccountOrder int

// The orders. Ties go by rising user ID.
const (
	OrderByUserID   AccountOrder = iota // rising
	OrderByDueAt                        // rising; leaves out accounts whose DueAt is zero
	OrderByRequests                     // falling; leaves out accounts whose Requests is zero
	OrderByFullness                     // falling; leaves out accounts whose Fullness is zero
	OrderByTier                         // rising; leaves out accounts whose Tier is not after AfterTier
)

// AccountFilter selects the accounts that meet all of its conditions.
type AccountFilter struct {
	UserIDs      []string // any of these
	UserIDPrefix string   // literal text
	Tier         string
	Closed       *bool
	DueBy        time.Time // DueAt is set, and at or before this
	RankedAt     time.Time // RankedUntil is after this
	MinFullness  int64

	Order AccountOrder

	// With AfterUserID set, only accounts are returned that sort after it or, in
	// OrderByDueAt, after it and AfterDueAt. The other orders ignore both.
	AfterUserID string
	AfterDueAt  time.Time

	AfterTier string // for OrderByTier

	OmitCounters bool // leave Counters empty
	Limit        int
}

// AccountScope names what an EditAccounts call locks and reads.
type AccountScope struct {
	UserIDs []string // distinct

	// LockUsers makes the edit take turns with EditKeys, and with other edits
	// that set it, for each of the users, with or without an account. Only such
	// an edit creates or deletes an account, or writes keys or references.
	LockUsers bool

	// Writer and Batch are as in [UsageScope]. No writer is used for both.
	// Writer begins with [JournalWriterPrefix], so one list can hold both kinds.
	Writer string
	Batch  int64
}

// AccountWrite is one change to a user's account, with the records that must
// last or fail with it.
type AccountWrite struct {
	UserID string

	// Account, unless nil, is inserted or replaces the user's.
	Account *Account

	// Delete removes the user's account, statements and references.
	Delete bool

	Statements []Statement // inserted, in this order
	References []Reference // inserted, in this order; each must be new

	// Keys are written as EditKeys would write them, and none is a deletion.
	// ChangedKeyIDs are only added to the change feed.
	Keys          []KeyWrite
	ChangedKeyIDs []string

	// Audit and Alerts are added as AddEvents would add them.
	Audit  []AuditEntry
	Alerts []Alert
}

// Statement is a final statement. It is never changed, and never pruned.
type Statement struct {
	// Seq is positive, and grows in the order in which statements commit: whoever
	// sees one also sees every statement with a lower Seq that will ever exist.
	// The store assigns it, and never gives one out again.
	Seq int64

	ID     string
	UserID string
	Number int64 // rises among a user's statements, as Seq does
	From   time.Time
	Data   []byte
}

// StatementFilter selects statements. ID, BeganBy and BeforeNumber come with a
// UserID.
type StatementFilter struct {
	UserID       string
	ID           string
	BeganBy      time.Time // From is at or before this
	BeforeNumber int64     // Number below this
	After        int64     // Seq above this
	Rising       bool
	Limit        int
}

// Reference records a call that must take effect once. No two have the same
// UserID, Kind and Text.
type Reference struct {
	// Seq is positive and grows with each reference inserted. The store assigns it.
	Seq int64

	UserID    string
	Kind      string    // at most 200 bytes
	Text      string    // at most 255 characters
	KeepUntil time.Time // zero: for ever
	Data      []byte
}

// ReferenceFilter selects references of one user and kind.
type ReferenceFilter struct {
	UserID string // required
	Kind   string // required
	Text   string
	Before int64 // Seq below this
	Limit  int
}
