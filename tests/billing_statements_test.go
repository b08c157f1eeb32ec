package tests

import (
	"encoding/csv"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store"
)

func TestAReferenceAddsCreditOnce(t *testing.T) {
	onBooks(t, "prepaid", func(t *testing.T, n booksNode) {
		nodes := []booksNode{n, n.on(n.peer())}
		var racers sync.WaitGroup
		var added atomic.Int64
		for i := range 8 {
			racers.Go(func() {
				if !nodes[i%2].credit(500, "order-1").Repeated {
					added.Add(1)
				}
			})
		}
		racers.Wait()
		equal(t, "calls that added", added.Load(), 1)

		for _, req := range []apikey.CreditRequest{{Meter: "tokens", Amount: 501}, {Meter: "rows", Amount: 500}} {
			req.Reference = "order-1"
			conflict := wantError[*apikey.ReferenceConflictError](t, errOf(n.AddCredit(t.Context(), "acme", req)))
			equal(t, "conflict", *conflict, apikey.ReferenceConflictError{Reference: "order-1", Meter: "tokens", Amount: 500})
		}
		n.wantLeft(500)

		// Units that are not flushed yet count against what can be taken back.
		n.spend(300)
		refund := apikey.CreditEntry{Reference: "refund-1", Time: noon, Meter: "tokens", Amount: -500, Applied: -200, Actor: apikey.SystemActor}
		equal(t, "refund", n.credit(-500, "refund-1").CreditEntry, refund)
		n.wantLeft(0)
		n.wantSplit(noon, booksSplit{300, 0, 300, 0, 0})

		page := must(n.CreditEntries(t.Context(), "acme", apikey.CreditQuery{Limit: 1}))
		equal(t, "newest entry", soleItem(t, page.Items), refund)
		page = must(n.CreditEntries(t.Context(), "acme", apikey.CreditQuery{Cursor: page.NextCursor}))
		equal(t, "oldest entry", soleItem(t, page.Items).Reference, "order-1")

		n.maintainAt(booksRenewal(24))
		equal(t, "repeated years later", n.credit(500, "order-1").Repeated, true)
	})
}

func TestRefundedCreditPaysForNoLateUnitsAndSwallowsNoPurchase(t *testing.T) {
	t.Parallel()
	t.Run("after a closing", func(t *testing.T) {
		n := newBooksNode(t, "prepaid")
		n.credit(1000, "order-1")
		n.Clock.Advance(time.Hour)
		n.closeAccount()
		n.credit(-1000, "refund-1")
		must(n.SpendForKey(t.Context(), n.acme.ID, apikey.SpendRequest{Meter: "tokens", Units: 800, Reference: "job-1"}))
		n.Clock.Advance(time.Second)
		n.set(apikey.AccountRequest{})
		n.credit(500, "order-2")
		n.wantSplit(noon, booksSplit{800, 0, 0, 800, 0})
		n.wantLeft(500)
	})
	t.Run("after a renewal", func(t *testing.T) {
		n := newBooksNode(t, "prepaid")
		n.credit(1000, "order-1")
		slow := n.on(n.peer())
		slow.spend(800)
		n.Clock.Set(booksRenewal(1))
		n.credit(-1000, "refund-1")
		n.credit(500, "order-2")
		slow.wantSplit(noon, booksSplit{800, 0, 0, 800, 0})
		n.wantSplit(n.Now(), booksSplit{0, 0, 0, 0, 500})
	})
}

func TestTheSplitFollowsFromTotals(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		n.credit(100, "order-1")
		n.spend(900)
		n.wantSplit(noon, booksSplit{900, 900, 0, 0, 100})
		n.spend(500)
		n.wantSplit(noon, booksSplit{1400, 1000, 100, 300, 0})
		equal(t, "credit after a top-up that covers overage", n.credit(350, "order-2").CreditLeft, 50)
		n.wantSplit(noon, booksSplit{1400, 1000, 400, 0, 50})
		n.set(apikey.AccountRequest{Tier: "scale"})
		n.wantSplit(noon, booksSplit{1400, 1400, 0, 0, 450})
		n.maintainAt(booksRenewal(5))
		n.wantSplit(n.Now(), booksSplit{0, 0, 0, 0, 450})
	})
}

func TestCarriedCreditFallsUntilTheStatementIsFinal(t *testing.T) {
	onBooks(t, "prepaid", func(t *testing.T, n booksNode) {
		n.credit(100, "order-1")
		slow := n.on(n.peer())
		slow.spend(30)
		n.spend(20)

		// This node's own units count at once, though nothing has flushed them.
		n.Clock.Set(booksRenewal(1))
		equal(t, "credit that this node has used is admitted again", n.fits(81), false)
		check(t, slow.Flush(t.Context()))
		eventually(t, "the other node's units lowering the credit", func() bool { return !n.fits(51) })
		n.wantLeft(50)

		// What is overdrawn is overage, though the tier has none.
		n.try(n.acme.Secret, 1, 80).want(t, "")
		n.wantSplit(noon, booksSplit{50, 0, 50, 0, 50})
		n.wantSplit(n.Now(), booksSplit{80, 0, 50, 30, 0})
	})
}

