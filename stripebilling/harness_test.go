package stripebilling_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/internal/fakestripe"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/sqlite"
	"github.com/apikey/apikey/stripebilling"
)

const (
	day   = 24 * time.Hour
	month = 31 * day // more than any cycle
	cent  = apikey.Money / 100
)

var prices = map[string]fakestripe.Price{
	"price_pro":     {Name: "Pro", Currency: "usd", Amount: 2000, Months: 1},
	"price_yearly":  {Name: "Pro", Currency: "usd", Amount: 20000, Months: 12},
	"price_max":     {Name: "Max", Currency: "usd", Amount: 9000, Months: 1},
	"price_euro":    {Name: "Pro", Currency: "eur", Amount: 2000, Months: 1},
	"price_yen":     {Name: "Pro", Currency: "jpy", Amount: 3000, Months: 1},
	"price_support": {Name: "Support", Currency: "usd", Amount: 500, Months: 1},
	"price_unknown": {Name: "New", Currency: "usd", Amount: 100, Months: 1},
	"price_ten":     {Name: "Credit", Currency: "usd", Amount: 1000},
	"price_euros":   {Name: "Credit", Currency: "eur", Amount: 1000},
	"price_scans":   {Name: "Scans", Currency: "usd", Amount: 500},
}

func tiers() []apikey.Tier {
	tier := func(name, currency string, pages, perPage int64, money apikey.Allowance) apikey.Tier {
		return apikey.Tier{
			Name: name, Permissions: []apikey.Permission{"docs:write"},
			Meters: map[string]apikey.Allowance{"pages": {Included: pages}, "scans": {Included: pages}, currency: money},
			Rates: map[string]apikey.Rate{
				"pages":  {Currency: currency, Amount: perPage},
				"tokens": {Currency: currency, Amount: 2.50 * apikey.Money, Per: 1_000_000},
			},
		}
	}
	postpaid := apikey.Allowance{Overage: apikey.Unlimited}
	return []apikey.Tier{
		tier("free", "USD", 100, cent, apikey.Allowance{}),
		tier("pro", "USD", 1000, 0.004*apikey.Money, postpaid),
		tier("max", "USD", 10_000, 0.002*apikey.Money, apikey.Allowance{Included: 5 * apikey.Money, Overage: apikey.Unlimited}),
		tier("yen", "JPY", 1000, 0.6*apikey.Money, postpaid),
		tier("deal", "USD", 50_000, 0.001*apikey.Money, postpaid),
	}
}

// world is a stand-in for Stripe, and two nodes on one database.
type world struct {
	*apikey.Service                          // the first node's
	billing         *stripebilling.Connector // the first node's

	t        *testing.T
	clock    *apikeytest.Clock
	stripe   *fakestripe.Stripe
	cfg      stripebilling.Config
	tiers    []apikey.Tier
	pageSize int
	log      lockedBuffer
	requests atomic.Int64

	// These may be set while nothing runs.
	fault       func(*http.Request) fakestripe.Fault
	beforeWrite func(context.Context) // to the database

	file     string
	store    *sqlite.Store
	services []*apikey.Service
	nodes    []*stripebilling.Connector
	keys     map[string]string // by user
}

// newWorld returns a world whose job has run once.
func newWorld(t *testing.T, configure ...func(*world)) *world {
	w := newIdleWorld(t, configure...)
	w.run()
	return w
}

