package grpckey_test

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/examples/frameworks/grpckey"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

const (
	check, watch = healthpb.Health_Check_FullMethodName, healthpb.Health_Watch_FullMethodName

	replyBytes, requestOverhead = 2, 2 // a tag, and a value or a length
)

// obliging does what the request's service name says.
type obliging struct {
	healthpb.UnimplementedHealthServer
}

func (obliging) Check(ctx context.Context, req *healthpb.HealthCheckRequest) (*healthpb.HealthCheckResponse, error) {
	if key, ok := apikey.FromContext(ctx); !ok || key.UserID != apikeytest.UserID {
		return nil, status.Error(codes.DataLoss, "no key in the context")
	}
	switch req.GetService() {
	case "absent":
		return nil, status.Error(codes.NotFound, "absent")
	case "fail":
		return nil, errors.New("plain")
	case "late":
		return nil, context.DeadlineExceeded
	case "spend":
		if err := apikey.Spend(ctx, "rows", 3); err != nil {
			return nil, err
		}
	case "panic":
		panic("on purpose")
	}
	return &healthpb.HealthCheckResponse{Status: healthpb.HealthCheckResponse_SERVING}, nil
}

func (o obliging) Watch(req *healthpb.HealthCheckRequest, stream healthpb.Health_WatchServer) error {
	reply, err := o.Check(stream.Context(), req)
	if err != nil {
		return err
	}
	if err := errors.Join(stream.Send(reply), stream.Send(reply)); err != nil || req.GetService() != "stay" {
		return err
	}
	<-stream.Context().Done()
	return stream.Context().Err()
}

func recovered(err *error) {
	if recover() != nil {
		*err = status.Error(codes.Internal, "panic")
	}
}

func serve(t *testing.T, svc *apikeytest.Service) (healthpb.HealthClient, func()) {
	guard := grpckey.Guard{Service: svc.Service, Require: map[string][]apikey.Permission{check: {"search:read"}, watch: {"search:read"}}}
	server := grpc.NewServer(
		grpc.ChainUnaryInterceptor(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (_ any, err error) {
			defer recovered(&err)
			return next(ctx, req)
		}, guard.Unary),
		grpc.ChainStreamInterceptor(func(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, next grpc.StreamHandler) (err error) {
			defer recovered(&err)
			return next(server, stream)
		}, guard.Stream),
	)
	healthpb.RegisterHealthServer(server, obliging{})
	client, stop := connect(server)
	t.Cleanup(stop)
	return client, stop
}

// sent is the metadata that a client received.
type sent struct{ header, trailer metadata.MD }

// call makes a call or reads a stream to its end, and counts the replies.
func call(ctx context.Context, client healthpb.HealthClient, method, service string) (replies int64, md sent, err error) {
	req := &healthpb.HealthCheckRequest{Service: service}
	if method == check {
		if _, err = client.Check(ctx, req, grpc.Header(&md.header), grpc.Trailer(&md.trailer)); err != nil {
			return 0, md, err
		}
		return 1, md, nil
	}
	stream, err := client.Watch(ctx, req)
	if err != nil {
		return 0, md, err
	}
	for {
		if _, err = stream.Recv(); err != nil {
			break
		}
		replies++
	}
	md.header, _ = stream.Header() // Recv gave the error
	md.trailer = stream.Trailer()
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return replies, md, err
}

func TestCallsAndStreamsAreRecorded(t *testing.T) {
	svc := apikeytest.New(t)
	client, _ := serve(t, svc)
	for _, method := range []string{check, watch} {
		for service, want := range map[string]struct {
			code   codes.Code
			status int
		}{
			"fine": {codes.OK, 200}, "absent": {codes.NotFound, 404}, "fail": {codes.Unknown, 500},
			"late": {codes.DeadlineExceeded, 504}, "panic": {codes.Internal, 500},
		} {
			key := svc.Key()
			replies, md, err := call(metadata.AppendToOutgoingContext(t.Context(), "authorization", "bearer  "+key.Secret), client, method, service)
			inHeader := len(md.header.Get("x-ratelimit-remaining")) == 1
			inTrailer := len(md.trailer.Get("x-ratelimit-remaining")) == 1
			if status.Code(err) != want.code || !inTrailer || inHeader != (replies > 0) {
				t.Errorf("%s %s: got %v with %v", method, service, err, md)
			}
			got := recipetest.OnlyRecord(t, svc, key.ID)
			if got.Endpoint != method || got.Status != want.status || !got.ClientIP.IsLoopback() || !strings.HasPrefix(got.UserAgent, "grpc-go") ||
				got.RequestBytes != int64(requestOverhead+len(service)) || got.ResponseBytes != replies*replyBytes {
				t.Errorf("%s %s: recorded %+v", method, service, got)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	svc := apikeytest.New(t)
	client, _ := serve(t, svc)
	expect := func(secret string, code codes.Code, text string) {
		t.Helper()
		for _, method := range []string{check, watch} {
			_, _, err := call(metadata.AppendToOutgoingContext(t.Context(), "x-api-key", secret), client, method, "fine")
			if s := status.Convert(err); s.Code() != code || !strings.Contains(s.Message(), text) {
				t.Errorf("%s: got %v, want %v %s", method, err, code, text)
			}
		}
	}
	expect("", codes.Unauthenticated, "missing_key")
	expect(svc.Key("database:read").Secret, codes.PermissionDenied, "permission_denied")
	key := svc.Key()
	if err := svc.Close(t.Context()); err != nil {
		t.Fatal(err)
	}
	expect(key.Secret, codes.Unavailable, "could not be checked")
}

func TestAStreamHoldsItsSlotUntilTheClientLeaves(t *testing.T) {
	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = []apikey.Tier{{Name: "one", Limits: apikey.Limits{Concurrent: 1}, Permissions: []apikey.Permission{"search:read"}}}
	})
	client, stop := serve(t, svc)
	key := svc.Key()
	ctx := metadata.AppendToOutgoingContext(t.Context(), "x-api-key", key.Secret)
	stream, err := client.Watch(ctx, &healthpb.HealthCheckRequest{Service: "stay"})
	if err != nil {
		t.Fatal(err)
	}
	for range 2 {
		if _, err := stream.Recv(); err != nil {
			t.Fatal(err)
		}
	}
	if _, md, err := call(ctx, client, check, "fine"); status.Code(err) != codes.ResourceExhausted || len(md.trailer.Get("retry-after")) != 1 {
		t.Errorf("beside the stream: %v with %v", err, md)
	}

	stop()
	if err := svc.Flush(t.Context()); err != nil {
		t.Fatal(err)
	}
	log, err := svc.RequestLog(t.Context(), key.ID, apikey.RequestQuery{Endpoint: watch})
	if err != nil || len(log.Items) != 1 || log.Items[0].Status != 499 || svc.Health().InFlight != 0 {
		t.Errorf("got %+v, %v, and %d in flight", log, err, svc.Health().InFlight)
	}
}
