package tests

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/secret"
)

// withHeaders returns a request with headers that are written "Name: value".
func withHeaders(lines ...string) *http.Request {
	r := request("")
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		r.Header.Add(name, strings.TrimPrefix(value, " "))
	}
	return r
}

func TestWhereKeysAreRead(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key, other := n.key().Secret, n.key().Secret
	for _, test := range []struct {
		reason  apikey.Reason
		headers []string
	}{
		{"", []string{"Authorization: bearer  " + key}},
		{"", []string{"Authorization: Token " + key}},
		{"", []string{"x-api-key: " + key}},
		{"", []string{"Authorization: Bearer " + key, "X-API-Key: " + key}},
		{"", []string{"X-API-Key: " + key + ", " + key}},
		{"", []string{"Authorization: Bearer eyJhbGciOi.eyJzdWIi.c2ln", "X-API-Key: " + key}},
		{"", []string{"Authorization: Basic dTpw", "X-API-Key: " + key}},
		{"", []string{"Authorization: Bearer " + secret.New("theirs", "live", 32), "X-API-Key: " + key}},
		{apikey.ReasonMissingKey, []string{"Authorization: ", "X-API-Key: "}},
		{apikey.ReasonMissingKey, []string{"Authorization: Bearer"}},
		{apikey.ReasonMissingKey, []string{"X-Token: " + key}},
		{apikey.ReasonMalformedKey, []string{"Authorization: Bearer one", "X-API-Key: two"}},
		{apikey.ReasonUnknownKey, []string{"Authorization: Bearer one", "X-API-Key: " + madeUpKey()}},
		{apikey.ReasonConflictingKeys, []string{"Authorization: Bearer " + key, "X-API-Key: " + other}},
		{apikey.ReasonConflictingKeys, []string{"X-API-Key: " + key, "X-API-Key: " + madeUpKey()}},
	} {
		serve(apikey.Middleware(n.Service)(okHandler), withHeaders(test.headers...)).want(t, test.reason)
	}

	query, basic := request(""), request("")
	query.URL.RawQuery = "api_key=" + key
	basic.SetBasicAuth("anyone", key)
	for r, option := range map[*http.Request]apikey.Option{
		query: apikey.FromQuery("api_key"), basic: apikey.FromBasicAuth(), withHeaders("X-Token: " + key): apikey.FromHeader("x-token"),
	} {
		serve(apikey.Middleware(n.Service)(okHandler), r).want(t, apikey.ReasonMissingKey)
		serve(apikey.Middleware(n.Service, option)(okHandler), r).want(t, "")
	}
}

func TestRefusalsAreProblemsWithAChallenge(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := n.key().Secret
	equal(t, "missing", n.get("").Header().Get("WWW-Authenticate"), `Bearer realm="api"`)
	equal(t, "with metadata", n.get("", apikey.ResourceMetadata("https://example.com/m")).Header().Get("WWW-Authenticate"),
		`Bearer realm="api", resource_metadata="https://example.com/m"`)
	equal(t, "malformed", n.get("x", apikey.Realm("Cards API")).Header().Get("WWW-Authenticate"), `Bearer realm="Cards API", error="invalid_token"`)
	equal(t, "environment", n.get(key, apikey.RequireEnvironment(apikey.Test)).Header().Get("WWW-Authenticate"), "")

	res := n.get(key, apikey.Require("database:delete"))
	equal(t, "scope", res.Header().Get("WWW-Authenticate"), `Bearer realm="api", error="insufficient_scope"`)
	equal(t, "type", res.Header().Get("Content-Type"), "application/problem+json")
	equal(t, "body", res.Body.String(), `{"type":"about:blank","title":"Forbidden","status":403,"detail":"This request needs a key on another tier.",`+
		`"reason":"tier_required","permissions":["database:delete"],"requiredTier":"enterprise"}`+"\n")
}

