// Saas sells an API through Stripe: a free plan, a paid one with invoiced overage, and
// top-ups. Without STRIPE_SECRET_KEY it uses a stand-in, and needs no account anywhere.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store/sqlite"
	"github.com/apikey/apikey/stripebilling"
)

// A real application finds the user in its own session. Here, whoever has the printed
// link is this one.
const customer = "acme"

func signedIn(*http.Request) string { return customer }

var tiers = []apikey.Tier{{
	Name: "free", Title: "Free", Permissions: []apikey.Permission{"docs:read"},
	Meters: map[string]apikey.Allowance{"pages": {Included: 100}},
	Rates:  map[string]apikey.Rate{"pages": {Currency: "USD", Amount: 0.02 * apikey.Money}},
}, {
	Name: "pro", Title: "Pro", Permissions: []apikey.Permission{"docs:read"},
	Meters: map[string]apikey.Allowance{"pages": {Included: 1000}, "USD": {Overage: 20 * apikey.Money}},
	Rates:  map[string]apikey.Rate{"pages": {Currency: "USD", Amount: 0.01 * apikey.Money}},
}}

// settings are Stripe's, or the stand-in's.
type settings struct {
	secretKey, webhookSecret string
	proPrice, creditPrice    string
	database                 string
	transport                http.RoundTripper // nil for Stripe
	clock                    apikey.Clock      // nil for the system's
}

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "where to listen")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *addr)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, addr string) (err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return fmt.Errorf("%w; choose another address with -addr", err)
	}
	defer listener.Close() //nolint:errcheck // The server has usually closed it.
	home := "http://" + listener.Addr().String() + "/"
	s := settings{
		secretKey:     os.Getenv("STRIPE_SECRET_KEY"),
		webhookSecret: os.Getenv("STRIPE_WEBHOOK_SECRET"),
		proPrice:      os.Getenv("STRIPE_PRO_PRICE"),
		creditPrice:   os.Getenv("STRIPE_CREDIT_PRICE"),
		database:      "saas.db",
	}
	var demo *standIn
	if s.secretKey == "" {
		demo, s = newStandIn(home)
	}
	if s.webhookSecret == "" || s.proPrice == "" || s.creditPrice == "" {
		return errors.New("with STRIPE_SECRET_KEY, also set STRIPE_WEBHOOK_SECRET, STRIPE_PRO_PRICE and STRIPE_CREDIT_PRICE")
	}

	store, err := sqlite.Open(ctx, s.database)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	svc, err := apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New(), Tiers: tiers, Clock: s.clock})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, svc.Close(ctx)) }()
	if err := signUp(ctx, svc); err != nil {
		return err
	}

	billing, err := stripebilling.New(svc, stripebilling.Config{
		SecretKey:     s.secretKey,
		WebhookSecret: s.webhookSecret,
		Plans:         map[string]string{s.proPrice: "pro"},
		FreeTier:      "free",
		Credit:        map[string]stripebilling.Credit{s.creditPrice: {Meter: "USD", Amount: 10 * apikey.Money}},
		ReturnURL:     home,
		Transport:     s.transport,
	})
	if err != nil {
		return err
	}
	links := admin.BillingLinks{Upgrade: "/billing/" + s.proPrice, BuyCredit: "/billing/" + s.creditPrice}
	dashboard, err := admin.New(svc, authorize, admin.WithBillingLinks(func(*apikey.Account) admin.BillingLinks { return links }))
	if err != nil {
		return err
	}
	backOffice, err := admin.New(svc, authorizeOperator, admin.WithBillingFailures(billing.Failures))
	if err != nil {
		return err
	}
	api := apikey.Middleware(svc, apikey.Require("docs:read"), apikey.MeterFunc("pages", pagesOf))(http.HandlerFunc(read))

	site := http.NewServeMux() // for those who are signed in
	site.Handle("GET /billing/", billing.Links(signedIn))
	site.Handle("/dashboard/", dashboard)
	site.Handle("/operator/", backOffice)
	site.Handle("/{$}", &homePage{svc: svc, api: api, links: links, hasClock: demo != nil})
	if demo != nil {
		demo.mount(site, svc, billing)
	}
	token := rand.Text()
	mux := http.NewServeMux()
	mux.Handle("POST /stripe/webhook", billing.Webhook())
	mux.Handle("POST /read", api)
	mux.Handle("/", admin.RequireToken(token, site))

	var job sync.WaitGroup
	defer job.Wait() // before the store is closed
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	job.Go(func() { billing.Run(ctx) })

	fmt.Println("Open", home+"?token="+token)
	return serve(ctx, listener, mux)
}

// signUp gives a new user the free plan, and leaves a returning one as they are.
func signUp(ctx context.Context, svc *apikey.Service) error {
	_, err := svc.GetAccount(ctx, customer)
	if errors.Is(err, apikey.ErrNoAccount) {
		_, err = svc.SetAccount(ctx, customer, apikey.AccountRequest{Tier: "free"})
	}
	return err
}

func authorize(r *http.Request) (admin.Caller, error) {
	choices := admin.Choices{Tiers: []string{"free"}, Permissions: []apikey.Permission{"docs:read"}}
	return admin.User(signedIn(r)).Allow(choices), nil
}

// authorizeOperator trusts whoever has the printed link. A real application checks for its staff.
func authorizeOperator(*http.Request) (admin.Caller, error) { return admin.Operator("owner"), nil }

// pagesOf returns 0 for a request that read refuses.
func pagesOf(r *http.Request) int64 {
	pages, err := strconv.ParseInt(r.URL.Query().Get("pages"), 10, 64)
	if err != nil || pages < 1 || pages > 1_000_000 {
		return 0
	}
	return pages
}

// read is the API. A successful request is charged its estimate.
func read(w http.ResponseWriter, r *http.Request) {
	pages := pagesOf(r)
	if pages == 0 {
		http.Error(w, "pages must be from 1 to 1000000", http.StatusBadRequest)
		return
	}
	_, _ = fmt.Fprintf(w, "Read %d pages.\n", pages)
}

func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{Handler: handler, ReadTimeout: time.Minute}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return server.Shutdown(grace)
}
