package tests

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/store"
)

func (n booksNode) auditKinds() (kinds string) {
	entries := must(n.AuditLog(n.tb.Context(), apikey.AuditQuery{UserID: "acme"})).Items
	for _, entry := range slices.Backward(entries) {
		if entry.KeyID == "" {
			kinds += " " + string(entry.Kind)
		}
	}
	return strings.TrimSpace(kinds)
}

func TestAnAccountPutsAllOfItsUsersKeysOnItsTier(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		ctx := t.Context()
		wide := n.key(func(r *apikey.CreateRequest) {
			r.Tier = "scale"
			r.Permissions = []apikey.Permission{"search:advanced"}
		})
		n.key(func(r *apikey.CreateRequest) { r.Tier = "free" })
		n.try(wide.Secret, 1, 1).want(t, apikey.ReasonAccountRequired)
		equal(t, "account of a user without one", errOf(n.GetAccount(ctx, "user-1")), apikey.ErrNoAccount)

		// The tier's MaxKeys of one does not stop the change.
		must(n.SetAccount(ctx, "user-1", apikey.AccountRequest{Tier: "prepaid"}))
		equal(t, "keys on the tier", len(must(n.ListKeys(ctx, apikey.KeyQuery{Tier: "prepaid"})).Items), 2)
		n.get(wide.Secret, apikey.Require("search:advanced")).want(t, apikey.ReasonTierRequired)
		must(n.SetAccount(ctx, "user-1", apikey.AccountRequest{Tier: "team"}))
		n.get(wide.Secret, apikey.Require("search:advanced")).want(t, "")

		equal(t, "tier of a key that names none", n.acme.Tier, "team")
		equal(t, "tier of a key that names another", n.key(func(r *apikey.CreateRequest) { r.Tier = "scale" }).Tier, "team")
		wantFields(t, errOf(n.CreateKey(ctx, "other", keyRequest(func(r *apikey.CreateRequest) { r.Tier = "" }))), "Tier")

		refusal := wantError[*apikey.AccountTierError](t, errOf(n.ChangeTier(ctx, wide.ID, "free")))
		equal(t, "points to SetAccount", strings.Contains(refusal.Error(), "SetAccount"), true)
		_ = wantError[*apikey.AccountTierError](t, errOf(n.UpgradeTier(ctx, wide.ID, "scale")))
	})
}

func TestKeysCreatedWhileTheTierChangesEndOnIt(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		other := n.on(n.peer())
		var racers sync.WaitGroup
		for range 8 {
			racers.Go(func() { other.keyOf("acme", apikey.Live) })
		}
		n.set(apikey.AccountRequest{Tier: "team"})
		racers.Wait()
		equal(t, "keys on the new tier", len(must(n.ListKeys(t.Context(), apikey.KeyQuery{Tier: "team"})).Items), 9)
	})
}

func TestAccountChangesReachOtherNodesAndWarmRequestsReadNoStore(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		watched := new(booksStore)
		other := n.on(n.peer(watched.wraps))
		other.wantLeft(100)
		n.credit(5, "order-1")
		n.wantLeft(105)
		eventually(t, "credit on the other node", func() bool { return other.fits(105) })
		n.set(apikey.AccountRequest{Tier: "team"})
		eventually(t, "the tier on the other node", func() bool { return other.fits(1e6) })

		// A node that is starved of time may load a key again, but not each time.
		before := watched.reads.Load()
		for range 200 {
			other.spend(1)
		}
		equal(t, "warm requests read the account", watched.reads.Load()-before > 10, false)

		n.closeAccount()
		eventually(t, "the closing on the other node", func() bool { return !other.fits(1) })
	})
}

