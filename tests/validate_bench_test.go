package tests

import (
	"net/http"
	"testing"

	"github.com/apikey/apikey"
)

// headersOnly is a response writer that costs nothing.
type headersOnly http.Header

func (h headersOnly) Header() http.Header       { return http.Header(h) }
func (headersOnly) Write(b []byte) (int, error) { return len(b), nil }
func (headersOnly) WriteHeader(int)             {}

func BenchmarkWarmRequest(b *testing.B) {
	b.Run("plain", func(b *testing.B) { warmRequests(b, okHandler) })
	b.Run("IdentityFromContext", func(b *testing.B) {
		warmRequests(b, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			if _, ok := apikey.IdentityFromContext(r.Context()); !ok {
				b.Fatal("the context has no caller")
			}
		}))
	})
	b.Run("FromContext", func(b *testing.B) {
		warmRequests(b, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			if _, ok := apikey.FromContext(r.Context()); !ok {
				b.Fatal("the context has no key")
			}
		}))
	})
}

func warmRequests(b *testing.B, next http.Handler) {
	const ample = 1e12
	n := newNode(b, func(c *apikey.Config) { c.Clock = nil },
		withLimits(apikey.Limits{PerHour: ample, PerDay: ample, PerMonth: ample, Burst: ample, Concurrent: 1000}))
	key := n.key()
	h, w, r := apikey.Middleware(n.Service, apikey.Require("search:read"))(next), headersOnly{}, request(key.Secret)
	b.ReportAllocs()
	for b.Loop() {
		clear(w) // a server gives each response an empty header
		h.ServeHTTP(w, r)
	}
	equal(b, "stored requests", n.stats(key.ID).TotalRequests, int64(b.N))
}

// BenchmarkMeteredRequest compares with BenchmarkWarmRequest/plain.
func BenchmarkMeteredRequest(b *testing.B) {
	const ample = 1e12
	limits := apikey.Limits{PerHour: ample, PerDay: ample, PerMonth: ample, Burst: ample, Concurrent: 1000}
	limits.Named = map[string]apikey.Quota{"tokens": {PerMinute: ample}}
	n := newNode(b, func(c *apikey.Config) { c.Clock = nil }, withTokensSold(limits, apikey.Allowance{Included: ample}))
	must(n.SetAccount(b.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	h := apikey.Middleware(n.Service, apikey.Require("search:read"), apikey.Meter("tokens", 10))(n.spendingQuietly(7))
	w, r := headersOnly{}, request(n.key().Secret)
	b.ReportAllocs()
	for b.Loop() {
		clear(w)
		h.ServeHTTP(w, r)
	}
	n.wantTokens(7 * int64(b.N))
}

// spendingQuietly is spending without the cost of testing.TB.Helper.
func (n *node) spendingQuietly(units int64) http.HandlerFunc {
	return func(_ http.ResponseWriter, r *http.Request) {
		if err := apikey.Spend(r.Context(), "tokens", units); err != nil {
			n.tb.Error(err)
		}
	}
}
