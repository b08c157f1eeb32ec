package billing

import (
	"context"
	"slices"
	"time"

	"github.com/apikey/apikey/store"
)

// Accounts returns the matching accounts, advanced to now.
func (b *Books) Accounts(ctx context.Context, filter store.AccountFilter, now time.Time) ([]*Account, error) {
	ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	tiers, err := b.readCatalog(ctx, b.cfg.Store) // first, since readAccounts uses it too
	if err != nil {
		return nil, err
	}
	filter.OmitCounters = true
	found, err := b.readAccounts(ctx, filter)
	if err != nil || len(found) == 0 {
		return nil, err
	}
	accounts := make([]*Account, len(found))
	for i := range found {
		a, err := decodeAccount(found[i].UserID, found[i].Data)
		if err != nil {
			return nil, err
		}
		a.advance(a.present(now), tiers)
		accounts[i] = a
	}
	return accounts, nil
}

// StatementAt returns the statement of the cycle that holds a time, or nil. The
// last cycle before a closing also holds the second in which it ended. For a cycle
// that has not begun, it gives what the present terms would.
//
// The account must have been read before the call, so that a cycle which becomes
// final meanwhile is found in one place or the other.
func (b *Books) StatementAt(ctx context.Context, a *Account, at time.Time) (*Statement, error) {
	t := at.Unix()
	statements := a.Statements()
	if _, end := a.last(); t >= end && !a.Closed() {
		from, to := a.Schedule.Bounds(t)
		future := Cycle{Period: Period{From: from, To: to, Tier: a.Tier}}
		for meter, allowance := range a.AllowancesOn(b.cfg.Tiers) {
			future.meter(meter).Allowance = allowance.Included
		}
		st := a.statementOf(&future, a.creditAt(from), nil)
		st.ID = "" // It is not yet known how many cycles will come before it.
		return &st, nil
	}

	var latest *Statement
	for i := range statements {
		if statements[i].From <= t {
			latest = &statements[i]
		}
	}
	if latest == nil {
		ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
		defer cancel()
		var err error
		latest, err = finalStatementAt(ctx, b.cfg.Store, a.UserID, t)
		if err != nil {
			return nil, err
		}
	}
	if latest == nil || t > latest.To {
		return nil, nil
	}
	return latest, nil
}

// StatementsOf returns up to limit of an account's statements, final or not, by
// falling number, from below before unless that is zero.
func (b *Books) StatementsOf(ctx context.Context, a *Account, before int64, limit int) ([]Statement, error) {
	if before == 0 {
		before = Unlimited
	}
	var statements []Statement
	for _, st := range slices.Backward(a.Statements()) {
		if st.Number < before && len(statements) < limit {
			statements = append(statements, st)
		}
	}
	if len(statements) == limit {
		return statements, nil
	}
	// A cycle that has become final since the account was read is listed already.
	before = min(before, a.Final.Number+1)
	final, err := b.FinalStatements(ctx, store.StatementFilter{UserID: a.UserID, BeforeNumber: before, Limit: limit - len(statements)})
	return append(statements, final...), err
}

// FinalStatements returns the matching final statements.
func (b *Books) FinalStatements(ctx context.Context, filter store.StatementFilter) ([]Statement, error) {
	ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	found, err := b.cfg.Store.Statements(ctx, filter)
	if err != nil {
		return nil, err
	}
	return decodeAll(found, decodeStatement)
}

// Entries returns what the matching references stand for.
func (b *Books) Entries(ctx context.Context, filter store.ReferenceFilter) ([]Entry, error) {
	ctx, cancel := context.WithTimeout(ctx, b.cfg.Timeout)
	defer cancel()
	found, err := b.cfg.Store.References(ctx, filter)
	if err != nil {
		return nil, err
	}
	return decodeAll(found, decodeEntry)
}

func decodeAll[Stored, T any](found []Stored, decode func(*Stored) (*T, error)) ([]T, error) {
	all := make([]T, len(found))
	for i := range found {
		decoded, err := decode(&found[i])
		if err != nil {
			return nil, err
		}
		all[i] = *decoded
	}
	return all, nil
}
