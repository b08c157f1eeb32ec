package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

const pricedSettings = `{"tiers": [{
	"name": "pro", "permissions": ["search:read"],
	"limits": {"named": {"USD": {"perDay": "50.00"}}},
	"meters": {"pages": {"included": 100}, "USD": {"included": "5.00", "overage": "unlimited"}},
	"rates": {
		"pages": {"currency": "USD", "amount": "0.004", "steps": [{"after": 9000, "amount": "0.002"}]},
		"tokens": {"currency": "USD", "amount": "2.50", "per": 1000000}
	}
}]}`

// sellForDollars starts the application of pricedSettings, and gives acme an account and a key.
func (s *shell) sellForDollars() (*apikey.Service, apikey.IssuedKey) {
	s.Helper()
	s.configure(pricedSettings)
	server := s.server(apikey.Config{Tiers: []apikey.Tier{{
		Name: "pro", Permissions: []apikey.Permission{"search:read"},
		Limits: apikey.Limits{Named: map[string]apikey.Quota{"USD": {PerDay: 50 * apikey.Money}}},
		Meters: map[string]apikey.Allowance{"pages": {Included: 100}, "USD": {Included: 5 * apikey.Money, Overage: apikey.Unlimited}},
		Rates: map[string]apikey.Rate{
			"pages":  {Currency: "USD", Amount: 0.004 * apikey.Money, Steps: []apikey.RateStep{{After: 9000, Amount: 0.002 * apikey.Money}}},
			"tokens": {Currency: "USD", Amount: 2.50 * apikey.Money, Per: 1_000_000},
		},
	}, {Name: "unknown to the file", Permissions: []apikey.Permission{"search:read"}}}})
	s.ok("account", "set", "acme", "--tier", "pro").has("$5.00 included, unlimited overage")
	return server, decode[apikey.IssuedKey](s.ok("create", "--json", "--user", "acme", "--name", "Production", "--permission", "search:read"))
}

func (s *shell) line(code int, args string) output {
	s.Helper()
	return s.exits(code, strings.Fields(args)...)
}

func TestMoneyIsReadAndShownInWholeCurrency(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	server, key := s.sellForDollars()
	s.line(exitOK, "credit add acme --meter USD --amount 3 --reference trial --expires 14d").has(`Added $3.00 of "USD"`)
	s.line(exitOK, "credit add acme --meter USD --amount -0.50 --reference back --refunds trial").has("Took back $0.50", "now $2.50")
	s.line(exitOK, "credit list acme").has("USD -$0.50 $2.50 back", "2030-01-29 12:00 UTC")
	s.line(exitOK, "account set acme --rate tokens=2/1000000 --overage USD=900").has("Rate of tokens $2.00 for 1,000,000", "$900.00 overage")
	s.line(exitOK, "account cap acme --limit USD:month=100").has("Spend limit month $100.00", "Expires 2030-01-29 12:00 UTC $2.50 of USD (trial)")
	s.line(exitOK, "cap "+key.ID+" --limit USD:day=20.5").has(`"perDay":20500000`)

	_, err := server.SpendForKey(s.Context(), key.ID, apikey.SpendRequest{Meter: "tokens", Units: 4_000_000, Reference: "job"})
	s.check(err)
	s.line(exitOK, "statement show acme").has("USD $5.00 $8.00 $5.00 $2.50 $0.50", "tokens 4,000,000 $8.00 $2.00 for 1,000,000 pro")
	s.line(exitOK, "account show acme").has("USD $8.00 $0.00 $5.00 $0.00 $899.50", "$50.00")

	account := decode[apikey.Account](s.ok("account", "set", "acme", "--json", "--rates", `{"pages": {"currency": "USD", "amount": "1.5", "per": 100, "roundUp": true}}`))
	if got := fmt.Sprint(account.Rates); got != "map[pages:$1.50 for each package of 100]" {
		t.Errorf("the rates are %s", got)
	}
	s.line(exitOK, "account set acme --rate pages=tier").lacks("Rate of")
	s.line(exitOK, "account cap acme --clear").lacks("Spend limit")

	for args, want := range map[string]string{
		"account set acme --rate pages=$1":                                  "--rate: the price",
		"account set acme --rate pages=1/0":                                 "after its slash",
		"account set acme --rate pages=-1":                                  "--rate: Amount: must be from 0",
		"account set acme --rate rows=1":                                    `--rate: "rows"`,
		"account set acme --rate rows=tier":                                 `no rate for "rows"`,
		`account set acme --rates {"pages":{"amount":2}}`:                   `pages.amount must be an amount of money`,
		"account cap acme --limit USD:month=1,000":                          "--limit:",
		"credit add acme --meter USD --amount 0.0000001 --reference r":      "at most six decimal places",
		"credit add acme --meter USD --amount 1 --reference r --expires=":   "--expires is empty",
		"credit add acme --meter USD --amount 1 --reference r --refunds=r2": "--refunds: can be set only",
	} {
		s.line(exitInvalid, args).has(want)
	}
}

func TestMistakesInAFilesMoneyAreNamed(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.ok("migrate")
	for _, c := range []struct{ from, to, want string }{
		{`"2.50"`, `2.50`, "line 7: tiers.0.rates.tokens.amount must be an amount of money"},
		{`"0.002"`, `"2 cents"`, "line 6: tiers.0.rates.pages.steps.0.amount must be"},
		{`"5.00"`, `"5,00"`, "line 4: tiers.0.meters.USD.included must be"},
		{`"2.50"`, `"-2.50"`, `line 7: tiers[0].rates["tokens"].amount: must be from 0`},
		{`"included": 100`, `"included": "1.00"`, "line 4: each amount in tiers.meters must be a whole number"},
		{`"2.50", "per": 1000000}` + "\n\t}\n}]", `2, "per": 1000000}}}], "proxy": {}`, "line 7: tiers.0.rates.tokens.amount must be"},
	} {
		s.configure(strings.Replace(pricedSettings, c.from, c.to, 1))
		s.exits(exitInvalid, "account", "list").has(c.want)
	}
}

func TestAConfigurationThatIsOutOfDateChangesNoPrice(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	server, key := s.sellForDollars()
	s.ok("doctor").has(`Rates of the tier "pro": pages: $0.004 each, then $0.002 each after the first 9,000 tokens: $2.50 for 1,000,000`)

	s.clock.Advance(time.Minute)
	s.configure(strings.Replace(pricedSettings, `"2.50"`, `250`, 1))
	const misfit = `"tokens" has the rate $0.00025 for 1,000,000 here, but the rate $2.50 for 1,000,000 in the application`
	s.line(exitInvalid, "account set acme --from-cycle-start").has(misfit)
	s.line(exitOK, "statement show acme").has(misfit)
	delete(s.env, "APIKEY_CONFIG")
	s.ok("doctor").has("tokens: $2.50 for 1,000,000")

	// A node that starts now prices earlier work by the price list of its time.
	s.clock.Advance(time.Minute)
	tiers := server.Tiers()
	tiers[0].Rates["tokens"] = apikey.Rate{Currency: "USD", Amount: 1}
	later := s.server(apikey.Config{Tiers: tiers})
	job := apikey.SpendRequest{Meter: "tokens", Units: 1_000_000, Reference: "job", Time: s.clock.Now().Add(-time.Second)}
	_, err := later.SpendForKey(s.Context(), key.ID, job)
	s.check(err)

	marshalled, err := json.Marshal(map[string]any{"tiers": later.Tiers()})
	s.check(err)
	s.configure(string(marshalled))
	s.line(exitOK, "statement show acme").has("tokens 1,000,000 $2.50").lacks("warning")
}
