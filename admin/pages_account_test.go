package admin_test

import (
	"encoding/csv"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/admin/internal/pages"
)

const oneDay = 24 * time.Hour

// sellTokens gives free 1,000 tokens a cycle, and pro 10,000 and any overage.
func sellTokens(cfg *apikey.Config) {
	cfg.Tiers = apikey.DefaultTiers()
	cfg.Tiers[0].Meters = map[string]apikey.Allowance{"tokens": {Included: 1000, Test: 50}}
	cfg.Tiers[1].Meters = map[string]apikey.Allowance{"tokens": {Included: 10_000, Overage: apikey.Unlimited}}
}

// subscriber opens an account, whose cycle runs from 15 January to 15 February,
// and returns a key of it.
func (f *fixture) subscriber(userID, tier string) *apikey.IssuedKey {
	f.t.Helper()
	_, err := f.SetAccount(f.t.Context(), userID, apikey.AccountRequest{Tier: tier})
	f.check(err)
	return f.issue(userID)
}

// useTokens makes a request that spends tokens, and returns why it was refused, if it was.
func (f *fixture) useTokens(key *apikey.IssuedKey, tokens int64) apikey.Reason {
	f.t.Helper()
	result, err := f.ValidateKey(f.t.Context(), apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{"tokens": tokens}})
	f.check(err)
	result.Finish(apikey.Usage{Status: http.StatusOK})
	f.flush()
	return result.Reason
}

func (f *fixture) storedAccount(userID string) *apikey.Account {
	f.t.Helper()
	account, err := f.GetAccount(f.t.Context(), userID)
	f.check(err)
	return account
}

func (f *fixture) giveTokens(userID string, amount int64) {
	f.t.Helper()
	_, err := f.AddCredit(f.t.Context(), userID, apikey.CreditRequest{Meter: "tokens", Amount: amount, Reference: "order-1", Reason: "Private note"})
	f.check(err)
}

// accountPatterns lists the dashboard's routes about an account.
func accountPatterns() []string {
	patterns := slices.Sorted(maps.Keys(pages.Site{}.Routes()))
	return slices.DeleteFunc(patterns, func(pattern string) bool {
		return !strings.Contains(pattern, " /account") && !strings.Contains(pattern, " /user/")
	})
}

// accountForm would succeed for an operator on every route about an account.
var accountForm = url.Values{"tier": {"pro"}, "meter": {"tokens"}, "amount": {"5"}, "reference": {"form-1"}, "currency": {"USD"}, "allowances.tokens.included": {"9,000"}}

func (c client) submit(pattern, query string, form url.Values, headers ...string) reply {
	return c.send(pattern+query, form.Encode(), append(headers, "Content-Type", "application/x-www-form-urlencoded")...)
}

func TestACustomersPageAnswersAtAGlance(t *testing.T) {
	f := newFixture(t, sellTokens)
	backend := f.subscriber("ada", "free")
	batch := f.issue("ada", func(r *apikey.CreateRequest) { r.Name = "Batch jobs" })
	f.giveTokens("ada", 200)
	f.useTokens(backend, 100)
	f.Clock.Advance(4 * oneDay)
	f.useTokens(batch, 300)

	links := admin.WithBillingLinks(func(a *apikey.Account) admin.BillingLinks {
		return admin.BillingLinks{Upgrade: "/plans?from=" + a.Tier, BuyCredit: "https://pay.example/credit"}
	})
	// 400 in four days leaves 800 for eight more.
	page := f.as(ada, links).get("/").want(200,
		"<h1>Free plan</h1>", "Renews on 15 Feb 2030, 12:00 UTC", `"figure">27 days<`,
		`"figure">800<`,
		"Runs out around 27 Jan", "19 days before renewal", "Requests are then refused.",
		`<th scope="row">19 Jan</th><td>400</td><td>400</td><td>1,000</td><td>1,200</td>`,
		`<th scope="row">15 Feb</th><td>–</td><td>3,100</td>`,
		"order-1", "Test keys: tokens",
		`href="/plans?from=free">Upgrade`, `href="https://pay.example/credit">Buy credit`,
	).says("400 used of 1,000 + 200 credit").lacks("Private note", "NaN", "Change tier", "add-credit", "Close account", "Reset counters")
	if first := page.find(`(?s)by key</h2>.*?<a [^>]*>([^<]+)</a>`); first != "Batch jobs" {
		t.Errorf("the key that used most is given as %q", first)
	}
	f.as(ada).get("/account").want(200).lacks("Upgrade", "Buy credit")
	f.as(ada).get("/keys").want(200, "<h1>API keys</h1>", "Batch jobs")
	f.as(ada).get("/new").want(200, "on the account's tier").lacks(`name="tier" value="free" checked`, `value="pro"`)
	f.as(operator, links).get("/account/credit?user=ada").want(200, "Private note").lacks("Buy credit")
}

