// Package node is the server that the compatibility tests run. They build it
// against today's code and against a release, so it uses only what that
// release exported.
package node

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

// patience keeps a busy machine from being taken for an outage.
const patience = time.Minute

// What the handler's routes charge, and what the tier "plan" includes.
const (
	AICost   = 3    // of a request to /ai
	Tokens   = 10   // that a request to /complete spends
	Included = 1000 // tokens in a cycle
)

// Config describes a node.
type Config struct {
	Driver string // "postgres" or "sqlite"
	Source string // a connection string or a path
	Redis  string // an address, or empty for a cache in memory

	// FlushInterval is by default so long that only a test's calls flush.
	FlushInterval time.Duration

	// Behind is how far the nodes' clocks are set back.
	Behind time.Duration
}

// clock is the system's, with an offset.
type clock struct{ offset atomic.Int64 }

func (c *clock) Now() time.Time { return time.Now().Add(time.Duration(c.offset.Load())) }

// Node is a service with its back ends.
type Node struct {
	*apikey.Service
	clock    clock
	backEnds []io.Closer
}

// Open migrates the database and starts a service.
func Open(ctx context.Context, cfg Config) (*Node, error) {
	store, err := openStore(ctx, cfg)
	if err != nil {
		return nil, err
	}
	n := &Node{backEnds: []io.Closer{store}}
	n.clock.offset.Store(int64(-cfg.Behind))
	var cache apikey.Cache = memory.New()
	if cfg.Redis != "" {
		client := redis.NewClient(&redis.Options{Addr: cfg.Redis, ReadTimeout: patience})
		n.backEnds = append(n.backEnds, client)
		cache = rediscache.New(client, rediscache.WithDeadline(patience))
	}

	limits := apikey.Limits{
		PerHour: 1_000_000, PerDay: 2_000_000, PerMonth: 3_000_000, Total: 4_000_000,
		Named: map[string]apikey.Quota{"ai": {PerMonth: 1_000_000}},
	}
	work := []apikey.Permission{"work"}
	n.Service, err = apikey.New(ctx, apikey.Config{
		Store: store, Cache: cache, Clock: &n.clock, StoreTimeout: patience, MaxKeysPerUser: 100_000,
		Tiers: []apikey.Tier{
			{Name: "solo", Limits: limits, Permissions: work},
			{Name: "team", Limits: limits, Permissions: work, Shared: true},
			{Name: "plan", Limits: limits, Permissions: work, Meters: map[string]apikey.Allowance{"tokens": {Included: Included}}},
		},
		Usage:   apikey.UsageConfig{FlushInterval: cmp.Or(cfg.FlushInterval, time.Minute)},
		Disable: apikey.Switches{Throttle: true, Maintenance: true},
	})
	if err != nil {
		return nil, errors.Join(err, n.closeBackEnds())
	}
	return n, nil
}

type closingStore interface {
	apikey.Store
	io.Closer
}

func openStore(ctx context.Context, cfg Config) (closingStore, error) {
	if cfg.Driver == "sqlite" {
		return sqlite.Open(ctx, cfg.Source)
	}
	return postgres.Open(ctx, cfg.Source)
}

// Close closes the service, and then its back ends.
func (n *Node) Close(ctx context.Context) error {
	return errors.Join(n.Service.Close(ctx), n.closeBackEnds())
}

func (n *Node) closeBackEnds() (err error) {
	for _, backEnd := range n.backEnds {
		err = errors.Join(err, backEnd.Close())
	}
	return err
}

// Advance moves the node's clock on.
func (n *Node) Advance(_ context.Context, d time.Duration) error {
	n.clock.offset.Add(int64(d))
	return nil
}

func complete(w http.ResponseWriter, r *http.Request) {
	if err := apikey.Spend(r.Context(), "tokens", Tokens); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}

// Handler serves GET /work, /ai and /complete to holders of keys. POST /call/{method}
// calls any method of the node or its service.
func (n *Node) Handler() http.Handler {
	idle := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	mux := http.NewServeMux()
	mux.Handle("GET /work", apikey.Middleware(n.Service, apikey.Require("work"))(idle))
	mux.Handle("GET /ai", apikey.Middleware(n.Service, apikey.NamedLimits("ai"), apikey.Cost(AICost))(idle))
	mux.Handle("GET /complete", apikey.Middleware(n.Service, apikey.Meter("tokens", Tokens))(http.HandlerFunc(complete)))
	mux.HandleFunc("POST /call/{method}", func(w http.ResponseWriter, r *http.Request) {
		result, err := n.call(r.Context(), r.PathValue("method"), r.Body)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		_ = json.NewEncoder(w).Encode(result) // the caller notices a broken answer
	})
	return mux
}

// call calls a method that takes a context and returns an error, perhaps after a
// result. The other arguments are read from args, as one JSON value each.
func (n *Node) call(ctx context.Context, name string, args io.Reader) (result any, err error) {
	method := reflect.ValueOf(n).MethodByName(name)
	if !method.IsValid() {
		return nil, fmt.Errorf("the node has no method %s", name)
	}
	decoder := json.NewDecoder(args)
	in := []reflect.Value{reflect.ValueOf(ctx)}
	for len(in) < method.Type().NumIn() {
		arg := reflect.New(method.Type().In(len(in)))
		if err := decoder.Decode(arg.Interface()); err != nil {
			return nil, fmt.Errorf("argument %d of %s: %w", len(in), name, err)
		}
		in = append(in, arg.Elem())
	}
	out := method.Call(in)
	err, _ = out[len(out)-1].Interface().(error)
	return out[0].Interface(), err
}
