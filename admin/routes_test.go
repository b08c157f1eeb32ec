package admin_test

import (
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/admin/internal/api"
	"github.com/apikey/apikey/admin/internal/pages"
)

// allRoutes comes from the handler's own tables, so a new route cannot be missed.
func allRoutes() []string {
	routes := slices.Concat(slices.Sorted(maps.Keys(api.Routes())), slices.Sorted(maps.Keys(pages.Site{}.Routes())))
	// The pages of an account name it in a parameter, and have walks of their own.
	return slices.DeleteFunc(routes, func(pattern string) bool { return slices.Contains(accountPatterns(), pattern) })
}

// fill aims a pattern at ada, or at a key.
func fill(pattern, keyID string) string {
	return strings.NewReplacer("/users/{id}", "/users/ada", "/accounts/{id}", "/accounts/ada", "{statement}", "current", "{id}", keyID, "{$}", "").Replace(pattern)
}

// attempt calls a route about one of ada's keys, with a request that would
// succeed for an operator.
func (c client) attempt(pattern string, key *apikey.Key, headers ...string) reply {
	c.t.Helper()
	route := fill(pattern, key.ID)
	if !strings.Contains(pattern, api.Prefix) {
		form := url.Values{
			"userId": {"ada"}, "name": {"Renamed"}, "environment": {"live"}, "tier": {"pro"}, "permissions": {"search:read"},
			"grace": {"0s"}, "resendAll": {""}, "text": {key.ID},
		}
		return c.send(route, form.Encode(), append(headers, "Content-Type", "application/x-www-form-urlencoded")...)
	}
	body := map[string]string{
		"POST /api/v1/keys":          newKey("free", searchRead+`, "userId": "ada"`),
		"PATCH /api/v1/keys/{id}":    `{"name": "Renamed"}`,
		"PUT /api/v1/keys/{id}/tier": `{"tier": "pro"}`,

		"POST /api/v1/keys/{id}/spend":      `{"meter": "tokens", "units": 5, "reference": "job-1"}`,
		"PUT /api/v1/accounts/{id}":         `{"tier": "pro"}`,
		"POST /api/v1/accounts/{id}/credit": `{"meter": "tokens", "amount": 5, "reference": "order-1"}`,
	}[pattern]
	r := c.send(route, body, append(headers, "Content-Type", "application/json")...)
	checkAgainstDocument(c.t, strings.Replace(route, api.Prefix, "", 1), body, r.ResponseRecorder)
	return r
}

// guarded returns a key of ada that has been used.
func (f *fixture) guarded() *apikey.Key {
	key := f.issue("ada")
	f.use(key.Secret, apikey.Usage{Endpoint: "/private-route"})
	return &key.Key
}

func (f *fixture) wantUntouched() {
	f.t.Helper()
	log, err := f.AuditLog(f.t.Context(), apikey.AuditQuery{UserID: "ada"})
	f.check(err)
	if len(log.Items) != 1 {
		f.t.Errorf("ada's keys were changed: %+v", log.Items)
	}
}

// accountFor gives ada an account if the route is about one, and otherwise none.
func (f *fixture) accountFor(pattern string) {
	f.t.Helper()
	if strings.Contains(pattern, "/accounts/{id}") {
		_, err := f.SetAccount(f.t.Context(), "ada", apikey.AccountRequest{Tier: "free"})
		f.check(err)
	} else if err := f.DeleteAccount(f.t.Context(), "ada"); !errors.Is(err, apikey.ErrNoAccount) {
		f.check(err)
	}
}

func TestEveryAPIRouteHidesAnAccountFromTheWrongUser(t *testing.T) {
	f := newFixture(t, tokenTiers)
	key, eve := f.guarded(), f.as(admin.User("eve").Allow(everything))
	answers := func() (bodies []string) {
		for _, pattern := range allRoutes() {
			if strings.Contains(pattern, "/accounts/{id}") {
				bodies = append(bodies, eve.attempt(pattern, key).want(404).Body.String())
			}
		}
		return bodies
	}
	withNone := answers()
	before := f.as(operator).api("PUT /accounts/ada", `{"tier": "free"}`).want(200).Body.String()
	if diff := cmp.Diff(withNone, answers()); diff != "" || len(withNone) == 0 {
		t.Errorf("%d routes tell another user's account from none: %s", len(withNone), diff)
	}
	f.as(operator).api("GET /accounts/ada", "").want(200, before)
}