func TestStatementsAreListedAndEachHasItsCSV(t *testing.T) {
	f := newFixture(t, sellTokens)
	key := f.subscriber("ada", "pro")
	f.giveTokens("ada", 500)
	f.useTokens(key, 12_000)
	f.Clock.Advance(32 * oneDay)
	f.check(f.Maintain(t.Context()))

	c := f.as(ada)
	page := c.get("/account").want(200, "15 Jan – 15 Feb 2030", "1,500 overage", "Pro · final")
	c.get("/account/statements").want(200, "Pro · open", "Pro · final")
	c.get(page.find(`href="\.(/account/statement\?[^"]+)"`)).want(200, `"From credit" class="number">500<`, key.Name)

	file := c.get(page.find(`href="\.(/account/statement\.csv[^"]+)"`)).want(200)
	rows, err := csv.NewReader(file.Body).ReadAll()
	f.check(err)
	if got, want := strings.Join(rows[1][5:11], " "), "true tokens 12000 10000 500 1500"; got != want {
		t.Errorf("the CSV has %q, want %q", got, want)
	}
	if got := file.Header().Get("Content-Disposition"); got != "attachment; filename=statement-2030-01-15.csv" {
		t.Errorf("the file is sent as %q", got)
	}
}

func TestAnotherCustomersAccountIsNotFoundOnAnyPage(t *testing.T) {
	f := newFixture(t, sellTokens)
	f.subscriber("ada", "free")
	f.subscriber("eve", "free")
	before := f.storedAccount("ada")
	eve := f.as(admin.User("eve").Allow(everything))
	for _, pattern := range accountPatterns() {
		got := eve.submit(pattern, "?user=ada", accountForm).want(404)
		if none := eve.submit(pattern, "?user=nobody", accountForm); none.Body.String() != got.Body.String() {
			t.Errorf("%s tells another customer's account from none", pattern)
		}
		f.as(admin.Caller{}).submit(pattern, "?user=ada", accountForm).want(401)
		if strings.HasPrefix(pattern, "POST") && pattern != "POST /account/caps" {
			eve.submit(pattern, "", accountForm).want(403) // nor can she change her own
			f.as(operator).submit(pattern, "?user=ada", accountForm, "Sec-Fetch-Site", "cross-site").want(403)
		}
	}
	eve.get("/account/statement?id=" + before.Statement.ID).want(404)
	eve.get("/account/statement.csv?id=" + before.Statement.ID).want(404)
	eve.get("/activity?user=ada").want(404)
	for _, userID := range []string{"ada", "eve"} {
		a := f.storedAccount(userID)
		if a.Tier != "free" || a.Status != apikey.AccountOpen || a.Credit["tokens"] != 0 || len(a.Allowances) != 0 {
			t.Errorf("an account was changed: %+v", a)
		}
	}
}

