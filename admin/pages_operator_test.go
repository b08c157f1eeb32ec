package admin_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net/url"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

func TestTheOverviewShowsTrafficAndWhoNeedsAttention(t *testing.T) {
	f := newFixture(t, sellTokens)
	near := f.subscriber("near", "free")
	f.useTokens(near, 850)
	f.useTokens(near, 500) // refused
	f.useTokens(f.subscriber("over", "pro"), 12_000)
	// A customer who pays by use has no allowance to be near.
	byUse := f.subscriber("by-use", "free")
	terms := map[string]apikey.Allowance{"tokens": {Overage: apikey.Unlimited}}
	_, err := f.SetAccount(t.Context(), "by-use", apikey.AccountRequest{Allowances: &terms, FromCycleStart: true})
	f.check(err)
	f.useTokens(byUse, 7)
	busy := f.subscriber("busy", "free")
	for range 3 {
		f.useTokens(busy, 1)
	}

	c := f.as(operator)
	page := c.get("/").want(200, "Healthy", "Nothing needs you now", `"figure">6<`, `"figure">1<`, `12:00</th><td>6</td><td>0</td><td>1</td>`)
	nearList := page.find(`(?s)id="near"(.*?)</section>`)
	over, nearly := strings.Index(nearList, ">120%<"), strings.Index(nearList, ">85%<")
	if over < 0 || nearly < over || strings.Contains(nearList, "busy") {
		t.Errorf("those near their allowance are %s", nearList)
	}
	if first := page.find(`(?s)id="busiest".*?account\?user=(\w+)`); first != "busy" {
		t.Errorf("the busiest customer is given as %q", first)
	}
	c.get("/customers").want(200, ">busy<", ">near<", ">over<")
	c.get("/customers?show=near").want(200, ">near<", ">over<").lacks(">busy<", ">by-use<")
	c.get("/customers?show=closed").want(200, "No customers are in this list")
}

func TestAnOperatorResendsAndDismissesAlertsOnTheirPage(t *testing.T) {
	f := newFixture(t, func(cfg *apikey.Config) {
		cfg.Alerts.Handler = func(context.Context, apikey.Alert) error {
			return &apikey.DeliveryError{Err: errors.New("<b>the pager</b> is gone"), Final: true}
		}
	})
	id := f.raiseAlert()
	c := f.as(operator)
	awaitGivenUp := func() {
		for !strings.Contains(c.get("/").want(200, "Key stopped").Body.String(), "Alert not delivered") {
			f.check(f.Maintain(t.Context())) // The service may be delivering it already.
		}
	}
	awaitGivenUp()
	c.get("/alerts").want(200, "Given up</span>", "&lt;b&gt;the pager", `value="`+id+`"`)
	c.post("/alerts", url.Values{"resend": {id}}).wantRedirect("/alerts?done=resend")
	awaitGivenUp()
	c.post("/alerts", url.Values{"dismiss": {id}}).want(303)
	c.post("/alerts", url.Values{"dismiss": {id}}).wantRedirect("/alerts?done=alert-gone")
	c.post("/alerts", url.Values{"resendAll": {""}}).wantRedirect("/alerts?done=resend-none")
	c.get("/activity").want(200, "Alert dismissed", "by grace (operator)")
	c.get("/alerts").want(200, "No alerts are waiting")
}

func TestOneBoxFindsUsersAndKeys(t *testing.T) {
	f := newFixture(t, sellTokens)
	f.subscriber("acme", "free")
	key := f.issue("ada", func(r *apikey.CreateRequest) { r.Name = "Needle" })
	c := f.as(operator)
	search := func(text string) reply { return c.post("/search", url.Values{"text": {text}}).want(200) }
	for _, text := range []string{key.ID, "need", key.Hint, key.Secret, " Bearer " + key.Secret} {
		search(text).want(200, ">Needle<").lacks("Key of acme")
	}
	search("acme").want(200, `account?user=acme"`, "Customers</h2>")
	search("ada").want(200, `account?user=ada"`, "Users</h2>")
	search("zebra").want(200, "Nothing was found")
	c.get("/search?text=need").want(200).lacks(">Needle<")
	f.as(ada).post("/search", url.Values{"text": {key.Secret}}).want(403)
}

func TestAPastedSecretEntersNoURLPageOrLog(t *testing.T) {
	var log bytes.Buffer
	logger := slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	db := &hookedStore{}
	f := newFixture(t, db.install(t))
	key := f.issue("ada")
	c := f.as(operator, admin.WithLogger(logger))
	if page := c.get("/keys").Body.String(); strings.Count(page, "<form") != strings.Count(page, `method="post"`) {
		t.Error("a form would put what is typed in a URL")
	}

	for _, storeFails := range []bool{false, true} {
		if storeFails {
			db.fail("Keys")
		}
		for _, secret := range []string{key.Secret, key.Secret[:len(key.Secret)-3], "someone-elses-kind-of-secret", strings.Repeat("long", 500)} {
			for _, r := range []reply{c.post("/search", url.Values{"text": {secret}}), c.post("/keys", url.Values{"q": {secret}})} {
				r.lacks(secret[:20])
				if target := r.Header().Get("Location"); target != "" || strings.Contains(log.String(), secret[:20]) {
					t.Errorf("%s: leads to %q, and logs %q", r.route, target, &log)
				}
			}
		}
	}
	if log.Len() == 0 {
		t.Error("the store's fault was not logged")
	}
	db.fail()
	c.post("/keys", url.Values{"q": {"of ada"}, "status": {"active"}, "tier": {""}}).wantRedirect("/keys?q=of+ada&status=active")
}

func TestTheOverviewStandsWhileTheStoreIsDown(t *testing.T) {
	db := &hookedStore{}
	f := newFixture(t, db.install(t))
	db.fail("Keys", "Audit", "Alerts")
	f.as(operator).get("/").want(200, "<h2>Health</h2>", "could not be completed").lacks("db.internal", "Nothing needs you")
}
