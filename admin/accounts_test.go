package admin_test

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

// tokenTiers has the default tiers sell tokens.
func tokenTiers(cfg *apikey.Config) {
	cfg.Tiers = apikey.DefaultTiers()
	cfg.Tiers[0].Meters = map[string]apikey.Allowance{"tokens": {Included: 100, Test: 10}}
	cfg.Tiers[0].Limits.PerHour = 3
	cfg.Tiers[1].Meters = map[string]apikey.Allowance{"tokens": {Included: 1000, Overage: apikey.Unlimited}}
}

// spendTokens makes a request that is charged its estimate, and returns why it
// was refused, if it was.
func (f *fixture) spendTokens(secret string, tokens int64) apikey.Reason {
	f.t.Helper()
	result, err := f.ValidateKey(f.t.Context(), apikey.ValidateRequest{Secret: secret, Meters: map[string]int64{"tokens": tokens}})
	f.check(err)
	result.Finish(apikey.Usage{Status: 200})
	f.flush()
	return result.Reason
}

func (f *fixture) wantReason(got, want apikey.Reason) {
	f.t.Helper()
	if got != want {
		f.t.Fatalf("the request got %q, want %q", got, want)
	}
}

func TestTheAPITakesAnAccountFromItsTierToAFinalStatement(t *testing.T) {
	f := newFixture(t, tokenTiers)
	op, customer, key := f.as(operator), f.as(ada), f.issue("ada")
	customer.api("GET /accounts/ada", "").want(404, "no_account")
	op.api("PUT /accounts/ada", `{"tier": "pro", "cycleStart": "2029-12-10T00:00:00Z"}`).want(200, `"to":"2030-02-10T00:00:00Z"`)

	const order = `{"meter": "tokens", "amount": 500, "reference": "order-1", "reason": "a favour"}`
	op.api("POST /accounts/ada/credit", order).want(200, `"repeated":false`)
	op.api("POST /accounts/ada/credit", order).want(200, `"repeated":true`, `"creditLeft":500`)
	op.api("POST /accounts/ada/credit", strings.Replace(order, "500", "600", 1)).refuses(409, "reference")
	op.api("POST /accounts/ada/credit", `{"meter": "tokens", "amount": -200, "reference": "refund-1"}`).want(200, `"creditLeft":300`)
	op.api("GET /accounts/ada/credit", "").want(200, "operator:grace", "a favour")
	customer.api("GET /accounts/ada/credit", "").want(200, "order-1", "refund-1").lacks("grace", "a favour")
	customer.api("GET /audit", "").want(200, "credit.added").lacks("grace", "a favour")

	f.wantReason(f.spendTokens(key.Secret, 1700), "")
	customer.api("GET /accounts/ada/balance", "").want(200, `"used":1700`)
	customer.api("GET /accounts/ada/balance?environment=test", "").want(200, `"used":0`)
	customer.api("GET /accounts/ada/statements/current", "").want(200, `"fromCredit":300,"overage":400`, key.ID)
	op.api("GET /accounts?order=share&minShare=0.8", "").want(200, `"userId":"ada"`)
	op.api("GET /accounts?status=closed", "").want(200, `"items":[]`)

	f.Clock.Advance(27 * 24 * time.Hour)
	f.check(f.Maintain(t.Context()))
	batch := decode[apikey.StatementBatch](op.api("GET /statements", "").want(200, `"final":true`))
	id := batch.Statements[0].ID
	op.api("GET /statements?cursor="+batch.Cursor, "").want(200).lacks(id)
	op.api("GET /alerts", "").want(200, "statement.closed", id)
	customer.api("GET /accounts/ada/statements?limit=2", "").want(200, id, `"final":false`)
	customer.api("GET /accounts/ada/statement?at=2030-01-20T00:00:00Z", "").want(200, id)
	customer.api("GET /accounts/ada/statement?at=2020-01-20T00:00:00Z", "").refuses(404)
	const row = ",true,tokens,1700,1000,300,400,"
	file := customer.api("GET /accounts/ada/statements/"+id+"/csv", "").want(200, row)
	if got := file.Header().Get("Content-Disposition"); got != `attachment; filename="statement-2030-01-10.csv"` {
		t.Errorf("Content-Disposition is %s", got)
	}
	customer.api("GET /statements/export", "").want(200, row)

	// Another customer, who has an account too, cannot reach it.
	op.api("PUT /accounts/eve", `{"tier": "pro"}`).want(200)
	eve := f.as(admin.User("eve"))
	eve.api("GET /accounts/eve/statements/"+id, "").refuses(404)
	eve.api("GET /statements/export", "").want(200).lacks(id)
	eve.api("GET /statements/export?userId=ada", "").refuses(404)

	op.api("POST /accounts/ada/close", `{"reason": "cancelled"}`).want(200, `"status":"closed"`)
	f.wantReason(f.spendTokens(key.Secret, 1), apikey.ReasonAccountRequired)
	customer.api("GET /accounts/ada/balance", "").want(200)
	op.api("DELETE /accounts/ada", "").want(200)
	customer.api("GET /accounts/ada/statements", "").refuses(404)
}

