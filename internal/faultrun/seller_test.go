//go:build unix

package faultrun

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

// sellerConfig makes a node a seller, which lives until it is killed.
type sellerConfig struct{ Durable bool }

// shape is one way to answer. Each spends the request's units once for each part.
type shape struct {
	name     string
	status   int
	size     int // of a part
	parts    int
	declared bool // it has a Content-Length
	flushed  bool
}

const (
	byFinish   = "finish"   // the shape that is served without Middleware
	byEstimate = "estimate" // the shape whose handler does not call Spend
	longStream = "long"
)

var shapes = []shape{
	{name: "plain", status: 200, size: 10, parts: 1},
	{name: "declared", status: 200, size: 10, parts: 1, declared: true, flushed: true},
	{name: "large", status: 200, size: 100_000, parts: 1},
	{name: "large-declared", status: 200, size: 100_000, parts: 1, declared: true},
	{name: "empty", status: 200, parts: 1},
	{name: "no-content", status: 204, parts: 1, flushed: true},
	{name: "stream", status: 200, size: 10, parts: 3, flushed: true},
	{name: byEstimate, status: 200, size: 10, parts: 1, declared: true, flushed: true},
	{name: byFinish, status: 200, size: 10, parts: 1, declared: true, flushed: true},
	{name: "failure", status: 400},
	{name: longStream, status: 200, size: 10, parts: 5000, flushed: true},
}

func (s shape) isStream() bool { return s.parts > 1 }

func unitsOf(r *http.Request) int64 {
	units, _ := strconv.ParseInt(r.URL.RawQuery, 10, 64) // Clients send only numbers.
	return units
}

// ServeHTTP spends as late as it can: a stream before each part, and others after the last byte.
func (s shape) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	spend := func() {
		if err := apikey.Spend(r.Context(), meter, unitsOf(r)); err != nil {
			panic(err)
		}
	}
	if s.declared {
		w.Header().Set("Content-Length", strconv.Itoa(s.size))
	}
	w.WriteHeader(s.status)
	for range s.parts {
		if s.isStream() {
			spend()
		}
		_, _ = w.Write(bytes.Repeat([]byte("x"), s.size))
		if s.flushed {
			w.(http.Flusher).Flush()
		}
		time.Sleep(2 * time.Millisecond)
	}
	if s.parts == 1 && s.name != byEstimate && s.name != byFinish {
		spend()
	}
}

func openStore(ctx context.Context, dsn string) (interface {
	apikey.Store
	Close() error
}, error) {
	if strings.HasSuffix(dsn, ".db") {
		return sqlite.Open(ctx, dsn)
	}
	return postgres.Open(ctx, dsn)
}

func runSeller(ctx context.Context, cfg *nodeConfig) error {
	store, err := openStore(ctx, cfg.DSN)
	if err != nil {
		return err
	}
	// The long timeout keeps a busy machine from passing for an outage.
	settings := apikey.Config{Store: store, Cache: memory.New(), Tiers: tiers(), StoreTimeout: patience}
	if onPostgres, ok := store.(*postgres.Store); ok {
		settings.Cache = pgcache.New(onPostgres, pgcache.WithDeadline(patience))
	}
	if cfg.Seller.Durable {
		settings.Billing.Durable = true
		settings.Usage.FlushInterval = 50 * time.Millisecond // so that kills also interrupt folds
		settings.Billing.FinalAfter = 100 * time.Millisecond // which makes each part due at once
	}
	svc, err := apikey.New(ctx, settings)
	if err != nil {
		return err
	}

	mux := http.NewServeMux()
	for _, s := range shapes {
		handler := apikey.Middleware(svc, apikey.MeterFunc(meter, unitsOf))(s)
		if s.name == byFinish {
			handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				result, err := svc.ValidateKey(r.Context(), apikey.ValidateRequest{Secret: r.Header.Get("X-API-Key"), Meters: map[string]int64{meter: unitsOf(r)}})
				if err != nil || !result.Allowed {
					w.WriteHeader(http.StatusServiceUnavailable)
					return
				}
				result.Finish(apikey.Usage{})
				s.ServeHTTP(w, r)
			})
		}
		mux.Handle("/"+s.name, handler)
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := &http.Server{Handler: mux, ReadHeaderTimeout: time.Minute, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	fmt.Println(listener.Addr())
	return server.Serve(listener)
}
