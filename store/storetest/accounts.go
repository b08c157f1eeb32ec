package storetest

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/apikey/apikey/store"
)

// AccountStore is a back end that also keeps accounts.
type AccountStore interface {
	Store
	store.Accounts
}

// RunAccounts checks [store.Accounts], as [Run] checks the rest.
func RunAccounts[S AccountStore](t *testing.T, open func(t *testing.T) S) {
	for _, c := range accountChecks {
		t.Run(c.name, func(t *testing.T) {
			s := open(t)
			c.run(accountFixture{&fixture{T: t, ctx: t.Context(), s: s}, s})
		})
	}
}

var accountChecks = []struct {
	name string
	run  func(accountFixture)
}{
	{"WritesAllOrNothing", accountWritesAllOrNothing},
	{"Delete", accountDelete},
	{"Filters", accountFilters},
	{"BatchesApplyOnce", accountBatchesApplyOnce},
	{"RacingEditsAllLast", accountRacingEditsAllLast},
	{"TakesTurnsWithKeyEdits", accountTakesTurnsWithKeyEdits},
	{"StatementFilters", statementFilters},
	{"StatementsCommitInOrder", statementsCommitInOrder},
	{"References", references},
	{"TierHistory", tierHistory},
	{"Journal/AppendsOnce", withJournal(unitsAreAppendedOnce)},
	{"Journal/FoldsAllOrNothing", withJournal(unitsAreFoldedAllOrNothing)},
	{"Journal/FoldsOneUser", withJournal(oneUsersUnitsAreFoldedAlone)},
	{"Journal/RacingFolds", withJournal(racingFoldsCountUnitsOnce)},
}

type accountFixture struct {
	*fixture
	books store.Accounts
}

func newAccount(userID string) store.Account {
	return store.Account{
		UserID: userID, Tier: "team", DueAt: hour(1), Requests: 1 << 60, Fullness: 7, RankedUntil: hour(2),
		Data: []byte("data\x00\xff"), Counters: []byte("counters\x00\xff"),
	}
}

func accountWrite(a store.Account) store.AccountWrite {
	return store.AccountWrite{UserID: a.UserID, Account: &a}
}

func accountUser(a store.Account) string { return a.UserID }

// put applies writes under the locks of their users.
func (f accountFixture) put(writes ...store.AccountWrite) error {
	scope := store.AccountScope{UserIDs: each(writes, func(w store.AccountWrite) string { return w.UserID }), LockUsers: true}
	return f.books.EditAccounts(f.ctx, scope, func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error) { return writes, nil })
}

func (f accountFixture) accounts(filter store.AccountFilter) []store.Account {
	f.Helper()
	accounts, err := f.books.Accounts(f.ctx, filter)
	f.must(err)
	return accounts
}

// everything is a write of each sort of record for one user.
func everything(userID string) store.AccountWrite {
	w := accountWrite(newAccount(userID))
	w.Statements = []store.Statement{newStatement(userID, 1)}
	w.References = []store.Reference{newReference(userID, "credit", "order-1")}
	w.Keys = []store.KeyWrite{insertion(newKey("key of "+userID, userID))}
	w.ChangedKeyIDs = []string{"changed by " + userID}
	w.Audit = []store.AuditEntry{{ID: "entry of " + userID, Time: t0, Kind: "account", UserID: userID}}
	w.Alerts = []store.Alert{{ID: "alert of " + userID, Private: []byte("sealed")}}
	return w
}

