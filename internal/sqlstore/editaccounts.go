package sqlstore

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/apikey/apikey/store"
)

var (
	accountsTable = Batch{
		Table: "apikey_accounts", Key: []string{"user_id"},
		Values: []string{"tier", "closed", "due_at", "requests", "fullness", "ranked_until", "data", "counters"},
	}
	statementsTable = Batch{
		Table: "apikey_statements", Key: []string{"seq"},
		Values: []string{"id", "user_id", "number", "starts_at", "data"},
	}
	referencesTable = Batch{
		Table: "apikey_references", Key: []string{"user_id", "kind", "reference"},
		Values: []string{"keep_until", "data"},
	}
)

// EditAccounts implements [store.Accounts]. Every such edit takes its locks in
// one order: users, its writer, accounts by user ID, and the statement counter.
func (s *Store) EditAccounts(ctx context.Context, scope store.AccountScope, edit func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error)) error {
	var refusal error
	err := s.db.Transact(ctx, Durable, func(tx Tx) error {
		if scope.LockUsers {
			if err := tx.Lock(ctx, userLocks(scope.UserIDs)...); err != nil {
				return err
			}
		}
		fresh, err := s.recordBatch(ctx, tx, store.UsageScope{Writer: scope.Writer, Batch: scope.Batch})
		if err != nil || !fresh {
			return err
		}
		accounts, err := s.lockAccounts(ctx, tx, scope.UserIDs)
		if err != nil {
			return err
		}
		var writes []store.AccountWrite
		writes, refusal = edit(keyReader{tx, s.dialect}, accounts)
		if refusal != nil {
			return refusal
		}
		return s.writeAccounts(ctx, tx, gatherAccountRows(writes))
	})
	// The caller's own error is no fault of the database, and is not dressed as one.
	return cmp.Or(refusal, s.dialect.wrap("edit accounts", err))
}

// userLocks names the locks under which users' keys and accounts change.
func userLocks(userIDs []string) []string {
	return convertAll(userIDs, func(id *string) string { return "user:" + *id })
}

func (s *Store) lockAccounts(ctx context.Context, tx Tx, userIDs []string) ([]store.Account, error) {
	if len(userIDs) == 0 {
		return nil, nil
	}
	anyID, arg := s.dialect.AnyText(userIDs)
	query := "SELECT " + accountColumns + ", counters FROM apikey_accounts WHERE user_id " + anyID +
		" ORDER BY user_id " + s.dialect.ForUpdate
	return selectAs(ctx, tx, (*accountRow).account, query, arg)
}

// accountRows is an edit's writes, sorted by the statement that carries them out.
type accountRows struct {
	deleted       []string
	accounts      []store.Account
	statements    []store.Statement
	references    []store.Reference
	keys          []store.KeyWrite
	changedKeyIDs []string
	audit         []store.AuditEntry
	alerts        []store.Alert
}

func gatherAccountRows(writes []store.AccountWrite) *accountRows {
	rows := new(accountRows)
	for i := range writes {
		w := &writes[i]
		if w.Delete {
			rows.deleted = append(rows.deleted, w.UserID)
		}
		if w.Account != nil {
			rows.accounts = append(rows.accounts, *w.Account)
		}
		rows.statements = append(rows.statements, w.Statements...)
		rows.references = append(rows.references, w.References...)
		rows.keys = append(rows.keys, w.Keys...)
		rows.changedKeyIDs = append(rows.changedKeyIDs, w.ChangedKeyIDs...)
		rows.audit = append(rows.audit, w.Audit...)
		rows.alerts = append(rows.alerts, w.Alerts...)
	}
	return rows
}

