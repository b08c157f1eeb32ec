package compat

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
)

var (
	firstCredit = apikey.CreditRequest{Meter: "tokens", Amount: 500, Reference: "order-1"}
	lastJob     = apikey.SpendRequest{Meter: "tokens", Units: 7, Reference: "job-2"}
)

// customerKeys are the keys of the account "acme", and of "gone", which is closed.
type customerKeys struct{ live, test, gone *apikey.IssuedKey }

func spend(ctx context.Context, t *testing.T, svc *apikey.Service, key *apikey.IssuedKey, units int64) {
	result := must(svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: key.Secret, ClientIP: client, Meters: map[string]int64{"tokens": 1}}))
	check(t, result.Spend(ctx, "tokens", units))
	result.Finish(apikey.Usage{Endpoint: "/complete", Method: "POST", Status: 200, Duration: time.Second})
}

// beginAccounts opens two accounts and closes one. Its alerts are all given up.
func beginAccounts(ctx context.Context, t *testing.T, store apikey.Store, clock *apikeytest.Clock) customerKeys {
	cfg := config(store, clock)
	cfg.Alerts.Handler = func(context.Context, apikey.Alert) error {
		return &apikey.DeliveryError{Err: errors.New("the receiver is gone"), Final: true}
	}
	svc := must(apikey.New(ctx, cfg))
	create := func(userID string, environment apikey.Environment) *apikey.IssuedKey {
		return must(svc.CreateKey(ctx, userID, apikey.CreateRequest{Name: userID + " " + string(environment), Environment: environment, Roles: []string{"viewer"}}))
	}
	must(svc.SetAccount(ctx, "acme", apikey.AccountRequest{Tier: "plan", EventTime: clock.Now()}))
	must(svc.SetAccount(ctx, "gone", apikey.AccountRequest{Tier: "plan"}))
	must(svc.AddCredit(ctx, "acme", firstCredit))
	keys := customerKeys{live: create("acme", apikey.Live), test: create("acme", apikey.Test), gone: create("gone", apikey.Live)}
	spend(ctx, t, svc, keys.live, 130)
	spend(ctx, t, svc, keys.gone, 120)
	check(t, svc.Flush(ctx))

	clock.Advance(time.Hour)
	must(svc.CloseAccount(ctx, "gone", apikey.CloseAccountRequest{Reason: "left"}))
	clock.Advance(time.Hour)
	check(t, svc.Maintain(ctx))
	check(t, svc.Close(ctx))
	return keys
}

// continueAccounts gives an open cycle one of everything, and the closed account late units.
func continueAccounts(ctx context.Context, t *testing.T, svc *apikey.Service, keys customerKeys) {
	must(svc.SetAccount(ctx, "acme", apikey.AccountRequest{
		Overrides: &apikey.Overrides{PerDay: new(int64(250))}, Allowances: &map[string]apikey.Allowance{"tokens": {Included: 200, Overage: apikey.Unlimited, Test: 20}},
	}))
	must(svc.AddCredit(ctx, "acme", apikey.CreditRequest{Meter: "tokens", Amount: -50, Reference: "refund-1"}))
	must(svc.SetKeyCaps(ctx, keys.live.ID, apikey.Caps{PerHour: 50, Named: map[string]apikey.Quota{"tokens": {PerMonth: 900}}}))
	spend(ctx, t, svc, keys.live, 230)
	spend(ctx, t, svc, keys.test, 5)
	check(t, svc.ResetAccountRateLimits(ctx, "acme"))
	must(svc.SpendForKey(ctx, keys.live.ID, lastJob))
	must(svc.SpendForKey(ctx, keys.gone.ID, apikey.SpendRequest{Meter: "tokens", Units: 9, Reference: "job-1"}))
}

type accountContents struct {
	Account    *apikey.Account
	Statements []apikey.Statement
	Credit     []apikey.CreditEntry

	// Of live keys and of test keys, if the account is open.
	Balances []*apikey.Balance
	Limits   []*apikey.RateLimit
}

func readAccount(t *testing.T, svc *apikey.Service, userID string) accountContents {
	ctx := t.Context()
	c := accountContents{
		Account:    must(svc.GetAccount(ctx, userID)),
		Statements: must(svc.ListStatements(ctx, userID, apikey.StatementQuery{})).Items,
		Credit:     must(svc.CreditEntries(ctx, userID, apikey.CreditQuery{})).Items,
	}
	if c.Account.Status == apikey.AccountClosed {
		return c
	}
	for _, environment := range []apikey.Environment{apikey.Live, apikey.Test} {
		c.Balances = append(c.Balances, must(svc.Balance(ctx, userID, environment)))
		c.Limits = append(c.Limits, must(svc.CheckAccountRateLimit(ctx, userID, environment)))
	}
	return c
}

// verifyBilling checks that references are remembered, and that the open cycle
// becomes final as it stood.
func verifyBilling(t *testing.T, svc *apikey.Service, clock *apikeytest.Clock, opened contents) {
	ctx := t.Context()
	want := must(svc.Statement(ctx, "acme", today))
	want.Final = true
	live := slices.IndexFunc(opened.Keys, func(key apikey.Key) bool { return key.Name == "acme live" })
	must(svc.AddCredit(ctx, "acme", firstCredit))
	must(svc.SpendForKey(ctx, opened.Keys[live].ID, lastJob))

	clock.Set(want.To.Add(time.Hour))
	check(t, svc.Maintain(ctx))
	final := must(svc.FinalStatements(ctx, apikey.StatementQuery{})).Statements
	compare(t, "the earlier statements", asJSON(opened.Statements), asJSON(final[:len(opened.Statements)]))
	compare(t, "the cycle that was open", asJSON(want), asJSON(must(svc.Statement(ctx, "acme", today))))
}
