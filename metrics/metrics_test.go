package metrics_test

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/metrics"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/sqlite"
)

func tiers(cfg *apikey.Config) {
	cfg.Usage.FlushInterval = time.Minute
	cfg.Tiers = []apikey.Tier{
		{Name: "small", Limits: apikey.Limits{PerHour: 2}, Permissions: []apikey.Permission{"read"}},
		{Name: "trial", Limits: apikey.Limits{PerHour: 1, ObserveOnly: true}, Permissions: []apikey.Permission{"try"}},
		{Name: "open", Permissions: []apikey.Permission{"all"}},
	}
}

// scrape returns each series as Prometheus would read it, without "apikey_".
func scrape(t *testing.T, c prometheus.Collector) map[string]float64 {
	t.Helper()
	registry, w := prometheus.NewPedanticRegistry(), httptest.NewRecorder()
	registry.MustRegister(c)
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	if w.Code != http.StatusOK {
		t.Fatal(w.Body)
	}
	series := map[string]float64{}
	for line := range strings.Lines(w.Body.String()) {
		if rest, ok := strings.CutPrefix(line, "apikey_"); ok {
			name, value, _ := strings.Cut(strings.TrimSpace(rest), " ")
			series[name] = must(strconv.ParseFloat(value, 64))
		}
	}
	return series
}

func expect(t *testing.T, c prometheus.Collector, want map[string]float64) {
	t.Helper()
	series := scrape(t, c)
	for name, value := range want {
		if got, ok := series[name]; !ok || got != value {
			t.Errorf("%s = %v (present: %t), want %v", name, got, ok, value)
		}
	}
}

func validate(t *testing.T, svc *apikeytest.Service, secret string) *apikey.Result {
	return must(svc.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: secret}))
}

func TestRequestsAreCounted(t *testing.T) {
	svc := apikeytest.New(t, tiers)
	c := must(metrics.New(svc.Service, metrics.WithBuckets(1, 4)))
	small, trial, foreign := svc.Key("read").Secret, svc.Key("try").Secret, apikeytest.New(t).Key().Secret
	for _, secret := range []string{small, small, small, "", "typo", foreign} {
		validate(t, svc, secret).Finish(apikey.Usage{Duration: 2 * time.Second})
	}
	validate(t, svc, trial).Finish(apikey.Usage{Status: 404})
	validate(t, svc, trial).Finish(apikey.Usage{Status: 999})
	defer validate(t, svc, trial).Finish(apikey.Usage{})

	expect(t, c, map[string]float64{
		`decisions_total{reason="allowed",tier="small"}`:       2,
		`decisions_total{reason="rate_limited",tier="small"}`:  1,
		`decisions_total{reason="allowed",tier="trial"}`:       2,
		`decisions_total{reason="allowed",tier="open"}`:        0,
		`decisions_total{reason="missing_key",tier=""}`:        1,
		`decisions_total{reason="malformed_key",tier=""}`:      1,
		`decisions_total{reason="unknown_key",tier=""}`:        1,
		`unenforced_limits_total{tier="trial"}`:                1,
		`unenforced_limits_total{tier="small"}`:                0,
		`request_duration_seconds_bucket{status="2xx",le="1"}`: 0,
		`request_duration_seconds_bucket{status="2xx",le="4"}`: 2,
		`request_duration_seconds_count{status="4xx"}`:         1,
		`request_duration_seconds_count{status="5xx"}`:         1,

		"decision_duration_seconds_count": 8, "key_table_hits_total": 3, "key_table_misses_total": 3,
		"requests_in_flight": 1, "key_table_keys": 2, "usage_unwritten_requests": 4, "usage_unwritten_refusals": 1,
		`degraded{part="store"}`: 0, "store_faults_total": 0,
	})
	if problems, err := testutil.CollectAndLint(c); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
}