func TestRepeatedAndLateEventsChangeNothing(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		ctx := apikey.WithActor(t.Context(), "webhook")
		at := func(minutes int) time.Time { return noon.Add(time.Duration(minutes) * time.Minute) }
		state := func() string {
			a := must(n.GetAccount(ctx, "acme"))
			return a.Tier + " " + string(a.Status)
		}
		n.Clock.Set(at(60))
		upgrade := apikey.AccountRequest{Tier: "team", CycleStart: at(10), EventTime: at(10)}
		first := must(n.SetAccount(ctx, "acme", upgrade))
		n.Clock.Advance(time.Hour)
		again := n.set(upgrade)
		equal(t, "statement after a repeat", again.Statement.ID, first.Statement.ID)
		equal(t, "UpdatedAt after a repeat", again.UpdatedAt, first.UpdatedAt)
		equal(t, "actor", must(n.AuditLog(ctx, apikey.AuditQuery{Kinds: []apikey.AuditKind{apikey.AuditAccountUpdated}})).Items[0].Actor, "webhook")

		n.set(apikey.AccountRequest{Tier: "scale", CycleStart: at(5), EventTime: at(5)})
		must(n.CloseAccount(ctx, "acme", apikey.CloseAccountRequest{EventTime: at(9)}))
		equal(t, "after earlier events", state(), "team open")

		must(n.CloseAccount(ctx, "acme", apikey.CloseAccountRequest{EventTime: at(10)}))
		equal(t, "a closing after its tie", state(), "team closed")
		n.set(upgrade)
		equal(t, "a closing before its tie", state(), "team closed")
		n.set(apikey.AccountRequest{Tier: "scale", EventTime: at(11)})
		equal(t, "after a later event", state(), "scale open")
		equal(t, "audit log", n.auditKinds(), "account.created account.updated account.closed account.reopened")

		// A closing can also overtake the event that opens the account.
		must(n.CloseAccount(ctx, "brief", apikey.CloseAccountRequest{EventTime: at(2)}))
		equal(t, "status", must(n.SetAccount(ctx, "brief", apikey.AccountRequest{Tier: "team", EventTime: at(1)})).Status, apikey.AccountClosed)
		equal(t, "status", must(n.SetAccount(ctx, "brief", apikey.AccountRequest{Tier: "team", EventTime: at(3)})).Status, apikey.AccountOpen)
		equal(t, "closing nobody", errOf(n.CloseAccount(ctx, "nobody", apikey.CloseAccountRequest{})), apikey.ErrNoAccount)
	})
}

func TestACycleIsAMonthToTheSecond(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		date := func(year int, month time.Month, day int) time.Time {
			return time.Date(year, month, day, 23, 30, 15, 0, time.UTC)
		}
		n.wantCycle(noon, booksRenewal(1))

		for name, start := range map[string]time.Time{
			"years back, in another zone": date(2019, time.March, 31).Add(time.Second / 2).In(time.FixedZone("", 5*3600)),
			"ahead":                       date(2030, time.August, 31),
		} {
			must(n.SetAccount(t.Context(), name, apikey.AccountRequest{Tier: "free", CycleStart: start}))
			boundaries := []time.Time{date(2029, 12, 31), date(2030, 1, 31), date(2030, 2, 28), date(2030, 3, 31), date(2030, 4, 30)}
			for i, from := range boundaries[:len(boundaries)-1] {
				for _, at := range []time.Time{from, boundaries[i+1].Add(-time.Nanosecond)} {
					st := must(n.Statement(t.Context(), name, at))
					equal(t, name, [2]time.Time{st.From, st.To}, [2]time.Time{from, boundaries[i+1]})
				}
			}
			equal(t, "in a leap year", must(n.Statement(t.Context(), name, date(2032, 2, 1))).To, date(2032, 2, 29))
			equal(t, "before the account", errOf(n.Statement(t.Context(), name, date(2029, 12, 30))), apikey.ErrNoStatement)
		}

		n.Clock.Set(booksRenewal(1).Add(-time.Millisecond))
		n.spend(100)
		n.wantLeft(0)
		n.Clock.Set(booksRenewal(1))
		n.spend(1)
		n.wantSplit(noon, booksSplit{100, 100, 0, 0, 0})
		n.wantSplit(booksRenewal(1), booksSplit{1, 1, 0, 0, 0})
	})
}

func TestWhichCycleStartsKeepTheSchedule(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		n.spend(100)
		now := noon.Add(72 * time.Hour)
		n.Clock.Set(now)
		for _, start := range []time.Time{{}, noon, booksRenewal(-30), booksRenewal(7)} {
			n.set(apikey.AccountRequest{Tier: "free", CycleStart: start})
			n.wantCycle(noon, booksRenewal(1))
		}

		// The short cycle has a whole allowance.
		moved := now.Add(48 * time.Hour)
		n.set(apikey.AccountRequest{CycleStart: moved})
		n.wantCycle(now, moved)
		n.wantLeft(100)
		equal(t, "end of the earlier cycle", n.statement(noon).To, now)

		for _, at := range []time.Time{now, moved.Add(time.Hour)} { // before those cycles are final, and after
			n.maintainAt(at)
			open := n.statement(at)
			for _, start := range []time.Time{noon, now, booksRenewal(-30)} {
				n.set(apikey.AccountRequest{CycleStart: start})
				n.wantCycle(open.From, open.To)
			}
		}

		// No cycle began on this boundary of the old schedule.
		n.set(apikey.AccountRequest{CycleStart: booksRenewal(1)})
		n.wantCycle(n.Now(), booksRenewal(1))
	})
}

