package admin_test

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/middleware"
)

var (
	everything = admin.Choices{Tiers: []string{"free", "pro", "enterprise", "custom"}, Permissions: []apikey.Permission{"*"}, Roles: []string{"reader", "writer"}}
	modest     = admin.Choices{Tiers: []string{"free", "pro"}, Permissions: []apikey.Permission{"search:*", "database:read"}, Roles: []string{"reader"}}

	operator = admin.Operator("grace")
	ada      = admin.User("ada").Allow(modest)
)

type fixture struct {
	*apikeytest.Service
	t *testing.T
}

func newFixture(t *testing.T, configure ...func(*apikey.Config)) *fixture {
	t.Parallel()
	roles := func(cfg *apikey.Config) {
		cfg.Roles = map[string][]apikey.Permission{"reader": {"search:read", "analytics:read"}, "writer": {"database:write"}}
	}
	return &fixture{apikeytest.New(t, append(configure, roles)...), t}
}

func (f *fixture) check(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// issue creates a key as the application would, outside the handler.
func (f *fixture) issue(userID string, edits ...func(*apikey.CreateRequest)) *apikey.IssuedKey {
	f.t.Helper()
	req := apikey.CreateRequest{Name: "Key of " + userID, Tier: "free", Environment: apikey.Live, Permissions: []apikey.Permission{"search:read"}}
	for _, edit := range edits {
		edit(&req)
	}
	key, err := f.CreateKey(f.t.Context(), userID, req)
	f.check(err)
	return key
}

func (f *fixture) stored(id string) *apikey.Key {
	f.t.Helper()
	key, err := f.GetKey(f.t.Context(), id)
	f.check(err)
	return key
}

// use makes a request with a secret, and returns why it was refused, if it was.
func (f *fixture) use(secret string, usage apikey.Usage) apikey.Reason {
	f.t.Helper()
	result, err := f.ValidateKey(f.t.Context(), apikey.ValidateRequest{Secret: secret, ClientIP: usage.ClientIP, Require: []apikey.Permission{"search:read"}})
	f.check(err)
	result.Finish(usage)
	return result.Reason
}

// flush is for tests on real time. The handler flushes too, but on a loaded
// machine it may give up waiting.
func (f *fixture) flush() {
	f.t.Helper()
	f.check(f.Flush(f.t.Context()))
}

// client calls a handler that takes every request to be from one caller.
type client struct {
	t *testing.T
	http.Handler
}

func (f *fixture) as(caller admin.Caller, options ...admin.Option) client {
	f.t.Helper()
	options = append([]admin.Option{admin.WithLogger(slog.New(slog.NewTextHandler(f.t.Output(), nil)))}, options...)
	h, err := admin.New(f.Service.Service, func(*http.Request) (admin.Caller, error) { return caller, nil }, options...)
	f.check(err)
	return client{f.t, h}
}

type reply struct {
	t *testing.T
	*httptest.ResponseRecorder
	route string
}

// send makes a request such as "GET /new". Headers are names and values in turn.
func (c client) send(route, body string, headers ...string) reply {
	method, target, _ := strings.Cut(route, " ")
	r, w := httptest.NewRequest(method, target, strings.NewReader(body)), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	c.ServeHTTP(w, r)
	return reply{c.t, w, route}
}

// api calls a route such as "GET /keys", and holds the exchange against the
// OpenAPI document.
func (c client) api(route, body string) reply {
	c.t.Helper()
	r := c.send(strings.Replace(route, " ", " /api/v1", 1), body, "Content-Type", "application/json")
	checkAgainstDocument(c.t, route, body, r.ResponseRecorder)
	return r
}

func (c client) get(path string) reply { return c.send("GET "+path, "") }

func (c client) post(path string, form url.Values) reply {
	return c.send("POST "+path, form.Encode(), "Content-Type", "application/x-www-form-urlencoded")
}

func (r reply) want(status int, texts ...string) reply {
	r.t.Helper()
	if r.Code != status {
		r.t.Fatalf("%s: status %d, want %d: %s", r.route, r.Code, status, r.Body)
	}
	for _, text := range texts {
		if !strings.Contains(r.Body.String(), text) {
			r.t.Errorf("%s: no %q in %s", r.route, text, r.Body)
		}
	}
	return r
}

func (r reply) lacks(texts ...string) reply {
	r.t.Helper()
	for _, text := range texts {
		if strings.Contains(r.Body.String(), text) {
			r.t.Errorf("%s: shows %q", r.route, text)
		}
	}
	return r
}

// refuses checks a problem's status, and that it names just these fields.
func (r reply) refuses(status int, fields ...string) {
	r.t.Helper()
	var named []string
	for _, e := range decode[middleware.Problem](r.want(status)).Errors {
		named = append(named, e.Field)
	}
	if strings.Join(named, " ") != strings.Join(fields, " ") {
		r.t.Errorf("%s: names the fields %q, want %q: %s", r.route, named, fields, r.Body)
	}
}

func decode[T any](r reply) (v T) {
	r.t.Helper()
	if err := json.Unmarshal(r.Body.Bytes(), &v); err != nil {
		r.t.Fatalf("%s: %v: %s", r.route, err, r.Body)
	}
	return v
}

// newKey is the body that creates a key on a tier, with further members.
func newKey(tier, members string) string {
	return `{"name": "New key", "environment": "live", "tier": "` + tier + `", ` + members + `}`
}

const searchRead = `"permissions": ["search:read"]`
