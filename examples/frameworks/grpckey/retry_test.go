package grpckey_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/examples/frameworks/grpckey"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

const retryPolicy = `{"methodConfig": [{"name": [{}], "retryPolicy": {
	"maxAttempts": 3, "initialBackoff": "0.001s", "maxBackoff": "0.001s", "backoffMultiplier": 1,
	"retryableStatusCodes": ["RESOURCE_EXHAUSTED", "UNKNOWN"]}}]}`

// retrying returns a client with a retry policy. The server calls arrives before each attempt.
func retrying(t *testing.T, guard grpckey.Guard, arrives func()) healthpb.HealthClient {
	server := grpc.NewServer(
		grpc.UnaryInterceptor(guard.Unary), grpc.StreamInterceptor(guard.Stream),
		grpc.InTapHandle(func(ctx context.Context, _ *tap.Info) (context.Context, error) {
			arrives()
			return ctx, nil
		}),
	)
	healthpb.RegisterHealthServer(server, obliging{})
	conn, stop := dial(server, grpc.WithDefaultServiceConfig(retryPolicy))
	t.Cleanup(stop)
	return healthpb.NewHealthClient(conn)
}

func limitedTo(t *testing.T, limits apikey.Limits) *apikeytest.Service {
	return apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = []apikey.Tier{{Name: "only", Limits: limits, Permissions: []apikey.Permission{"search:read"}}}
	})
}

func TestAClientRetriesARefusalForRate(t *testing.T) {
	for _, method := range []string{check, watch} {
		svc := limitedTo(t, apikey.Limits{Burst: 1, BurstWindow: 20 * time.Millisecond})
		var attempts atomic.Int64
		client := retrying(t, grpckey.Guard{Service: svc.Service}, func() {
			if attempts.Add(1) == 3 {
				svc.Clock.Advance(time.Second)
			}
		})
		ctx := metadata.AppendToOutgoingContext(recipetest.Context(t), "x-api-key", svc.Key().Secret)
		for range 2 {
			if _, _, err := call(ctx, client, method, "fine"); err != nil {
				t.Errorf("%s: %v", method, err)
			}
		}
		if got := attempts.Load(); got != 3 {
			t.Errorf("%s: two calls made %d attempts, want 3", method, got)
		}
	}
}

func TestAClientRetriesAHandlersError(t *testing.T) {
	for _, method := range []string{check, watch} {
		svc := apikeytest.New(t)
		var attempts atomic.Int64
		client := retrying(t, grpckey.Guard{Service: svc.Service}, func() { attempts.Add(1) })
		ctx := metadata.AppendToOutgoingContext(recipetest.Context(t), "x-api-key", svc.Key().Secret)
		if _, _, err := call(ctx, client, method, "fail"); err == nil || attempts.Load() != 3 {
			t.Errorf("%s: %d attempts gave %v, want 3", method, attempts.Load(), err)
		}
	}
}

func TestAClientDoesNotRetryWhereWaitingWouldNotHelp(t *testing.T) {
	exhaust := func(name string, guard grpckey.Guard, secret string) {
		var attempts atomic.Int64
		client := retrying(t, guard, func() { attempts.Add(1) })
		ctx := metadata.AppendToOutgoingContext(recipetest.Context(t), "x-api-key", secret)
		_, _, first := call(ctx, client, check, "fine")
		_, _, second := call(ctx, client, check, "fine")
		if first != nil || status.Code(second) != codes.ResourceExhausted || attempts.Load() != 2 {
			t.Errorf("%s: %d attempts gave %v and %v", name, attempts.Load(), first, second)
		}
	}
	for name, limits := range map[string]apikey.Limits{
		"a lifetime quota":         {Total: 1},
		"a monthly quota":          {PerMonth: 1},
		"a wait past the deadline": {Burst: 1, BurstWindow: 45 * time.Second},
	} {
		svc := limitedTo(t, limits)
		exhaust(name, grpckey.Guard{Service: svc.Service}, svc.Key().Secret)
	}
	svc := recipetest.NewService(t)
	metered := grpckey.Guard{Service: svc.Service, Meters: map[string]map[string]int64{check: {"rows": 20}}}
	exhaust("a spent allowance", metered, svc.Subscribe(recipetest.Plan).Secret)
}