func TestSeriesDoNotGrowWithKeysAndCountsAreExact(t *testing.T) {
	svc := apikeytest.New(t, tiers)
	c := must(metrics.New(svc.Service))
	before := len(scrape(t, c))
	var wg sync.WaitGroup
	for range 20 {
		key := svc.Key("all")
		wg.Go(func() {
			for range 50 {
				validate(t, svc, key.Secret).Finish(apikey.Usage{Endpoint: key.ID})
			}
		})
	}
	scrape(t, c)
	wg.Wait()
	if after := len(scrape(t, c)); after != before {
		t.Errorf("%d series became %d", before, after)
	}
	c.Stop()
	validate(t, svc, svc.Key("all").Secret).Finish(apikey.Usage{})
	expect(t, c, map[string]float64{`decisions_total{reason="allowed",tier="open"}`: 1000})
}

type failingCache struct{ apikey.Cache }

func (failingCache) Report() cache.Report {
	return cache.Report{Faults: 3, Fallbacks: 7, Err: errors.New("no answer")}
}

type noLookUps struct{ apikey.Store }

func (s noLookUps) Keys(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	if len(filter.Hashes) > 0 {
		return nil, errors.New("no answer")
	}
	return s.Store.Keys(ctx, filter)
}

func TestFaultsShow(t *testing.T) {
	db := must(sqlite.Open(t.Context(), ":memory:"))
	t.Cleanup(func() { _ = db.Close() })
	svc := apikeytest.New(t, func(cfg *apikey.Config) { cfg.Store, cfg.Cache = noLookUps{db}, failingCache{cfg.Cache} })
	c := must(metrics.New(svc.Service))
	if _, err := svc.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: svc.Key().Secret}); err == nil {
		t.Fatal("the look-up did not fail")
	}
	expect(t, c, map[string]float64{
		`decisions_total{reason="unavailable",tier=""}`: 1, "store_faults_total": 1,
		"cache_faults_total": 3, "cache_fallbacks_total": 7, `degraded{part="cache"}`: 1, `degraded{part="service"}`: 0,
	})
}

func TestShedUsageShows(t *testing.T) {
	svc := apikeytest.New(t, tiers, func(cfg *apikey.Config) { cfg.Usage.RequestLogBuffer = 10 })
	c, key := must(metrics.New(svc.Service)), svc.Key("all")
	for range 100 {
		validate(t, svc, key.Secret).Finish(apikey.Usage{})
	}
	if err := svc.Flush(t.Context()); err != nil {
		t.Fatal(err)
	}
	logged := len(must(svc.RequestLog(t.Context(), key.ID, apikey.RequestQuery{Limit: 100})).Items)
	if logged == 100 {
		t.Fatal("nothing was shed")
	}
	expect(t, c, map[string]float64{"usage_shed_log_records_total": float64(100 - logged), "usage_unwritten_requests": 0})
}

func TestTwoServicesShareARegistry(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	for _, name := range []string{"public", "partner"} {
		prometheus.WrapRegistererWith(prometheus.Labels{"api": name}, registry).MustRegister(must(metrics.New(apikeytest.New(t).Service)))
	}
	if n, err := testutil.GatherAndCount(registry, "apikey_requests_in_flight"); n != 2 || err != nil {
		t.Errorf("got %d series, %v", n, err)
	}
}

func TestBucketsMustRise(t *testing.T) {
	svc := apikeytest.New(t)
	for _, bounds := range [][]float64{nil, {0}, {1, 1}, {2, 1}, {math.NaN()}} {
		if _, err := metrics.New(svc.Service, metrics.WithBuckets(bounds...)); err == nil {
			t.Errorf("%v was accepted", bounds)
		}
	}
}

func BenchmarkRequest(b *testing.B) {
	for _, name := range []string{"plain", "collected"} {
		b.Run(name, func(b *testing.B) {
			svc := apikeytest.New(b, tiers, func(cfg *apikey.Config) { cfg.Clock, cfg.Logger = nil, slog.New(slog.DiscardHandler) })
			if name == "collected" {
				must(metrics.New(svc.Service))
			}
			handler := apikey.Middleware(svc.Service)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
			w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
			r.Header.Set("X-API-Key", svc.Key("all").Secret)
			b.ReportAllocs()
			for b.Loop() {
				handler.ServeHTTP(w, r)
			}
		})
	}
}