func TestUnitsOfTheSecondInWhichACycleIsEndedStayInIt(t *testing.T) {
	onBooks(t, "free", func(_ *testing.T, n booksNode) {
		other := n.on(n.peer())
		n.Clock.Advance(time.Hour)
		other.spend(100)
		n.set(apikey.AccountRequest{CycleStart: noon.Add(time.Minute)})
		n.spend(7)
		other.wantSplit(noon, booksSplit{100, 100, 0, 0, 0})
		n.wantSplit(n.Now(), booksSplit{7, 7, 0, 0, 0})
	})
}

func TestACyclesAllowanceIsTheHighestThatItHad(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		n.spend(1200)
		n.wantSplit(noon, booksSplit{1200, 1000, 0, 200, 0})
		n.set(apikey.AccountRequest{Tier: "scale"})
		n.wantSplit(noon, booksSplit{1200, 1200, 0, 0, 0})
		n.set(apikey.AccountRequest{Tier: "free"})
		n.wantLeft(3800)

		n.set(apikey.AccountRequest{Tier: "scale"})
		n.Clock.Set(booksRenewal(1).Add(5 * time.Second))
		n.spend(10)
		n.set(apikey.AccountRequest{Tier: "free", FromCycleStart: true})
		n.wantLeft(90)
		n.wantAllowance(noon, 5000)
		equal(t, "meters after the downgrade", len(n.statement(n.Now()).Meters), 1)
	})
}

func TestATrialIsOneCycleWithOneAllowance(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		began := time.Date(2030, time.February, 10, 9, 0, 0, 0, time.UTC)
		end := began.AddDate(0, 0, 30)
		n.Clock.Set(began)
		trial := apikey.AccountRequest{Tier: "free", CycleStart: end, Trial: true}
		fresh := must(n.SetAccount(t.Context(), "new", trial)).Statement
		equal(t, "a new account's cycle", [2]time.Time{fresh.From, fresh.To}, [2]time.Time{began, end})

		n.set(trial)
		n.spend(60)
		n.maintainAt(end.Add(-time.Hour))
		n.set(trial)
		n.wantCycle(began, end)
		n.wantLeft(40)

		trial.CycleStart = end.AddDate(0, 0, 45)
		n.set(trial)
		n.maintainAt(trial.CycleStart.Add(-time.Second))
		n.wantCycle(began, trial.CycleStart)
		n.wantLeft(40)

		n.Clock.Set(trial.CycleStart)
		n.set(trial)
		n.wantCycle(trial.CycleStart, trial.CycleStart.AddDate(0, 1, 0))
		n.wantLeft(100)
		wantFields(t, errOf(n.SetAccount(t.Context(), "acme", apikey.AccountRequest{Trial: true})), "CycleStart")
	})
}

func TestEditingATierNeverChangesAnEndedCycle(t *testing.T) {
	onBooks(t, "team", func(_ *testing.T, n booksNode) {
		restartAt := func(at time.Time, edit setting) {
			n.Clock.Set(at)
			n = n.on(n.restart(edit))
		}
		// Nothing touches the account while its tier goes up and down.
		restartAt(booksRenewal(1).Add(time.Hour), booksIncluding(3000))
		restartAt(booksRenewal(1).Add(2*time.Hour), booksIncluding(200))
		restartAt(booksRenewal(3).Add(time.Minute), booksIncluding(400))
		restartAt(booksRenewal(4).Add(time.Minute), func(c *apikey.Config) { c.Tiers = c.Tiers[:2] })
		for range 2 { // before they are final, and after
			for cycle, want := range []int64{1000, 3000, 200, 400} {
				n.wantAllowance(booksRenewal(cycle), want)
			}
			n.maintainAt(booksRenewal(4).Add(time.Hour))
		}
	})
}

func TestANegotiatedDealOutlastsEventsThatDoNotMentionIt(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		deal := map[string]apikey.Allowance{"tokens": {Included: 2000, Overage: 10}}
		n.set(apikey.AccountRequest{Allowances: &deal, Overrides: &apikey.Overrides{PerHour: new(int64(3))}})
		account := n.set(apikey.AccountRequest{Tier: "free"})
		equal(t, "allowance", account.Meters["tokens"], deal["tokens"])
		n.wantLeft(2010)
		equal(t, "further requests in the hour", n.admitted(n.acme.Secret), 2)

		n.set(apikey.AccountRequest{Allowances: new(map[string]apikey.Allowance), Overrides: new(apikey.Overrides)})
		n.wantLeft(2000)
		n.Clock.Set(booksRenewal(1))
		n.wantLeft(100)
	})
}

