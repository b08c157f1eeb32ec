package admin_test

import (
	"fmt"
	"html"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

func (r reply) find(pattern string) string {
	r.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(r.Body.String())
	if match == nil {
		r.t.Fatalf("%s: nothing matches %s in %s", r.route, pattern, r.Body)
	}
	return html.UnescapeString(match[1])
}

func TestTheFormCreatesAKeyAndShowsItsSecretOnce(t *testing.T) {
	f := newFixture(t)
	c := f.as(operator)
	page := c.post("/new", url.Values{
		"userId": {" ada "}, "name": {"Backend"}, "description": {"One\r\nTwo"}, "environment": {"test"}, "tier": {"custom"},
		"permissions": {"search:read"}, "morePermissions": {"admin:*, database:read"}, "roles": {"reader"},
		"expiresAt": {"2030-02-01"}, "allowedIps": {"192.0.2.0/24\r\n::1"}, "overrides.perDay": {"7"}, "overrides.burst": {""},
	}).want(200)
	secret, key := page.find(`id="secret">([^<]+)<`), f.stored(page.find(`href="./(key_\w+)"`))
	got := fmt.Sprintf("%s %q %s %s %s %s %s %d %v", key.UserID, key.Description, key.Environment, key.Permissions, key.Roles,
		key.ExpiresAt.Format(time.RFC3339), key.AllowedIPs, *key.Overrides.PerDay, key.Overrides.Burst)
	if want := `ada "One\nTwo" test [search:read admin:* database:read] [reader] 2030-02-01T00:00:00Z [192.0.2.0/24 ::1] 7 <nil>`; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if reason := f.use(secret, apikey.Usage{}); reason != apikey.ReasonIPNotAllowed {
		t.Errorf("the secret gets %q", reason)
	}
	for _, pattern := range allRoutes() {
		if strings.HasPrefix(pattern, "GET ") {
			c.attempt(pattern, key).lacks(secret)
		}
	}
}

func TestARefusedFormKeepsWhatWasTyped(t *testing.T) {
	f := newFixture(t)
	form := url.Values{"name": {"x"}, "description": {"Kept"}, "environment": {"test"}, "tier": {"pro"}, "permissions": {"search:advanced"}, "allowedIps": {"nowhere"}}
	f.as(ada).post("/new", form).want(422, `value="x"`, "Kept</textarea>", `value="pro" checked`, `value="test" checked`,
		"Must be at least 3 characters.", "is not an IP address")

	form.Set("overrides.perHour", "0")
	f.as(ada).post("/new", form).want(403)
	form.Set("overrides.perHour", "lots")
	form.Set("expiresAt", "1/2/2031")
	f.as(operator).post("/new", form).want(422, "Must be a whole number", "Must be a date", "<details open>")
}

func TestTheEditFormChangesOnlyWhatWasEdited(t *testing.T) {
	f := newFixture(t)
	key := f.issue("ada", func(r *apikey.CreateRequest) {
		r.Permissions, r.AllowedIPs = []apikey.Permission{"analytics:read", "search:read"}, []string{"192.0.2.1"}
		r.ExpiresAt, r.Overrides = f.Now().Add(90*time.Minute), apikey.Overrides{PerHour: new(int64(5)), ObserveOnly: new(true)}
	})
	path := "/" + key.ID + "/edit"
	save := func(c client, name string, more url.Values) {
		t.Helper()
		page := c.get(path).want(200, `value="analytics:read"`)
		form := url.Values{
			"version": {page.find(`name="version" value="([^"]+)"`)}, "name": {name}, "permissions": {"search:read", "analytics:read"},
			"expiresAt": {page.find(`type="date".*?value="([^"]+)"`)}, "allowedIps": {"192.0.2.1"},
		}
		for name, values := range more {
			form[name] = values
		}
		c.post(path, form).wantRedirect("/" + key.ID + "?done=edit")
	}
	save(f.as(ada), "By ada", nil)
	save(f.as(operator), "By grace", url.Values{"overrides.perHour": {""}, "overrides.perDay": {"9"}})

	log, err := f.AuditLog(t.Context(), apikey.AuditQuery{Kinds: []apikey.AuditKind{apikey.AuditUpdated}})
	f.check(err)
	var changes []string
	for _, entry := range slices.Backward(log.Items) {
		for _, change := range entry.Changes {
			changes = append(changes, change.To)
		}
	}
	if want := []string{"By ada", "By grace", `{"perDay":9,"observeOnly":true}`}; !slices.Equal(changes, want) {
		t.Errorf("the changes are %q, want %q", changes, want)
	}
}

func TestAnOldEditFormDoesNotUndoAChange(t *testing.T) {
	f := newFixture(t)
	c, key := f.as(operator), f.issue("ada")
	version := c.get("/" + key.ID + "/edit").find(`name="version" value="([^"]+)"`)
	f.Clock.Advance(time.Second)
	c.api("PATCH /keys/"+key.ID, `{"allowedIps": ["192.0.2.1"]}`).want(200)
	c.post("/"+key.ID+"/edit", url.Values{"version": {version}, "name": {"Renamed"}, "permissions": {"search:read"}}).want(409, "192.0.2.1</textarea>")
	if len(f.stored(key.ID).AllowedIPs) != 1 {
		t.Error("the allow-list was lost")
	}
}

func TestAnOperatorSuspendsResumesAndMovesAKeyOnItsPages(t *testing.T) {
	f := newFixture(t)
	c, home := f.as(operator), "/"+f.issue("ada").ID
	c.get(home+"/resume").want(409, "This key is not suspended.")
	c.post(home+"/suspend", url.Values{"reason": {"Unpaid"}}).want(303)
	c.get(home).want(200, "This key is suspended", "Reason: Unpaid", "by grace (operator)")
	c.post(home+"/resume", nil).want(303)
	c.post(home+"/tier", url.Values{"tier": {"custom"}}).want(422, "Give the key its limits")
	c.post(home+"/tier", url.Values{"tier": {"pro"}}).want(303)
	c.post(home+"/rotate", url.Values{"grace": {"soon"}}).want(422, "Must be one of the choices")
	c.post(home+"/rotate", url.Values{"grace": {"1h"}}).want(200, "accepted until 15 Jan 2030, 13:00 UTC")
	c.get(home).want(200, "<del>free</del> → <ins>pro</ins>").lacks("This key is suspended")
}

func TestTheListIsSearchedAndPaged(t *testing.T) {
	f := newFixture(t)
	needle := f.issue("eve", func(r *apikey.CreateRequest) { r.Name, r.Environment, r.Tier = "Needle", apikey.Test, "pro" })
	f.check(f.RevokeKey(t.Context(), needle.ID, ""))
	oldest := f.issue("ada")
	for range 25 {
		f.issue("ada")
	}
	c := f.as(operator)
	for _, query := range []string{"q=EEDL", "q=" + needle.ID, "user=eve", "status=revoked", "environment=test", "tier=pro"} {
		c.get("/?"+query).want(200, ">Needle<").lacks("Key of ada")
	}
	c.get("/?q=nothing").want(200, "No keys match")
	next := c.get("/?user=ada").want(200).lacks(oldest.ID).find(`href="([^"]+)" rel="next"`)
	c.get("/"+next).want(200, oldest.ID, "Newest").lacks("Needle", `rel="next"`)
}

func TestUsersTextStaysTextOnEveryPage(t *testing.T) {
	const markup = `"><script>alert(1)</script>`
	f := newFixture(t)
	key := f.issue(markup, func(r *apikey.CreateRequest) { r.Description = "</textarea>" + markup })
	f.use(key.Secret, apikey.Usage{Endpoint: markup, UserAgent: markup})
	_, err := f.UpdateKey(apikey.WithActor(t.Context(), markup), key.ID, apikey.UpdateRequest{Name: new(markup)})
	f.check(err)
	f.check(f.SuspendKey(t.Context(), key.ID, markup))
	c, query := f.as(admin.Operator(markup)), url.QueryEscape(markup)
	for _, pattern := range allRoutes() {
		if path, ok := strings.CutPrefix(fill(pattern, key.ID), "GET "); ok && !strings.HasPrefix(path, "/api/") {
			c.get(path).lacks("<script>alert", "ZgotmplZ")
			c.get(path+"?q="+query+"&user="+query+"&endpoint="+query+"&done="+query).lacks("<script>alert", "ZgotmplZ")
		}
	}
	c.get("/"+key.ID).want(200, "&lt;script&gt;alert(1)")
}

func TestAKeysPageShowsItsFigures(t *testing.T) {
	f := newFixture(t)
	key := f.issue("ada", func(r *apikey.CreateRequest) { r.Overrides.PerHour = new(int64(4)) })
	c := f.as(ada)
	c.get("/"+key.ID).want(200, "has not been used yet").lacks("NaN")
	for _, status := range []int{200, 200, 200, 502, 200} {
		f.use(key.Secret, apikey.Usage{Endpoint: "GET /search", Status: status, Duration: 40 * time.Millisecond, Country: "FR"})
	}
	f.flush()
	for _, period := range []string{"hour", "week", "day", "month"} {
		c.get("/"+key.ID+"?period="+period).lacks("NaN", "has not been used yet").want(200,
			`"figure">4<`, `"figure">25.0%<`, `"figure">40 ms<`, `"figure">1<`, "502 Bad Gateway", "Rate limited",
			`<b>4</b> <span class="muted">/ 4</span>`, `data-country="FR"`, "<td>3</td><td>1</td>")
	}
	c.get("/"+key.ID+"/requests?show=5xx").want(200, ">502<").lacks(">200<")
	c.get("/"+key.ID+"/requests?show=4xx").want(200, "429 Rate limited").lacks(">502<")
	c.get("/activity").want(200, "Limit reached", key.Name)
	c.get("/activity?show=changes").want(200, "Key created").lacks("Limit reached")
}
