// Package fakestripe stands in for Stripe in tests and in examples/saas. It has state
// and a clock, signs its events, and can fail in the ways that Stripe does.
//
// It serves only what the connector calls, and shares no code with stripe-go. A comment
// that begins with "Stripe" names the part of Stripe's docs or API reference that a rule
// comes from. It is simpler than Stripe in that it has no tax, discounts or proration,
// and pays an invoice as soon as that is finalized.
package fakestripe

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// The keys of every stand-in.
const (
	SecretKey     = "sk_test_standin"
	WebhookSecret = "whsec_standin"
)

const day = 24 * 60 * 60 // in seconds

// Price is a price in the currency's smallest unit.
type Price struct {
	Name     string
	Currency string // in lower case
	Amount   int64
	Months   int // between renewals, or 0 for a one-time price
}

// Fault is what goes wrong with one request.
type Fault int

// The faults.
const (
	None       Fault = iota
	RateLimit        // 429, and nothing is done
	Failure          // 500, and nothing is done
	LateFail         // it is done, and the answer is 500
	LostReply        // it is done, and the connection breaks
	LostInSend       // the connection breaks, and nothing is done
)

// Config describes a stand-in.
type Config struct {
	Now    func() time.Time
	Prices map[string]Price // by ID

	// PagesURL is where [Stripe.Pages] is served.
	PagesURL string

	// PageSize, unless 0, makes pages of lists shorter than was asked for.
	PageSize int

	// Fault, unless nil, is asked about each request, whose Form has been parsed.
	Fault func(*http.Request) Fault
}

// Stripe is one account. It is the [http.RoundTripper] of its clients, and never uses
// the network. It is safe for concurrent use.
type Stripe struct {
	cfg Config
	api *http.ServeMux

	mu            sync.Mutex
	lastID        int
	replies       map[string]reply // by idempotency key
	customers     []*Customer
	subscriptions []*Subscription
	sessions      []*session
	portals       map[string]portal
	reversals     []*reversal
	invoices      []*Invoice
	events        []*event
	outbox        []*event // not yet delivered
}

type object = map[string]any

type reply struct {
	request string
	at      int64
	status  int
	body    []byte
}

// apiError is a refusal.
type apiError struct {
	status        int
	kind, message string
}

func (e *apiError) Error() string { return e.message }

func invalid(format string, args ...any) error {
	return &apiError{http.StatusBadRequest, "invalid_request_error", fmt.Sprintf(format, args...)}
}

func missing(id string) error {
	return &apiError{http.StatusNotFound, "invalid_request_error", "No such object: " + id}
}

func (s *Stripe) routes() map[string]func(*http.Request) (object, error) {
	return map[string]func(*http.Request) (object, error){
		"POST /v1/customers":               s.createCustomer,
		"GET /v1/customers":                s.listCustomers,
		"GET /v1/customers/{id}":           s.getCustomer,
		"GET /v1/subscriptions":            s.listSubscriptions,
		"POST /v1/checkout/sessions":       s.createSession,
		"GET /v1/checkout/sessions":        s.listSessions,
		"POST /v1/billing_portal/sessions": s.createPortal,
		"GET /v1/charges/{id}":             s.getCharge,
		"GET /v1/refunds":                  s.listReversals("refund"),
		"GET /v1/disputes":                 s.listReversals("dispute"),
		"GET /v1/events":                   s.listEvents,
		"GET /v1/invoices":                 s.listInvoices,
		"POST /v1/invoices":                s.createInvoice,
		"POST /v1/invoices/{id}/add_lines": s.addLines,
		"POST /v1/invoices/{id}/finalize":  s.finalizeInvoice,
	}
}

// New returns an account that has only prices.
func New(cfg Config) *Stripe {
	s := &Stripe{cfg: cfg, api: http.NewServeMux(), replies: map[string]reply{}, portals: map[string]portal{}}
	for pattern, handle := range s.routes() {
		s.api.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			answer, err := handle(r)
			write(w, answer, err)
		})
	}
	return s
}

// Route returns the pattern that serves a request.
func (s *Stripe) Route(r *http.Request) string {
	_, pattern := s.api.Handler(r)
	return pattern
}

// Routes returns all patterns.
func (s *Stripe) Routes() []string { return slices.Sorted(maps.Keys(s.routes())) }

func write(w http.ResponseWriter, answer object, err error) {
	if refusal, ok := errors.AsType[*apiError](err); ok {
		w.WriteHeader(refusal.status)
		answer = object{"error": object{"type": refusal.kind, "message": refusal.message}}
	}
	_ = json.NewEncoder(w).Encode(answer) // a recorder does not fail
}

var errBroken = errors.New("connection reset by peer")