func TestEveryPageOfAnAccountServesAnOperatorWhateverTheUserID(t *testing.T) {
	f := newFixture(t, sellTokens)
	c := f.as(operator)
	for _, userID := range []string{"..", "a/b?c=d&user=e#f", `"><script>alert(1)</script>`} {
		f.useTokens(f.subscriber(userID, "free"), 900)
		f.giveTokens(userID, 50)
		query := "?meter=tokens&purchase=order-1&user=" + url.QueryEscape(userID)
		for _, pattern := range accountPatterns() {
			_, err := f.SetAccount(t.Context(), userID, apikey.AccountRequest{Tier: "free"}) // in case it was closed
			f.check(err)
			form := maps.Clone(accountForm)
			form.Set("userId", userID)
			form.Set("reference", pattern)
			r := c.submit(pattern, query, form)
			if strings.Contains(r.Body.String(), `name="confirmed"`) {
				form.Set("confirmed", r.find(`name="confirmed" value="([^"]+)"`))
				r = c.submit(pattern, query, form)
			}
			switch {
			case strings.HasPrefix(pattern, "POST"):
				target, err := url.Parse(r.want(303).Header().Get("Location"))
				f.check(err)
				if target.Query().Get("user") != userID {
					t.Errorf("%s leads to %s", pattern, target)
				}
			case !strings.HasSuffix(pattern, ".csv"):
				r.want(200).lacks("<script>alert", "ZgotmplZ")
			}
		}
		f.issue(userID) // since one of the forms deleted the others
	}
	for _, path := range []string{"/", "/customers", "/activity"} {
		c.get(path).want(200, "&lt;script&gt;alert(1)").lacks("<script>alert", "ZgotmplZ")
	}
}

func TestAHostWithNoAccountsSeesNoBillingPages(t *testing.T) {
	f := newFixture(t)
	key := f.issue("ada")
	f.use(key.Secret, apikey.Usage{})
	f.flush()
	for _, c := range []client{f.as(ada), f.as(operator)} {
		for _, path := range []string{"/", "/keys", "/keys?user=ada", "/activity", "/" + key.ID} {
			c.get(path).want(200, key.Name).lacks("ccount", "ustomer", ">Plan<", "llowance", "redit")
		}
	}
	f.as(ada).get("/account").want(404)
	f.as(operator).get("/customers").wantRedirect("/keys")
	f.as(operator).get("/account?user=ada").wantRedirect("/keys?user=ada")
}

func TestACreditFormAddsOnceHoweverOftenItIsSubmitted(t *testing.T) {
	f := newFixture(t, sellTokens)
	f.subscriber("ada", "free")
	c := f.as(operator)
	const path = "/account/add-credit?user=ada"
	referenceOn := func(r reply) []string { return []string{r.find(`name="reference" value="([^"]+)"`)} }
	wantCredit := func(want int64) {
		t.Helper()
		if got := f.storedAccount("ada").Credit["tokens"]; got != want {
			t.Errorf("the credit is %d, want %d", got, want)
		}
	}

	form := url.Values{"reference": referenceOn(c.get(path)), "meter": {"tokens"}, "amount": {"5,000"}, "direction": {"add"}}
	var submissions sync.WaitGroup
	for range 4 {
		submissions.Go(func() { c.post(path, form) })
	}
	submissions.Wait()
	c.post(path, form).wantRedirect("/account?done=repeat&user=ada")
	wantCredit(5000)

	// An old form with a new amount is refused once, and then makes an entry of its own.
	form.Set("amount", "2000")
	form.Set("direction", "take")
	form["reference"] = referenceOn(c.post(path, form).want(409, "already been used", `value="2000"`))
	wantCredit(5000)
	c.post(path, form).wantRedirect("/account?done=taken&user=ada")
	wantCredit(3000)

	form["reference"] = referenceOn(c.get(path))
	for _, bad := range []string{"", "0", "-5", "1,5", "1.5", "lots", "1000000000000001"} {
		form.Set("amount", bad)
		c.post(path, form).want(422, `name="amount" aria-describedby="amount-help" aria-invalid`)
	}
	c.post(path, url.Values{"meter": {"tokens"}, "amount": {"1"}}).want(422, "Reference: ")
	wantCredit(3000)
}

