package tests

// These tests are of units that are in a store's journal, and not yet in their account.

import (
	"context"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store"
)

func durable(c *apikey.Config) { c.Billing.Durable = true }

func journalOf(n booksNode) store.AccountJournal { return n.cfg.Store.(store.AccountJournal) }

func (n booksNode) journaled() int {
	_, units, err := journalOf(n).AccountAndUnits(n.tb.Context(), "acme")
	check(n.tb, err)
	return len(units)
}

// spendAndGoSilent leaves units in the journal, as a node that is then killed does.
func (n booksNode) spendAndGoSilent(units int64) {
	n.tb.Helper()
	n.on(n.peer(durable, withCache(memory.New()))).spend(units)
	equal(n.tb, "the journal has units", n.journaled() > 0, true)
}

func TestUnitsAreStoredByDefaultWithoutAFlush(t *testing.T) {
	t.Parallel()
	n := newBooksNode(t, "team", func(c *apikey.Config) { c.Usage.FlushInterval = 0 })
	result := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: n.acme.Secret, Meters: map[string]int64{"tokens": 1}}))
	defer result.Finish(apikey.Usage{})
	check(t, result.Spend(t.Context(), "tokens", 7))
	eventually(t, "a running request's units in the statement", func() bool {
		return must(n.Statement(t.Context(), "acme", noon)).Meters["tokens"].Used == 7
	})
	eventually(t, "a fold", func() bool { return n.journaled() == 0 })
}

func TestAnotherNodeReadsAndEnforcesJournaledUnits(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		n.spendAndGoSilent(60)
		equal(t, "used in the account", must(n.GetAccount(t.Context(), "acme")).Statement.Meters["tokens"].Used, 60)
		n.wantLeft(40)
		equal(t, "reading has left them there", n.journaled() > 0, true)
		n.spend(40)
		n.wantSplit(noon, booksSplit{100, 100, 0, 0, 0})
		equal(t, "units in the journal after Flush", n.journaled(), 0)
	})
}

func TestJournaledUnitsCountBeforeARefundAndAFinalStatement(t *testing.T) {
	onBooks(t, "prepaid", func(t *testing.T, n booksNode) {
		n.credit(1000, "order-1")
		n.spendAndGoSilent(600)
		equal(t, "refunded", n.credit(-1000, "refund-1").Applied, -400)
		n.credit(50, "order-2")
		n.spendAndGoSilent(30)
		n.maintainAt(booksRenewal(1).Add(booksGrace))
		equal(t, "the final statement", booksSplitOf(soleItem(t, n.finals()).Meters["tokens"]), booksSplit{630, 0, 630, 0, 20})
	})
}

func TestCreditThatJournaledUnitsUsedIsNotCarriedOver(t *testing.T) {
	onBooks(t, "prepaid", func(_ *testing.T, n booksNode) {
		n.credit(1000, "order-1")
		n.spendAndGoSilent(600)
		n.Clock.Set(booksRenewal(1))
		n.wantLeft(400)
	})
}

func TestANodeThatCannotSeeTheJournalLosesNoneOfIt(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		n.spendAndGoSilent(600)
		n.on(n.peer(new(booksStore).wraps)).maintainAt(booksRenewal(1).Add(booksGrace))
		n.maintainAt(booksRenewal(2).Add(booksGrace))
		used, _ := n.billed()
		equal(t, "units billed", used, 600)
		equal(t, "late units", n.finals()[1].Meters["tokens"].Late, 600)
	})
}

func TestTheNodeThatServedUnitsSaysWhetherTheyAreSold(t *testing.T) {
	limitOnly := func(c *apikey.Config) {
		c.Tiers[2].Limits.Named = map[string]apikey.Quota{"calls": {PerDay: 100}}
	}
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		ctx := t.Context()
		n.spendAndGoSilent(600)
		must(n.ValidateKey(ctx, apikey.ValidateRequest{Secret: n.acme.Secret, Meters: map[string]int64{"calls": 1}})).Finish(apikey.Usage{})
		must(n.SpendForKey(ctx, n.acme.ID, apikey.SpendRequest{Meter: "calls", Units: 2, Reference: "job-1"}))

		tool := n.peer(func(c *apikey.Config) { c.Tiers = nil })
		equal(t, "units that a node without the tiers reads", must(tool.Statement(ctx, "acme", noon)).Meters["tokens"].Used, 600)
		check(t, tool.Maintain(ctx))
		n.wantSplit(noon, booksSplit{600, 600, 0, 0, 0})
		equal(t, "units billed of a meter that is not sold", n.statement(noon).Meters["calls"].Used, 0)
	}, limitOnly)
}

func TestJournaledUnitsWaitForAnAccountThatCannotBeRead(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		ctx, accounts := t.Context(), n.cfg.Store.(store.Accounts)
		good := soleItem(t, must(accounts.Accounts(ctx, store.AccountFilter{})))
		put := func(a store.Account) {
			check(t, accounts.EditAccounts(ctx, store.AccountScope{UserIDs: []string{"acme"}}, func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error) {
				return []store.AccountWrite{{UserID: "acme", Account: &a}}, nil
			}))
		}
		n.spendAndGoSilent(600)
		bad := good
		bad.Data = []byte("{")
		put(bad)
		equal(t, "Maintain fails", n.Maintain(ctx) != nil, true)
		put(good)
		check(t, n.Maintain(ctx))
		equal(t, "units in the journal", n.journaled(), 0)
		n.wantSplit(noon, booksSplit{600, 600, 0, 0, 0})
	})
}

// journaledBooks is a booksStore that has the journal of the store beneath it.
type journaledBooks struct {
	*booksStore
	store.AccountJournal
}

// wrapsWithJournal is wraps for a store that keeps its journal.
func (s *booksStore) wrapsWithJournal(c *apikey.Config) {
	if inner, ok := c.Store.(journaledBooks); ok {
		c.Store = inner.booksStore
	}
	s.wraps(c)
	c.Store = journaledBooks{s, s.booksBackEnd.(store.AccountJournal)}
}

func (j journaledBooks) AppendUnits(ctx context.Context, writer string, batch int64, units []store.Units) error {
	return j.batch(func() error { return j.AccountJournal.AppendUnits(ctx, writer, batch, units) })
}