func TestAnAccountOnACustomTierBringsItsOwnLimits(t *testing.T) {
	n := booksNode{node: newNode(t)}
	wantFields(t, errOf(n.SetAccount(t.Context(), "acme", apikey.AccountRequest{Tier: "custom"})), "Overrides")
	n.set(apikey.AccountRequest{Tier: "custom", Overrides: &apikey.Overrides{PerHour: new(int64(2))}})
	equal(t, "admitted", n.admitted(n.keyOf("acme", apikey.Live).Secret), 2)
	equal(t, "overrides after leaving", n.set(apikey.AccountRequest{Tier: "pro"}).Overrides.PerHour, nil)
}

func TestClosingReopeningAndDeleting(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		ctx := t.Context()
		n.credit(50, "order-1")
		n.spend(120)
		closedAt := noon.Add(24 * time.Hour)
		n.Clock.Set(closedAt)
		equal(t, "credit when closed", n.closeAccount().Credit["tokens"], 30)
		n.closeAccount()
		n.get(n.acme.Secret).want(t, apikey.ReasonAccountRequired)
		n.get(n.keyOf("acme", apikey.Test).Secret).want(t, apikey.ReasonAccountRequired)

		n.maintainAt(booksRenewal(3).Add(time.Hour))
		equal(t, "end of the last statement", soleItem(t, n.finals()).To, closedAt)
		equal(t, "statement while closed", errOf(n.Statement(ctx, "acme", booksRenewal(2))), apikey.ErrNoStatement)

		n.credit(-10, "refund-1")
		n.set(apikey.AccountRequest{})
		n.wantCycle(n.Now(), booksRenewal(4))
		n.wantLeft(120)

		other := n.on(n.peer())
		other.spend(60)
		check(t, n.DeleteAccount(ctx, "acme"))
		equal(t, "statements after deleting", len(n.finals()), 0)
		equal(t, "deleting again", n.DeleteAccount(ctx, "acme"), apikey.ErrNoAccount)
		n.get(n.acme.Secret).want(t, "")
		n.try(n.acme.Secret, 1, 1).want(t, apikey.ReasonAccountRequired)
		must(n.ChangeTier(ctx, n.acme.ID, "team"))

		// A new account inherits nothing: no credit, no reference, no unflushed units.
		n.set(apikey.AccountRequest{Tier: "free"})
		other.wantSplit(n.Now(), booksSplit{})
		n.wantLeft(100)
		equal(t, "repeated", n.credit(1, "order-1").Repeated, false)
		equal(t, "audit log", n.auditKinds(),
			"account.created credit.added account.closed credit.added account.reopened account.deleted account.created credit.added")
	})
}

func TestBadBillingInputNamesItsFieldAndChangesNothing(t *testing.T) {
	n := booksNode{node: newNode(t, booksTiers)}
	ctx := t.Context()
	wantFields(t, errOf(n.SetAccount(ctx, "acme", apikey.AccountRequest{})), "Tier")
	wantFields(t, errOf(n.SetAccount(ctx, "\x00", apikey.AccountRequest{
		Tier: "gold", CycleStart: time.Unix(0, 0), EventTime: noon.AddDate(1, 0, 0),
		Overrides:  &apikey.Overrides{PerDay: new(int64(-1))},
		Allowances: &map[string]apikey.Allowance{"apples": {}, "tokens": {Included: 1e15 + 1, Test: -1}},
	})), "UserID", "Tier", "CycleStart", "EventTime", "Overrides.PerDay", "Allowances", `Allowances["tokens"].Included`, `Allowances["tokens"].Test`)
	equal(t, "credit without an account", errOf(n.AddCredit(ctx, "acme", apikey.CreditRequest{Meter: "tokens", Amount: 1, Reference: "a"})), apikey.ErrNoAccount)
	equal(t, "statement without an account", errOf(n.Statement(ctx, "acme", noon)), apikey.ErrNoAccount)

	n.set(apikey.AccountRequest{Tier: "free"})
	wantFields(t, errOf(n.AddCredit(ctx, "acme", apikey.CreditRequest{Meter: "apples"})), "Meter", "Amount", "Reference")
	for _, amount := range []int64{1e15 + 1, -1e15 - 1, apikey.Unlimited} {
		wantFields(t, errOf(n.AddCredit(ctx, "acme", apikey.CreditRequest{Meter: "tokens", Amount: amount, Reference: "a"})), "Amount")
	}
	wantFields(t, errOf(n.ListAccounts(ctx, apikey.AccountQuery{Status: "x", Order: "x", MinShare: -1, Cursor: "!"})), "Status", "Order", "MinShare", "Cursor")
	wantFields(t, errOf(n.FinalStatements(ctx, apikey.StatementQuery{Cursor: "!", Limit: -1})), "Cursor", "Limit")
	equal(t, "audit log", n.auditKinds(), "account.created")

	cfg := n.cfg
	cfg.Billing = apikey.BillingConfig{FinalAfter: -1, LowCredit: 2}
	booksIncluding(-1)(&cfg)
	wantFields(t, errOf(apikey.New(ctx, cfg)), "Billing.FinalAfter", "Billing.LowCredit", `Tiers[2].Meters["tokens"].Included`)
}

