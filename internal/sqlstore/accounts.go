package sqlstore

import (
	"cmp"
	"context"
	"math"
	"unicode/utf8"

	"github.com/apikey/apikey/store"
)

var (
	_ store.Accounts          = (*Store)(nil)
	_ store.AccountEditReader = keyReader{}
)

// Accounts implements [store.AccountReader].
func (s *Store) Accounts(ctx context.Context, filter store.AccountFilter) ([]store.Account, error) {
	var q Querier = s.db
	if len(filter.UserIDs) == 1 { // a request may be waiting
		q = s.db.Urgent()
	}
	return keyReader{q, s.dialect}.Accounts(ctx, filter)
}

// Statements implements [store.AccountReader].
func (s *Store) Statements(ctx context.Context, filter store.StatementFilter) ([]store.Statement, error) {
	var q Querier = s.db
	if !filter.BeganBy.IsZero() { // a request may be waiting
		q = s.db.Urgent()
	}
	return keyReader{q, s.dialect}.Statements(ctx, filter)
}

// References implements [store.AccountReader].
func (s *Store) References(ctx context.Context, filter store.ReferenceFilter) ([]store.Reference, error) {
	return keyReader{s.db, s.dialect}.References(ctx, filter)
}

// TierHistory implements [store.AccountReader].
func (s *Store) TierHistory(ctx context.Context) ([]byte, error) {
	return keyReader{s.db, s.dialect}.TierHistory(ctx)
}

// accountColumns lacks counters, which most readers do not need.
const accountColumns = "user_id, tier, closed, due_at, requests, fullness, ranked_until, data"

func (r keyReader) Accounts(ctx context.Context, f store.AccountFilter) ([]store.Account, error) {
	q := &search{dialect: r.dialect, index: accountIndex(f)}
	userID := q.column("user_id", "tier", "closed", "due_at", "requests", "fullness")
	q.anyOf("user_id", f.UserIDs)
	q.equal("tier", f.Tier)
	if f.UserIDPrefix != "" {
		// A range, since LIKE would give % and _ a meaning.
		q.add(userID+" >= ?", f.UserIDPrefix)
		if end, ok := prefixEnd(f.UserIDPrefix); ok {
			q.add(userID+" < ?", end)
		}
	}
	if f.Closed != nil {
		q.add(q.column("closed")+" = ?", flag(*f.Closed))
	}
	if !f.DueBy.IsZero() {
		q.add(q.column("due_at")+" <= ?", micros(f.DueBy))
	}
	if !f.RankedAt.IsZero() {
		q.add("ranked_until > ?", micros(f.RankedAt))
	}
	if f.MinFullness != 0 {
		q.add(q.column("fullness")+" >= ?", f.MinFullness)
	}
	order := orderAccounts(q, f, userID)

	columns := accountColumns
	if !f.OmitCounters {
		columns += ", counters"
	}
	query := "SELECT " + columns + " FROM apikey_accounts" + q.where() + " ORDER BY " + order + q.limit(f.Limit)
	accounts, err := selectAs(ctx, r.q, (*accountRow).account, query, q.args...)
	return accounts, r.dialect.wrap("read accounts", err)
}

// orderAccounts adds the conditions that belong to the filter's order, which
// are also those of its partial index, and returns the terms to sort by.
func orderAccounts(q *search, f store.AccountFilter, userID string) string {
	switch f.Order {
	case store.OrderByRequests:
		q.add("requests > 0")
		return "requests DESC, " + userID
	case store.OrderByFullness:
		q.add("fullness > 0")
		return "fullness DESC, " + userID
	case store.OrderByTier:
		q.add("tier > ?", f.AfterTier)
		return "tier, " + userID
	case store.OrderByDueAt:
		q.add("due_at < " + neverSQL)
		if f.AfterUserID != "" {
			q.add("(due_at, user_id) > (?, ?)", micros(f.AfterDueAt), f.AfterUserID)
		}
		return "due_at, " + userID
	default:
		if f.AfterUserID != "" {
			q.add(userID+" > ?", f.AfterUserID)
		}
		return userID
	}
}

// accountIndex picks the index that gives the accounts in the filter's order.
func accountIndex(f store.AccountFilter) string {
	switch {
	case len(f.UserIDs) > 0:
		return "user_id"
	case f.Order == store.OrderByDueAt:
		return "due_at"
	case f.Order == store.OrderByRequests:
		return "requests"
	case f.Order == store.OrderByFullness:
		return "fullness"
	case f.Order == store.OrderByTier, f.Tier != "":
		return "tier"
	case f.Closed != nil:
		return "closed"
	}
	return "user_id"
}

