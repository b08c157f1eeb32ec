package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

const billingSettings = `{"tiers": [
	{"name": "team", "permissions": ["search:read"],
	 "limits": {"perHour": 3, "named": {"tokens": {"perMinute": 90000, "perDay": 500000}}},
	 "meters": {"tokens": {"included": 1000, "overage": "unlimited", "test": 50}}},
	{"name": "scale", "permissions": ["search:read"], "meters": {"tokens": {"included": 9000}}}
]}`

// sellTokens starts the application, and gives acme an account and a key.
func (s *shell) sellTokens() (*apikey.Service, apikey.IssuedKey) {
	s.Helper()
	s.configure(billingSettings)
	server := s.server(apikey.Config{Tiers: []apikey.Tier{{
		Name: "team", Permissions: []apikey.Permission{"search:read"},
		Limits: apikey.Limits{PerHour: 3, Named: map[string]apikey.Quota{"tokens": {PerMinute: 90_000, PerDay: 500_000}}},
		Meters: map[string]apikey.Allowance{"tokens": {Included: 1000, Overage: apikey.Unlimited, Test: 50}},
	}, {
		Name: "scale", Permissions: []apikey.Permission{"search:read"}, Meters: map[string]apikey.Allowance{"tokens": {Included: 9000}},
	}}})
	s.ok("account", "set", "acme", "--tier", "team", "--cycle-start", "2029-12-10").has("Renews 2030-02-10 00:00 UTC", "1,000 included, unlimited overage")
	return server, decode[apikey.IssuedKey](s.ok("create", "--json", "--user", "acme", "--name", "Production", "--permission", "search:read"))
}

// spend makes a request that is charged its estimate, and returns why it was refused.
func (s *shell) spend(server *apikey.Service, secret string, tokens int64) apikey.Reason {
	s.Helper()
	result, err := server.ValidateKey(s.Context(), apikey.ValidateRequest{Secret: secret, Meters: map[string]int64{"tokens": tokens}})
	s.check(err)
	result.Finish(apikey.Usage{Status: 200})
	s.check(server.Flush(s.Context()))
	return result.Reason
}

func TestAnAccountGoesFromItsTierToAFinalStatement(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		server, key := s.sellTokens()
		credit := []string{"credit", "add", "acme", "--meter", "tokens", "--reference", "order-1", "--amount"}
		s.ok(append(credit, "0500")...).has(`Added 500 of "tokens". The credit is now 500.`)
		s.ok(append(credit, "500")...).has("Nothing changed")
		s.exits(exitRefused, append(credit, "600")...).has("--reference:", "already used for 500")
		s.ok("credit", "add", "acme", "--meter", "tokens", "--reference", "refund-1", "--amount", "-200", "--reason", "goodwill").has("Took back 200", "now 300")
		s.ok("credit", "list", "acme").has("tokens -200 300 refund-1 cli:ada goodwill")

		s.spend(server, key.Secret, 1700)
		s.ok("account", "show", "acme").has("tokens 1,700 0 1,000 0 unlimited", "hour 1 2 3", "tokens:day 1,700")
		s.ok("account", "show", "acme", "--env", "test").has("tokens 0 0 50 0 50")
		s.ok("account", "list", "--order", "share", "--min-share", "0.8").has("acme team open 1 131%")
		s.ok("statement", "show", "acme").has("Final no", "tokens 1,000 1,700 1,000 300 400 0 0", "tokens "+key.ID+" 1,700")
		s.ok("statement", "final").has("No further statement")

		s.clock.Advance(27 * 24 * time.Hour)
		s.check(server.Maintain(s.Context()))
		batch := decode[apikey.StatementBatch](s.ok("statement", "final", "--json"))
		if len(batch.Statements) != 1 || batch.Statements[0].Meters["tokens"].Overage != 400 {
			s.Fatalf("the final statements are %+v", batch)
		}
		id := batch.Statements[0].ID
		s.ok("statement", "final", "--cursor", batch.Cursor).lacks(id)
		s.ok("statement", "list", "acme").has(id, "yes tokens 1,700 300 400", "no tokens 0 0 0")
		row := ",true,tokens,1700,1000,300,400,"
		s.ok("statement", "show", "acme", id, "--csv").has(row)
		s.ok("statement", "show", "acme", "--at", "2030-01-20").has(id, "Final yes")

		path := filepath.Join(s.dir, "february.csv")
		s.ok("statement", "export", "--from", "2030-02-01", "--to", "2030-03-01", "--output", path)
		if file, err := os.ReadFile(path); err != nil || !strings.Contains(string(file), row) {
			s.Errorf("the export has %q, %v", file, err)
		}

		s.ok("account", "close", "acme", "--reason", "cancelled").has("Status closed")
		s.ok("account", "show", "acme").has("Status closed").lacks("warning")
		s.ok("audit", "--kind", "account.closed,credit.added").has("cancelled", "goodwill")
		s.ok("account", "delete", "acme").has("acme deleted")
		s.exits(exitNotFound, "account", "show", "acme").has("has no account")
	})
}

