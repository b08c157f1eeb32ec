package admin_test

import (
	"encoding/csv"
	"fmt"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

// try makes a request, and returns why it was refused, if it was.
func (f *fixture) try(req apikey.ValidateRequest) apikey.Reason {
	f.t.Helper()
	result, err := f.ValidateKey(f.t.Context(), req)
	f.check(err)
	result.Finish(apikey.Usage{Status: 200})
	f.flush()
	return result.Reason
}

func TestAnAccountWhoseCallsAreRefusedIsToldSo(t *testing.T) {
	f := newFixture(t, sellTokens, func(cfg *apikey.Config) { cfg.Tiers[0].Meters["tokens"] = apikey.Allowance{Included: 10_000} })
	key := f.subscriber("ada", "free")
	f.useTokens(key, 8100)
	f.Clock.Advance(20 * oneDay)
	c := f.as(ada)
	c.get("/").says("Will last")

	f.useTokens(key, 2000)
	f.Clock.Advance(2 * time.Hour)
	f.useTokens(key, 2000)
	c.get("/").lacks("Will last").says("Requests are being refused. It began on 4 Feb 2030, 12:00 UTC.",
		"may use up to 2,000 tokens", "only 1,900 tokens left", "add credit", "wait for the renewal on 15 Feb")
	c.get("/keys").says("refused Allowance spent")

	f.giveTokens("ada", 5000)
	c.get("/").says("Will last").lacks("being refused")

	c.open("/"+key.ID+"/caps").submit("caps.named.tokens.perDay", "1,500").want(303)
	if reason := f.useTokens(key, 2000); reason != apikey.ReasonRateLimited {
		t.Fatalf("an estimate above the cap gets %q", reason)
	}
	c.get("/").lacks("Will last").says("the key's cap of 1,500 tokens a day has no room", "Waiting will not help", "Change the cap")
}

func TestARefusedKeySaysWhatWouldMendIt(t *testing.T) {
	f := newFixture(t)
	c := f.as(ada)
	needs := func(p apikey.Permission) apikey.ValidateRequest {
		return apikey.ValidateRequest{Require: []apikey.Permission{p}}
	}
	for _, refused := range []struct {
		req     apikey.ValidateRequest
		allowed []string
		want    string
	}{
		{req: needs("database:read"), want: "the permission database:read, which the key has not been granted"},
		{req: needs("database:write"), want: "which free does not allow. Pro does."},
		{req: apikey.ValidateRequest{ClientIP: netip.MustParseAddr("198.51.100.9")}, allowed: []string{"192.0.2.1"}, want: "from 198.51.100.9, which is not on"},
		{req: apikey.ValidateRequest{Environment: apikey.Test}, want: "This is a live key"},
	} {
		key := f.issue("ada", func(r *apikey.CreateRequest) { r.AllowedIPs = refused.allowed })
		refused.req.Secret = key.Secret
		f.Clock.Advance(35 * oneDay)
		f.try(refused.req)
		c.get("/"+key.ID).says("Requests are being refused.", refused.want).lacks("not been used", "is idle")
	}
	if list := c.get("/keys").Body.String(); strings.Count(list, ">refused<") != 4 {
		t.Errorf("the list is %s", list)
	}

	key := f.issue("ada")
	req := needs("database:read")
	req.Secret = key.Secret
	f.try(req)
	f.Clock.Advance(time.Minute)
	f.try(apikey.ValidateRequest{Secret: key.Secret})
	c.get("/" + key.ID).says("Some requests are being refused.")
	c.api("PATCH /keys/"+key.ID, `{"permissions": ["database:read"]}`).want(200)
	c.get("/" + key.ID).lacks("being refused")
}

func TestAnOldSecretThatIsStillTriedShowsOnItsKey(t *testing.T) {
	f := newFixture(t)
	c := f.as(operator)
	for _, grace := range []time.Duration{0, time.Hour} {
		key := f.issue("ada", func(r *apikey.CreateRequest) { r.Name = fmt.Sprint("Grace of ", grace) })
		_, err := f.RegenerateKey(t.Context(), key.ID, apikey.RegenerateRequest{Grace: grace})
		f.check(err)
		f.Clock.Advance(grace)
		c.get("/"+key.ID).lacks("old secret is", "1970")
		if reason := f.try(apikey.ValidateRequest{Secret: key.Secret, ClientIP: netip.MustParseAddr("192.0.2.7")}); reason != apikey.ReasonUnknownKey {
			t.Errorf("the old secret gets %q", reason)
		}
		c.get("/"+key.ID).says("An old secret is still being tried.", "192.0.2.7")
		c.post("/search", url.Values{"text": {key.Hint}}).want(200, key.Name)
	}
}

func TestASecretIsFoundInWhateverItWasPastedWith(t *testing.T) {
	f := newFixture(t)
	key := f.issue("ada")
	for _, around := range []string{`"%s"`, "API_KEY=%s", `curl -H "Authorization: Bearer %s" https://api.example/v1 -d '` + strings.Repeat("word ", 400) + `'`} {
		f.as(operator).post("/search", url.Values{"text": {fmt.Sprintf(around, key.Secret)}}).want(200, key.Name).lacks(key.Secret)
	}
}

func TestAPrepaidCustomerWhoRanOutStaysInSightAfterRenewal(t *testing.T) {
	f := newFixture(t, sellTokens)
	key := f.subscriber("ada", "enterprise")
	f.giveTokens("ada", 100)
	f.useTokens(key, 100)
	f.Clock.Advance(32 * oneDay)
	f.check(f.Maintain(t.Context()))
	f.as(ada).get("/").says("Tokens 0 left", "Needs credit")
	f.as(operator).get("/customers?show=near").says("ada", "100% no credit left")
}

func TestAResetSaysIfRequestsAreStillRefused(t *testing.T) {
	f := newFixture(t, sellTokens, func(cfg *apikey.Config) { cfg.Tiers[0].Limits.PerDay = 1 })
	key := f.subscriber("ada", "free")
	f.useTokens(key, 1)
	f.Clock.Advance(10*time.Hour + time.Minute)
	c := f.as(operator)
	c.open("/"+key.ID+"/reset").submit().next().says("but requests are still refused", "resets in 1 hour 59 minutes").lacks("banner good")
	c.open("/account/reset?user=ada").submit().next().says("The counters were reset.").lacks("be refused")
}

func TestWhatADowngradeTookAwayIsMarked(t *testing.T) {
	f := newFixture(t, sellTokens, func(cfg *apikey.Config) { cfg.Tiers[1].Meters["images"] = apikey.Allowance{Included: 50} })
	f.subscriber("ada", "pro")
	key := f.issue("ada", func(r *apikey.CreateRequest) { r.Permissions = []apikey.Permission{"database:write"} })
	f.spend(key, "images", 10)
	downgrade := func(fromCycleStart bool) {
		_, err := f.SetAccount(t.Context(), "ada", apikey.AccountRequest{Tier: "free", FromCycleStart: fromCycleStart})
		f.check(err)
	}
	downgrade(false)
	f.as(ada).get("/" + key.ID).says("database:write is not allowed on this tier")
	f.as(ada).get("/").says("Ends at renewal")
	downgrade(true)
	f.as(ada).get("/").says("Not in this plan")
}

func TestUnitsOfAJobShowOnAKeyWithoutRequests(t *testing.T) {
	f := newFixture(t, sellTokens)
	key := f.subscriber("ada", "free")
	f.useTokens(key, 1)
	f.Clock.Advance(26 * time.Hour)
	_, err := f.SpendForKey(t.Context(), key.ID, apikey.SpendRequest{Meter: "tokens", Units: 777, Reference: "job-1"})
	f.check(err)
	f.flush()
	f.as(ada).get("/" + key.ID + "?period=hour").says("Tokens 777")
	f.as(ada).get("/" + key.ID).says("Tokens 778")
}

func TestSmallThingsAreWrittenTruly(t *testing.T) {
	f := newFixture(t, sellTokens)
	f.Clock.Set(time.Date(2030, time.December, 24, 0, 0, 0, 0, time.UTC))
	key := f.subscriber("ada", "free")
	f.try(apikey.ValidateRequest{Secret: key.Secret, Cost: 5})
	c := f.as(operator)
	c.api("PUT /keys/"+key.ID+"/caps", `{"named": {"tokens": {"perDay": 1}}}`).want(200)
	c.api("PATCH /keys/"+key.ID, `{"metadata": {"crm": {"id": 7, "owner": "Sam"}}, "overrides": {"perDay": 5000, "observeOnly": true}}`).want(200)
	c.get("/account?user=ada").says("5 weighted requests", "24 Dec 2030 – 24 Jan 2031", "1 unit of tokens a day")
	c.get("/activity").says("5,000 requests a day; not enforced", "crm = (id = 7; owner = Sam)").lacks("{")
	c.post("/keys", url.Values{"q": {"no such name"}}).want(200, "No keys match", `value="no such name"`)
	c.get("/"+key.ID+"/caps").want(200, `inputmode="numeric"`)
}

// walk follows a list to its end, and returns its pages together.
func (c client) walk(path, query string) (all string) {
	c.t.Helper()
	for {
		page := c.get(path + query).want(200)
		all += page.Body.String()
		if !strings.Contains(page.Body.String(), `rel="next"`) {
			return all
		}
		query = page.find(`href="([^"]+)" rel="next"`)
	}
}

func TestEveryListLeadsToAllOfIt(t *testing.T) {
	f := newFixture(t, sellTokens, func(cfg *apikey.Config) { cfg.Disable.Detection = true })
	c := f.as(operator)
	use := func(key *apikey.IssuedKey, tokens int64) {
		result, err := f.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{"tokens": tokens}})
		f.check(err)
		result.Finish(apikey.Usage{Status: 200})
	}
	for i := range int64(52) {
		use(f.subscriber(fmt.Sprint("near-", i), "free"), 900+i)
	}
	keys := []*apikey.IssuedKey{f.subscriber("ada", "pro")}
	for range 7 {
		keys = append(keys, f.issue("ada", func(r *apikey.CreateRequest) { r.Name = "=Spare" }))
	}
	for _, key := range keys {
		use(key, 10)
	}
	f.flush()
	if n := strings.Count(c.walk("/customers", "?show=near"), "account?user=near-"); n != 52 {
		t.Errorf("%d customers are near their allowance", n)
	}
	c.post("/search", url.Values{"text": {"near"}}).says("There may be more")

	f.check(f.SuspendKey(t.Context(), keys[0].ID, ""))
	page := c.get("/account?user=ada").says("suspended", "The account has more keys")
	everyKey := c.get(page.find(`href="\.([^"]+)">All other keys`))
	for _, key := range keys {
		everyKey.want(200, key.ID)
	}
	rows, err := csv.NewReader(c.get("/account/statement.csv?user=ada&by=key").Body).ReadAll()
	f.check(err)
	if len(rows) != 9 || !strings.Contains(fmt.Sprint(rows), "'=Spare 10") {
		t.Errorf("the CSV is %q", rows)
	}
}

func TestASuspiciousKeyLeavesTheListOnceItIsSeenTo(t *testing.T) {
	f := newFixture(t)
	var keys []*apikey.IssuedKey
	for range 5 {
		key := f.issue("ada")
		_, err := f.DetectCompromise(t.Context(), key.ID, []apikey.Indicator{{Kind: apikey.UnusualLocation, Severity: 1}, {Kind: apikey.FailedRequests, Severity: 0.8}})
		f.check(err)
		keys = append(keys, key)
	}
	f.flush()
	c := f.as(operator)
	c.get("/").want(200, `href="suspicious"`)
	c.get("/suspicious").want(200, keys[0].ID, keys[1].ID, keys[4].ID)

	f.check(f.RevokeKey(t.Context(), keys[0].ID, ""))
	c.open("/"+keys[1].ID+"/dismiss").submit("reason", "Their new office").next().want(200, keys[2].ID).lacks(keys[0].ID, keys[1].ID)
	c.get("/").lacks(`href="suspicious"`)
	c.get("/activity").says("Suspicion dismissed", "Their new office")
}
