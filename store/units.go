package store

import (
	"context"
	"time"
)

// AccountJournal is an optional ability of a store that has [Accounts]. A node
// stores its accounts' units several times a second. Without a journal, that
// rewrites every account that has units. With it, the node appends them, and the
// units of up to a minute are later folded into the accounts at once.
//
// storetest.RunAccounts checks it if the store has it.
type AccountJournal interface {
	// AppendUnits adds units, all or none. The commit survives a loss of power.
	// Writer and batch make a retry harmless, and share their numbering with
	// [AccountScope].
	AppendUnits(ctx context.Context, writer string, batch int64, units []Units) error

	// AccountAndUnits returns a user's account, or nil, and that user's units in
	// the order of their appends, all as they were at one moment.
	AccountAndUnits(ctx context.Context, userID string) (*Account, []Units, error)

	// UnitParts lists the parts that hold units, oldest first.
	UnitParts(ctx context.Context) ([]UnitPart, error)

	// FoldUnits passes the oldest units of a scope to fold, with the accounts of
	// their users, locked as by EditAccounts. It applies the writes and removes
	// those units, all or none. Each is folded once, however calls race. If the
	// scope has none, it does not call fold. It reports whether more may be left.
	FoldUnits(ctx context.Context, scope UnitScope, fold UnitFold) (more bool, err error)
}

// UnitScope names what a FoldUnits call takes.
type UnitScope struct {
	Part, UserID string // exactly one is set

	// Users makes the store stop once it has the units of so many users, though it
	// may finish those that were appended together.
	Users int
}

// UnitFold is the function that [AccountJournal.FoldUnits] takes. The units that it
// returns as kept are appended again. Its error is returned, possibly wrapped.
type UnitFold = func(AccountEditReader, []Account, []Units) (writes []AccountWrite, kept []Units, err error)

// Units is what one user's keys used between two flushes of one node.
type Units struct {
	UserID string
	Data   []byte
}

// UnitPart is a share of the users, whose units are folded together.
type UnitPart struct {
	Name    string
	Age     time.Duration // of its oldest units, by the store's clock
	Units   int           // how many values of [Units] it holds
	Records int           // how many records hold them, all of which a reader must search
}