func accountWritesAllOrNothing(f accountFixture) {
	const user = `é'); --%_\{"a"}`
	cursor := f.changes("").Cursor
	scope := store.AccountScope{UserIDs: []string{user}, LockUsers: true}
	refuse := func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error) {
		return []store.AccountWrite{everything(user)}, errRefused
	}
	f.fails("a refused edit", f.books.EditAccounts(f.ctx, scope, refuse), errRefused)

	ended, cancel := context.WithCancel(f.ctx)
	cancel()
	f.fails("an ended context", f.books.EditAccounts(ended, scope, refuse), context.Canceled)

	f.create("other", "taken")
	clashing := everything(user)
	clashing.Keys[0].Hashes = [][]byte{hashOf("taken")}
	f.fails("a write whose key is a duplicate", f.put(clashing), store.ErrDuplicate)
	equal(f.fixture, "accounts after failures", f.accounts(store.AccountFilter{}), nil)
	equal(f.fixture, "statements after failures", f.statements(store.StatementFilter{}), nil)
	equal(f.fixture, "alerts after failures", f.undelivered(), nil)

	w := everything(user)
	f.must(f.put(w))
	equal(f.fixture, "accounts", f.accounts(store.AccountFilter{}), []store.Account{*w.Account})
	equal(f.fixture, "statements", f.statements(store.StatementFilter{UserID: user}), w.Statements)
	equal(f.fixture, "references", f.references(store.ReferenceFilter{UserID: user, Kind: "credit"}), w.References)
	equal(f.fixture, "key", f.key("key of "+user), w.Keys[0].Key)
	equal(f.fixture, "audit", f.audit(store.AuditFilter{Kinds: []string{"account"}}), w.Audit)
	equal(f.fixture, "alerts", f.undelivered(), []string{"alert of " + user})
	if changes := f.changes(cursor); !changes.Reset {
		equal(f.fixture, "feed", distinct(changes.KeyIDs), []string{"changed by " + user, "key of " + user, "taken"})
	}

	replaced := store.Account{UserID: user, Closed: true}
	f.must(f.put(accountWrite(replaced)))
	equal(f.fixture, "replaced account", f.accounts(store.AccountFilter{}), []store.Account{replaced})
}

func accountDelete(f accountFixture) {
	f.must(f.put(everything("a"), everything("b")))
	last := f.lastSeq()
	f.must(f.put(store.AccountWrite{UserID: "b", Delete: true}))
	equal(f.fixture, "accounts", each(f.accounts(store.AccountFilter{}), accountUser), []string{"a"})
	equal(f.fixture, "statements", f.statements(store.StatementFilter{}), everything("a").Statements)
	equal(f.fixture, "references", f.references(store.ReferenceFilter{UserID: "b", Kind: "credit"}), nil)
	equal(f.fixture, "other's references", len(f.references(store.ReferenceFilter{UserID: "a", Kind: "credit"})), 1)
	equal(f.fixture, "keys", len(f.keys(store.KeyFilter{})), 2)

	// A reader that stopped at the deleted statement must still get the next.
	next := []store.Statement{newStatement("a", 2)}
	f.must(f.put(store.AccountWrite{UserID: "a", Statements: next}))
	equal(f.fixture, "statements after the deleted one", f.statements(store.StatementFilter{After: last}), next)
}

