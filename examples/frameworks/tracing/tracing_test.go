package tracing_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"testing"

	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
)

// seen is what OpenTelemetry made of one request.
type seen struct {
	spanName    string
	attributes  map[string]string
	metricRoute string
}

func observe(t *testing.T, secret string, outer, inner func(http.Handler) http.Handler) seen {
	mux := http.NewServeMux()
	mux.Handle("GET /cards/{id}", inner(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !trace.SpanFromContext(r.Context()).IsRecording() {
			t.Error("the handler has no span")
		}
		_, _ = io.WriteString(w, r.PathValue("id"))
	})))
	spans := tracetest.NewSpanRecorder()
	metrics := metric.NewManualReader()
	handler := otelhttp.NewHandler(outer(mux), "server",
		otelhttp.WithTracerProvider(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))),
		otelhttp.WithMeterProvider(metric.NewMeterProvider(metric.WithReader(metrics))),
	)
	r := httptest.NewRequest(http.MethodGet, "/cards/7", nil)
	r.Header.Set("X-API-Key", secret)
	handler.ServeHTTP(httptest.NewRecorder(), r)

	span := spans.Ended()[0]
	got := seen{spanName: span.Name(), attributes: map[string]string{}}
	for _, attribute := range span.Attributes() {
		got.attributes[string(attribute.Key)] = attribute.Value.String()
	}
	var collected metricdata.ResourceMetrics
	if err := metrics.Collect(t.Context(), &collected); err != nil {
		t.Fatal(err)
	}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		if durations, ok := m.Data.(metricdata.Histogram[float64]); ok {
			route, _ := durations.DataPoints[0].Attributes.Value("http.route")
			got.metricRoute = route.AsString()
		}
	}
	return got
}

func TestTheSpanHasTheRouteAsItDoesWithoutUs(t *testing.T) {
	svc := apikeytest.New(t)
	secret := svc.Key().Secret
	guard := apikey.Middleware(svc.Service)
	nothing := func(h http.Handler) http.Handler { return h }

	want := observe(t, secret, nothing, nothing)
	if want.spanName != "GET /cards/{id}" || want.metricRoute != "/cards/{id}" {
		t.Fatalf("even without the middleware: %+v", want)
	}
	for name, got := range map[string]seen{
		"around the mux":   observe(t, secret, guard, nothing),
		"around the route": observe(t, secret, nothing, guard),
		"around both":      observe(t, secret, guard, guard),
	} {
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s:\n got %+v\nwant %+v", name, got, want)
		}
	}
}
