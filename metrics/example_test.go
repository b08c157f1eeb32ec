package metrics_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/metrics"
	"github.com/apikey/apikey/store/sqlite"
)

func Example() {
	ctx := context.Background()
	store := must(sqlite.Open(ctx, ":memory:"))
	svc := must(apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New()}))
	defer func() { _, _ = svc.Close(ctx), store.Close() }()

	registry := prometheus.NewRegistry()
	registry.MustRegister(must(metrics.New(svc)))

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.Handle("GET /search", apikey.Middleware(svc)(http.NotFoundHandler()))

	mux.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/search", nil))
	page := httptest.NewRecorder()
	mux.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(page.Body.String()) {
		if strings.Contains(line, "missing_key") {
			fmt.Print(line)
		}
	}
	// Output: apikey_decisions_total{reason="missing_key",tier=""} 1
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