func TestLargeAmountsStayExact(t *testing.T) {
	onBooks(t, "prepaid", func(t *testing.T, n booksNode) {
		n.credit(1e15, "order-1")
		wantFields(t, errOf(n.AddCredit(t.Context(), "acme", apikey.CreditRequest{Meter: "tokens", Amount: 1, Reference: "order-2"})), "Amount")
		n.spend(1e15 - 1)
		n = n.on(n.restart())
		n.wantLeft(1)
		n.maintainAt(booksRenewal(2))
		n.wantSplit(noon, booksSplit{1e15 - 1, 0, 1e15 - 1, 0, 1})
	})
}

func TestAStatementDividesUseByKeyAndDayAndOutlivesThem(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		second := n.keyOf("acme", apikey.Live)
		n.spend(5)
		equal(t, "used before a flush", must(n.Statement(t.Context(), "acme", noon)).Meters["tokens"].Used, 0)
		n.Clock.Advance(48 * time.Hour)
		n.try(second.Secret, 1, 70).want(t, "")
		n.try(n.keyOf("acme", apikey.Test).Secret, 1, 9).want(t, "")
		n.spend(1)
		must(n.DeleteUserKeys(t.Context(), "acme"))
		n.maintainAt(booksRenewal(36))

		midnight := noon.Truncate(24 * time.Hour)
		st := n.statement(noon)
		want := &apikey.Statement{
			ID: st.ID, UserID: "acme", Tier: "team", From: noon, To: booksRenewal(1), Final: true, Requests: 3, Share: 0.076,
			Meters: map[string]apikey.StatementLine{"tokens": {
				Used: 76, Included: 76, Allowance: 1000,
				Keys: []apikey.KeyPart{{KeyID: second.ID, Units: 70}, {KeyID: n.acme.ID, Units: 6}},
				Days: []apikey.DayPart{{Day: midnight, Units: 5}, {Day: midnight.AddDate(0, 0, 2), Units: 71}},
			}},
		}
		equal(t, "difference", cmp.Diff(want, st), "")
		equal(t, "difference by ID", cmp.Diff(want, must(n.GetStatement(t.Context(), "acme", st.ID))), "")
		must(n.SetAccount(t.Context(), "other", apikey.AccountRequest{Tier: "free"}))
		equal(t, "another's statement", errOf(n.GetStatement(t.Context(), "other", st.ID)), apikey.ErrNoStatement)

		month := 36
		for q := (apikey.StatementQuery{Limit: 1}); month >= 0; q.Limit = 7 {
			page := must(n.ListStatements(t.Context(), "acme", q))
			for _, st := range page.Items {
				equal(t, "listed cycle", st.From, booksRenewal(month))
				month--
			}
			q.Cursor = page.NextCursor
			equal(t, "has a next page", q.Cursor != "", month >= 0)
		}

		listed := must(n.ListStatements(t.Context(), "acme", apikey.StatementQuery{Limit: 1})).NextCursor
		wantFields(t, errOf(n.FinalStatements(t.Context(), apikey.StatementQuery{Cursor: listed})), "Cursor")
		followed := must(n.FinalStatements(t.Context(), apikey.StatementQuery{Limit: 1})).Cursor
		wantFields(t, errOf(n.ListStatements(t.Context(), "acme", apikey.StatementQuery{Cursor: followed})), "Cursor")
	})
}

func TestAFinalStatementNeverChangesAndLateUnitsJoinTheNext(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		prompt, slow := n.on(n.peer()), n.on(n.peer())
		n.spend(1)
		prompt.spend(2)
		slow.spend(40)
		id := n.statement(noon).ID

		n.maintainAt(booksRenewal(1).Add(booksGrace - time.Second))
		equal(t, "final too soon", prompt.statement(noon).Final, false)
		n.maintainAt(booksRenewal(1).Add(booksGrace))
		final := soleItem(t, n.finals())
		equal(t, "ID", final.ID, id)
		equal(t, "used", final.Meters["tokens"].Used, 3)

		n.spend(5)
		check(t, n.Flush(t.Context()))
		line := slow.statement(n.Now()).Meters["tokens"]
		equal(t, "used and late in the next cycle", [2]int64{line.Used, line.Late}, [2]int64{45, 40})
		n.credit(9, "order-1")
		n.set(apikey.AccountRequest{Tier: "scale", FromCycleStart: true})
		equal(t, "change to the final statement", cmp.Diff(&final, n.statement(noon)), "")
	})
}