func newIdleWorld(t *testing.T, configure ...func(*world)) *world {
	w := &world{
		t: t, clock: apikeytest.NewClock(time.Date(2030, time.January, 15, 12, 0, 0, 0, time.UTC)),
		tiers: tiers(), file: filepath.Join(t.TempDir(), "keys.db"), keys: map[string]string{},
	}
	w.cfg = stripebilling.Config{
		SecretKey: fakestripe.SecretKey, WebhookSecret: fakestripe.WebhookSecret,
		Plans: map[string]string{
			"price_pro": "pro", "price_yearly": "pro", "price_euro": "pro", "price_max": "max", "price_yen": "yen", "price_support": "",
		},
		Credit: map[string]stripebilling.Credit{
			"price_ten":   {Meter: "USD", Amount: 10 * apikey.Money},
			"price_euros": {Meter: "USD", Amount: 10 * apikey.Money},
			"price_scans": {Meter: "scans", Amount: 1000},
		},
		FreeTier: "free", ReturnURL: "https://app.example/dashboard/", RequestsPerSecond: 1 << 30,
		Logger: slog.New(slog.NewTextHandler(&w.log, nil)),
	}
	for _, change := range configure {
		change(w)
	}
	w.stripe = fakestripe.New(fakestripe.Config{
		Now: w.clock.Now, Prices: prices, PagesURL: "https://stripe.example", PageSize: w.pageSize,
		Fault: func(r *http.Request) fakestripe.Fault {
			w.requests.Add(1)
			if w.fault == nil {
				return fakestripe.None
			}
			return w.fault(r)
		},
	})
	w.cfg.Transport = w.stripe
	w.check(os.WriteFile(w.file, emptyDatabase(), 0o600))
	w.start()
	t.Cleanup(w.stop)
	return w
}

// emptyDatabase spares each test the migrations.
var emptyDatabase = sync.OnceValue(func() []byte {
	dir := must(os.MkdirTemp("", "stripebilling-"))
	defer os.RemoveAll(dir) //nolint:errcheck // It is only a temporary folder.
	file := filepath.Join(dir, "keys.db")
	if err := must(sqlite.Open(context.Background(), file)).Close(); err != nil {
		panic(err)
	}
	return must(os.ReadFile(file))
})

// The database is made outside any bubble of synctest, which could not wait for another's.
func TestMain(m *testing.M) {
	emptyDatabase()
	m.Run()
}

func (w *world) start() {
	w.store = must(sqlite.Open(w.t.Context(), w.file))
	cache := memory.New()
	w.services = nil
	w.nodes = nil
	for range 2 {
		svc := must(apikey.New(w.t.Context(), apikey.Config{
			Store: watchedStore{w.store, w}, Cache: cache, Clock: w.clock, Tiers: w.tiers,
			Disable: apikey.Switches{Maintenance: true}, StoreTimeout: time.Minute, Logger: slog.New(slog.DiscardHandler),
		}))
		w.services = append(w.services, svc)
		w.nodes = append(w.nodes, must(stripebilling.New(svc, w.cfg)))
	}
	w.Service = w.services[0]
	w.billing = w.nodes[0]
}

func (w *world) stop() {
	for _, svc := range w.services {
		w.check(svc.Close(context.Background()))
	}
	w.check(w.store.Close())
}

func (w *world) restart() {
	w.stop()
	w.start()
}

// backUp returns a function that restores the database.
func (w *world) backUp() (restore func()) {
	w.stop()
	backup := must(os.ReadFile(w.file)) // closing has emptied the write-ahead log
	w.start()
	return func() {
		w.stop()
		w.file = filepath.Join(w.t.TempDir(), "restored.db")
		w.check(os.WriteFile(w.file, backup, 0o600))
		w.start()
	}
}

type watchedStore struct {
	*sqlite.Store
	w *world
}

func (s watchedStore) PutNote(ctx context.Context, name, holder string, note []byte) (bool, error) {
	if s.w.beforeWrite != nil {
		s.w.beforeWrite(ctx)
	}
	return s.Store.PutNote(ctx, name, holder, note)
}

func (s watchedStore) EditAccounts(ctx context.Context, scope store.AccountScope, edit func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error)) error {
	if s.w.beforeWrite != nil {
		s.w.beforeWrite(ctx)
	}
	return s.Store.EditAccounts(ctx, scope, edit)
}

type crashKey struct{}

// crashable returns a context whose work can take no further step after crash.
func crashable(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	return context.WithValue(ctx, crashKey{}, cancel)
}

func crash(ctx context.Context) {
	if cancel, ok := ctx.Value(crashKey{}).(context.CancelFunc); ok {
		cancel()
	}
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatalf("%v\n%s", err, w.log.tail())
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in %s", part, text)
		}
	}
}