func TestANegotiatedDealChangesOnlyWhatIsNamed(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.sellTokens()
	set := func(flags ...string) apikey.Account {
		s.Helper()
		return decode[apikey.Account](s.ok(append([]string{"account", "set", "acme", "--json"}, flags...)...))
	}
	set("--allowance", "tokens=8000", "--limit", "tokens:minute=200000,hour=10")
	account := set("--overage", "tokens=100")
	if got := account.Meters["tokens"]; got != (apikey.Allowance{Included: 8000, Overage: 100, Test: 50}) {
		t.Errorf("the allowance is %+v", got)
	}
	if got := account.Overrides.Named["tokens"]; got != (apikey.Quota{PerMinute: 200_000, PerDay: 500_000}) || *account.Overrides.PerHour != 10 {
		t.Errorf("the overrides are %+v", account.Overrides)
	}
	account = set("--allowance", "tokens=tier", "--limit", "tokens:minute=tier,hour=tier")
	if len(account.Allowances) != 0 || compact(account.Overrides) != "" || account.Tier != "team" {
		t.Errorf("the account is %+v", account)
	}
}

func TestCountersAreResetAndKeysAreCapped(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	server, key := s.sellTokens()
	for range 3 {
		s.spend(server, key.Secret, 10)
	}
	s.verify(exitRefused, key.Secret).has("rate_limited")
	s.ok("account", "reset", "acme").has("acme reset")
	s.verify(exitOK, key.Secret)
	s.ok("statement", "show", "acme").has("tokens 1,000 30 30")

	s.ok("cap", key.ID, "--limit", "tokens:day=500")
	s.ok("cap", key.ID, "--limit", "day=3").has(`{"perDay":3,"named":{"tokens":{"perDay":500}}}`)
	s.verify(exitRefused, key.Secret).has("key:day")
	s.ok("reset", key.ID).has(key.ID + " reset")
	s.verify(exitOK, key.Secret)
	s.ok("cap", key.ID, "--clear").lacks("Caps")
	s.ok("audit", "--kind", "limit.reset").has(key.ID)
}

func TestBillingCommandsNameWhatIsWrong(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	_, key := s.sellTokens()
	for _, c := range []struct {
		code       int
		args, want string
	}{
		{exitInvalid, "account set new", "--tier: is required"},
		{exitInvalid, "account set acme --tier gold", "--tier:"},
		{exitInvalid, "account set acme --tier=", "--tier is empty"},
		{exitInvalid, "account set acme --allowance tokens=5M", `must be a whole number or "unlimited"`},
		{exitInvalid, "account set acme --allowance rows=5", `--allowance: "rows"`},
		{exitInvalid, "account set acme --overage tokens=-1", "--overage: must be from 0"},
		{exitInvalid, "account set acme --limit year=5", "tokens:minute=90000"},
		{exitInvalid, "account set acme --limit tokens:year=5", `"year" is not minute`},
		{exitInvalid, "account list --status active", "--status: must be open or closed"},
		{exitInvalid, "account show", "give the ID of a user"},
		{exitInvalid, "credit add acme --meter rows --amount 5 --reference r", `--meter: "rows"`},
		{exitInvalid, "credit add acme --meter tokens --amount 1,000 --reference r", "--amount: must be a whole number"},
		{exitInvalid, "credit add acme --meter tokens --amount 1000000000000001 --reference r", "--amount: must be at most 10^15"},
		{exitInvalid, "credit add acme --meter tokens --amount 5", `"reference" not set`},
		{exitInvalid, "statement show acme st_1 --at 1d", "either"},
		{exitInvalid, "cap " + key.ID + " --limit rows:day=5", "rows"},
		{exitInvalid, "create --user other --name Other --permission search:read", "--tier:"},
		{exitNotFound, "credit add nobody --meter tokens --amount 5 --reference r", "has no account"},
		{exitNotFound, "account close nobody", "has no account"},
		{exitNotFound, "statement show acme --at 2020-01-01", "no such statement"},
		{exitRefused, "update " + key.ID + " --tier scale", `"apikey account set"`},
	} {
		s.exits(c.code, strings.Fields(c.args)...).has(c.want)
	}
	s.configure(strings.Replace(billingSettings, `"unlimited"`, `"lots"`, 1))
	s.exits(exitInvalid, "account", "list").has(`tiers.meters must be a whole number or "unlimited"`)
}

func TestAConfigurationThatIsOutOfDateChangesNoAllowance(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	server, key := s.sellTokens()
	s.configure(strings.Replace(billingSettings, `"included": 1000`, `"included": 1000000`, 1))
	const misfit = `"team" includes [tokens=1000000] here, but [tokens=1000] in the application`
	s.exits(exitInvalid, "account", "set", "acme", "--tier", "team").has(misfit)
	s.ok("statement", "show", "acme").has(misfit, "tokens 1,000 0")
	s.ok("migrate")
	s.ok("suspend", key.ID)

	delete(s.env, "APIKEY_CONFIG")
	s.exits(exitInvalid, "account", "close", "acme").has("the application sells meters")

	statement, err := server.Statement(s.Context(), "acme", time.Time{})
	s.check(err)
	if got := statement.Meters["tokens"].Allowance; got != 1000 {
		t.Errorf("the cycle's allowance is %d, want 1000", got)
	}
}

func TestSearchFindsUsersAndKeys(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	key := s.create()
	s.ok("search", "u").has("USER u1").lacks(key.ID)
	s.ok("search", "ci dep").has(key.ID)
	s.ok("search", key.Hint, "--json").has(key.ID)
	s.ok("search", key.Secret, "--json").has(key.ID, "history").lacks(key.Secret)
	s.ok("search", "nobody").has("Nothing matches")
}