func TestEveryRouteServesAnOperator(t *testing.T) {
	f := newFixture(t, tokenTiers)
	c := f.as(operator)
	for _, pattern := range allRoutes() {
		f.accountFor(pattern)
		key := f.guarded()
		if strings.HasSuffix(pattern, "/resume") {
			f.check(f.SuspendKey(t.Context(), key.ID, ""))
		}
		if strings.Contains(pattern, "/alerts/{id}") {
			pattern = strings.Replace(pattern, "{id}", f.raiseAlert(), 1)
		}
		if r := c.attempt(pattern, key); r.Code >= 400 {
			t.Errorf("%s: %d: %s", pattern, r.Code, r.Body)
		}
	}
}

func TestEveryRouteRefusesNobody(t *testing.T) {
	f := newFixture(t)
	key := f.guarded()
	for _, nobody := range []admin.Caller{{}, admin.Caller{}.Allow(everything), admin.User("").Allow(everything), admin.Operator("")} {
		c := f.as(nobody)
		for _, pattern := range allRoutes() {
			c.attempt(pattern, key).want(401).lacks(key.Name, key.Hint, "/private-route")
		}
	}
	f.wantUntouched()
}

func TestEveryRouteHidesAKeyFromTheWrongUser(t *testing.T) {
	f := newFixture(t)
	key, c := f.guarded(), f.as(admin.User("eve").Allow(everything))
	f.issue("eve")
	absent := &apikey.Key{ID: "key_" + strings.Repeat("a", 26)}

	// Routes that name no key or user are about the caller.
	statuses := map[string]int{"POST /api/v1/keys": 404, "POST /new": 404, "GET /api/v1/ranking": 403, "GET /api/v1/ranking/units": 403}
	for _, forOperators := range []string{"GET /api/v1/accounts", "GET /api/v1/statements", "POST /api/v1/search", "GET /api/v1/health", "GET /api/v1/traffic"} {
		statuses[forOperators] = 403
	}
	for _, pattern := range allRoutes() {
		r := c.attempt(pattern, key).lacks(key.ID, key.Name, key.Hint, "/private-route")
		switch {
		case pattern == "POST /keys":
			r.want(303)
		case strings.Contains(pattern, "/alerts"), strings.HasSuffix(pattern, " /search"), slices.Contains([]string{"GET /customers", "GET /revenue", "GET /suspicious"}, pattern):
			r.want(403)
		case strings.Contains(pattern, "{id}"):
			if diff := cmp.Diff(c.attempt(pattern, absent).Body.String(), r.want(404).Body.String()); diff != "" {
				t.Errorf("%s tells another user's key from none: %s", pattern, diff)
			}
		case statuses[pattern] != 0:
			r.want(statuses[pattern])
		default:
			r.want(200)
		}
	}
	for _, path := range []string{"/keys?userId=ada", "/audit?userId=ada", "/export?userId=ada", "/audit?keyId=" + key.ID, "/export?keyId=" + key.ID} {
		c.api("GET "+path, "").refuses(404)
	}
	c.get("/?user=ada").want(404)
	c.get("/?q=" + key.ID).want(200).lacks(key.Name)
	f.wantUntouched()
}

func TestEveryChangeIsRefusedAcrossSites(t *testing.T) {
	f := newFixture(t)
	key, c := f.guarded(), f.as(operator, admin.WithTrustedOrigins("https://app.example.com"))
	for _, pattern := range allRoutes() {
		if !strings.HasPrefix(pattern, "GET ") {
			c.attempt(pattern, key, "Sec-Fetch-Site", "cross-site").want(403)
			c.attempt(pattern, key, "Sec-Fetch-Site", "same-site").want(403)
			c.attempt(pattern, key, "Origin", "https://other.example").want(403)
		}
	}
	f.wantUntouched()
	c.attempt("POST /{id}/rotate", key, "Sec-Fetch-Site", "same-origin").want(200)
	c.attempt("POST /{id}/rotate", key, "Sec-Fetch-Site", "same-site", "Origin", "https://app.example.com").want(200)
}

func TestNoRouteIsCachedOrChangesAnythingOnGet(t *testing.T) {
	f := newFixture(t)
	key, c := f.guarded(), f.as(operator)
	for _, reads := range []bool{true, false} {
		for _, pattern := range allRoutes() {
			if strings.HasPrefix(pattern, "GET ") != reads {
				continue
			}
			h := c.attempt(pattern, key).Header()
			if policy := h.Get("Content-Security-Policy"); h.Get("Cache-Control") != "no-store" ||
				!strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
				t.Errorf("%s: %v", pattern, h)
			}
		}
		if reads {
			f.wantUntouched()
		}
	}
}
