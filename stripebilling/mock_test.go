package stripebilling_test

import (
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stripe/stripe-go/v85"

	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/stripebilling"
)

// sendToMock returns stripe-mock's answer to a request whose form has been parsed.
func sendToMock(t *testing.T, addr string, r *http.Request) *http.Response {
	again := must(http.NewRequestWithContext(t.Context(), r.Method, "http://"+addr+r.URL.RequestURI(), strings.NewReader(r.PostForm.Encode())))
	again.Header = r.Header
	return must(http.DefaultTransport.RoundTrip(again))
}

func wantAccepted(t *testing.T, addr string, r *http.Request) {
	t.Helper()
	res := sendToMock(t, addr, r)
	defer res.Body.Close() //nolint:errcheck // It was only read.
	if res.StatusCode != http.StatusOK {
		t.Errorf("%s %s %v: %s", r.Method, r.URL, r.PostForm, must(io.ReadAll(res.Body)))
	}
}

func TestEveryRequestPassesStripeMock(t *testing.T) {
	testserver.Slow(t)
	if isRaceRun := testserver.Size(true, false); isRaceRun {
		t.Skip("the year that this needs is too long for the race detector")
	}
	t.Parallel()
	// Without both addresses it listens on every interface.
	mock := testserver.NewProgram(t, testserver.Program{
		Name: "stripe-mock", Args: []string{"-http-addr", "$ADDR", "-https-addr", "127.0.0.1:0"}, Ready: "Listening for HTTP at",
	})

	// One request is kept for each route and set of parameters.
	var mu sync.Mutex
	requests := map[string]*http.Request{}
	unused := map[string]bool{}
	index := regexp.MustCompile(`\d+`)
	synctest.Test(t, func(t *testing.T) {
		playYear(t, 0, yearSize{customers: 6, days: 3}, func(w *world, r *http.Request) {
			mu.Lock()
			defer mu.Unlock()
			if len(requests) == 0 {
				for _, route := range w.stripe.Routes() {
					unused[route] = true
				}
			}
			route := w.stripe.Route(r)
			delete(unused, route)
			names := index.ReplaceAllString(strings.Join(slices.Sorted(maps.Keys(r.Form)), " "), "")
			requests[route+" "+names] = r
		})
	})
	for _, r := range requests {
		wantAccepted(t, mock.Addr(), r)
	}
	t.Log(len(requests), "kinds of request")
	if len(unused) > 0 {
		t.Errorf("never called: %v", unused)
	}

	t.Run("with tax, and paid by transfer", func(t *testing.T) {
		params := &stripe.InvoiceCreateParams{Customer: new("cus_1")}
		stripebilling.CollectLike(&stripe.Subscription{
			CollectionMethod: stripe.SubscriptionCollectionMethodSendInvoice,
			DaysUntilDue:     30,
			AutomaticTax:     &stripe.SubscriptionAutomaticTax{Enabled: true},
			DefaultTaxRates:  []*stripe.TaxRate{{ID: "txr_1"}},
		}, new(stripe.Customer), params)
		backends := stripe.NewBackendsWithConfig(&stripe.BackendConfig{URL: new("http://" + mock.Addr())})
		invoice := must(stripe.NewClient("sk_test_mock", stripe.WithBackends(backends)).V1Invoices.Create(t.Context(), params))
		equal(t, "collection", invoice.CollectionMethod, stripe.InvoiceCollectionMethodSendInvoice)
		equal(t, "tax", invoice.AutomaticTax.Enabled, true)
	})

	t.Run("it refuses a wrong request", func(t *testing.T) {
		r := must(http.NewRequestWithContext(t.Context(), http.MethodGet, "/v1/invoices?statement=1", nil))
		r.Header.Set("Authorization", "Bearer sk_test_mock")
		res := sendToMock(t, mock.Addr(), r)
		defer res.Body.Close() //nolint:errcheck // It was only read.
		equal(t, "status", res.StatusCode, http.StatusBadRequest)
	})
}
