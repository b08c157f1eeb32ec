//go:build unix

package faultrun

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
)

const (
	nodeEnv       = "APIKEY_FAULTRUN_NODE"
	flushInterval = time.Second

	plainTier   = "plain"
	cappedTier  = "capped"
	overageTier = "overage"
	meter       = "tokens"
	included    = 1000

	// fallbackHeader marks a response that may have been decided without the cache's server.
	fallbackHeader = "X-Fallback"
)

// nodeConfig is passed to the test binary to make it a node.
type nodeConfig struct {
	DSN      string
	Redis    string        // empty if PostgreSQL keeps the counters
	Deadline time.Duration // for the cache and, if longer than the default, the store
	Seller   *sellerConfig // set for a node of the kill run
}

func TestMain(m *testing.M) {
	encoded := os.Getenv(nodeEnv)
	if encoded == "" {
		os.Exit(testserver.Main(m))
	}
	var cfg nodeConfig
	if err := errors.Join(json.Unmarshal([]byte(encoded), &cfg), runNode(&cfg)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runNode(cfg *nodeConfig) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // which closes when the test dies
		os.Exit(1)
	}()
	if cfg.Seller != nil {
		return runSeller(ctx, cfg)
	}
	store, err := postgres.Open(ctx, cfg.DSN)
	if err != nil {
		return err
	}
	var counters apikey.Cache = pgcache.New(store, pgcache.WithDeadline(cfg.Deadline))
	if cfg.Redis != "" {
		counters = rediscache.New(redis.NewClient(&redis.Options{Addr: cfg.Redis}), rediscache.WithDeadline(cfg.Deadline))
	}
	svc, err := apikey.New(ctx, apikey.Config{
		Store: store, Cache: counters, StoreTimeout: max(2*time.Second, cfg.Deadline), MaxKeysPerUser: 100_000,
		Tiers: tiers(),
		Usage: apikey.UsageConfig{FlushInterval: flushInterval, AggregationInterval: 3 * time.Second},
		// So soon that any fault makes some units late.
		Billing: apikey.BillingConfig{FinalAfter: time.Second},
		// All clients share one address, and go on presenting replaced secrets.
		Disable: apikey.Switches{Throttle: true},
	})
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := &http.Server{Handler: routes(svc, counters.(cache.Reporter)), ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }()
	fmt.Println(listener.Addr())
	<-ctx.Done()

	// Shutdown would wait for ever for the streams, which Close ends.
	grace, cancel := context.WithTimeout(context.Background(), 200*time.Millisecond)
	defer cancel()
	_ = server.Shutdown(grace)
	return errors.Join(svc.Close(ctx), server.Shutdown(context.Background()))
}

func tiers() []apikey.Tier {
	tier := func(name string, meters map[string]apikey.Allowance) apikey.Tier {
		limits := apikey.Limits{Burst: 100_000, Concurrent: 20_000}
		return apikey.Tier{Name: name, Limits: limits, Permissions: []apikey.Permission{"work"}, Meters: meters}
	}
	priced := tier(pricedTier, map[string]apikey.Allowance{pricedMeter: {Included: included}})
	priced.Rates = map[string]apikey.Rate{pricedMeter: pageRate}
	return []apikey.Tier{
		tier(plainTier, nil),
		tier(cappedTier, map[string]apikey.Allowance{meter: {Included: included}}),
		tier(overageTier, map[string]apikey.Allowance{meter: {Included: included, Overage: apikey.Unlimited}}),
		priced,
	}
}

type fallbacksKey struct{}

func routes(svc *apikey.Service, counters cache.Reporter) http.Handler {
	mux := http.NewServeMux()
	guard := func(pattern string, handler http.HandlerFunc, option apikey.Option) {
		guarded := apikey.Middleware(svc, option)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Context().Value(fallbacksKey{}) != counters.Report().Fallbacks {
				w.Header().Set(fallbackHeader, "1")
			}
			handler(w, r)
		}))
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			guarded.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), fallbacksKey{}, counters.Report().Fallbacks)))
		})
	}
	guard("GET /work", func(http.ResponseWriter, *http.Request) {}, apikey.Require("work"))
	guard("GET /stream", serveStream, apikey.Require("work"))
	guard("GET /buy", serveOrder, apikey.Estimates(func(r *http.Request) map[string]int64 {
		return map[string]int64{meterOf(r): orderOf(r).estimate}
	}))

	manage(mux, "/create", func(ctx context.Context, req keyRequest) (any, error) {
		return svc.CreateKey(ctx, req.UserID, apikey.CreateRequest{
			Name: "Fault run", Tier: plainTier, Environment: apikey.Live, Permissions: []apikey.Permission{"work"}, Overrides: req.Overrides,
		})
	})
	manage(mux, "/rotate", func(ctx context.Context, keyID string) (any, error) {
		return svc.RegenerateKey(ctx, keyID, apikey.RegenerateRequest{})
	})
	manage(mux, "/revoke", func(ctx context.Context, keyID string) (any, error) {
		return nil, svc.RevokeKey(ctx, keyID, "")
	})
	manage(mux, "/report", func(ctx context.Context, keyID string) (any, error) {
		return svc.RequestLog(ctx, keyID, apikey.RequestQuery{Limit: 1})
	})
	manage(mux, "/subscribe", func(ctx context.Context, sub subscription) (any, error) {
		_, err := svc.SetAccount(ctx, sub.UserID, apikey.AccountRequest{Tier: sub.Tier, CycleStart: sub.Renews})
		if err != nil || sub.Credit == 0 {
			return nil, err
		}
		return svc.AddCredit(ctx, sub.UserID, sub.purchaseOf())
	})
	manage(mux, "/job", func(ctx context.Context, j job) (any, error) {
		return svc.SpendForKey(ctx, j.KeyID, j.SpendRequest)
	})
	manage(mux, "/crowd", func(ctx context.Context, crowd []crowdRequest) (any, error) {
		return serveCrowd(ctx, mux, crowd), nil
	})
	manage(mux, "/statements", func(ctx context.Context, cursor string) (any, error) {
		return svc.FinalStatements(ctx, apikey.StatementQuery{Cursor: cursor})
	})
	return mux
}

type keyRequest struct {
	UserID    string
	Overrides apikey.Overrides
}

// manage adds a route that takes and gives JSON.
func manage[In any](mux *http.ServeMux, path string, do func(context.Context, In) (any, error)) {
	mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
		var in In
		if err := json.NewDecoder(r.Body).Decode(&in); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		out, err := do(r.Context(), in)
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_ = json.NewEncoder(w).Encode(out)
	})
}
