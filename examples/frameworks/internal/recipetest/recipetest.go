// Package recipetest holds what every HTTP recipe must do.
package recipetest

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store/sqlite"
)

// Demo returns a service for an Example, and a key that has "search:read".
func Demo() (svc *apikey.Service, secret string, stop func()) {
	ctx := context.Background()
	store := must(sqlite.Open(ctx, ":memory:"))
	svc = must(apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New()}))
	key := must(svc.CreateKey(ctx, "user-1", apikey.CreateRequest{
		Name: "Demo", Tier: "free", Environment: apikey.Live, Permissions: []apikey.Permission{"search:read"},
	}))
	return svc, key.Secret, func() { _, _ = svc.Close(ctx), store.Close() }
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// OnlyRecord returns the one record in a key's request log, and checks that the
// key holds no concurrency slot.
func OnlyRecord(t *testing.T, svc *apikeytest.Service, keyID string) apikey.LoggedRequest {
	t.Helper()
	if err := svc.Flush(t.Context()); err != nil {
		t.Fatal(err)
	}
	for _, limit := range must(svc.CheckRateLimit(t.Context(), keyID)).Limits {
		if limit.Name == "concurrent" && limit.Used != 0 {
			t.Errorf("%d slots are still held", limit.Used)
		}
	}
	records := must(svc.RequestLog(t.Context(), keyID, apikey.RequestQuery{})).Items
	if len(records) != 1 {
		t.Fatalf("want one record, got %+v", records)
	}
	return records[0]
}

// Hijack takes over the connection and answers 101.
func Hijack(w http.ResponseWriter) {
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		panic(err)
	}
	_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\n\r\n") // the client checks that it came
	_ = conn.Close()
}

// Run checks a server that has the recipe's middleware around all of these
// routes, and recovers from panics. Param is how its patterns write "id".
//
//	GET    /cards/id   the key's ID as the body
//	POST   /cards/id   201, and the request's body
//	DELETE /cards/id   204; its own middleware requires "database:write"
//	GET    /stream     "a", a flush, and "b"
//	GET    /socket     calls Hijack
//	GET    /metered    calls Metered; its own middleware has Meter("rows", 10)
//	GET    /events     calls Events
//	GET    /headers    calls Headers
//	GET    /error      418 and a body, by the framework's way with errors
//	GET    /panic      panics
func Run(t *testing.T, param string, build func(*apikey.Service) http.Handler) {
	card := "/cards/" + param
	for _, c := range []struct {
		name, method, path, sent string
		grant                    apikey.Permission
		suspended                bool
		status                   int
		route, body              string // the body is checked unless empty
		refusal                  apikey.Reason
	}{
		{name: "key in context", method: "GET", path: "/cards/7?q=1", status: 200, route: "GET " + card, body: "ID"},
		{name: "bodies", method: "POST", path: "/cards/7", sent: "hello", status: 201, route: "POST " + card, body: "hello"},
		{name: "nested", method: "DELETE", path: "/cards/7", grant: "database:write", status: 204, route: "DELETE " + card},
		{name: "refused inside", method: "DELETE", path: "/cards/7", status: 403, route: "DELETE " + card, refusal: apikey.ReasonTierRequired},
		{name: "refused outside", method: "GET", path: "/cards/7", suspended: true, status: 403, route: "GET " + card, refusal: apikey.ReasonKeySuspended},
		{name: "stream", method: "GET", path: "/stream", status: 200, route: "GET /stream", body: "ab"},
		{name: "hijack", method: "GET", path: "/socket", status: 101, route: "GET /socket"},
		{name: "error", method: "GET", path: "/error", status: 418, route: "GET /error"},
		{name: "panic", method: "GET", path: "/panic", status: 500, route: "GET /panic"},
		{name: "no route", method: "GET", path: "/nothing/here", status: 404, route: "(no route)"},
	} {
		t.Run(c.name, func(t *testing.T) {
			svc := NewService(t)
			key := svc.Key()
			if c.grant != "" {
				key = svc.Key(c.grant)
			}
			if c.suspended {
				if err := svc.SuspendKey(t.Context(), key.ID, ""); err != nil {
					t.Fatal(err)
				}
			}
			status, header, body := exchange(t, build(svc.Service), c.method, c.path, c.sent, key.Secret)
			want := strings.Replace(c.body, "ID", key.ID, 1)
			if status != c.status || (want != "" && body != want) {
				t.Errorf("the client got %d %q, want %d %q", status, body, c.status, want)
			}
			size := int64(len(body))
			if c.refusal != "" {
				if !strings.HasSuffix(body, "}\n") || !strings.Contains(body, string(c.refusal)) {
					t.Errorf("the refusal is %q", body)
				}
			} else if c.status != http.StatusSwitchingProtocols && header.Get("X-RateLimit-Limit") == "" {
				t.Errorf("no rate limit in %v", header)
			}

			got := OnlyRecord(t, svc, key.ID)
			rightOutcome := got.Endpoint == c.route && got.Status == c.status && got.Refusal == c.refusal
			rightBytesOut := got.ResponseBytes == size || c.refusal != ""
			if !rightOutcome || !rightBytesOut || got.RequestBytes != int64(len(c.sent)) {
				t.Errorf("recorded %+v\nwant %s, %d, and %d bytes out", got, c.route, c.status, size)
			}
		})
	}
	t.Run("meter", func(t *testing.T) { testMeter(t, build) })
	t.Run("stopped stream", func(t *testing.T) { testStoppedStream(t, build) })
	t.Run("headers", func(t *testing.T) { testHeaders(t, build) })
	t.Run("forged address", func(t *testing.T) { testForgedAddress(t, build) })
	t.Run("no key", func(t *testing.T) {
		status, _, body := exchange(t, build(NewService(t).Service), "POST", "/cards/7", "reached", "")
		if status != http.StatusUnauthorized || strings.Contains(body, "reached") {
			t.Errorf("got %d %q", status, body)
		}
	})
}

// exchange makes a request over loopback, and waits until the handler has ended.
func exchange(t *testing.T, h http.Handler, method, path, body, secret string) (int, http.Header, string) {
	done := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer close(done)
		h.ServeHTTP(w, r)
	}))
	defer server.Close()
	req := must(http.NewRequestWithContext(t.Context(), method, server.URL+path, strings.NewReader(body)))
	req.Header.Set("Authorization", "Bearer "+secret)
	resp, err := server.Client().Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close() //nolint:errcheck // It was only read.
	answer := must(io.ReadAll(resp.Body))
	<-done
	return resp.StatusCode, resp.Header, string(answer)
}
