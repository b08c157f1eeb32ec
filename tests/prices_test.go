package tests

import (
	"context"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
)

func TestWhatWasChargedStaysCharged(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store setting) {
		n := newPricedNode(t, "pro", store)
		n.use("pages", 25_000)
		n.use("large/input", 2_000_000)
		n.wantLine("pages", booksSplit{25_000, 20_000, 0, 5000, 0})
		n.wantLine("USD", booksSplit{25 * dollar, 5 * dollar, 0, 20 * dollar, 0})

		n.pay(8*dollar, "order-1", 0)
		n.wantLine("USD", booksSplit{25 * dollar, 5 * dollar, 8 * dollar, 12 * dollar, 0})

		n.set(apikey.AccountRequest{Tier: "scale"})
		n.use("pages", 10)
		n.Clock.Advance(time.Minute)
		n.wantLine("pages", booksSplit{25_010, 20_010, 0, 5000, 0})
		n.wantLine("USD", booksSplit{25 * dollar, 5 * dollar, 8 * dollar, 12 * dollar, 0})

		n.set(apikey.AccountRequest{Tier: "pro"})
		dearer := apikey.Rate{Currency: "USD", Amount: 0.005 * dollar}
		n = n.on(n.restart(withRate("pages", dearer)))
		n.use("pages", 1000)
		n.grant(apikey.CreditRequest{Meter: "pages", Amount: 7, Reference: "gift"})
		n.wantLine("pages", booksSplit{26_010, 20_010, 0, 6000, 7})
		n.wantLine("USD", booksSplit{30 * dollar, 5 * dollar, 8 * dollar, 17 * dollar, 0})

		n.maintainAt(booksRenewal(1).Add(booksGrace))
		st := n.finals()[0]
		wantSums(t, &st, 0)
		equal(t, "the money meter is marked", [2]bool{st.Meters["USD"].Money, st.Meters["pages"].Money}, [2]bool{true, false})
		equal(t, "charges", len(st.Charges), 3)
		last := st.Charges[2]
		equal(t, "the last charge", [4]any{last.Tier, last.Rate.String(), [3]int64{last.After, last.Units, last.Amount}, last.From},
			[4]any{"pro", "$0.005 each", [3]int64{5000, 1000, 5 * dollar}, noon.Add(time.Minute)})
	})
}

func TestFromCycleStartRepricesOnlyTheOpenCycle(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "pro")
	n.use("pages", 30_000)
	n.Clock.Set(booksRenewal(1).Add(time.Hour))
	other := n.on(n.peer())
	n.use("pages", 25_000)
	other.use("pages", 5000) // which is flushed after the change
	n.Clock.Advance(time.Minute)

	n.set(apikey.AccountRequest{Tier: "scale", FromCycleStart: true})
	check(t, other.Flush(t.Context()))
	n.wantLine("pages", booksSplit{30_000, 30_000, 0, 0, 0})
	n.wantLine("USD", booksSplit{})
	n.wantRoom("USD", 505*dollar)
	equal(t, "the earlier cycle's money", n.statement(noon).Meters["USD"].Used, 40*dollar)

	n.set(apikey.AccountRequest{Tier: "pro", FromCycleStart: true})
	n.wantLine("USD", booksSplit{40 * dollar, 5 * dollar, 0, 35 * dollar, 0})
	n.wantRoom("USD", 465*dollar)
}

func TestLateUnitsKeepTheTermsOfTheirTime(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "pro")
	n.use("pages", 19_990)
	slow := n.on(n.peer())
	slow.use("pages", 30)

	n.Clock.Advance(time.Hour)
	n = n.on(n.restart(withRate("pages", apikey.Rate{Currency: "USD", Amount: dollar})))
	n.set(apikey.AccountRequest{Tier: "scale"})
	n.maintainAt(booksRenewal(1).Add(booksGrace))
	check(t, slow.Flush(t.Context()))
	job := apikey.SpendRequest{Meter: "pages", Units: 5, Reference: "job", Time: noon.Add(time.Minute)}
	must(n.SpendForKey(t.Context(), n.acme.ID, job))

	st := n.statement(n.Now())
	wantSums(t, st, 0)
	n.wantLine("pages", booksSplit{35, 10, 0, 25, 0})
	c := st.Charges[0]
	equal(t, "the charge", [4]any{len(st.Charges), c.Late, c.Tier, c.Amount}, [4]any{1, true, "pro", int64(25 * 0.004 * dollar)})
	equal(t, "pages left in the new cycle's allowance", must(n.Balance(t.Context(), "acme", apikey.Live)).Meters["pages"].Allowance, 100_000)

	for _, at := range []time.Time{n.Now().Add(time.Hour), n.Now().AddDate(-2, 0, 0)} {
		job.Time = at
		wantFields(t, errOf(n.SpendForKey(t.Context(), n.acme.ID, job)), "Time")
	}
}