func TestFinalAfterIsConfigurable(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		n.maintainAt(booksRenewal(1).Add(time.Minute))
		equal(t, "final statements", len(n.finals()), 1)
	}, func(c *apikey.Config) { c.Billing.FinalAfter = time.Minute })
}

func TestAClosedAccountGetsOneMoreStatementForLateUnits(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		slow := n.on(n.peer())
		n.spend(900)
		slow.spend(150)
		n.Clock.Advance(time.Hour)
		n.closeAccount()
		n.maintainAt(n.Now().Add(booksGrace))
		check(t, slow.Flush(t.Context()))
		n.maintainAt(booksRenewal(3))

		finals := n.finals()
		equal(t, "statements", len(finals), 2)
		extra := finals[len(finals)-1]
		equal(t, "after closing", extra.AfterClosing, true)
		equal(t, "late", extra.Meters["tokens"].Late, 150)
		equal(t, "split, with the allowance that was unused", booksSplitOf(extra.Meters["tokens"]), booksSplit{150, 100, 0, 50, 0})
	})
}

func TestAClockThatIsAheadLocksNobodyOutAndLosesNoUnit(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		n.credit(50, "order-1")
		n.spend(110)
		check(t, n.Flush(t.Context()))
		ahead := newNode(t, withStore(n.cfg.Store), booksTiers)
		n.on(ahead).maintainAt(booksRenewal(2).Add(time.Hour))
		equal(t, "statements made too early", len(n.finals()), 2)

		n.spend(10)
		n = n.on(n.restart())
		n.wantLeft(30)
		n.credit(5, "order-2")
		n.wantLeft(35)
		for cycle := 1; cycle <= 2; cycle++ {
			n.Clock.Set(booksRenewal(cycle))
			n.spend(100)
			n = n.on(n.restart())
		}

		n.maintainAt(booksRenewal(4))
		var billed int64
		for _, st := range n.finals() {
			billed += st.Meters["tokens"].Used
		}
		equal(t, "units billed", billed, 320)
	})
}

func TestANodeWhoseClockLagsActsInTheCycleThatAChangeBegan(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		n.Clock.Advance(time.Hour)
		n.spend(100)
		n.set(apikey.AccountRequest{CycleStart: noon.Add(time.Minute)})
		lagging := n.on(newNode(t, withStore(n.cfg.Store), withCache(memory.New()), booksTiers))
		lagging.Clock.Set(n.Now().Add(-2 * time.Second))
		lagging.credit(5, "order-1")
		lagging.spend(103)
		lagging.wantSplit(noon, booksSplit{100, 100, 0, 0, 0})
		lagging.wantSplit(n.Now(), booksSplit{103, 100, 3, 0, 2})
	})
}

func TestUnitsAreStoredOnceThroughFailedFlushes(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		failing := new(booksStore)
		n = n.on(n.peer(failing.wraps))
		for _, fault := range []*atomic.Bool{&failing.refuse, &failing.loseReply} {
			for range 600 { // more seconds than a key keeps apart
				n.Clock.Advance(time.Second)
				n.spend(1)
			}
			fault.Store(true)
			equal(t, "the flush failed", n.Flush(t.Context()) != nil, true)
			n.spend(1)
			fault.Store(false)
			check(t, n.Flush(t.Context()))
		}
		n.wantSplit(noon, booksSplit{1202, 1000, 0, 202, 0})
	})
}

func TestOneUnreadableAccountHoldsUpNoOtherAndLosesNothing(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		ctx := t.Context()
		swapData := func(data []byte) (old []byte) {
			scope := store.AccountScope{UserIDs: []string{"acme"}}
			check(t, n.cfg.Store.(store.Accounts).EditAccounts(ctx, scope, func(_ store.AccountEditReader, found []store.Account) ([]store.AccountWrite, error) {
				old = found[0].Data
				found[0].Data = data
				return []store.AccountWrite{{UserID: "acme", Account: &found[0]}}, nil
			}))
			return old
		}
		must(n.SetAccount(ctx, "bolt", apikey.AccountRequest{Tier: "team"}))
		n.try(n.keyOf("bolt", apikey.Live).Secret, 1, 4).want(t, "")
		n.spend(7)
		good := swapData([]byte(`{"v":99}`))
		n.Clock.Set(booksRenewal(1).Add(booksGrace))
		equal(t, "the error names the user", strings.Contains(fmt.Sprint(n.Maintain(ctx)), `"acme"`), true)
		equal(t, "the other account's units", soleItem(t, n.finals()).Meters["tokens"].Used, 4)
		swapData(good)
		n.wantSplit(noon, booksSplit{7, 7, 0, 0, 0})
	})
}

