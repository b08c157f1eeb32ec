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

	// FoldUnits passes the oldest units of a part to fold, with the accounts of
	// their users, locked as by EditAccounts. It applies the writes and removes
	// those units, all or none. Each is folded once, however calls race. If the
	// part is empty, it does not call fold.
	//
	// It stops taking units once it has those of so many users, though it may
	// finish those that were appended together. It reports whether more may be left.
	FoldUnits(ctx context.Context, part string, users int, fold UnitFold) (more bool, err error)
}

// UnitFold is the function that [AccountJournal.FoldUnits] takes. The units that it
// returns as kept are appended again. Its error is returned, possibly wrapped.
type UnitFold = func(AccountEditReader, []Account, []Units) (writes []AccountWrite, kept []Units, err error)

// Units is what one user's keys used between two flushes of one node.
type Units struct {
	UserID string
	Data   []byte

	// Part is set by the store. All of a user's units are in the same part.
	Part string
}

// UnitPart is a share of the users, whose units are folded together.
type UnitPart struct {
	Name    string
	Age     time.Duration // of its oldest units, by the store's clock
	Units   int           // how many values of [Units] it holds
	Records int           // how many records hold them, all of which a reader must search
}