func TestAnOperatorOpensChangesAndClosesAnAccount(t *testing.T) {
	f := newFixture(t, sellTokens)
	key := f.issue("ada")
	c := f.as(operator)
	c.get("/keys?user=ada").want(200, "Open an account")
	c.post("/account/tier?user=ada", url.Values{"tier": {"pro"}}).want(303)
	c.get("/"+key.ID).want(200, "the account</a>").lacks("Change tier")

	c.post("/account/tier?user=ada", url.Values{"tier": {"free"}}).want(303)
	c.get("/account?user=ada").want(200, "of 10,000 included")
	c.post("/account/tier?user=ada", url.Values{"tier": {"free"}, "fromCycleStart": {"on"}}).want(303)
	c.get("/account?user=ada").want(200, "of 1,000 included")

	const terms = "/account/allowance?user=ada"
	c.post(terms, url.Values{"allowances.tokens.included": {"many"}}).want(422, `value="many"`)
	c.post(terms, url.Values{"allowances.tokens.included": {"7,500"}, "allowances.tokens.overage": {"unlimited"}, "overrides.perHour": {"2"}}).want(303)
	if got := f.storedAccount("ada").Allowances["tokens"]; got != (apikey.Allowance{Included: 7500, Overage: apikey.Unlimited, Test: apikey.AsTier}) {
		t.Errorf("the negotiated allowance is %+v", got)
	}
	c.get(terms).want(200, `value="7,500"`, `value="Unlimited"`, `value="2"`)
	c.post(terms, url.Values{"allowances.tokens.included": {""}}).want(303)
	if a := f.storedAccount("ada"); len(a.Allowances) != 0 || a.Overrides.PerHour == nil {
		t.Errorf("after emptying the allowance, the account is %+v", a)
	}

	f.useTokens(key, 10)
	f.useTokens(key, 10)
	if reason := f.useTokens(key, 10); reason != apikey.ReasonRateLimited {
		t.Fatalf("the third request of the hour gets %q", reason)
	}
	c.post("/account/reset?user=ada", nil).want(303)
	if reason := f.useTokens(key, 10); reason != "" {
		t.Errorf("after a reset, a request gets %q", reason)
	}
	c.get("/account?user=ada").want(200, "30 used of")

	earlier := c.open("/account/tier?user=ada")
	c.post("/account/close?user=ada", url.Values{"reason": {"Unpaid"}}).want(303)
	// Forms that were opened before the closing do not undo it.
	c.post(terms, nil).want(409)
	earlier.submit("tier", "pro").want(409, "from open to closed")
	if reason := f.useTokens(key, 10); reason != apikey.ReasonAccountRequired {
		t.Errorf("the key of a closed account gets %q", reason)
	}
	f.as(ada).get("/").want(200, "This account is closed").lacks("Unpaid")
	c.get("/activity?user=ada").want(200, "Account opened", "Counters reset", "Account closed", "Unpaid", "tokens 7,500 included")
}

func TestACustomerCapsAKeyAndAnOperatorResetsItsCounters(t *testing.T) {
	f := newFixture(t, sellTokens)
	key := f.subscriber("ada", "free")
	_, err := f.SetKeyCaps(t.Context(), key.ID, apikey.Caps{Named: map[string]apikey.Quota{"tokens": {PerMinute: 900}}})
	f.check(err)
	c := f.as(ada)
	home := "/" + key.ID

	c.post(home+"/caps", url.Values{"caps.perDay": {"0"}, "caps.named.tokens.perDay": {"-1"}}).want(422, "Must be above zero", "Must be a whole number")
	c.post(home+"/caps", url.Values{"caps.named.tokens.perDay": {"100"}, "overrides.perHour": {"0"}}).wantRedirect(home + "?done=caps")
	stored := f.stored(key.ID)
	if stored.Caps.Named["tokens"] != (apikey.Quota{PerMinute: 900, PerDay: 100}) || stored.Overrides.PerHour != nil {
		t.Errorf("the caps are %+v, and the overrides %+v", stored.Caps, stored.Overrides)
	}
	f.useTokens(key, 100)
	if reason := f.useTokens(key, 1); reason != apikey.ReasonRateLimited {
		t.Errorf("past its cap, the key gets %q", reason)
	}
	c.get(home).want(200, "Cap: tokens, today", "100 tokens a day")
	c.get(home+"/caps").want(200, `value="100"`)

	c.get(home + "/reset").want(403)
	c.post(home+"/reset", nil).want(403)
	f.as(operator).post(home+"/reset", nil).want(303)
	if reason := f.useTokens(key, 1); reason != "" {
		t.Errorf("after a reset, the key gets %q", reason)
	}
}