func TestABillingJobGetsEachStatementOnceWhileNodesRace(t *testing.T) {
	inbox := new(alertInbox)
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		const accounts, months = 12, 3
		for i := range accounts - 1 {
			must(n.SetAccount(t.Context(), strconv.Itoa(i), apikey.AccountRequest{Tier: "free"}))
		}
		nodes := []*node{n.node, n.peer(), n.peer()}
		var read []string
		q := apikey.StatementQuery{Limit: 5}
		readOn := func() {
			for more := true; more; {
				batch := must(n.FinalStatements(t.Context(), q))
				for _, st := range batch.Statements {
					read = append(read, st.ID)
				}
				q.Cursor = batch.Cursor
				more = batch.More
			}
		}
		for month := range months {
			n.Clock.Set(booksRenewal(month + 1).Add(booksGrace))
			var racers sync.WaitGroup
			for _, racer := range nodes {
				racers.Go(func() { check(t, racer.Maintain(t.Context())) })
			}
			readOn()
			racers.Wait()
		}
		readOn()
		readOn()
		equal(t, "statements read", len(read), accounts*months)
		slices.Sort(read)
		equal(t, "distinct IDs", len(slices.Compact(read)), accounts*months)

		var alerted []string
		for _, alert := range inbox.take(nodes...) {
			equal(t, "kind", alert.Kind, apikey.AlertStatementClosed)
			alerted = append(alerted, alert.Billing.StatementID)
		}
		slices.Sort(alerted)
		equal(t, "difference between alerts and statements", cmp.Diff(read, alerted), "")
	}, inbox.receives)
}

func TestAlertsForAllowanceCreditAndOverage(t *testing.T) {
	inbox := new(alertInbox)
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		other := n.on(n.peer())
		wantAlerts := func(want string) {
			t.Helper()
			var got []string
			for _, alert := range inbox.take(n.node, other.node) {
				equal(t, "user and meter", alert.UserID+" "+alert.Billing.Meter, "acme tokens")
				got = append(got, fmt.Sprint(alert.Kind, " ", alert.Threshold))
			}
			equal(t, "alerts", strings.Join(got, ", "), want)
		}
		n.credit(100, "order-1")
		for _, step := range []struct {
			units int64
			want  string
		}{
			{799, ""}, {1, "allowance.threshold 0.8"}, {199, ""}, {1, "allowance.threshold 1"},
			{79, ""}, {1, "credit.low 0"}, {20, ""}, {1, "overage.began 0"}, {1, ""},
		} {
			n, other = other, n
			n.spend(step.units)
			wantAlerts(step.want)
		}

		// A top-up can run low again, but not by being taken back.
		n.credit(1002, "order-2")
		n.spend(800)
		wantAlerts("credit.low 0")
		n.credit(1000, "order-3")
		n.credit(-5000, "refund-1")
		wantAlerts("")

		n.Clock.Set(booksRenewal(1))
		n.spend(800)
		wantAlerts("allowance.threshold 0.8")
	}, inbox.receives)
}

func TestStatementsAsCSV(t *testing.T) {
	onBooks(t, "scale", func(t *testing.T, n booksNode) {
		const hostile = "=SUM(1,\"2\")\n"
		must(n.SetAccount(t.Context(), hostile, apikey.AccountRequest{Tier: "free"}))
		n.credit(30, "order-1")
		n.spend(5100)
		n.maintainAt(booksRenewal(2).Add(booksGrace))

		var one, exported strings.Builder
		st := n.statement(noon)
		check(t, st.WriteCSV(&one))
		cycle := st.ID + ",acme,scale,2030-01-15T12:00:00Z,2030-02-15T12:00:00Z,true,"
		equal(t, "CSV", one.String(),
			"statement_id,user_id,tier,from,to,final,meter,used,included,from_credit,overage,late,allowance,credit_carried,credit_added,credit_left\n"+
				cycle+"rows,0,0,0,0,0,10,0,0,0\n"+cycle+"tokens,5100,5000,30,70,0,5000,0,30,0\n")
		check(t, n.ExportStatements(t.Context(), &exported, apikey.StatementExportQuery{UserID: "acme", To: booksRenewal(2)}))
		equal(t, "export of one", exported.String(), one.String())

		exported.Reset()
		check(t, n.ExportStatements(t.Context(), &exported, apikey.StatementExportQuery{From: booksRenewal(2)}))
		rows := must(csv.NewReader(strings.NewReader(exported.String())).ReadAll())
		equal(t, "rows", len(rows), 4)
		equal(t, "a formula stays text", slices.ContainsFunc(rows, func(row []string) bool { return row[1] == "'"+hostile }), true)
	})
}
