package apikeytest_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
)

func sellRows(cfg *apikey.Config) {
	rows := map[string]apikey.Allowance{"rows": {Included: 10, Overage: apikey.Unlimited}}
	cfg.Tiers = []apikey.Tier{
		{Name: "small", Permissions: []apikey.Permission{"rows:read"}, Meters: rows},
		{Name: "deal", Permissions: []apikey.Permission{"rows:read", "rows:write"}, Meters: rows, Custom: true},
	}
}

func TestEachRenewalGivesItsCyclesFinalStatement(t *testing.T) {
	svc := apikeytest.New(t, sellRows, func(cfg *apikey.Config) { cfg.Billing.FinalAfter = 2 * time.Hour })
	began := svc.Now()
	key := svc.Subscribe("small")
	for month, rows := range []int64{25, 0, 4} {
		result, err := svc.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{"rows": rows}})
		if err != nil {
			t.Fatal(err)
		}
		result.Finish(apikey.Usage{})

		statement := svc.Renew()
		line := statement.Meters["rows"]
		if !statement.Final || !statement.From.Equal(began.AddDate(0, month, 0)) || line.Used != rows || line.Overage != max(0, rows-10) {
			t.Errorf("month %d: %+v", month, statement)
		}
		if used := svc.Used("rows"); used != 0 {
			t.Errorf("the new cycle begins with %d rows", used)
		}
	}
}

func TestKeysFollowTheSubscription(t *testing.T) {
	svc := apikeytest.New(t, sellRows)
	svc.Subscribe("small")
	if reason := reasonFor(t, svc, svc.Subscribe("deal"), "rows:write"); reason != "" {
		t.Errorf("after an upgrade: %s", reason)
	}
	if key := svc.Key("rows:read"); key.Tier != "deal" {
		t.Errorf("another key is on %s", key.Tier)
	}
}

func TestMisuseOfAccountsFailsTheTest(t *testing.T) {
	for want, misuse := range map[string]func(*apikeytest.Service){
		"call Subscribe first":   func(svc *apikeytest.Service) { svc.Renew() },
		`"large"`:                func(svc *apikeytest.Service) { svc.Subscribe("large") },
		`has the meter "rowz"`:   func(svc *apikeytest.Service) { svc.Subscribe("small"); svc.Used("rowz") },
		`"small" does not allow`: func(svc *apikeytest.Service) { svc.Subscribe("small"); svc.Key("rows:write") },
	} {
		t.Run(want, func(t *testing.T) {
			tb := new(fakeTB)
			defer tb.end()
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, want) {
					t.Errorf("got %q", got)
				}
			}()
			misuse(apikeytest.New(tb, sellRows))
		})
	}
}

func TestUsedKnowsPricedMetersAndMoney(t *testing.T) {
	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = []apikey.Tier{{
			Name: "prepaid", Permissions: []apikey.Permission{"read"},
			Rates: map[string]apikey.Rate{"pages": {Currency: "USD", Amount: 0.004 * apikey.Money}},
		}}
	})
	key := svc.Subscribe("prepaid")
	if pages, money := svc.Used("pages"), svc.Used("USD"); pages != 0 || money != 0 {
		t.Errorf("a new account has used %d pages and %d of money", pages, money)
	}
	svc.Credit("USD", apikey.Money)
	if _, err := svc.SpendForKey(t.Context(), key.ID, apikey.SpendRequest{Meter: "pages", Units: 100, Reference: "job"}); err != nil {
		t.Fatal(err)
	}
	if money, left := svc.Used("USD"), svc.Renew().Meters["USD"].CreditLeft; money != 0.4*apikey.Money || left != 0.6*apikey.Money {
		t.Errorf("100 pages cost %d, and left %d", money, left)
	}
}