func (s *Store) writeAccounts(ctx context.Context, tx Tx, rows *accountRows) error {
	if err := s.deleteAccounts(ctx, tx, rows.deleted); err != nil {
		return err
	}
	if err := upsert(ctx, tx, with(accountsTable, rows.accounts, accountValues)); err != nil {
		return err
	}
	if err := insert(ctx, tx, with(referencesTable, rows.references, referenceValues)); err != nil {
		return err
	}
	if err := addEvents(ctx, tx, rows.audit, rows.alerts); err != nil {
		return err
	}
	if len(rows.keys) > 0 {
		if err := s.writeKeys(ctx, tx, rows.keys); err != nil {
			return err
		}
	}
	if len(rows.changedKeyIDs) > 0 {
		if err := tx.Publish(ctx, rows.changedKeyIDs); err != nil {
			return err
		}
	}
	return insertStatements(ctx, tx, rows.statements)
}

func (s *Store) deleteAccounts(ctx context.Context, tx Tx, userIDs []string) error {
	if len(userIDs) == 0 {
		return nil
	}
	anyID, arg := s.dialect.AnyText(userIDs)
	for _, table := range []string{accountsTable.Table, statementsTable.Table, referencesTable.Table} {
		if _, err := tx.Exec(ctx, "DELETE FROM "+table+" WHERE user_id "+anyID, arg); err != nil {
			return err
		}
	}
	return nil
}

// insertStatements numbers statements from a counter whose row stays locked
// until the commit. They therefore commit in the order of their numbers, which
// a sequence would not ensure. It comes last, to hold that lock only briefly.
func insertStatements(ctx context.Context, tx Tx, statements []store.Statement) error {
	count := int64(len(statements))
	if count == 0 {
		return nil
	}
	if _, err := tx.Exec(ctx, "UPDATE apikey_statement_counter SET seq = seq + ?", count); err != nil {
		return err
	}
	last, err := SelectOne[int64](ctx, tx, "SELECT seq FROM apikey_statement_counter")
	if err != nil {
		return err
	}
	seq := last - count
	return insert(ctx, tx, with(statementsTable, statements, func(st *store.Statement) []any {
		seq++
		return []any{seq, st.ID, st.UserID, st.Number, micros(st.From), blob(st.Data)}
	}))
}

func accountValues(a *store.Account) []any {
	return []any{
		a.UserID, a.Tier, flag(a.Closed), deadline(a.DueAt),
		a.Requests, a.Fullness, micros(a.RankedUntil), blob(a.Data), blob(a.Counters),
	}
}

func referenceValues(r *store.Reference) []any {
	return []any{r.UserID, r.Kind, r.Text, deadline(r.KeepUntil), blob(r.Data)}
}

// EditTierHistory implements [store.Accounts].
func (s *Store) EditTierHistory(ctx context.Context, edit func([]byte) ([]byte, error)) error {
	var refusal error
	err := s.db.Transact(ctx, Durable, func(tx Tx) error {
		row, err := SelectOne[tierHistoryRow](ctx, tx, readTierHistory+" "+s.dialect.ForUpdate)
		if err != nil {
			return err
		}
		var edited []byte
		edited, refusal = edit(row.Data)
		if refusal != nil || edited == nil {
			return refusal
		}
		_, err = tx.Exec(ctx, "UPDATE apikey_tier_history SET data = ?", edited)
		return err
	})
	return cmp.Or(refusal, s.dialect.wrap("edit the history of tiers", err))
}

// PruneReferences implements [store.Accounts].
func (s *Store) PruneReferences(ctx context.Context, before time.Time, limit int) (more bool, err error) {
	if limit <= 0 {
		return false, s.dialect.wrap("prune references", errLimit)
	}
	selection := "WHERE keep_until < ? AND keep_until < " + neverSQL + " ORDER BY keep_until LIMIT ? " + s.dialect.SkipLocked
	n, err := s.exec(ctx, fmt.Sprintf(s.dialect.DeleteSelected, referencesTable.Table, selection), micros(before), int64(limit))
	return n >= int64(limit), s.dialect.wrap("prune references", err)
}
