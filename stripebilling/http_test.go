package stripebilling_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v85"

	"github.com/apikey/apikey/internal/fakestripe"
	"github.com/apikey/apikey/stripebilling"
)

func (w *world) post(r *http.Request) int {
	answer := httptest.NewRecorder()
	w.billing.Webhook().ServeHTTP(answer, r)
	return answer.Code
}

func (w *world) signed(body string) *http.Request {
	return fakestripe.Signed(w.t.Context(), []byte(body), time.Now())
}

// eventAbout has an API version that stripe-go would refuse.
func eventAbout(customer string) string {
	return `{"id":"evt_1","api_version":"2019-12-03","type":"customer.subscription.updated","data":{"object":{"customer":"` + customer + `"}}}`
}

func TestTheWebhooksAnswers(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.signUp("ann", "free")
	w.stripe.Pay(w.checkout("ann", "price_pro"))
	event := eventAbout(w.customer("ann"))
	signedWith := func(header string) *http.Request {
		r := w.signed(event)
		r.Header.Set("Stripe-Signature", header)
		return r
	}
	edited := func(old, replacement string) *http.Request {
		return w.signed(strings.Replace(event, old, replacement, 1))
	}

	for name, c := range map[string]struct {
		request *http.Request
		status  int
	}{
		"no signature":             {signedWith(""), 400},
		"another body's signature": {signedWith(w.signed("{}").Header.Get("Stripe-Signature")), 400},
		"an old signature":         {fakestripe.Signed(t.Context(), []byte(event), time.Now().Add(-6*time.Minute)), 400},
		"not JSON":                 {w.signed("<xml>"), 400},
		"too large":                {w.signed(event + strings.Repeat(" ", 1<<20)), 413},
		"another type":             {edited("customer.subscription", "payout"), 200},
		"no data":                  {edited(`"data"`, `"other"`), 200},
		"a connected account":      {edited(`{`, `{"account":"acct_1",`), 200},
		"another mode":             {edited(`{`, `{"livemode":true,`), 200},
		"another's customer":       {w.signed(eventAbout(w.stripe.AddCustomer(nil))), 200},
		"a guest":                  {w.signed(eventAbout("")), 200},
	} {
		equal(t, name, w.post(c.request), c.status)
		equal(t, "tier after "+name, w.account("ann").Tier, "free")
	}

	w.fault = func(*http.Request) fakestripe.Fault { return fakestripe.Failure }
	equal(t, "while Stripe fails", w.post(w.signed(event)), 500)
	w.fault = nil
	w.beforeWrite = crash
	equal(t, "while the database fails", w.post(w.signed(event).WithContext(crashable(t.Context()))), 500)
	w.beforeWrite = nil
	equal(t, "at last", w.post(w.signed(event)), 200)
	equal(t, "tier", w.account("ann").Tier, "pro")
}

func TestALiveKeyReportsTestEventsAndIsNeverQuoted(t *testing.T) {
	t.Parallel()
	const key = "sk_live_abcd1234"
	w := newIdleWorld(t, func(w *world) { w.cfg.SecretKey = key })
	equal(t, "status", w.post(w.signed(eventAbout("cus_1"))), 200)
	contains(t, w.log.tail(), "a test-mode event is ignored, as SecretKey is for live mode", "evt_1")
	equal(t, "requests", w.requests.Load(), 0)

	// The stand-in refuses this key, and quotes it.
	w.post(w.signed(strings.Replace(eventAbout("cus_1"), `{`, `{"livemode":true,`, 1)))
	_, linkErr := w.billing.PortalURL(t.Context(), "ann")
	said := fmt.Sprint(w.billing.RunOnce(t.Context()), linkErr, w.log.tail())
	equal(t, "refusals", strings.Count(said, "Invalid API Key"), 3)
	equal(t, "the key is quoted", strings.Contains(said, "abcd") || strings.Contains(said, "1234\""), false)
}

func (w *world) follow(user, path string) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	links := w.billing.Links(func(*http.Request) string { return user })
	links.ServeHTTP(answer, httptest.NewRequestWithContext(w.t.Context(), http.MethodGet, path, nil))
	return answer
}

func TestALinkIsTheSignedInUsersAlone(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) {
		w.cfg.EditCheckout = func(_ string, params *stripe.CheckoutSessionCreateParams) { params.Customer = new("cus_other") }
	})
	w.buy("bob", "price_pro")
	for _, path := range []string{"portal", "price_pro", "price_ten"} {
		path = "/billing/bob/" + path + "?user=bob&customer=" + w.customer("bob")
		answer := w.follow("ann", path)
		equal(t, "status", answer.Code, http.StatusSeeOther)
		equal(t, "caching", answer.Header().Get("Cache-Control"), "no-store")
		equal(t, "the customer of "+path, w.stripe.CustomerAt(answer.Header().Get("Location")), w.customer("ann"))
		equal(t, "signed out", w.follow("", path).Code, http.StatusUnauthorized)
	}
	equal(t, "customers", len(w.customers("ann")), 1)
	contains(t, w.follow("bob", "/billing/price_max").Header().Get("Location"), "/portal/")
}

func TestWhatIsNotOnSaleHasNoLink(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.tiers[2].Retired = true })
	for _, price := range []string{"price_unknown", "price_support", "price_max", ""} {
		equal(t, price, w.follow("ann", "/billing/"+price).Code, http.StatusNotFound)
	}

	w.signUp("jun", "yen")
	for _, c := range []struct{ user, price, reason string }{
		{"ann", "price_euro", "the price price_euro is in EUR"},
		{"ann", "price_euros", "price_euros: its price is in EUR, and its credit is in USD"},
		{"jun", "price_ten", "the price price_ten is in USD"},
		{"nul\x00", "price_ten", "UserID"},
	} {
		equal(t, c.price, w.follow(c.user, "/billing/"+c.price).Code, http.StatusServiceUnavailable)
		contains(t, w.log.tail(), c.reason)
	}
}

func TestNewNamesEachFieldAtFault(t *testing.T) {
	t.Parallel()
	w := newIdleWorld(t)
	_, err := stripebilling.New(w.Service, stripebilling.Config{
		SecretKey: "pk_live_hidden", WebhookSecret: "sk_live_hidden", FreeTier: "gratis", ReturnURL: "/home", TrialDays: -1, RequestsPerSecond: -1,
		Plans:  map[string]string{"price_a": "gold", "": "pro"},
		Credit: map[string]stripebilling.Credit{"price_a": {Meter: "EUR"}},
	})
	said := fmt.Sprint(err)
	contains(t, said, "SecretKey", "WebhookSecret", `"gratis"`, "ReturnURL", "TrialDays", "RequestsPerSecond",
		`"gold"`, "empty price", "both Plans and Credit", `"EUR"`, "Amount")
	equal(t, "a key is quoted", strings.Contains(said, "hidden"), false)
}
