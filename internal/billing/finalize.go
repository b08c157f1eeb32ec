package billing

import (
	"cmp"
	"context"
	"time"

	"github.com/apikey/apikey/store"
)

// restBetweenSteps leaves the store to other writers for a moment.
const restBetweenSteps = 5 * time.Millisecond

// Finalize stores the final statement of every cycle that ended at least
// FinalAfter ago. It holds one batch of accounts in memory at a time. Nodes may
// run it at once: whichever locks an account first makes its statements.
func (b *Books) Finalize(ctx context.Context) error {
	endedBy := b.cfg.Now().Add(-b.cfg.FinalAfter)
	filter := store.AccountFilter{Order: store.OrderByDueAt, DueBy: endedBy, OmitCounters: true, Limit: batchAccounts}
	var failure error
	for {
		due, err := b.readAccounts(ctx, filter)
		if err != nil {
			return err
		}
		if len(due) == 0 {
			return failure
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
			return err
		}
		for _, err := range unreadable {
			failure = err
		}
		if len(due) < filter.Limit {
			return failure
		}

		// Going on from here passes over unreadable accounts, and over the index
		// entries that this run has just made dead.
		last := &due[len(due)-1]
		filter.AfterDueAt = last.DueAt
		filter.AfterUserID = last.UserID
		select {
		case <-time.After(restBetweenSteps):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (b *Books) finalize(ctx context.Context, e *Edit, endedBy int64) error {
	if e.Account == nil {
		return nil
	}
	statements := e.Account.finalize(endedBy)
	if len(statements) == 0 {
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

// ForgetReports deletes the references of queued jobs that are past ReportsKeptFor.
func (b *Books) ForgetReports(ctx context.Context) error {
	step := func() (bool, error) {
		ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
		defer cancel()
		return b.cfg.Store.PruneReferences(ctx, b.cfg.Now(), batchAccounts)
	}
	for {
		if more, err := step(); err != nil || !more {
			return err
		}
	}
}

// Maintain makes the cycles final whose time has come, and forgets old references.
// Each step runs even if one before it failed.
func (b *Books) Maintain(ctx context.Context) error {
	// This node's units go first, or they would be late. A failure to write them
	// holds up no statement, since they are then billed in the next.
	return cmp.Or(b.NoteTiers(ctx), b.Flush(ctx), b.Finalize(ctx), b.ForgetReports(ctx))
}
