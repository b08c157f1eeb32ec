package admin_test

import (
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func TestTheAPIHasRatesExpiryCapsAndCharges(t *testing.T) {
	f := newFixture(t, tokenTiers, func(cfg *apikey.Config) {
		cfg.Tiers[1].Rates = map[string]apikey.Rate{"tokens": {Currency: "USD", Amount: 0.01 * apikey.Money}}
	})
	op, customer, key := f.as(operator), f.as(ada), f.issue("ada")
	const rate = `{"currency":"USD","amount":5000,"per":10,"roundUp":true,"steps":[{"after":900,"amount":1}]}`
	op.api("PUT /accounts/ada", `{"tier": "pro", "rates": {"tokens": `+rate+`}}`).want(200, rate, `"currency":"USD"`)
	op.api("PUT /accounts/ada", `{"rates": {"tokens": {"currency": "XXX", "amount": -1}}}`).refuses(422, `rates["tokens"].currency`, `rates["tokens"].amount`)
	op.api("POST /accounts/ada/credit", `{"meter": "USD", "amount": 900000, "reference": "trial", "expiresAt": "2030-01-20T00:00:00Z"}`).want(200, `"expiresAt"`)
	op.api("POST /accounts/ada/credit", `{"meter": "USD", "amount": -100000, "reference": "back", "refunds": "trial"}`).want(200, `"applied":-100000`)
	op.api("POST /accounts/ada/credit", `{"meter": "USD", "amount": 1, "reference": "old", "expiresAt": "2020-01-01T00:00:00Z"}`).refuses(422, "expiresAt")

	customer.api("PUT /accounts/ada/caps", `{"named": {"USD": {"perMonth": 50000}}}`).want(200, `"perMonth":50000`, `"left":800000`)
	customer.api("PUT /accounts/bob/caps", `{}`).refuses(404)
	customer.api("PUT /accounts/ada", `{"rates": null}`).refuses(403)
	f.wantReason(f.spendTokens(key.Secret, 1095), "")
	f.wantReason(f.spendTokens(key.Secret, 6), apikey.ReasonRateLimited)

	f.Clock.Advance(10 * 24 * time.Hour)
	customer.api("GET /accounts/ada/statements/current", "").want(200, `"units":95,"after":0,"amount":50000`, `"creditExpired":750000`, `"money":true`)
	op.api("PUT /accounts/ada", `{"rates": null}`).want(200).lacks(`"rates"`)
}