func accountFilters(f accountFixture) {
	all := []store.Account{
		{UserID: "A", Tier: "free", DueAt: hour(3), Requests: 5, Fullness: 10, RankedUntil: hour(5)},
		{UserID: "a%", Tier: "team", DueAt: hour(1), Requests: 9, RankedUntil: hour(2)},
		{UserID: "ab", Tier: "team", DueAt: hour(1), Requests: 5, Fullness: 30, RankedUntil: hour(5), Counters: []byte("c")},
		{UserID: "a\U0010ffff", Tier: "free", Closed: true},
		{UserID: "b", Tier: "team", DueAt: hour(2), Fullness: 10, RankedUntil: hour(5)},
	}
	f.must(f.put(each(pick(all, []int{4, 2, 0, 3, 1}), accountWrite)...))
	for name, c := range map[string]struct {
		filter store.AccountFilter
		want   []int
	}{
		"all":            {store.AccountFilter{}, []int{0, 1, 2, 3, 4}},
		"users":          {store.AccountFilter{UserIDs: []string{"b", "A", "nobody"}}, []int{0, 4}},
		"prefix":         {store.AccountFilter{UserIDPrefix: "a"}, []int{1, 2, 3}},
		"literal prefix": {store.AccountFilter{UserIDPrefix: "a%"}, []int{1}},
		"last character": {store.AccountFilter{UserIDPrefix: "a\U0010ffff"}, []int{3}},
		"tier, paged":    {store.AccountFilter{Tier: "team", AfterUserID: "a%", Limit: 1}, []int{2}},
		"closed":         {store.AccountFilter{Closed: new(true)}, []int{3}},
		"open on a tier": {store.AccountFilter{Closed: new(false), Tier: "free"}, []int{0}},
		"by due time":    {store.AccountFilter{Order: store.OrderByDueAt}, []int{1, 2, 4, 0}},
		"due, paged":     {store.AccountFilter{Order: store.OrderByDueAt, DueBy: hour(2), AfterDueAt: hour(1), AfterUserID: "a%"}, []int{2, 4}},
		"by requests":    {store.AccountFilter{Order: store.OrderByRequests}, []int{1, 0, 2}},
		"still ranked":   {store.AccountFilter{Order: store.OrderByRequests, RankedAt: hour(2), Limit: 1}, []int{0}},
		"by fullness":    {store.AccountFilter{Order: store.OrderByFullness}, []int{2, 0, 4}},
		"full enough":    {store.AccountFilter{Order: store.OrderByFullness, MinFullness: 30}, []int{2}},
	} {
		equal(f.fixture, name, f.accounts(c.filter), pick(all, c.want))
	}
	equal(f.fixture, "omitted counters", f.accounts(store.AccountFilter{UserIDs: []string{"ab"}, OmitCounters: true})[0].Counters, nil)

	// This order is optional. Without it, a Service cannot tell which tiers it lacks.
	afterFree, err := f.books.Accounts(f.ctx, store.AccountFilter{Order: store.OrderByTier, AfterTier: "free"})
	if err != nil || len(afterFree) == len(all) {
		f.Log("the store does not know store.OrderByTier")
		return
	}
	equal(f.fixture, "after a tier", afterFree, pick(all, []int{1, 2, 4}))
	equal(f.fixture, "by tier", f.accounts(store.AccountFilter{Order: store.OrderByTier}), pick(all, []int{0, 3, 1, 2, 4}))
}

// countUp is an edit that adds one to each account's Requests.
func countUp(_ store.AccountEditReader, accounts []store.Account) ([]store.AccountWrite, error) {
	return each(accounts, func(a store.Account) store.AccountWrite {
		a.Requests++
		return accountWrite(a)
	}), nil
}

func accountRequests(a store.Account) int64 { return a.Requests }

func accountBatchesApplyOnce(f accountFixture) {
	f.must(f.put(accountWrite(store.Account{UserID: "a"})))
	send := func(writer string, batch int64) error {
		return f.books.EditAccounts(f.ctx, store.AccountScope{UserIDs: []string{"a", "nobody"}, Writer: writer, Batch: batch}, countUp)
	}
	scope := store.AccountScope{UserIDs: []string{"a"}, Writer: "one", Batch: 1}
	err := f.books.EditAccounts(f.ctx, scope, func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error) { return nil, errRefused })
	f.fails("a refused batch", err, errRefused)
	f.must(race(4, func(int) error { return send("one", 1) }))
	f.must(errors.Join(send("one", 2), send("one", 1), send("one", 2), send("two", 1)))
	equal(f.fixture, "batches applied", each(f.accounts(store.AccountFilter{}), accountRequests), []int64{3})
}

func accountRacingEditsAllLast(f accountFixture) {
	users := []string{"a", "b", "c"}
	f.must(f.put(each(users, func(id string) store.AccountWrite { return accountWrite(store.Account{UserID: id}) })...))
	const edits = 12
	f.must(race(edits, func(i int) error {
		inAnyOrder := pick(users, []int{i % 3, (i + 1) % 3, (i + 2) % 3})
		return f.books.EditAccounts(f.ctx, store.AccountScope{UserIDs: inAnyOrder, LockUsers: i%2 == 0}, countUp)
	}))
	equal(f.fixture, "edits applied", each(f.accounts(store.AccountFilter{}), accountRequests), []int64{edits, edits, edits})
}

