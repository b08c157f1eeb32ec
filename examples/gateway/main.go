// Gateway sells two models of an OpenAI-compatible upstream from one prepaid balance.
// Without flags it starts a stand-in upstream, and prints a key, curl lines and the
// customer's page.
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
	"syscall"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/openaiproxy"
	"github.com/apikey/apikey/store/sqlite"
)

var (
	addr     = flag.String("addr", "127.0.0.1:8080", "where to listen")
	database = flag.String("db", ":memory:", "a SQLite file in which to keep the key and the account")
	upstream = flag.String("upstream", "", "the base URL of a real upstream, whose key is in $UPSTREAM_API_KEY")
	large    = flag.String("large", "large", "the name of the expensive model")
	small    = flag.String("small", "small", "the name of the cheap model")
	legacy   = flag.Bool("legacy-max-tokens", false, "for an upstream that knows max_tokens, and not max_completion_tokens")
)

const customer = "acme"

// prepaid allows no overage of money, so its customers spend only their credit. Limits
// protect the upstream and refuse with 429, and an empty balance refuses with 402.
func prepaid() apikey.Tier {
	perMillion := func(amount int64) apikey.Rate { return apikey.Rate{Currency: "USD", Amount: amount, Per: 1_000_000} }
	return apikey.Tier{
		Name:        "prepaid",
		Title:       "Pay as you go",
		Permissions: []apikey.Permission{"chat:write"},
		Limits:      apikey.Limits{Burst: 10, BurstWindow: 20 * time.Second},
		Rates: map[string]apikey.Rate{
			*large + "/input":  perMillion(2.50 * apikey.Money),
			*large + "/cached": perMillion(1.25 * apikey.Money),
			*large + "/output": perMillion(10 * apikey.Money),
			*small + "/input":  perMillion(0.15 * apikey.Money),
			*small + "/output": perMillion(0.60 * apikey.Money),
		},
	}
}

func main() {
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) (err error) {
	cfg := openaiproxy.Config{Upstream: *upstream, ByModel: true, Models: []string{*large, *small}, HardLimit: true, LegacyMaxTokens: *legacy}
	if *upstream == "" {
		standIn := startStandIn()
		defer standIn.Close()
		cfg.Upstream = standIn.URL + "/v1"
	} else {
		cfg.UpstreamKey = os.Getenv("UPSTREAM_API_KEY")
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", *addr)
	if err != nil {
		return fmt.Errorf("%w; choose another address with -addr", err)
	}

	store, err := sqlite.Open(ctx, *database)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	svc, err := apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New(), Tiers: []apikey.Tier{prepaid()}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, svc.Close(ctx)) }() // ends open streams, and writes the last usage

	proxy, err := openaiproxy.New(cfg)
	if err != nil {
		return err
	}
	secret, err := signUp(ctx, svc)
	if err != nil {
		return err
	}
	// A real gateway finds the customer in its own session, and needs no token.
	pages, err := admin.New(svc, func(*http.Request) (admin.Caller, error) { return admin.User(customer), nil })
	if err != nil {
		return err
	}
	token := rand.Text()

	guard := apikey.Middleware(svc,
		apikey.Require("chat:write"),
		apikey.Estimates(proxy.Estimates), // held until the proxy knows the real usage
		apikey.OnRefusal(openaiproxy.Refuse),
	)
	mux := http.NewServeMux()
	mux.Handle("/v1/", guard(proxy))
	mux.Handle("/dashboard/", admin.RequireToken(token, http.StripPrefix("/dashboard", pages)))

	fmt.Printf(instructions, secret, listener.Addr(), *large, token, *small)
	return serve(ctx, listener, mux)
}

// signUp does what a real gateway does when a customer signs up. A secret can be
// shown only once, so on a database from an earlier run it returns "$KEY".
func signUp(ctx context.Context, svc *apikey.Service) (secret string, err error) {
	if _, err := svc.GetAccount(ctx, customer); !errors.Is(err, apikey.ErrNoAccount) {
		return "$KEY", err
	}
	if _, err := svc.SetAccount(ctx, customer, apikey.AccountRequest{Tier: "prepaid"}); err != nil {
		return "", err
	}
	// This is little enough to use up by hand.
	if _, err := svc.AddCredit(ctx, customer, apikey.CreditRequest{Meter: "USD", Amount: 0.02 * apikey.Money, Reference: "welcome"}); err != nil {
		return "", err
	}
	key, err := svc.CreateKey(ctx, customer, apikey.CreateRequest{
		Name: "Chat app", Environment: apikey.Live, Permissions: prepaid().Permissions,
	})
	if err != nil {
		return "", err
	}
	return key.Secret, nil
}

// serve runs until ctx ends, and then gives the answers in flight time to finish.
func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	// ReadTimeout keeps an unfinished upload from occupying the proxy's memory.
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	if err := server.Shutdown(grace); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return nil // closing the service ends the streams that are left, and charges them
}

const instructions = `Base URL: http://%[2]s/v1
Key:      %[1]s

An answer, with its cost in X-Cost-Charged:
  curl -i http://%[2]s/v1/chat/completions -H "Authorization: Bearer %[1]s" \
    -d '{"model":"%[3]s","messages":[{"role":"user","content":"Hello there"}]}'
A stream of the cheap model:
  curl -N http://%[2]s/v1/chat/completions -H "Authorization: Bearer %[1]s" \
    -d '{"model":"%[5]s","messages":[{"role":"user","content":"Hello there"}],"stream":true}'
The Responses API:
  curl -N http://%[2]s/v1/responses -H "Authorization: Bearer %[1]s" \
    -d '{"model":"%[3]s","input":"Hello there","stream":true}'
More than the balance buys (402):
  curl http://%[2]s/v1/chat/completions -H "Authorization: Bearer %[1]s" \
    -d '{"model":"%[3]s","messages":[{"role":"user","content":"Write a novel"}],"max_tokens":50000}'
Too fast (429):
  for i in $(seq 12); do curl http://%[2]s/v1/chat/completions -H "Authorization: Bearer %[1]s" \
    -d '{"model":"%[3]s","messages":[{"role":"user","content":"Hi"}],"max_tokens":16}'; done

The customer's page: http://%[2]s/dashboard/account?token=%[4]s
`
