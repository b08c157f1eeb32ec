package tests

// These tests are of examples/payments, which the manual shows.

import (
	"context"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/examples/payments"
	"github.com/apikey/apikey/store/sqlite"
)

// paymentSystem has no idempotency keys at all, as if each had been forgotten.
type paymentSystem struct {
	subscriptions map[string]payments.Subscription
	orders        map[string]payments.Order
	charges       []payments.Charge

	broken    string // the user for whom every call fails
	loseReply bool   // of the next charge
	afterRead func() // runs once, when a subscription has been read
}

var errPayments = errors.New("the payment system failed for the test")

func (p *paymentSystem) Subscription(_ context.Context, userID string) (payments.Subscription, error) {
	if userID == p.broken {
		return payments.Subscription{}, errPayments
	}
	sub := p.subscriptions[userID]
	if overtake := p.afterRead; overtake != nil {
		p.afterRead = nil
		overtake()
	}
	return sub, nil
}

func (p *paymentSystem) Order(_ context.Context, id string) (payments.Order, error) {
	if p.orders[id].UserID == p.broken {
		return payments.Order{}, errPayments
	}
	return p.orders[id], nil
}

func (p *paymentSystem) Charged(_ context.Context, _, key string) (bool, error) {
	return slices.ContainsFunc(p.charges, func(c payments.Charge) bool { return c.Key == key }), nil
}

func (p *paymentSystem) Charge(_ context.Context, c payments.Charge) error {
	if c.UserID == p.broken {
		return errPayments
	}
	p.charges = append(p.charges, c)
	if p.loseReply {
		p.loseReply = false
		return errPayments
	}
	return nil
}

// charged lists the units of each user's charges.
func (p *paymentSystem) charged() map[string][]int64 {
	units := map[string][]int64{}
	for _, c := range p.charges {
		units[c.UserID] = append(units[c.UserID], c.Units)
	}
	return units
}

// shop is a node that follows a payment system.
type shop struct {
	booksNode
	*paymentSystem
}

// newShop returns one where "acme" has subscribed to a tier at noon.
func newShop(t *testing.T, tier string) *shop {
	t.Parallel()
	s := &shop{
		booksNode{node: newNode(t, booksTiers)},
		&paymentSystem{subscriptions: map[string]payments.Subscription{}, orders: map[string]payments.Order{}},
	}
	s.subscribe(payments.Subscription{Tier: tier, Anchor: noon, TierSince: noon, PeriodStart: noon})
	s.acme = s.keyOf("acme", apikey.Live)
	return s
}

// subscribe changes acme's subscription, and delivers the event twice.
func (s *shop) subscribe(sub payments.Subscription) {
	s.subscriptions["acme"] = sub
	s.deliver()
	s.deliver()
}

// deliver handles an event about acme's subscription, which may be any, however old.
func (s *shop) deliver() {
	s.tb.Helper()
	check(s.tb, payments.SyncAccount(s.tb.Context(), s.Service, s.paymentSystem, "acme"))
}

// backUp returns a function that puts the node back on the database as it is now.
func (s *shop) backUp() (restore func()) {
	path := filepath.Join(s.tb.TempDir(), "backup.db")
	check(s.tb, s.Flush(s.tb.Context()))
	check(s.tb, s.cfg.Store.(*sqlite.Store).Backup(s.tb.Context(), path))
	return func() { s.node = s.peer(withStore(openSQLite(s.tb, path)), withCache(memory.New())) }
}

func TestBillChargesEachCustomerOnceThoughOneAlwaysFails(t *testing.T) {
	s := newShop(t, "team")
	ctx := t.Context()
	keys := map[string]string{"acme": s.acme.Secret}
	for _, user := range []string{"broken", "zeta"} {
		must(s.SetAccount(ctx, user, apikey.AccountRequest{Tier: "team"}))
		keys[user] = s.keyOf(user, apikey.Live).Secret
	}
	s.broken = "broken"
	var progress payments.Progress
	bill := func() error { return payments.Bill(ctx, s.Service, s.paymentSystem, &progress) }
	month := func(number int) {
		for _, secret := range keys {
			s.try(secret, 1, 1000+int64(number)).want(t, "")
		}
		s.maintainAt(booksRenewal(number).Add(booksGrace))
	}
	wantCharged := func(when string, want map[string][]int64) {
		t.Helper()
		equal(t, "difference in charges "+when, cmp.Diff(want, s.charged()), "")
	}

	month(1)
	s.loseReply = true
	for range 3 {
		equal(t, "the failure is reported", errors.Is(bill(), errPayments), true)
	}
	wantCharged("after repeats", map[string][]int64{"acme": {1}, "zeta": {1}})

	for _, secret := range keys {
		s.try(secret, 1, 1).want(t, "")
	}
	restore := s.backUp()
	month(2)
	unsaved := progress
	_ = bill() // It fails as above.
	progress = unsaved
	_ = bill()
	wantCharged("after a crash", map[string][]int64{"acme": {1, 3}, "zeta": {1, 3}})

	// The second statement becomes final again, with other figures.
	restore()
	progress = payments.Progress{}
	s.Clock.Set(booksRenewal(2).Add(-time.Hour))
	month(2)
	month(3)
	s.broken = ""
	check(t, bill())
	wantCharged("after a restore", map[string][]int64{"acme": {1, 3, 3}, "broken": {1, 3, 3}, "zeta": {1, 3, 3}})
	equal(t, "charges still owed", len(progress.Owed), 0)
}

