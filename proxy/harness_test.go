package proxy_test

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/proxy"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func newService(t *testing.T) *apikeytest.Service {
	return apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Security.TokenKeys = [][]byte{[]byte(strings.Repeat("k", 32))}
		cfg.Tiers = []apikey.Tier{{
			Name: "pro", Permissions: []apikey.Permission{"docs:read", "docs:admin"},
			Limits: apikey.Limits{PerHour: 1000, Named: map[string]apikey.Quota{"search": {PerHour: 2}}},
			Meters: map[string]apikey.Allowance{"pages": {Included: 100}, "large/input": {Included: 5000}},
		}}
	})
}

var routes = []proxy.Route{
	{Pattern: "/", Public: true},
	{Pattern: "/any"},
	{Pattern: "/admin", Permissions: []apikey.Permission{"docs:admin"}},
	{Pattern: "/read", Permissions: []apikey.Permission{"docs:read"}, Meters: map[string]int64{"pages": 10, "large/input": 0}},
	{Pattern: "/book", Meters: map[string]int64{"pages": 60}},
	{Pattern: "/search", NamedLimits: []string{"search"}, Cost: 2},
	{Pattern: "DELETE /doc", Permissions: []apikey.Permission{"docs:admin"}},
}

// seen is what an upstream saw of a request.
type seen struct {
	Method, URI, Body string
	Header, Trailer   http.Header
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err == nil {
		_ = json.NewEncoder(w).Encode(seen{r.Method, r.RequestURI, string(body), r.Header, r.Trailer})
	}
}

// safeLog is a log that handlers write while a test reads it.
type safeLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *safeLog) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *safeLog) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), text)
}

// site is a proxy in front of an upstream, with a customer whose key has "docs:read".
type site struct {
	client
	svc      *apikeytest.Service
	key      *apikey.IssuedKey
	upstream *httptest.Server
	log      safeLog
	running  sync.WaitGroup // the proxy's handlers
}

func newSite(t *testing.T, upstream http.HandlerFunc, origins ...string) *site {
	s := &site{svc: newService(t), upstream: httptest.NewServer(upstream)}
	t.Cleanup(s.upstream.Close)
	s.svc.Subscribe("pro")
	s.key = s.svc.Key("docs:read")
	handler := must(proxy.New(s.svc.Service, proxy.Config{
		Routes: routes, Upstream: s.upstream.URL, Origins: origins, Logger: slog.New(slog.NewTextHandler(&s.log, nil)),
	}))
	s.client = serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.running.Add(1)
		defer s.running.Done()
		handler.ServeHTTP(w, r)
	}))
	return s
}

func bearer(secret string) string { return "Authorization: Bearer " + secret }

// used waits until the requests so far have been settled.
func (s *site) used(meter string) int64 {
	s.running.Wait()
	return s.svc.Used(meter)
}

// client writes requests byte for byte, which net/http's would tidy up.
type client struct {
	t    *testing.T
	addr string
}

func serve(t *testing.T, handler http.Handler) client {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return client{t, server.Listener.Addr().String()}
}

type reply struct {
	*http.Response
	t     *testing.T
	body  string
	early []http.Header // of informational responses
}

// open sends a request, and returns once the final header has come.
func (c client) open(line, body string, headers ...string) *reply {
	conn := must(new(net.Dialer).DialContext(context.Background(), "tcp", c.addr))
	c.t.Cleanup(func() { _ = conn.Close() })
	lines := append([]string{line + " HTTP/1.1", "Host: " + c.addr}, headers...)
	must(io.WriteString(conn, strings.Join(lines, "\r\n")+"\r\n\r\n"+body))
	r, answers := &reply{t: c.t}, bufio.NewReader(conn)
	for {
		r.Response = must(http.ReadResponse(answers, nil)) //nolint:bodyclose // The connection is closed.
		if r.StatusCode >= http.StatusOK {
			return r
		}
		r.early = append(r.early, r.Header)
	}
}

func (c client) sendBody(line, body string, headers ...string) *reply {
	r := c.open(line, body, headers...)
	r.body = string(must(io.ReadAll(r.Body)))
	return r
}

func (c client) send(line string, headers ...string) *reply { return c.sendBody(line, "", headers...) }

func (r *reply) want(status int, texts ...string) *reply {
	r.t.Helper()
	if r.StatusCode != status {
		r.t.Fatalf("status %d, want %d: %s", r.StatusCode, status, r.body)
	}
	for _, text := range texts {
		if !strings.Contains(r.body, text) {
			r.t.Errorf("the body lacks %q: %s", text, r.body)
		}
	}
	return r
}

// seen checks that the upstream answered, and saw none of the texts.
func (r *reply) seen(hidden ...string) (s seen) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.want(http.StatusOK).body), &s); err != nil {
		r.t.Fatalf("%v: %s", err, r.body)
	}
	for _, text := range hidden {
		if strings.Contains(r.body, text) {
			r.t.Errorf("the upstream saw %q: %s", text, r.body)
		}
	}
	return s
}

func identityIn(h http.Header) string {
	var values []string
	for _, name := range []string{"Apikey-User", "Apikey-Key", "Apikey-Tier", "Apikey-Environment"} {
		values = append(values, h[name]...)
	}
	return strings.TrimSpace(strings.Join(values, " "))
}

func identityOf(key *apikey.IssuedKey) string { return key.UserID + " " + key.ID + " pro live" }