func TestAJobReportsItsUnitsOnce(t *testing.T) {
	f := newFixture(t, tokenTiers)
	op, route := f.as(operator), "POST /keys/"+f.issue("ada").ID+"/spend"
	op.api("PUT /accounts/ada", `{"tier": "free"}`).want(200)
	const job = `{"meter": "tokens", "units": 37, "reference": "job-1"}`
	op.api(route, job).want(200, `"repeated":false`)
	op.api(route, job).want(200, `"repeated":true`)
	op.api(route, strings.Replace(job, "37", "38", 1)).refuses(409, "reference")
	op.api(route, `{"meter": "rows", "units": -1}`).refuses(422, "meter", "units", "reference")
	op.api(route, `{"meter": "tokens", "reference": "job-2"}`).refuses(422, "units")
	op.api("GET /accounts/ada/statement", "").want(200, `"used":37`)
}

func TestACustomerChangesNothingThatTheyPayFor(t *testing.T) {
	f := newFixture(t, tokenTiers)
	key, customer := f.issue("ada"), f.as(admin.User("ada").Allow(everything))
	before := f.as(operator).api("PUT /accounts/ada", `{"tier": "free"}`).want(200).Body.String()
	for route, body := range map[string]string{
		"PUT /accounts/ada":                      `{"tier": "pro"}`,
		"POST /accounts/ada/credit":              `{"meter": "tokens", "amount": 5, "reference": "r"}`,
		"POST /accounts/ada/close":               "",
		"DELETE /accounts/ada":                   "",
		"POST /accounts/ada/limits/reset":        "",
		"POST /keys/" + key.ID + "/limits/reset": "",
		"POST /keys/" + key.ID + "/spend":        `{"meter": "tokens", "units": 5, "reference": "r"}`,
		"PUT /keys/" + key.ID + "/tier":          `{"tier": "pro"}`,
	} {
		customer.api(route, body).refuses(403)
	}
	customer.api("GET /accounts/ada", "").want(200, before)
	customer.api("GET /me", "").want(200, `"accountTier":"free"`).lacks(`"pro"`)
	customer.api("POST /keys", newKey("enterprise", searchRead)).want(201, `"tier":"free"`)
	customer.api("POST /keys", `{"name": "No tier", "environment": "live", `+searchRead+`}`).want(201, `"tier":"free"`)
	f.as(admin.User("ada")).api("POST /keys", newKey("free", searchRead)).refuses(403)
	f.as(operator).api("PUT /keys/"+key.ID+"/tier", `{"tier": "pro"}`).want(409, "tier_of_account")

	// On a custom tier, "*" would allow anything.
	f.as(operator).api("PUT /accounts/ada", `{"tier": "custom", "overrides": {"perHour": 5}}`).want(200)
	customer.api("POST /keys", newKey("free", `"permissions": ["admin:system"]`)).refuses(403)
}

