package grpckey_test

import (
	"context"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/examples/frameworks/grpckey"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

func TestMeters(t *testing.T) {
	svc := recipetest.NewService(t)
	guard := grpckey.Guard{Service: svc.Service, Meters: map[string]map[string]int64{check: {"rows": 10}, watch: {"rows": 10}}}
	server := grpc.NewServer(grpc.UnaryInterceptor(guard.Unary), grpc.StreamInterceptor(guard.Stream))
	healthpb.RegisterHealthServer(server, obliging{})
	client, stop := connect(server)
	defer stop()

	ctx := metadata.AppendToOutgoingContext(t.Context(), "x-api-key", svc.Subscribe(recipetest.Plan).Secret)
	for _, c := range []struct {
		method, service string
		used            int64
	}{{check, "fail", 0}, {watch, "fail", 0}, {check, "spend", 3}, {watch, "spend", 6}, {check, "fine", 16}} {
		_, _, err := call(ctx, client, c.method, c.service)
		if used := svc.Used("rows"); used != c.used {
			t.Errorf("%+v: %d rows are used, after %v", c, used, err)
		}
	}
	var trailer metadata.MD
	_, err := client.Check(ctx, &healthpb.HealthCheckRequest{}, grpc.Trailer(&trailer))
	if status.Code(err) != codes.ResourceExhausted || !slices.Equal(trailer.Get("refusal-reason"), []string{"allowance_spent"}) {
		t.Errorf("got %v with %v", err, trailer)
	}
}

func TestAStoppedKeyEndsItsStreams(t *testing.T) {
	large := &healthpb.HealthCheckRequest{Service: strings.Repeat("x", 1<<20)}
	for name, wait := range map[string]func(grpc.ServerStream){
		"waiting for its context": func(s grpc.ServerStream) { <-s.Context().Done() },
		"receiving":               func(s grpc.ServerStream) { _ = s.RecvMsg(new(healthpb.HealthCheckRequest)) },
		"sending to a client that does not read": func(s grpc.ServerStream) {
			for s.SendMsg(large) == nil {
				continue
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			svc := recipetest.NewService(t)
			key := svc.Key()
			returned := make(chan error, 1)
			server := grpc.NewServer(
				grpc.StreamInterceptor(grpckey.Guard{Service: svc.Service}.Stream),
				grpc.UnknownServiceHandler(func(_ any, s grpc.ServerStream) error {
					_ = s.SendHeader(nil)
					wait(s)
					returned <- context.Cause(s.Context())
					return nil
				}),
			)
			conn, stop := dial(server)
			defer stop()

			ctx := metadata.AppendToOutgoingContext(recipetest.Context(t), "x-api-key", key.Secret)
			stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/test.Chat/Talk")
			if err != nil {
				t.Fatal(err)
			}
			_, _ = stream.Header() // the handler is running
			recipetest.Revoke(t, svc, key.ID)
			if cause, ok := (<-returned).(*apikey.StoppedError); !ok { //nolint:errorlint // A cause is not wrapped.
				t.Fatalf("the handler's context ended with %v", cause)
			}
			for err == nil {
				err = stream.RecvMsg(new(healthpb.HealthCheckRequest))
			}
			if status.Code(err) != codes.Unauthenticated || !strings.Contains(err.Error(), "key_revoked") {
				t.Errorf("the client got %v", err)
			}
		})
	}
}
