// Quickstart serves a small API behind keys, with a dashboard, on a SQLite file.
// With -postgres, any number of them share keys and limits.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "where to listen")
	dir := flag.String("dir", ".", "where to keep quickstart.db and quickstart.key")
	dsn := flag.String("postgres", "", "the URL of a PostgreSQL database to use in place of quickstart.db")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *addr, *dir, *dsn, os.Stdout)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

const customer = "user-1"

// demo has a burst that a shell loop can exceed, includes 100 words a month, and sells
// more from a prepaid balance.
var demo = apikey.Tier{
	Name:        "demo",
	Limits:      apikey.Limits{PerHour: 100, PerDay: 1000, Burst: 10, BurstWindow: 10 * time.Second},
	Permissions: []apikey.Permission{"search:read", "database:write"},
	Meters:      map[string]apikey.Allowance{"words": {Included: 100}},
	Rates:       map[string]apikey.Rate{"words": {Currency: "USD", Amount: 0.01 * apikey.Money}},
}

type database interface {
	apikey.Store
	io.Closer
}

// open returns what keeps the keys, and what keeps the counters of their limits.
func open(ctx context.Context, dir, dsn string) (database, apikey.Cache, error) {
	if dsn == "" {
		store, err := sqlite.Open(ctx, filepath.Join(dir, "quickstart.db"))
		return store, memory.New(), err
	}
	store, err := postgres.Open(ctx, dsn)
	if err != nil {
		return nil, nil, err
	}
	return store, pgcache.New(store), nil
}

func run(ctx context.Context, addr, dir, dsn string, out io.Writer) (err error) {
	store, cache, err := open(ctx, dir, dsn)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	svc, err := apikey.New(ctx, apikey.Config{Store: store, Cache: cache, Tiers: []apikey.Tier{demo}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, svc.Close(ctx)) }() // writes the last usage

	// A real server does this when a customer subscribes. Repeating it is harmless.
	if _, err := svc.SetAccount(ctx, customer, apikey.AccountRequest{Tier: demo.Name}); err != nil {
		return err
	}
	secret, err := demoKey(ctx, svc, filepath.Join(dir, "quickstart.key"))
	if err != nil {
		return err
	}
	dashboard, err := admin.New(svc, func(*http.Request) (admin.Caller, error) { return admin.Operator("quickstart"), nil })
	if err != nil {
		return err
	}
	token := rand.Text()
	mux := http.NewServeMux()
	mux.Handle("GET /search", apikey.Middleware(svc, apikey.Require("search:read"))(http.HandlerFunc(greet)))
	mux.Handle("POST /databases", apikey.Middleware(svc, apikey.Require("database:write"))(http.HandlerFunc(greet)))
	mux.Handle("POST /shout", apikey.Middleware(svc, apikey.Meter("words", 1))(http.HandlerFunc(shout)))
	mux.Handle("/dashboard/", admin.RequireToken(token, http.StripPrefix("/dashboard", dashboard)))

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return fmt.Errorf("%w; choose another address with -addr", err)
	}
	_, _ = fmt.Fprintf(out, instructions, secret, listener.Addr(), token)
	return serve(ctx, listener, mux)
}

// serve runs until ctx ends, and then lets the requests in flight finish.
func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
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

const instructions = `Key: %[1]s

  curl -i -H 'Authorization: Bearer %[1]s' http://%[2]s/search

Spend 3 of this month's 100 free words:
  curl -H 'Authorization: Bearer %[1]s' -d 'pay per word' http://%[2]s/shout
Use up the rest, and be asked to pay (402):
  for i in 1 2; do curl -H 'Authorization: Bearer %[1]s' -d "$(seq 97)" http://%[2]s/shout; done
Top up by $5, which buys words at a cent each:
  curl -H 'Authorization: Bearer %[3]s' -H 'Content-Type: application/json' -d '{"meter": "USD", "amount": 5000000, "reference": "order-1"}' http://%[2]s/dashboard/api/v1/accounts/user-1/credit
Read the statement, in which money is in millionths:
  curl -H 'Authorization: Bearer %[3]s' http://%[2]s/dashboard/api/v1/accounts/user-1/statements/current

Without the key (401):
  curl -i http://%[2]s/search
Without the permission (403):
  curl -i -X POST -H 'Authorization: Bearer %[1]s' http://%[2]s/databases
Too fast (429):
  for i in $(seq 15); do curl -s -H 'Authorization: Bearer %[1]s' http://%[2]s/search; done

Dashboard: http://%[2]s/dashboard/?token=%[3]s
`

func greet(w http.ResponseWriter, r *http.Request) {
	caller, _ := apikey.IdentityFromContext(r.Context())
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = fmt.Fprintf(w, "Hello, %s.\n", caller.UserID)
}

// shout answers with the request's text in capitals, and charges for each word.
func shout(w http.ResponseWriter, r *http.Request) {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1000))
	if err != nil {
		http.Error(w, "Send at most 1,000 bytes.", http.StatusRequestEntityTooLarge) // a failure is free
		return
	}
	words := strings.Fields(strings.ToUpper(string(text)))
	if err := apikey.Spend(r.Context(), "words", int64(len(words))); err != nil {
		http.Error(w, "The words could not be charged.", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = fmt.Fprintln(w, strings.Join(words, " "))
	if left, err := apikey.Remaining(r.Context(), "words"); err == nil {
		_, _ = fmt.Fprintf(w, "Words left: %d\n", left)
	}
}

// demoKey returns the key of the last run, or a new one if that has stopped
// working. A real server would leave keeping the secret to its client.
func demoKey(ctx context.Context, svc *apikey.Service, path string) (string, error) {
	saved, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	result, err := svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: string(saved), DryRun: true})
	if err != nil {
		return "", err
	}
	if result.Key != nil && result.Key.Status == apikey.StatusActive {
		return string(saved), nil
	}
	key, err := svc.CreateKey(ctx, customer, apikey.CreateRequest{
		Name: "Quickstart", Tier: demo.Name, Environment: apikey.Live, Permissions: []apikey.Permission{"search:read"},
	})
	if err != nil {
		return "", err
	}
	return key.Secret, os.WriteFile(path, []byte(key.Secret), 0o600)
}