func TestNothingIsRoundedForEachRequest(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid", withRate("large/input", apikey.Rate{Currency: "USD", Amount: 0.15 * dollar, Per: 1_000_000}))
	requests := int64(testserver.Size(1000, 1_000_000))
	cost := requests * 15 / 100
	n.pay(cost, "order-1", 0)
	for range requests {
		n.hold(meterUnits{"large/input": 1}).Finish(apikey.Usage{Status: 200})
	}
	equal(t, "money in the balance", must(n.Balance(t.Context(), "acme", apikey.Live)).Meters["USD"], apikey.MeterBalance{Used: cost})
	n.wantLine("USD", booksSplit{cost, 0, cost, 0, 0})
}

func TestNoProductOfAmountsOverflows(t *testing.T) {
	t.Parallel()
	const most = 1_000_000_000_000_000
	n := newPricedNode(t, "prepaid", withRate("large/input", apikey.Rate{Currency: "USD", Amount: most - 1, Per: most}),
		func(c *apikey.Config) { c.Tiers[1].Rates["pages"] = apikey.Rate{Currency: "USD", Amount: most} })
	n.pay(most, "order-1", 0)
	n.ask("pages", most).want(t, apikey.ReasonAllowanceSpent)
	n.use("large/input", most)
	n.wantLine("USD", booksSplit{most - 1, 0, most - 1, 0, 1})

	n.work(n.acme.Secret, meterUnits{"pages": 1}, meterUnits{"pages": most}).want(t, "")
	equal(t, "money, which stops at the largest number", n.statement(n.Now()).Meters["USD"].Used, math.MaxInt64)
	n.ask("large/input", 1).want(t, apikey.ReasonAllowanceSpent)
}

// Each list is as its seller published it in 2024 or 2025, without tax.
func TestPublicPriceListsCanBeWrittenDown(t *testing.T) {
	t.Parallel()
	type rates = map[string]apikey.Rate
	type steps = []apikey.RateStep
	for name, list := range map[string]struct {
		included, used meterUnits
		rates          rates
		want           int64
	}{
		"OpenAI GPT-4o mini, by kind of token": {
			rates: rates{
				"input":  {Currency: "USD", Amount: 0.15 * dollar, Per: 1_000_000},
				"cached": {Currency: "USD", Amount: 0.075 * dollar, Per: 1_000_000},
				"output": {Currency: "USD", Amount: 0.60 * dollar, Per: 1_000_000},
			},
			used: meterUnits{"input": 10_000_000, "cached": 4_000_000, "output": 500_000}, want: (1.50 + 0.30 + 0.30) * dollar,
		},
		"Amazon API Gateway's REST calls, in steps": {
			rates: rates{"calls": {Currency: "USD", Amount: 3.50 * dollar, Per: 1_000_000, Steps: steps{
				{After: 333e6, Amount: 2.80 * dollar}, {After: 1e9, Amount: 2.38 * dollar}, {After: 20e9, Amount: 1.51 * dollar},
			}}},
			used: meterUnits{"calls": 15e9}, want: (333*3.50 + 667*2.80 + 14_000*2.38) * dollar,
		},
		"Cloudflare Workers, with two allowances": {
			included: meterUnits{"requests": 10e6, "cpu-ms": 30e6},
			rates: rates{
				"requests": {Currency: "USD", Amount: 0.30 * dollar, Per: 1_000_000},
				"cpu-ms":   {Currency: "USD", Amount: 0.02 * dollar, Per: 1_000_000},
			},
			used: meterUnits{"requests": 15e6, "cpu-ms": 7 * 15e6}, want: (1.50 + 1.50) * dollar,
		},
		"Resend Pro, in packages": {
			included: meterUnits{"emails": 50_000},
			rates:    rates{"emails": {Currency: "USD", Amount: 0.90 * dollar, Per: 1000, RoundUp: true}},
			used:     meterUnits{"emails": 52_001}, want: 3 * 0.90 * dollar,
		},
	} {
		t.Run(name, func(t *testing.T) {
			tier := apikey.Tier{Name: "list", Permissions: []apikey.Permission{"search:*"}, Rates: list.rates}
			tier.Meters = map[string]apikey.Allowance{"USD": {Overage: apikey.Unlimited}}
			for meter, included := range list.included {
				tier.Meters[meter] = apikey.Allowance{Included: included}
			}
			n := newBooksNode(t, "list", func(c *apikey.Config) { c.Tiers = []apikey.Tier{tier} })
			n.work(n.acme.Secret, list.used, list.used).want(t, "")
			equal(t, "the amount to invoice", n.statement(noon).Meters["USD"].Overage, list.want)
		})
	}
}

