package metrics_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/metrics"
	"github.com/apikey/apikey/store/sqlite"
)

func TestUnitsAndCostAreCountedWithoutALabelForEachCustomer(t *testing.T) {
	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = []apikey.Tier{{
			Name: "team", Permissions: []apikey.Permission{"read"},
			Meters: map[string]apikey.Allowance{"tokens": {Included: 100, Test: 100}, "rows": {Included: 1}},
		}}
	})
	c := must(metrics.New(svc.Service))
	complete := apikey.Middleware(svc.Service, apikey.Meter("tokens", 50), apikey.Cost(3))(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if err := apikey.Spend(r.Context(), "tokens", 70); err != nil {
			t.Error(err)
		}
	}))
	newKey := func(userID string, environment apikey.Environment) *apikey.IssuedKey {
		must(svc.SetAccount(t.Context(), userID, apikey.AccountRequest{Tier: "team"}))
		return must(svc.CreateKey(t.Context(), userID, apikey.CreateRequest{Name: "A key", Environment: environment, Permissions: []apikey.Permission{"read"}}))
	}
	call := func(key *apikey.IssuedKey) {
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header.Set("Authorization", "Bearer "+key.Secret)
		complete.ServeHTTP(httptest.NewRecorder(), r)
	}

	before := len(scrape(t, c))
	for i := range 10 {
		key := newKey(fmt.Sprint("customer-", i), apikey.Live)
		call(key)
		call(key) // The allowance has 30 left, and the estimate is 50.
		must(svc.SpendForKey(t.Context(), key.ID, apikey.SpendRequest{Meter: "tokens", Units: 5, Reference: "job"}))
	}
	if after := len(scrape(t, c)); after != before {
		t.Errorf("%d series became %d", before, after)
	}
	call(newKey("tester", apikey.Test))
	expect(t, c, map[string]float64{
		`meter_units_total{environment="live",meter="tokens",tier="team"}`: 750,
		`meter_units_total{environment="test",meter="tokens",tier="team"}`: 70,
		`meter_units_total{environment="live",meter="rows",tier="team"}`:   0,
		`request_cost_total{tier="team"}`:                                  33,
		`decisions_total{reason="allowance_spent",tier="team"}`:            10,
		`decisions_total{reason="account_required",tier="team"}`:           0,
	})
}

func TestUnwrittenUnitsAndOverdueWorkAreShown(t *testing.T) {
	store := must(sqlite.Open(t.Context(), ":memory:"))
	t.Cleanup(func() { _ = store.Close() })
	var cfg apikey.Config
	svc := apikeytest.New(t, func(c *apikey.Config) {
		c.Store = store
		c.Tiers = []apikey.Tier{{Name: "team", Permissions: []apikey.Permission{"read"}, Meters: map[string]apikey.Allowance{"tokens": {Included: 100}}}}
		c.Usage.FlushInterval = time.Minute
		c.Disable.Maintenance = true
		cfg = *c
	})
	must(svc.SetAccount(t.Context(), "acme", apikey.AccountRequest{Tier: "team"}))
	key := must(svc.CreateKey(t.Context(), "acme", apikey.CreateRequest{Name: "A key", Environment: apikey.Live, Permissions: []apikey.Permission{"read"}}))
	must(svc.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{"tokens": 70}})).Finish(apikey.Usage{})
	expect(t, must(metrics.New(svc.Service)), map[string]float64{"usage_unwritten_units": 70, `degraded{part="upkeep"}`: 0})

	later := apikeytest.New(t, func(c *apikey.Config) {
		*c = cfg
		c.Clock = apikeytest.NewClock(svc.Now().AddDate(0, 2, 0))
	})
	expect(t, must(metrics.New(later.Service)), map[string]float64{"usage_unwritten_units": 0, `degraded{part="upkeep"}`: 1})
}

func TestAlertsAreCounted(t *testing.T) {
	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Alerts.Handler = func(_ context.Context, alert apikey.Alert) error {
			if alert.KeyName == "delivered" {
				return nil
			}
			return &apikey.DeliveryError{Final: alert.KeyName == "given up"}
		}
	})
	c := must(metrics.New(svc.Service))
	for _, name := range []string{"delivered", "given up", "retried"} {
		key := svc.Key()
		must(svc.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{Name: &name}))
		must(svc.ReportLeak(t.Context(), key.Secret, ""))
	}
	if err := svc.Maintain(t.Context()); err != nil {
		t.Fatal(err)
	}
	expect(t, c, map[string]float64{"alerts_delivered_total": 1, "alert_failures_total": 2, "alerts_given_up_total": 1})
}

func TestAccountsCreditAndStatementsAreCounted(t *testing.T) {
	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = []apikey.Tier{{Name: "team", Permissions: []apikey.Permission{"read"}, Meters: map[string]apikey.Allowance{"tokens": {Included: 100}}}}
	})
	c := must(metrics.New(svc.Service))
	for range 2 { // the repeats change nothing
		must(svc.SetAccount(t.Context(), "acme", apikey.AccountRequest{Tier: "team"}))
		must(svc.AddCredit(t.Context(), "acme", apikey.CreditRequest{Meter: "tokens", Amount: 5, Reference: "order-1"}))
	}
	svc.Clock.Advance(32 * 24 * time.Hour)
	if err := svc.Maintain(t.Context()); err != nil {
		t.Fatal(err)
	}
	expect(t, c, map[string]float64{"account_changes_total": 1, "credit_entries_total": 1, "final_statements_total": 1})
}

func TestChargesAreCountedInWholeCurrency(t *testing.T) {
	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = []apikey.Tier{{
			Name: "team", Permissions: []apikey.Permission{"read"},
			Meters: map[string]apikey.Allowance{"pages": {Included: 10}},
			Rates:  map[string]apikey.Rate{"pages": {Currency: "EUR", Amount: 0.25 * apikey.Money}},
		}}
	})
	c := must(metrics.New(svc.Service))
	key := svc.Subscribe("team")
	svc.Credit("EUR", 5*apikey.Money)
	for range 3 {
		must(svc.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{"pages": 8}})).Finish(apikey.Usage{Status: 200})
	}
	expect(t, c, map[string]float64{`meter_charged_total{currency="EUR",environment="live",meter="pages",tier="team"}`: 3.5})
}