// prefixEnd returns the first valid text that sorts after all that begin with
// prefix, if there is one. UTF-8 sorts as its code points do.
func prefixEnd(prefix string) (string, bool) {
	for prefix != "" {
		last, size := utf8.DecodeLastRuneInString(prefix)
		prefix = prefix[:len(prefix)-size]
		for next := last + 1; next <= utf8.MaxRune; next++ {
			if utf8.ValidRune(next) {
				return prefix + string(next), true
			}
		}
	}
	return "", false
}

func (r keyReader) Statements(ctx context.Context, f store.StatementFilter) ([]store.Statement, error) {
	q := &search{dialect: r.dialect}
	q.equal("user_id", f.UserID)
	q.equal("id", f.ID)
	q.below("number", f.BeforeNumber)
	if f.After != 0 {
		q.add("seq > ?", f.After)
	}
	if !f.BeganBy.IsZero() {
		q.add("starts_at <= ?", micros(f.BeganBy))
	}
	order := "seq DESC"
	if f.Rising {
		order = "seq"
	}
	query := "SELECT seq, id, user_id, number, starts_at, data FROM apikey_statements" + q.where() + " ORDER BY " + order + q.limit(f.Limit)
	statements, err := selectAs(ctx, r.q, (*statementRow).statement, query, q.args...)
	return statements, r.dialect.wrap("read statements", err)
}

func (r keyReader) References(ctx context.Context, f store.ReferenceFilter) ([]store.Reference, error) {
	q := &search{dialect: r.dialect}
	q.add("user_id = ? AND kind = ?", f.UserID, f.Kind)
	q.equal("reference", f.Text)
	var order string
	if f.Text != "" {
		// One row matches, and an order could draw the planner to the index on seq.
		q.below("seq", f.Before)
	} else {
		// A bound draws it there even before the table has statistics.
		q.below("seq", cmp.Or(f.Before, math.MaxInt64))
		order = " ORDER BY seq DESC"
	}
	query := "SELECT seq, user_id, kind, reference, keep_until, data FROM apikey_references" + q.where() + order + q.limit(f.Limit)
	references, err := selectAs(ctx, r.q, (*referenceRow).reference, query, q.args...)
	return references, r.dialect.wrap("read references", err)
}

const readTierHistory = "SELECT data FROM apikey_tier_history"

func (r keyReader) TierHistory(ctx context.Context) ([]byte, error) {
	row, err := SelectOne[tierHistoryRow](ctx, r.q, readTierHistory)
	return row.Data, r.dialect.wrap("read the history of tiers", err)
}

type tierHistoryRow struct {
	Data []byte `db:"data"`
}

type accountRow struct {
	UserID      string `db:"user_id"`
	Tier        string `db:"tier"`
	Closed      int64  `db:"closed"`
	DueAt       int64  `db:"due_at"`
	Requests    int64  `db:"requests"`
	Fullness    int64  `db:"fullness"`
	RankedUntil int64  `db:"ranked_until"`
	Data        []byte `db:"data"`
	Counters    []byte `db:"counters"`
}

func (r *accountRow) account() store.Account {
	return store.Account{
		UserID: r.UserID, Tier: r.Tier, Closed: r.Closed != 0, DueAt: timeOf(r.DueAt),
		Requests: r.Requests, Fullness: r.Fullness, RankedUntil: timeOf(r.RankedUntil),
		Data: r.Data, Counters: r.Counters,
	}
}

type statementRow struct {
	Seq    int64  `db:"seq"`
	ID     string `db:"id"`
	UserID string `db:"user_id"`
	Number int64  `db:"number"`
	From   int64  `db:"starts_at"`
	Data   []byte `db:"data"`
}

func (r *statementRow) statement() store.Statement {
	return store.Statement{Seq: r.Seq, ID: r.ID, UserID: r.UserID, Number: r.Number, From: timeOf(r.From), Data: r.Data}
}

type referenceRow struct {
	Seq       int64  `db:"seq"`
	UserID    string `db:"user_id"`
	Kind      string `db:"kind"`
	Text      string `db:"reference"`
	KeepUntil int64  `db:"keep_until"`
	Data      []byte `db:"data"`
}

func (r *referenceRow) reference() store.Reference {
	return store.Reference{Seq: r.Seq, UserID: r.UserID, Kind: r.Kind, Text: r.Text, KeepUntil: timeOf(r.KeepUntil), Data: r.Data}
}