func TestAStoreWithoutAccountsSaysSo(t *testing.T) {
	n := newNode(t, withStore(struct{ apikey.Store }{openSQLite(t, ":memory:")}))
	n.get(n.key().Secret).want(t, "")
	check(t, n.Maintain(t.Context()))
	for i, err := range []error{
		errOf(n.SetAccount(t.Context(), "acme", apikey.AccountRequest{Tier: "pro"})),
		errOf(n.AddCredit(t.Context(), "acme", apikey.CreditRequest{})),
		errOf(n.Statement(t.Context(), "acme", noon)),
		errOf(n.FinalStatements(t.Context(), apikey.StatementQuery{})),
		errOf(n.ListAccounts(t.Context(), apikey.AccountQuery{})),
	} {
		equal(t, fmt.Sprint("call ", i, " is unsupported"), errors.Is(err, errors.ErrUnsupported), true)
	}
	cfg := n.cfg
	booksTiers(&cfg)
	wantFields(t, errOf(apikey.New(t.Context(), cfg)), "Store")
}

func TestListingAndRankingAccounts(t *testing.T) {
	onBooks(t, "free", func(t *testing.T, n booksNode) {
		ctx := t.Context()
		for user, spends := range map[string][]int64{"acorn": {1500}, "bolt": {1, 1, 1}, "idle": nil} {
			must(n.SetAccount(ctx, user, apikey.AccountRequest{Tier: "team"}))
			for _, units := range spends {
				n.try(n.keyOf(user, apikey.Live).Secret, 1, units).want(t, "")
			}
		}
		must(n.CloseAccount(ctx, "idle", apikey.CloseAccountRequest{}))
		n.spend(40)
		n.spend(40)
		check(t, n.Flush(ctx))
		list := func(q apikey.AccountQuery) (users string) {
			for more := true; more; more = q.Cursor != "" {
				page := must(n.ListAccounts(ctx, q))
				for _, account := range page.Items {
					users += " " + account.UserID
				}
				q.Cursor = page.NextCursor
			}
			return strings.TrimSpace(users)
		}
		equal(t, "all", list(apikey.AccountQuery{Limit: 3}), "acme acorn bolt idle")
		equal(t, "by prefix", list(apikey.AccountQuery{UserIDPrefix: "ac"}), "acme acorn")
		equal(t, "open on a tier", list(apikey.AccountQuery{Tier: "team", Status: apikey.AccountOpen}), "acorn bolt")
		equal(t, "busiest, over two pages", list(apikey.AccountQuery{Order: apikey.AccountsByRequests, Limit: 2}), "bolt acme acorn")
		nearOrOver := apikey.AccountQuery{Order: apikey.AccountsByShare, MinShare: 0.8}
		equal(t, "near or over", list(nearOrOver), "acorn acme")
		must(n.SetAccount(ctx, "acorn", apikey.AccountRequest{Tier: "scale"}))
		equal(t, "after an upgrade", list(nearOrOver), "acme")
		n.Clock.Set(booksRenewal(1))
		equal(t, "after the renewal", list(nearOrOver), "")
	})
}

func TestAKeyringEncryptsTheAuditOfAccounts(t *testing.T) {
	n := booksNode{node: newNode(t, booksTiers, func(c *apikey.Config) {
		c.Security.Keyring = apikey.Keyring{Primary: "k", Keys: map[string][]byte{"k": bytes.Repeat([]byte{1}, 32)}}
	})}
	n.set(apikey.AccountRequest{Tier: "team"})
	stored := soleItem(t, must(n.cfg.Store.Audit(t.Context(), store.AuditFilter{})))
	equal(t, "the change is readable in the store", bytes.Contains(slices.Concat(stored.Data, stored.Private), []byte("team")), false)
	changes := soleItem(t, must(n.AuditLog(t.Context(), apikey.AuditQuery{})).Items).Changes
	equal(t, "the change is logged", slices.Contains(changes, apikey.Change{Field: "tier", To: "team"}), true)
}
