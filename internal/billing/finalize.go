package billing

import (
	"cmp"
	"context"
	"time"

	"github.com/apikey/apikey/store"
)

const (
	// firstAccounts is the size of a node's first batch of statements. It is small
	// so that even a node that lives for a moment commits some.
	firstAccounts = 16

	// restBetweenSteps leaves the store to other writers for a moment.
	restBetweenSteps = 5 * time.Millisecond
)

// Maintain makes final the cycles that ended at least FinalAfter before now. Each
// step runs even if one before it failed.
func (b *Books) Maintain(ctx context.Context, now time.Time) error {
	// This node's units and the journal's go first, or they would be late. A failure
	// there holds up no statement, since they are then billed in the next.
	return cmp.Or(b.NoteTiers(ctx), b.Flush(ctx), b.foldAll(ctx), b.finalizeDue(ctx, now.Add(-b.cfg.FinalAfter)))
}

// finalizeDue stores the final statement of every cycle that ended by a time. It
// holds one batch of accounts in memory at a time. Nodes may run it at once:
// whichever locks an account first makes its statements.
func (b *Books) finalizeDue(ctx context.Context, endedBy time.Time) error {
	filter := store.AccountFilter{Order: store.OrderByDueAt, DueBy: endedBy, OmitCounters: true}
	var failure error // of an account that cannot be read
	err := b.finalizing.Repeat(ctx, restBetweenSteps, func(ctx context.Context, size int) (more bool, err error) {
		filter.Limit = size
		due, err := b.cfg.Store.Accounts(ctx, filter)
		if err != nil || len(due) == 0 {
			return false, err
		}
		var scope store.AccountScope
		for i := range due {
			scope.UserIDs = append(scope.UserIDs, due[i].UserID)
		}
		var unreadable map[string]error
		err = b.editEach(ctx, scope, &unreadable, func(ctx context.Context, e *Edit) error {
			return b.finalize(ctx, e, endedBy.Unix())
		})
		if err != nil {
			return false, err
		}
		for _, err := range unreadable {
			failure = err
		}

		// Going on from here passes over unreadable accounts, and over the index
		// entries that this run has just made dead.
		last := &due[len(due)-1]
		filter.AfterDueAt = last.DueAt
		filter.AfterUserID = last.UserID
		return len(due) == size, nil
	})
	return cmp.Or(err, failure)
}

func (b *Books) finalize(ctx context.Context, e *Edit, endedBy int64) error {
	if e.Account == nil {
		return nil
	}
	statements := e.Account.finalize(endedBy)
	if len(statements) == 0 {
		e.dirty = e.Account.warningIsDue()
		return nil
	}
	e.dirty = true
	for i := range statements {
		st := &statements[i]
		e.Write.Statements = append(e.Write.Statements, st.encode())
		if err := b.raise(e, &Notice{Kind: StatementClosed, Statement: st}); err != nil {
			return err
		}
	}
	return e.dropDeadCounters(ctx)
}

// ForgetReports deletes the references of queued jobs that are past ReportsKeptFor at now.
func (b *Books) ForgetReports(ctx context.Context, now time.Time) error {
	return b.forgetting.Repeat(ctx, restBetweenSteps, func(ctx context.Context, size int) (bool, error) {
		return b.cfg.Store.PruneReferences(ctx, now, size)
	})
}