func TestOnlyTrustedProxiesNameTheClient(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := "X-API-Key: " + n.key(func(r *apikey.CreateRequest) { r.AllowedIPs = []string{"192.0.2.7"} }).Secret
	trust := apikey.TrustProxies(netip.MustParsePrefix("10.0.0.0/8"))
	for _, test := range []struct {
		peer, header string
		allowed      bool
		options      []apikey.Option
	}{
		{"10.0.0.1:1", "X-Forwarded-For: 192.0.2.7", false, nil},
		{"11.0.0.1:1", "X-Forwarded-For: 192.0.2.7", false, []apikey.Option{trust}},
		{"10.0.0.1:1", "X-Forwarded-For: 192.0.2.7:5123", true, []apikey.Option{trust}},
		{"10.0.0.1:1", "X-Forwarded-For: 192.0.2.7, 198.51.100.1", false, []apikey.Option{trust}},
		{"10.0.0.1:1", `Forwarded: for="192.0.2.7:1", for=10.1.1.1`, true, []apikey.Option{trust}},
		{"10.0.0.1:1", "X-Forwarded-For: 192.0.2.7", false, []apikey.Option{trust, apikey.ForwardedHeader("cf-connecting-ip")}},
		{"10.0.0.1:1", "CF-Connecting-IP: 192.0.2.7", true, []apikey.Option{trust, apikey.ForwardedHeader("cf-connecting-ip")}},
		{"@", "X-Forwarded-For: 192.0.2.7", false, []apikey.Option{trust}},
		{"@", "X-Forwarded-For: 192.0.2.7", true, []apikey.Option{apikey.TrustLocalProxy()}},
	} {
		r := withHeaders(key, test.header)
		r.RemoteAddr = test.peer
		equal(t, test.peer+" "+test.header, serve(apikey.Middleware(n.Service, test.options...)(okHandler), r).Code == http.StatusOK, test.allowed)
	}
}

func TestRequireTLS(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key := "X-API-Key: " + n.key().Secret
	direct := apikey.Middleware(n.Service, apikey.RequireTLS())(okHandler)
	proxied := apikey.Middleware(n.Service, apikey.RequireTLS(), apikey.TrustProxies(netip.MustParsePrefix("192.0.2.0/24")))(okHandler)
	secure := withHeaders(key)
	secure.TLS = new(tls.ConnectionState)
	serve(direct, secure).want(t, "")
	serve(direct, withHeaders()).want(t, apikey.ReasonTLSRequired)
	serve(direct, withHeaders(key, "X-Forwarded-Proto: https")).want(t, apikey.ReasonTLSRequired)
	serve(proxied, withHeaders(key, "X-Forwarded-Proto: https")).want(t, "")
}

func TestPreflightAndSkippedRequests(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	say := func(text string) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, hasKey := apikey.FromContext(r.Context())
			_, _ = fmt.Fprint(w, text, " ", hasKey)
		})
	}
	h := apikey.Middleware(n.Service, apikey.Preflight(say("cors")),
		apikey.Skip(func(r *http.Request) bool { return r.URL.Path == "/healthz" }),
		apikey.Skip(func(r *http.Request) bool { return r.URL.Path == "/docs" }))(say("protected"))

	preflight, plain, health := withHeaders("Origin: https://a.example", "Access-Control-Request-Method: GET"), request(""), request("")
	preflight.Method, plain.Method, health.URL.Path = http.MethodOptions, http.MethodOptions, "/healthz"
	equal(t, "preflight", serve(h, preflight).Body.String(), "cors false")
	serve(h, plain).want(t, apikey.ReasonMissingKey)
	serve(apikey.Middleware(n.Service)(okHandler), preflight).want(t, apikey.ReasonMissingKey)
	equal(t, "skipped", serve(h, health).Body.String(), "protected false")
	equal(t, "admitted", serve(h, request(n.key().Secret)).Body.String(), "protected true")
}