func TestARepeatedDowngradeUndoesNoUpgradeAndNoClosing(t *testing.T) {
	s := newShop(t, "scale")
	restore := s.backUp()
	renewal := booksRenewal(1)
	s.Clock.Set(renewal.Add(time.Second))
	s.subscribe(payments.Subscription{Tier: "team", Anchor: noon, TierSince: renewal, PeriodStart: renewal})
	s.wantAllowance(noon, 5000)
	s.wantAllowance(renewal, 1000)

	s.subscribe(payments.Subscription{Tier: "scale", Anchor: noon, TierSince: s.Now(), PeriodStart: renewal})
	s.spend(4900)
	s.deliver()
	s.wantSplit(renewal, booksSplit{4900, 4900, 0, 0, 0})

	s.subscribe(payments.Subscription{})
	s.get(s.acme.Secret).want(t, apikey.ReasonAccountRequired)
	s.wantSplit(renewal, booksSplit{4900, 4900, 0, 0, 0})

	restore()
	s.deliver()
	s.get(s.acme.Secret).want(t, apikey.ReasonAccountRequired)
}

func TestTheRecipeSparesTheEndingCycleHoweverFarTheClockLags(t *testing.T) {
	s := newShop(t, "team")
	s.spend(900)
	renewal := booksRenewal(1)
	s.Clock.Set(renewal.Add(-time.Hour))
	s.subscribe(payments.Subscription{Tier: "free", Anchor: noon, TierSince: renewal, PeriodStart: renewal})
	s.Clock.Set(renewal)
	s.wantSplit(noon, booksSplit{900, 900, 0, 0, 0})
	s.wantLeft(100)
}

func TestTheEndOfAnOldSubscriptionDoesNotEndANewOne(t *testing.T) {
	s := newShop(t, "free")
	s.Clock.Advance(time.Hour)
	next := payments.Subscription{Tier: "team", Anchor: s.Now(), TierSince: s.Now(), PeriodStart: s.Now()}

	// The handler of the end has read that there is none, and is then overtaken.
	s.subscriptions["acme"] = payments.Subscription{}
	s.afterRead = func() { s.subscribe(next) }
	s.deliver()
	s.spend(1000)

	s.Clock.Advance(time.Second)
	s.deliver()
	s.spend(1)
	s.wantSplit(s.Now(), booksSplit{1001, 1000, 0, 1, 0})

	s.broken = "acme"
	equal(t, "error", payments.SyncAccount(t.Context(), s.Service, s.paymentSystem, "acme"), errPayments)
	s.spend(1)
	check(t, payments.SyncAccount(t.Context(), s.Service, s.paymentSystem, "never subscribed"))
}

func TestTheRecipeGivesATrialAndEachShortMonthOneAllowance(t *testing.T) {
	s := newShop(t, "free")
	date := func(month time.Month, day int) time.Time { return time.Date(2031, month, day, 12, 0, 0, 0, time.UTC) }
	began, anchor := date(time.January, -29), date(time.January, 31)
	s.Clock.Set(began)
	s.subscribe(payments.Subscription{Tier: "team", Anchor: anchor, Trial: true, TierSince: began, PeriodStart: began})
	s.wantCycle(began, anchor)

	starts := []time.Time{anchor, date(time.February, 28), date(time.March, 31), date(time.April, 30)}
	for i, start := range starts[:3] {
		s.Clock.Set(start.Add(time.Second))
		s.subscribe(payments.Subscription{Tier: "team", Anchor: anchor, TierSince: began, PeriodStart: start})
		s.wantCycle(start, starts[i+1])
	}
}

func TestCreditIsWhatWasPaidLessWhatWentBackInAnyOrder(t *testing.T) {
	s := newShop(t, "prepaid")
	restore := s.backUp()
	s.broken = "broken"
	s.orders = map[string]payments.Order{
		"order-1": {UserID: "acme", Meter: "tokens", Units: 1000, Refunds: map[string]int64{"refund-1": 300, "refund-2": 700}},
		"order-2": {UserID: "acme", Meter: "tokens", Units: 500, Refunds: map[string]int64{"refund-3": 100}},
		"order-3": {UserID: "broken", Meter: "tokens", Units: 9},
	}
	random := rand.New(rand.NewPCG(1, 0))
	deliverAll := func() {
		events := []string{"order-1", "order-1", "order-1", "order-2", "order-2", "order-3"}
		for _, i := range random.Perm(len(events)) {
			err := payments.SyncOrder(t.Context(), s.Service, s.paymentSystem, events[i])
			equal(t, "failure of "+events[i], err != nil, events[i] == "order-3")
		}
		s.wantLeft(400)
	}
	deliverAll()
	restore()
	deliverAll()
}

func TestBillChargesForPricedUnitsOnlyAsMoney(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(c *apikey.Config) {
		c.Tiers = []apikey.Tier{{
			Name: "metered", Permissions: []apikey.Permission{"search:read"},
			Meters: map[string]apikey.Allowance{"USD": {Overage: apikey.Unlimited}},
			Rates:  map[string]apikey.Rate{"tokens": {Currency: "USD", Amount: 2 * apikey.Money}},
		}}
	})
	s, pay := booksNode{node: n}, &paymentSystem{}
	must(s.SetAccount(t.Context(), "acme", apikey.AccountRequest{Tier: "metered", CycleStart: noon}))
	s.try(s.keyOf("acme", apikey.Live).Secret, 1, 3).want(t, "")
	s.maintainAt(booksRenewal(1).Add(booksGrace))

	check(t, payments.Bill(t.Context(), s.Service, pay, &payments.Progress{}))
	equal(t, "difference in charges", cmp.Diff(map[string][]int64{"acme": {6 * apikey.Money}}, pay.charged()), "")
}