// A key that is created while its user is given an account must see that account.
func accountTakesTurnsWithKeyEdits(f accountFixture) {
	finish := f.hold(func(pause func()) error {
		scope := store.AccountScope{UserIDs: []string{"a"}, LockUsers: true}
		return f.books.EditAccounts(f.ctx, scope, func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error) {
			pause()
			return []store.AccountWrite{accountWrite(newAccount("a"))}, nil
		})
	})
	var seen []store.Account
	wait := f.background(func() error {
		return f.s.EditKeys(f.ctx, []string{"a"}, func(keys store.KeyReader) (_ []store.KeyWrite, err error) {
			reader, ok := keys.(store.AccountReader)
			if !ok {
				return nil, errors.New("the reader of EditKeys is no store.AccountReader")
			}
			seen, err = reader.Accounts(f.ctx, store.AccountFilter{UserIDs: []string{"a"}})
			return nil, err
		})
	})
	f.must(errors.Join(finish(), wait()))
	equal(f.fixture, "accounts that the edit of keys saw", seen, []store.Account{newAccount("a")})
}

func newStatement(userID string, number int64) store.Statement {
	id := userID + "/" + strconv.FormatInt(number, 10)
	return store.Statement{ID: id, UserID: userID, Number: number, From: hour(int(number)), Data: []byte("lines\x00" + id)}
}

// statements leaves out Seq, whose values are the store's choice.
func (f accountFixture) statements(filter store.StatementFilter) []store.Statement {
	f.Helper()
	statements, err := f.books.Statements(f.ctx, filter)
	f.must(err)
	for i := range statements {
		statements[i].Seq = 0
	}
	return statements
}

func (f accountFixture) lastSeq() int64 {
	f.Helper()
	statements, err := f.books.Statements(f.ctx, store.StatementFilter{})
	f.must(err)
	falling(f.fixture, statements, func(st store.Statement) int64 { return st.Seq })
	return statements[0].Seq
}

func statementFilters(f accountFixture) {
	all := []store.Statement{newStatement("a", 1), newStatement("a", 2), newStatement("b", 1), newStatement("a", 3)}
	f.must(f.put(store.AccountWrite{UserID: "a", Statements: all[:2]}))
	second := f.lastSeq()
	f.must(f.put(store.AccountWrite{UserID: "b", Statements: all[2:3]}, store.AccountWrite{UserID: "a", Statements: all[3:]}))
	_, err := f.s.Prune(f.ctx, store.Cutoffs{Requests: hour(1e5), Buckets: hour(1e5), Events: hour(1e5)}, 100)
	f.must(err)
	for name, c := range map[string]struct {
		filter store.StatementFilter
		want   []int
	}{
		"one user's":    {store.StatementFilter{UserID: "a"}, []int{3, 1, 0}},
		"by ID":         {store.StatementFilter{UserID: "a", ID: "a/2"}, []int{1}},
		"another's ID":  {store.StatementFilter{UserID: "b", ID: "a/2"}, nil},
		"began by":      {store.StatementFilter{UserID: "a", BeganBy: hour(2), Limit: 1}, []int{1}},
		"before number": {store.StatementFilter{UserID: "a", BeforeNumber: 2}, []int{0}},
		"rising":        {store.StatementFilter{Rising: true, Limit: 2}, []int{0, 1}},
		"after":         {store.StatementFilter{UserID: "a", Rising: true, After: second}, []int{3}},
	} {
		equal(f.fixture, name, f.statements(c.filter), pick(all, c.want))
	}
}

