// Fleet is one node of a fleet on PostgreSQL, with or without Redis. README.md has
// the commands that start the servers and two nodes.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/store/postgres"
)

var (
	addr      = flag.String("addr", "127.0.0.1:8081", "where to listen")
	dsn       = flag.String("postgres", "postgres://postgres@127.0.0.1:55432/postgres?sslmode=disable", "the database")
	redisAddr = flag.String("redis", "", "the address of a Redis that keeps the counters in place of PostgreSQL")
	create    = flag.Bool("create", false, "print the ID and secret of a new key, and exit")
	revoke    = flag.String("revoke", "", "revoke the key with this ID, and exit")
)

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
	// The store and the cache are all that differs from a single process.
	store, err := postgres.Open(ctx, *dsn)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	var cache apikey.Cache = pgcache.New(store)
	if *redisAddr != "" {
		client := redis.NewClient(&redis.Options{Addr: *redisAddr})
		defer func() { err = errors.Join(err, client.Close()) }()
		cache = rediscache.New(client)
	}

	permissions := []apikey.Permission{"search:read"}
	svc, err := apikey.New(ctx, apikey.Config{
		Store: store, Cache: cache,
		Tiers: []apikey.Tier{{Name: "demo", Limits: apikey.Limits{PerHour: 5}, Permissions: permissions}},
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, svc.Close(ctx)) }()

	switch {
	case *create:
		key, err := svc.CreateKey(ctx, "user-1", apikey.CreateRequest{Name: "Fleet", Tier: "demo", Environment: apikey.Live, Permissions: permissions})
		if err == nil {
			fmt.Println(key.ID, key.Secret)
		}
		return err
	case *revoke != "":
		return svc.RevokeKey(ctx, *revoke, "the example is over")
	default:
		return serve(ctx, svc)
	}
}

func serve(ctx context.Context, svc *apikey.Service) error {
	mux := http.NewServeMux()
	mux.Handle("GET /search", apikey.Middleware(svc, apikey.Require("search:read"))(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, "served by %s, %s left\n", *addr, w.Header().Get("X-RateLimit-Remaining"))
	})))
	// Health may hold a back end's error text, so keep it from the public.
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(svc.Health()) })

	server := &http.Server{Addr: *addr, Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.ListenAndServe() }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		return server.Shutdown(grace)
	}
}
