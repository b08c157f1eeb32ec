package storetest

import (
	"slices"
	"strconv"

	"github.com/apikey/apikey/store"
)

// unitFixture is for the checks of [store.AccountJournal].
type unitFixture struct {
	accountFixture
	journal store.AccountJournal
}

// withJournal skips a check if the store has no journal.
func withJournal(check func(unitFixture)) func(accountFixture) {
	return func(f accountFixture) {
		journal, ok := f.books.(store.AccountJournal)
		if !ok {
			f.Skip("the store is no store.AccountJournal")
		}
		check(unitFixture{f, journal})
	}
}

const unitWriter = store.JournalWriterPrefix + "units"

func unitsOf(data string, userIDs ...string) []store.Units {
	return each(userIDs, func(id string) store.Units { return store.Units{UserID: id, Data: []byte(data)} })
}

// waiting returns the data of a user's units.
func (f unitFixture) waiting(userID string) (data []string) {
	f.Helper()
	_, units, err := f.journal.AccountAndUnits(f.ctx, userID)
	f.must(err)
	for _, u := range units {
		equal(f.fixture, "the user of units", u.UserID, userID)
		data = append(data, string(u.Data))
	}
	return data
}

func (f unitFixture) parts() []store.UnitPart {
	f.Helper()
	parts, err := f.journal.UnitParts(f.ctx)
	f.must(err)
	return parts
}

// countUnits is a fold that adds one to an account's Requests for each of its units.
func countUnits(_ store.AccountEditReader, accounts []store.Account, units []store.Units) ([]store.AccountWrite, []store.Units, error) {
	return each(accounts, func(a store.Account) store.AccountWrite {
		for _, u := range units {
			if u.UserID == a.UserID {
				a.Requests++
			}
		}
		return accountWrite(a)
	}), nil, nil
}

func unitsAreAppendedOnce(f unitFixture) {
	const user = `é'); --%_\{"a"}`
	account := newAccount(user)
	f.must(f.put(accountWrite(account)))
	others := names("user", 3000)
	for range 2 {
		f.must(f.journal.AppendUnits(f.ctx, unitWriter, 1, unitsOf("first\x00\xff", append(others, user)...)))
		f.must(f.journal.AppendUnits(f.ctx, unitWriter, 2, unitsOf("second", user)))
	}
	f.must(f.books.EditAccounts(f.ctx, store.AccountScope{UserIDs: []string{user}, Writer: unitWriter, Batch: 2}, countUp))

	data := f.waiting(user)
	equal(f.fixture, "the user's units", data, []string{"first\x00\xff", "second"})
	found, _, err := f.journal.AccountAndUnits(f.ctx, user)
	f.must(err)
	equal(f.fixture, "the account", found, &account)
	found, _, err = f.journal.AccountAndUnits(f.ctx, others[0])
	f.must(err)
	equal(f.fixture, "a missing account", found, nil)

	var listed int
	for _, part := range f.parts() {
		listed += part.Units
		equal(f.fixture, "a part's figures are plausible", part.Age >= 0 && part.Records > 0 && part.Records <= part.Units, true)
	}
	equal(f.fixture, "units in all parts", listed, len(others)+2)
}

func unitsAreFoldedAllOrNothing(f unitFixture) {
	f.must(f.put(accountWrite(store.Account{UserID: "ann", Data: []byte("data")})))
	for batch, data := range []string{"a", "b", "c"} {
		f.must(f.journal.AppendUnits(f.ctx, unitWriter, int64(batch+1), unitsOf(data, "ann")))
	}
	part := f.parts()[0].Name
	_, err := f.journal.FoldUnits(f.ctx, store.UnitScope{Part: part, Users: 10}, func(r store.AccountEditReader, a []store.Account, u []store.Units) ([]store.AccountWrite, []store.Units, error) {
		writes, _, _ := countUnits(r, a, u)
		return writes, nil, errRefused
	})
	f.fails("a refused fold", err, errRefused)

	more, err := f.journal.FoldUnits(f.ctx, store.UnitScope{Part: part, Users: 1}, countUnits)
	f.must(err)
	equal(f.fixture, "more after one user's first units", more, true)
	_, err = f.journal.FoldUnits(f.ctx, store.UnitScope{Part: part, Users: 10}, func(r store.AccountEditReader, a []store.Account, u []store.Units) ([]store.AccountWrite, []store.Units, error) {
		writes, _, _ := countUnits(r, a, u[:1])
		return writes, u[1:], nil
	})
	f.must(err)
	data := f.waiting("ann")
	equal(f.fixture, "the units that were kept", data, []string{"c"})
	equal(f.fixture, "the units that were folded", each(f.accounts(store.AccountFilter{}), accountRequests), []int64{2})
}

func oneUsersUnitsAreFoldedAlone(f unitFixture) {
	users := names("user", 200)
	f.must(f.put(accountWrite(store.Account{UserID: users[0], Data: []byte("data")})))
	f.must(f.journal.AppendUnits(f.ctx, unitWriter, 1, unitsOf("shared", users...)))
	f.must(f.journal.AppendUnits(f.ctx, unitWriter, 2, unitsOf("alone", users[0])))
	_, err := f.journal.FoldUnits(f.ctx, store.UnitScope{UserID: users[0], Users: 10}, countUnits)
	f.must(err)
	equal(f.fixture, "the units that were folded", each(f.accounts(store.AccountFilter{}), accountRequests), []int64{2})
	equal(f.fixture, "the user's units", f.waiting(users[0]), nil)
	for _, other := range users[1:] {
		equal(f.fixture, "another user's units", f.waiting(other), []string{"shared"})
	}
}

func racingFoldsCountUnitsOnce(f unitFixture) {
	const nodes, batches = 4, 10
	users := names("user", 3)
	for _, user := range users {
		f.must(f.put(accountWrite(store.Account{UserID: user, Data: []byte("data")})))
	}
	foldAll := func() error {
		parts, err := f.journal.UnitParts(f.ctx)
		for i := 0; i < len(parts) && err == nil; i++ {
			_, err = f.journal.FoldUnits(f.ctx, store.UnitScope{Part: parts[i].Name, Users: len(users) + 1}, countUnits)
		}
		return err
	}
	f.must(race(nodes, func(node int) error {
		var seen int64
		for batch := range int64(batches) {
			if err := f.journal.AppendUnits(f.ctx, unitWriter+strconv.Itoa(node), batch+1, unitsOf("one", users...)); err != nil {
				return err
			}
			account, units, err := f.journal.AccountAndUnits(f.ctx, users[0])
			if err != nil {
				return err
			}
			total := account.Requests + int64(len(units))
			if total <= seen || total > nodes*batches {
				f.Errorf("a reader saw %d units, after %d and an append of its own", total, seen)
			}
			seen = total
			if _, err := f.journal.FoldUnits(f.ctx, store.UnitScope{UserID: users[0], Users: 2}, countUnits); err != nil {
				return err
			}
			if err := foldAll(); err != nil {
				return err
			}
		}
		return nil
	}))
	equal(f.fixture, "parts that are left", len(f.parts()), 0)
	want := slices.Repeat([]int64{nodes * batches}, len(users))
	equal(f.fixture, "the units of each account", each(f.accounts(store.AccountFilter{}), accountRequests), want)
}
