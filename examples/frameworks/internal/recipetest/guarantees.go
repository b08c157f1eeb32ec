package recipetest

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
)

// Plan is a tier of NewService that includes 20 "rows".
const Plan = "plan"

// NewService returns a service with the default tiers, and Plan above them.
func NewService(t *testing.T) *apikeytest.Service {
	return apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = append(apikey.DefaultTiers(), apikey.Tier{
			Name: Plan, Rank: 100, Permissions: []apikey.Permission{"search:read"},
			Meters: map[string]apikey.Allowance{"rows": {Included: 20}},
		})
	})
}

// KeyFor returns a key that works from one address alone.
func KeyFor(t *testing.T, svc *apikeytest.Service, addr string) *apikey.IssuedKey {
	t.Helper()
	key := svc.Key()
	if _, err := svc.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{AllowedIPs: &[]string{addr}}); err != nil {
		t.Fatal(err)
	}
	return key
}

// Revoke revokes a key.
func Revoke(t *testing.T, svc *apikeytest.Service, keyID string) {
	t.Helper()
	if err := svc.RevokeKey(t.Context(), keyID, ""); err != nil {
		t.Fatal(err)
	}
}

// Context ends after 20 seconds, so that a stream that runs on fails its test.
func Context(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	t.Cleanup(cancel)
	return ctx
}

// Metered spends 7 rows.
func Metered(w http.ResponseWriter, r *http.Request) {
	if err := apikey.Spend(r.Context(), "rows", 7); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}

// Events flushes the header, waits until its key stops, and sends the reason.
func Events(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).Flush() // the client checks that it came
	<-r.Context().Done()
	if stopped, ok := errors.AsType[*apikey.StoppedError](context.Cause(r.Context())); ok {
		_, _ = io.WriteString(w, string(stopped.Reason))
	}
}

// Headers sets headers that the middleware answers for, as a proxy might.
func Headers(w http.ResponseWriter, _ *http.Request) {
	w.Header().Add("X-RateLimit-Limit", "theirs")
	w.Header().Set("Cache-Control", "max-age=60")
	_, _ = io.WriteString(w, "body")
}

func testMeter(t *testing.T, build func(*apikey.Service) http.Handler) {
	svc := NewService(t)
	key := svc.Subscribe(Plan)
	handler := build(svc.Service)
	for _, want := range []int{http.StatusOK, http.StatusOK, http.StatusPaymentRequired} {
		if status, _, body := exchange(t, handler, "GET", "/metered", "", key.Secret); status != want {
			t.Errorf("got %d %q, want %d", status, body, want)
		}
	}
	if used := svc.Used("rows"); used != 14 {
		t.Errorf("%d rows were charged", used)
	}
}

func testStoppedStream(t *testing.T, build func(*apikey.Service) http.Handler) {
	svc := NewService(t)
	key := svc.Key()
	server := httptest.NewServer(build(svc.Service))
	defer server.Close()
	req := must(http.NewRequestWithContext(Context(t), http.MethodGet, server.URL+"/events", nil))
	req.Header.Set("X-API-Key", key.Secret)
	resp, err := server.Client().Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close() //nolint:errcheck // It was only read.
	if got := resp.Header.Get("Cache-Control"); got != "private" {
		t.Errorf("Cache-Control is %q", got)
	}

	Revoke(t, svc, key.ID)
	if last, err := io.ReadAll(resp.Body); string(last) != string(apikey.ReasonKeyRevoked) {
		t.Errorf("the stream ended with %q and %v", last, err)
	}
}

func testHeaders(t *testing.T, build func(*apikey.Service) http.Handler) {
	svc := NewService(t)
	_, header, _ := exchange(t, build(svc.Service), "GET", "/headers", "", svc.Key().Secret)
	limit := strings.Join(header.Values("X-RateLimit-Limit"), ",")
	if limit == "" || strings.Contains(limit, "theirs") || header.Get("Cache-Control") != "max-age=60, private" {
		t.Errorf("got %v", header)
	}
}

// testForgedAddress matters because some frameworks believe any peer's headers.
func testForgedAddress(t *testing.T, build func(*apikey.Service) http.Handler) {
	svc := NewService(t)
	r := httptest.NewRequest(http.MethodGet, "/cards/7", nil)
	r.Header.Set("X-API-Key", KeyFor(t, svc, "203.0.113.5").Secret)
	r.Header.Set("X-Forwarded-For", "203.0.113.5")
	r.Header.Set("X-Real-IP", "203.0.113.5")
	w := httptest.NewRecorder()
	build(svc.Service).ServeHTTP(w, r)
	if w.Code != http.StatusForbidden {
		t.Errorf("got %d %q", w.Code, w.Body)
	}
}
