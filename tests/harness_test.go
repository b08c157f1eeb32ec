package tests

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

func TestMain(m *testing.M) { os.Exit(testserver.Main(m)) }

// noon is where a node's clock starts.
var noon = time.Date(2030, time.January, 15, 12, 0, 0, 0, time.UTC)

// setting changes the Config of a node.
type setting = func(*apikey.Config)

// node is a Service on a fake clock. It flushes and maintains only when told to.
type node struct {
	*apikey.Service
	Clock *apikeytest.Clock
	cfg   apikey.Config
	tb    testing.TB
}

// newNode returns a node, by default on a SQLite database and a cache of its own.
func newNode(tb testing.TB, settings ...setting) *node {
	tb.Helper()
	n := &node{tb: tb, cfg: apikey.Config{
		Clock: apikeytest.NewClock(noon), Logger: slog.New(slog.NewTextHandler(tb.Output(), nil)),
		Usage: apikey.UsageConfig{FlushInterval: time.Minute}, Disable: apikey.Switches{Maintenance: true},
	}}
	for _, change := range settings {
		change(&n.cfg)
	}
	if n.cfg.Store == nil {
		n.cfg.Store = openSQLite(tb, ":memory:")
	}
	if n.cfg.Cache == nil {
		n.cfg.Cache = memory.New()
	}
	n.Clock, _ = n.cfg.Clock.(*apikeytest.Clock)
	n.Service = must(apikey.New(tb.Context(), n.cfg))
	tb.Cleanup(func() { check(tb, n.Close(context.Background())) })
	return n
}

// peer returns another node with n's Config, and so its store, cache and clock.
func (n *node) peer(settings ...setting) *node {
	n.tb.Helper()
	return newNode(n.tb, append([]setting{func(c *apikey.Config) { *c = n.cfg }}, settings...)...)
}

// restart closes n, and returns a node on the same store with an empty cache.
func (n *node) restart(settings ...setting) *node {
	n.tb.Helper()
	check(n.tb, n.Close(n.tb.Context()))
	return n.peer(append([]setting{withCache(memory.New())}, settings...)...)
}

func withStore(s apikey.Store) setting { return func(c *apikey.Config) { c.Store = s } }
func withCache(s apikey.Cache) setting { return func(c *apikey.Config) { c.Cache = s } }

// withLimits leaves one tier, "pro", which allows search:* and database:*.
func withLimits(limits apikey.Limits) setting {
	return func(c *apikey.Config) {
		c.Tiers = []apikey.Tier{{Name: "pro", Limits: limits, Permissions: []apikey.Permission{"search:*", "database:*"}}}
	}
}

func openSQLite(tb testing.TB, path string) *sqlite.Store {
	store := must(sqlite.Open(tb.Context(), path))
	tb.Cleanup(func() { check(tb, store.Close()) })
	return store
}

func openPostgres(tb testing.TB, dsn string) *postgres.Store {
	store := must(postgres.Open(tb.Context(), dsn))
	tb.Cleanup(func() { check(tb, store.Close()) })
	return store
}

// migratedDatabase returns the URL of a new PostgreSQL database that has the schema.
var migratedDatabase = testserver.Template(func(dsn string) error {
	store, err := postgres.Open(context.Background(), dsn)
	if err != nil {
		return err
	}
	return store.Close()
})

// onEachStore runs a test on a SQLite file and on PostgreSQL.
func onEachStore(t *testing.T, test func(t *testing.T, store setting)) {
	t.Run("sqlite", func(t *testing.T) { test(t, withStore(openSQLite(t, filepath.Join(t.TempDir(), "keys.db")))) })
	t.Run("postgres", func(t *testing.T) { test(t, withStore(openPostgres(t, migratedDatabase(t)))) })
}

func keyRequest(edits ...func(*apikey.CreateRequest)) apikey.CreateRequest {
	req := apikey.CreateRequest{Name: "CI deploys", Tier: "pro", Environment: apikey.Live, Permissions: []apikey.Permission{"search:read"}}
	for _, edit := range edits {
		edit(&req)
	}
	return req
}

// key creates a live "pro" key of "user-1" with the permission search:read.
func (n *node) key(edits ...func(*apikey.CreateRequest)) *apikey.IssuedKey {
	n.tb.Helper()
	key, err := n.CreateKey(n.tb.Context(), "user-1", keyRequest(edits...))
	check(n.tb, err)
	return key
}

var okHandler = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})

// request returns GET /search from 192.0.2.1, with the secret unless it is empty.
func request(secret string) *http.Request {
	r := httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/search", nil)
	if secret != "" {
		r.Header.Set("Authorization", "Bearer "+secret)
	}
	return r
}

// response is what a client saw.
type response struct {
	*httptest.ResponseRecorder
	problem middleware.Problem
}

func serve(h http.Handler, r *http.Request) response {
	res := response{ResponseRecorder: httptest.NewRecorder()}
	h.ServeHTTP(res.ResponseRecorder, r)
	_ = json.Unmarshal(res.Body.Bytes(), &res.problem) // Any other body has no reason.
	return res
}

// get sends a request through Middleware to a handler that answers 200.
func (n *node) get(secret string, options ...apikey.Option) response {
	return serve(apikey.Middleware(n.Service, options...)(okHandler), request(secret))
}

// want checks that the request was refused for a reason, or admitted if that is empty.
func (res response) want(tb testing.TB, reason apikey.Reason) response {
	tb.Helper()
	if res.Code != reason.HTTPStatus() || res.problem.Reason != string(reason) {
		tb.Fatalf("got %d %q, want %d %q", res.Code, res.problem.Reason, reason.HTTPStatus(), reason)
	}
	return res
}

// stats flushes, and returns a key's usage over the last 12 months.
func (n *node) stats(id string) *apikey.UsageStats {
	n.tb.Helper()
	check(n.tb, n.Flush(n.tb.Context()))
	return must(n.UsageStats(n.tb.Context(), id, apikey.UsageQuery{Period: apikey.PeriodMonth}))
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func equal[T comparable](tb testing.TB, what string, got, want T) {
	tb.Helper()
	if got != want {
		tb.Errorf("%s = %v, want %v", what, got, want)
	}
}

func wantError[E error](tb testing.TB, err error) E {
	tb.Helper()
	typed, ok := errors.AsType[E](err)
	if !ok {
		tb.Fatalf("error = %v, want a %T", err, typed)
	}
	return typed
}

// wantFields checks that err is a ValidationError about exactly these fields.
func wantFields(tb testing.TB, err error, fields ...string) {
	tb.Helper()
	var got []string
	for _, f := range wantError[*apikey.ValidationError](tb, err).Fields {
		got = append(got, f.Field)
	}
	if !slices.Equal(slices.Compact(slices.Sorted(slices.Values(got))), slices.Sorted(slices.Values(fields))) {
		tb.Errorf("invalid fields = %q, want %q: %v", got, fields, err)
	}
}

// eventually waits for something that gives no signal, such as another node's
// reading of the change feed.
func eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	tick, giveUp := time.NewTicker(5*time.Millisecond), time.After(30*time.Second)
	defer tick.Stop()
	for !holds() {
		select {
		case <-tick.C:
		case <-giveUp:
			tb.Fatal("never happened: " + what)
		}
	}
}