func TestIETFHeaders(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerHour: 1000, Total: 5000, Concurrent: 2}))
	h := n.get(n.key().Secret, apikey.IETFHeaders()).Header()
	equal(t, "policy", h.Get("RateLimit-Policy"), `"hour";q=1000;w=3600, "total";q=5000, "concurrent";q=2;qu="concurrent-requests"`)
	equal(t, "state", h.Get("RateLimit"), `"hour";r=999;t=3600, "total";r=4999, "concurrent";r=1`)
}

func TestInvalidOptionsPanicAtOnce(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for field, option := range map[string]apikey.Option{
		"NamedLimits": apikey.NamedLimits("typo"), "RequireAny": apikey.RequireAny(), "Require": apikey.Require(""),
		"ResourceMetadata": apikey.ResourceMetadata(`"`),

		"Realm": apikey.Realm("a\r\nb"), "TrustProxies": apikey.TrustProxies(netip.Prefix{}), "Environment": apikey.RequireEnvironment("prod"),
		"Cost": apikey.Cost(0),
	} {
		func() {
			defer func() {
				err, _ := recover().(error)
				wantFields(t, err, field)
			}()
			apikey.Middleware(n.Service, option)
		}()
	}
}

func TestAnOutageBesideAForeignCredentialIsNoBadKey(t *testing.T) {
	t.Parallel()
	db := watch(t)
	n := newNode(t, withStore(db))
	key, foreign := n.key(), "X-API-Key: "+secret.New("theirs", "live", 32)
	n = n.restart(func(c *apikey.Config) { c.Prefix = "new" })
	db.after.Store(new(func(context.Context) error {
		db.after.Store(nil)
		return errDown
	}))
	h := apikey.Middleware(n.Service)(okHandler)
	serve(h, withHeaders("Authorization: Bearer "+key.Secret, foreign)).want(t, apikey.ReasonUnavailable)
	serve(h, withHeaders("Authorization: Bearer "+key.Secret, foreign)).want(t, "")
}

func TestAPanicInUsersIsNotBilled(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(c *apikey.Config) {
		c.Users = apikey.UsersFunc(func(context.Context, string) (apikey.User, error) { panic("broken") })
	})
	key := n.key()
	n.get(key.Secret).want(t, apikey.ReasonUnavailable)
	equal(t, "requests", n.stats(key.ID).TotalRequests, 0)
}

func TestUploadsLeaveNoFiles(t *testing.T) {
	n, dir := newNode(t), t.TempDir()
	t.Setenv("TMPDIR", dir)
	guard := apikey.Middleware(n.Service)
	upload := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		check(t, r.ParseMultipartForm(0))
		equal(t, "files while it runs", len(must(os.ReadDir(dir))), 1)
	})
	for _, h := range []http.Handler{guard(upload), guard(guard(upload))} {
		r := withHeaders("X-API-Key: "+n.key().Secret, "Content-Type: multipart/form-data; boundary=b")
		r.Body = io.NopCloser(strings.NewReader("--b\r\nContent-Disposition: form-data; name=f; filename=f\r\n\r\ntext\r\n--b--\r\n"))
		serve(h, r).want(t, "")
		equal(t, "files", len(must(os.ReadDir(dir))), 0)
	}
}

// logCounter counts the log lines that contain a text.
type logCounter struct {
	text  string
	lines atomic.Int64
}

func (c *logCounter) Write(line []byte) (int, error) {
	if strings.Contains(string(line), c.text) {
		c.lines.Add(1)
	}
	return len(line), nil
}

func TestAllGuardsTogetherLogAnOutageOnce(t *testing.T) {
	t.Parallel()
	db, log := watch(t), &logCounter{text: "answering 503"}
	n := newNode(t, withStore(db), func(c *apikey.Config) { c.Logger = slog.New(slog.NewTextHandler(log, nil)) })
	key := n.key()

	db.down.Store(true)
	for range 5 {
		serve(apikey.Middleware(n.Service)(okHandler), request(key.Secret)).want(t, apikey.ReasonUnavailable)
	}
	db.down.Store(false)
	equal(t, "log lines", log.lines.Load(), 1)
}