// deliver sends the waiting events, all of which must be accepted.
func (w *world) deliver() {
	w.t.Helper()
	if refused := w.stripe.Deliver(w.t.Context(), w.billing.Webhook()); refused > 0 {
		w.t.Fatalf("%d events were refused\n%s", refused, w.log.tail())
	}
}

func (w *world) run() {
	w.t.Helper()
	w.check(w.billing.RunOnce(w.t.Context()))
}

// failures runs the job.
func (w *world) failures() []apikey.BillingFailure {
	w.t.Helper()
	err := w.billing.RunOnce(w.t.Context())
	failures := must(w.nodes[1].Failures(w.t.Context()))
	if (err != nil) != (len(failures) > 0) {
		w.t.Fatalf("the run returned %v, and the failures are %+v", err, failures)
	}
	return failures
}

// wait moves the clock, and has Stripe and the service do what is due. No event is sent.
func (w *world) wait(d time.Duration) {
	w.t.Helper()
	w.clock.Advance(d)
	w.stripe.Tick()
	w.check(w.Maintain(w.t.Context()))
}

// pass lets time pass with nothing going wrong.
func (w *world) pass(d time.Duration) {
	w.t.Helper()
	w.wait(d)
	w.deliver()
	w.run()
}

func (w *world) checkout(user, price string) string {
	w.t.Helper()
	url, err := w.billing.CheckoutURL(w.t.Context(), user, price)
	w.check(err)
	return url
}

// buy pays for a price, and returns the session's URL.
func (w *world) buy(user, price string) string {
	w.t.Helper()
	url := w.checkout(user, price)
	w.stripe.Pay(url)
	w.deliver()
	return url
}

func (w *world) customers(user string) []string { return w.stripe.Customers("apikey_user", user) }

func (w *world) customer(user string) string { return w.customers(user)[0] }

// subscription returns the user's newest that has not ended, or the zero value.
func (w *world) subscription(user string) (newest fakestripe.Subscription) {
	for _, customer := range w.customers(user) {
		for _, sub := range w.stripe.Subscriptions(customer) {
			if sub.ID > newest.ID {
				newest = sub
			}
		}
	}
	return newest
}

func (w *world) account(user string) *apikey.Account {
	w.t.Helper()
	account, err := w.GetAccount(w.t.Context(), user)
	w.check(err)
	return account
}

func (w *world) signUp(user, tier string) {
	w.t.Helper()
	_, err := w.SetAccount(w.t.Context(), user, apikey.AccountRequest{Tier: tier})
	w.check(err)
}

func (w *world) key(user string) string {
	if w.keys[user] == "" {
		req := apikey.CreateRequest{Name: "App", Environment: apikey.Live, Permissions: []apikey.Permission{"docs:write"}}
		w.keys[user] = must(w.CreateKey(w.t.Context(), user, req)).ID
	}
	return w.keys[user]
}

func (w *world) use(user, meter string, units int64) {
	w.t.Helper()
	_, err := w.SpendForKey(w.t.Context(), w.key(user), apikey.SpendRequest{Meter: meter, Units: units, Reference: rand.Text()})
	w.check(err)
}

// invoices returns those that the connector has made for a user.
func (w *world) invoices(user string) (found []fakestripe.Invoice) {
	for _, customer := range w.customers(user) {
		found = append(found, w.stripe.Invoices(customer)...)
	}
	return slices.DeleteFunc(found, func(in fakestripe.Invoice) bool { return in.Metadata["apikey_statement"] == "" })
}

// wantPaid checks that a user has exactly these invoices, and that all were collected.
func (w *world) wantPaid(user string, totals ...int64) {
	w.t.Helper()
	var got, want []string
	for _, in := range w.invoices(user) {
		got = append(got, fmt.Sprint(in.Status, " ", in.Total()))
	}
	for _, total := range totals {
		want = append(want, fmt.Sprint("paid ", total))
	}
	if !slices.Equal(got, want) {
		w.t.Errorf("%s has the invoices %q, want %q\n%s", user, got, want, w.log.tail())
	}
}

type lockedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) tail() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return string(b.text.Bytes()[max(0, b.text.Len()-4000):])
}