func TestAnAccountCanNegotiateRatesThatNoTierHas(t *testing.T) {
	t.Parallel()
	n := newBooksNode(t, "free")
	n.spend(90)
	account := n.set(apikey.AccountRequest{Rates: &map[string]apikey.Rate{"tokens": {Currency: "EUR", Amount: dollar}}})
	equal(t, "the account", [2]string{account.Currency, account.Rates["tokens"].String()}, [2]string{"EUR", "€1.00 each"})
	n.grant(apikey.CreditRequest{Meter: "EUR", Amount: 5 * dollar, Reference: "order-1"})
	n.wantRoom("tokens", 15)
	n.spend(12)
	n.wantLine("EUR", booksSplit{2 * dollar, 0, 2 * dollar, 0, 3 * dollar})
	wantFields(t, errOf(n.AddCredit(t.Context(), "acme", apikey.CreditRequest{Meter: "USD", Amount: 1, Reference: "order-2"})), "Meter")
}

func TestBadRatesAreRefusedByField(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "pro")
	before := must(n.GetAccount(t.Context(), "acme"))
	for field, rates := range map[string]map[string]apikey.Rate{
		`["pages"].Currency`:        {"pages": {Currency: "usd"}},
		`["large/output"].Currency`: {"large/input": {Currency: "USD"}, "large/output": {Currency: "EUR"}},
		`["USD"]`:                   {"USD": {Currency: "USD"}},
		`["pages"].Amount`:          {"pages": {Currency: "USD", Amount: -1}},
		`["large/input"].Amount`:    {"large/input": {Currency: "USD", Amount: math.MaxInt64}},
		`["pages"].Per`:             {"pages": {Currency: "USD", Per: -1}},
		`["pages"].Steps[1].After`:  {"pages": {Currency: "USD", Steps: []apikey.RateStep{{After: 9}, {After: 9}}}},
		`["pages"].Steps[0].Amount`: {"pages": {Currency: "USD", Steps: []apikey.RateStep{{After: 9, Amount: -1}}}},
	} {
		wantFields(t, errOf(n.SetAccount(t.Context(), "acme", apikey.AccountRequest{Tier: "scale", Rates: &rates})), "Rates"+field)
		cfg := n.cfg
		priceTiers(&cfg)
		cfg.Tiers[0].Rates = rates
		wantFields(t, errOf(apikey.New(t.Context(), cfg)), "Tiers[0].Rates"+field)
	}
	for _, rates := range []map[string]apikey.Rate{{"pages": {Currency: "EUR"}}, {"unknown": {Currency: "USD"}}} {
		wantFields(t, errOf(n.SetAccount(t.Context(), "acme", apikey.AccountRequest{Tier: "scale", Rates: &rates})), "Rates")
	}
	after := must(n.GetAccount(t.Context(), "acme"))
	equal(t, "the account", [2]any{after.Tier, len(after.Rates)}, [2]any{before.Tier, 0})
}

func TestARetiredTierIsSuggestedToNobody(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(c *apikey.Config) {
		c.Tiers = apikey.DefaultTiers()
		c.Tiers[1].Retired = true
	})
	req := keyRequest(func(r *apikey.CreateRequest) { r.Permissions = []apikey.Permission{"search:advanced"} })
	must(n.CreateKey(t.Context(), "user-1", req)) // An operator can still use it.
	req.Tier = "free"
	if err := errOf(n.CreateKey(t.Context(), "user-1", req)); err == nil || !strings.Contains(err.Error(), `it needs "enterprise"`) {
		t.Errorf("error = %v, want one that suggests enterprise", err)
	}
}

func TestUnitsFromBeforeTheFirstRateStayFree(t *testing.T) {
	t.Parallel()
	old := newBooksNode(t, "team")
	old.spend(1500)
	old.credit(1, "which stores the units")
	old.spend(200)
	stopFolding := &unfolding{booksJournal: old.cfg.Store.(booksJournal)}
	slow := old.on(old.peer(withStore(stopFolding)))
	slow.spend(300)
	check(t, slow.Flush(t.Context()))

	old.Clock.Advance(time.Minute)
	n := old.on(old.restart(func(c *apikey.Config) {
		booksTiers(c)
		c.Tiers[2].Rates = map[string]apikey.Rate{"tokens": {Currency: "USD", Amount: dollar}}
		c.Tiers[2].Meters["USD"] = apikey.Allowance{Overage: apikey.Unlimited}
	}))
	n.spend(7)
	n.wantLine("tokens", booksSplit{2007, 1000, 1, 1006, 0})
	n.wantLine("USD", booksSplit{7 * dollar, 0, 0, 7 * dollar, 0})
}

type booksJournal interface {
	booksBackEnd
	store.AccountJournal
}

// unfolding leaves its units in the journal, for other nodes to fold.
type unfolding struct{ booksJournal }

func (*unfolding) UnitParts(context.Context) ([]store.UnitPart, error) { return nil, nil }

func TestAJobOnAMeterThatNoTierSellsIsNotBilled(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "pro", func(c *apikey.Config) { c.Tiers[2].Limits.Named = map[string]apikey.Quota{"exports": {PerDay: 9}} })
	must(n.SpendForKey(t.Context(), n.acme.ID, apikey.SpendRequest{Meter: "exports", Units: 9, Reference: "job"}))
	n.wantLine("exports", booksSplit{})
	n.ask("exports", 1).want(t, apikey.ReasonRateLimited)
}