// A reader follows Seq while transactions of very different lengths race. If one
// with lower numbers could commit later, the reader would miss its statements.
func statementsCommitInOrder(f accountFixture) {
	const writers, rounds, long = 4, 10, 100
	done := make(chan error, 1)
	go func() {
		done <- race(writers, func(i int) error {
			user := strconv.Itoa(i)
			size := 1 + i%2*(long-1)
			for round := range rounds {
				w := store.AccountWrite{UserID: user}
				for n := range size {
					w.Statements = append(w.Statements, newStatement(user, int64(round*size+n+1)))
				}
				if err := f.put(w); err != nil {
					return err
				}
			}
			return nil
		})
	}()
	var read int
	filter := store.StatementFilter{Rising: true}
	for writing := true; writing; {
		select {
		case err := <-done:
			f.must(err)
			writing = false
		default:
		}
		found, err := f.books.Statements(f.ctx, filter)
		f.must(err)
		for _, st := range found {
			filter.After = st.Seq
			read++
		}
	}
	equal(f.fixture, "statements read", read, writers/2*rounds*(1+long))
}

func newReference(userID, kind, text string) store.Reference {
	return store.Reference{UserID: userID, Kind: kind, Text: text, Data: []byte("entry\x00" + text)}
}

// references leaves out Seq, once it has checked it.
func (f accountFixture) references(filter store.ReferenceFilter) []store.Reference {
	f.Helper()
	found, err := f.books.References(f.ctx, filter)
	f.must(err)
	falling(f.fixture, found, func(r store.Reference) int64 { return r.Seq })
	for i := range found {
		found[i].Seq = 0
	}
	return found
}

func references(f accountFixture) {
	all := []store.Reference{
		newReference("a", "credit", "z"), newReference("a", "credit", "Z"), newReference("a", "credit", "%"),
		newReference("a", "job", "z"), newReference("a", "job", "y"), newReference("a", "job", "x"),
	}
	all[3].KeepUntil = hour(1)
	all[4].KeepUntil = hour(1)
	all[5].KeepUntil = hour(2)
	f.must(f.put(store.AccountWrite{UserID: "a", References: all})) // a user needs no account for them
	credit := store.ReferenceFilter{UserID: "a", Kind: "credit"}
	equal(f.fixture, "by text", f.references(store.ReferenceFilter{UserID: "a", Kind: "credit", Text: "z"}), all[:1])
	equal(f.fixture, "another user's", f.references(store.ReferenceFilter{UserID: "b", Kind: "credit"}), nil)
	newest, err := f.books.References(f.ctx, credit)
	f.must(err)
	equal(f.fixture, "paged", f.references(store.ReferenceFilter{UserID: "a", Kind: "credit", Before: newest[0].Seq, Limit: 1}), all[1:2])

	more, err := f.books.PruneReferences(f.ctx, hour(2), 1)
	f.must(err)
	equal(f.fixture, "more to prune", more, true)
	more, err = f.books.PruneReferences(f.ctx, hour(2), 100)
	f.must(err)
	equal(f.fixture, "more to prune at the end", more, false)
	equal(f.fixture, "kept for a while", f.references(store.ReferenceFilter{UserID: "a", Kind: "job"}), all[5:])
	_, err = f.books.PruneReferences(f.ctx, t0.Add(250*365*24*time.Hour), 100)
	f.must(err)
	equal(f.fixture, "kept for ever", f.references(credit), pick(all, []int{2, 1, 0}))
}

func tierHistory(f accountFixture) {
	read := func() string {
		data, err := f.books.TierHistory(f.ctx)
		f.must(err)
		return string(data)
	}
	equal(f.fixture, "at first", read(), "")
	f.must(race(4, func(int) error {
		return f.books.EditTierHistory(f.ctx, func(data []byte) ([]byte, error) { return append(data, 0), nil })
	}))
	f.must(f.books.EditTierHistory(f.ctx, func([]byte) ([]byte, error) { return nil, nil }))
	f.fails("a refused edit", f.books.EditTierHistory(f.ctx, func([]byte) ([]byte, error) { return []byte("x"), errRefused }), errRefused)
	equal(f.fixture, "after racing edits", read(), "\x00\x00\x00\x00")
}