func TestANegotiatedAllowanceIsSetKeptAndCleared(t *testing.T) {
	f := newFixture(t, tokenTiers)
	op := f.as(operator)
	const unlimited = `"tokens":{"included":8000,"overage":9223372036854775807,"test":0}`
	op.api("PUT /accounts/ada", `{"tier": "free", "allowances": {"tokens": {"included": 8000, "overage": "unlimited"}}}`).want(200, unlimited)
	op.api("PUT /accounts/ada", `{"tier": "pro", "overrides": {"named": {"tokens": {"perMinute": 5}}}}`).want(200, unlimited, `"perMinute":5`)
	// This is Unlimited as JavaScript writes it back.
	op.api("PUT /accounts/ada", `{"allowances": {"tokens": {"included": 8000, "overage": 9223372036854776000}}}`).want(200, unlimited)
	op.api("PUT /accounts/ada", `{"allowances": null, "overrides": null}`).want(200, `"allowances":{}`, `"overrides":{}`)

	op.api("PUT /accounts/ada", `{"allowances": {"tokens": {"included": "lots"}}}`).want(422, "whole number").refuses(422, "allowances")
	op.api("PUT /accounts/ada", `{"allowances": {"tokens": {"incuded": 5}}}`).want(422, "incuded")
	op.api("PUT /accounts/ada", `{"allowances": {"tokens": {"included": -1}}}`).refuses(422, `allowances["tokens"].included`)
	op.api("PUT /accounts/ada", `{"tier": "gold", "cycleStart": "1960-01-01T00:00:00Z"}`).refuses(422, "tier", "cycleStart")
	op.api("POST /accounts/ada/credit", `{"meter": "rows", "amount": 1000000000000001}`).refuses(422, "meter", "amount", "reference")
}

func TestACustomerCapsAKeyAndAnOperatorResetsCounters(t *testing.T) {
	f := newFixture(t, tokenTiers)
	op, customer, key := f.as(operator), f.as(admin.User("ada")), f.issue("ada")
	op.api("PUT /accounts/ada", `{"tier": "free"}`).want(200)
	caps := "PUT /keys/" + key.ID + "/caps"

	customer.api(caps, `{"perHour": 1000, "named": {"tokens": {"perDay": 10}}}`).want(200, `"overrides":{}`, `"perDay":10`)
	f.wantReason(f.spendTokens(key.Secret, 10), "")
	f.wantReason(f.spendTokens(key.Secret, 1), apikey.ReasonRateLimited)
	op.api("POST /keys/"+key.ID+"/limits/reset", "").want(200, "key:tokens:day")
	f.wantReason(f.spendTokens(key.Secret, 1), "")
	f.wantReason(f.spendTokens(key.Secret, 1), "")

	// The cap of 1,000 lifts nothing.
	f.wantReason(f.spendTokens(key.Secret, 1), apikey.ReasonRateLimited)
	customer.api("GET /accounts/ada/limits", "").want(200, `"exceeded":"hour"`)
	op.api("POST /accounts/ada/limits/reset", "").want(200).lacks("exceeded")
	f.wantReason(f.spendTokens(key.Secret, 1), "")
	customer.api("GET /accounts/ada/statement", "").want(200, `"used":13`)
	op.api("GET /audit?kind=limit.reset", "").want(200, "operator:grace")

	customer.api(caps, `{"perHour": -1}`).refuses(422, "perHour")
	customer.api(caps, `{"observeOnly": true}`).refuses(422, "observeOnly")
	customer.api(caps, `{}`).want(200).lacks(`"caps"`)
	f.check(f.SuspendKey(t.Context(), key.ID, ""))
	customer.api(caps, `{"perHour": 1}`).refuses(403)
}

func TestSearchFindsAccountsAndNeverRepeatsASecret(t *testing.T) {
	var db hookedStore
	var log bytes.Buffer
	f := newFixture(t, db.install(t), tokenTiers)
	op, key := f.as(operator, admin.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))), f.issue("ada")
	op.api("PUT /accounts/adam", `{"tier": "pro"}`).want(200)
	op.api("POST /search", `{"text": "ad"}`).want(200, `"users":["ada","adam"]`, `"userId":"adam"`)
	op.api("POST /search", `{"text": ""}`).want(200, `"users":[],"accounts":[],"keys":[]`)

	pasted := `{"text": "` + key.Secret + `"}`
	op.api("POST /search", pasted).want(200, key.ID, `"secret":true`).lacks(key.Secret)
	op.api("POST /search?text="+key.Secret, "").lacks(key.Secret).refuses(422, "text")
	db.fail("Keys")
	op.api("POST /search", pasted).want(503).lacks(key.Secret)
	if !strings.Contains(log.String(), errBackEnd.Error()) || strings.Contains(log.String(), key.Secret) {
		t.Errorf("the log has %q", &log)
	}
}