// RoundTrip serves a request of the API.
func (s *Stripe) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	if r.Body == nil {
		r.Body = http.NoBody
	}
	defer r.Body.Close() //nolint:errcheck // It was only read.
	if err := errors.Join(r.Context().Err(), r.ParseForm()); err != nil {
		return nil, err
	}
	fault := None
	if s.cfg.Fault != nil {
		fault = s.cfg.Fault(r)
	}

	w := httptest.NewRecorder()
	switch key := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "); {
	case fault == LostInSend:
	case fault == RateLimit: // Stripe, idempotent requests: this comes before a key is looked at.
		write(w, nil, &apiError{http.StatusTooManyRequests, "invalid_request_error", "Too many requests."})
	case key != SecretKey: // Stripe stars out the middle of the key. This is the worst case.
		write(w, nil, &apiError{http.StatusUnauthorized, "invalid_request_error", "Invalid API Key provided: " + key})
	default:
		s.serveOnce(w, r, fault)
	}
	if fault == LostInSend || fault == LostReply {
		return nil, errBroken
	}
	return w.Result(), nil
}

// Stripe, idempotent requests: the first answer under a key is repeated, even a 500.
// Other parameters are refused, and a key may be forgotten after 24 hours.
func (s *Stripe) serveOnce(w *httptest.ResponseRecorder, r *http.Request, fault Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := r.Header.Get("Idempotency-Key")
	request := r.URL.Path + "?" + r.Form.Encode()
	if earlier, ok := s.replies[key]; ok && s.now() < earlier.at+day {
		if earlier.request != request {
			write(w, nil, &apiError{http.StatusBadRequest, "idempotency_error", "The key was used with other parameters."})
			return
		}
		w.WriteHeader(earlier.status)
		_, _ = w.Write(earlier.body)
		return
	}

	switch fault {
	case LateFail:
		s.api.ServeHTTP(httptest.NewRecorder(), r)
		fallthrough
	case Failure:
		write(w, nil, &apiError{http.StatusInternalServerError, "api_error", "Something went wrong."})
	default:
		s.api.ServeHTTP(w, r)
	}
	if key != "" && r.Method == http.MethodPost {
		s.replies[key] = reply{request: request, at: s.now(), status: w.Code, body: slices.Clone(w.Body.Bytes())}
	}
}

func (s *Stripe) now() int64 { return s.cfg.Now().Unix() }

// newID returns IDs that sort in the order in which they were made.
func (s *Stripe) newID(prefix string) string {
	s.lastID++
	return fmt.Sprintf("%s_%08d", prefix, s.lastID)
}

type identified interface{ id() string }

// find takes items in the order in which they were made.
func find[T identified](items []T, id string) (item T, err error) {
	i, ok := slices.BinarySearchFunc(items, id, func(item T, id string) int { return strings.Compare(item.id(), id) })
	if !ok {
		return item, missing(id)
	}
	return items[i], nil
}

// must is for the IDs that tests pass.
func must[T any](item T, err error) T {
	if err != nil {
		panic(err)
	}
	return item
}

// Stripe, pagination: a list is newest first, with 10 items a page and at most 100.
func list[T identified](s *Stripe, r *http.Request, items []T, matches func(T) bool, render func(T) object) (object, error) {
	limit := int(number(r.Form, "limit", 10))
	if limit < 1 || limit > 100 {
		return nil, invalid("The limit must be from 1 to 100.")
	}
	if s.cfg.PageSize > 0 {
		limit = min(limit, s.cfg.PageSize)
	}
	after := r.Form.Get("starting_after")
	data := []object{}
	for _, item := range slices.Backward(items) {
		if (after != "" && item.id() >= after) || !matches(item) {
			continue
		}
		if len(data) == limit {
			return object{"object": "list", "data": data, "has_more": true}, nil
		}
		data = append(data, render(item))
	}
	return object{"object": "list", "data": data, "has_more": false}, nil
}

func number(form url.Values, name string, otherwise int64) int64 {
	n, err := strconv.ParseInt(form.Get(name), 10, 64)
	if err != nil {
		return otherwise
	}
	return n
}

// createdIn returns the filter that a list's parameter "created" describes.
func createdIn(form url.Values) func(created int64) bool {
	from := max(number(form, "created[gt]", -1)+1, number(form, "created[gte]", 0))
	to := number(form, "created[lte]", 1<<62)
	return func(created int64) bool { return created >= from && created <= to }
}

// members returns the values of name[a], name[b] and so on, by a and b.
func members(form url.Values, name string) map[string]string {
	found := map[string]string{}
	for key := range form {
		if rest, ok := strings.CutPrefix(key, name+"["); ok {
			found[strings.TrimSuffix(rest, "]")] = form.Get(key)
		}
	}
	return found
}

// Stripe, expanding responses: a related object is only its ID unless it is asked for.
func expanded(r *http.Request, path string, related object) any {
	if r != nil {
		for _, asked := range members(r.Form, "expand") {
			if strings.HasPrefix(asked, path) {
				return related
			}
		}
	}
	return related["id"]
}
