package connectkey_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/examples/frameworks/connectkey"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

// These stand in for generated code.
var (
	unary = connect.Spec{Procedure: "/test.Cards/Get", StreamType: connect.StreamTypeUnary}
	bidi  = connect.Spec{Procedure: "/test.Cards/Talk", StreamType: connect.StreamTypeBidi}
)

var protocols = map[string][]connecthttp.Option{"connect": nil, "grpc": {connecthttp.WithGRPC()}, "grpc-web": {connecthttp.WithGRPCWeb()}}

func Example() {
	svc, secret, stop := recipetest.Demo()
	defer stop()

	guard := connectkey.Guard{Service: svc, Require: map[string][]apikey.Permission{unary.Procedure: {"search:read"}}}
	server := connect.NewServer(guard.Intercept)
	server.Register(connect.Method{Spec: unary, Handler: oblige})
	mux := http.NewServeMux()
	connecthttp.Mount(mux, server)
	web := httptest.NewServer(connectkey.Interruptible(mux))
	defer web.Close()

	client := connect.NewClient(connecthttp.NewTransport(web.Client(), web.URL))
	for _, key := range []string{secret, "guess"} {
		ctx, info := connect.NewClientContext(context.Background())
		info.RequestHeader().Set("X-API-Key", key)
		var reply wrapperspb.StringValue
		if err := client.CallUnary(ctx, unary, wrapperspb.String("hello"), &reply); err != nil {
			fmt.Println(connect.CodeOf(err))
			continue
		}
		fmt.Println(reply.GetValue())
	}
	// Output:
	// user-1
	// unauthenticated
}

// oblige does what the first message says, and replies with the key's user.
func oblige(ctx context.Context, _ connect.Spec, stream connect.ServerStream) error {
	var order wrapperspb.StringValue
	if err := stream.Receive(&order); err != nil {
		return err
	}
	switch order.GetValue() {
	case "absent":
		return connect.NewError(connect.CodeNotFound, "absent")
	case "fail":
		return errors.New("plain")
	case "late":
		return context.DeadlineExceeded
	case "spend":
		if err := apikey.Spend(ctx, "rows", 3); err != nil {
			return err
		}
	}
	caller, _ := apikey.IdentityFromContext(ctx)
	return stream.Send(wrapperspb.String(caller.UserID))
}

func serve(t *testing.T, guard connectkey.Guard, handler connect.ServerFunc, options []connecthttp.Option) *connect.Client {
	server := connect.NewServer(guard.Intercept)
	server.Register(connect.Method{Spec: unary, Handler: handler}, connect.Method{Spec: bidi, Handler: handler})
	mux := http.NewServeMux()
	connecthttp.Mount(mux, server)
	web := httptest.NewUnstartedServer(connectkey.Interruptible(mux))
	web.EnableHTTP2 = true
	web.StartTLS()
	t.Cleanup(web.Close)
	return connect.NewClient(connecthttp.NewTransport(web.Client(), web.URL, options...))
}

// call makes a call, or sends one message on a stream and reads it to its end.
func call(t *testing.T, client *connect.Client, spec connect.Spec, secret, order string) (*connect.CallInfo, error) {
	ctx, info := connect.NewClientContext(recipetest.Context(t))
	info.RequestHeader().Set("Authorization", "Bearer "+secret)
	if spec.StreamType == connect.StreamTypeUnary {
		return info, client.CallUnary(ctx, spec, wrapperspb.String(order), new(wrapperspb.StringValue))
	}
	stream, err := client.CallClientStream(ctx, spec)
	if err != nil {
		return info, err
	}
	_ = stream.Send(wrapperspb.String(order)) // Receive gives the error
	_ = stream.CloseSend()
	return info, drain(stream)
}

func drain(stream connect.ClientStream) error {
	defer stream.Close() //nolint:errcheck // It has ended.
	for {
		if err := stream.Receive(new(wrapperspb.StringValue)); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func TestCallsAndStreamsAreRecorded(t *testing.T) {
	const overhead = 2 // a tag and a length
	for protocol, options := range protocols {
		svc := recipetest.NewService(t)
		client := serve(t, connectkey.Guard{Service: svc.Service}, oblige, options)
		for _, spec := range []connect.Spec{unary, bidi} {
			for order, status := range map[string]int{"fine": 200, "absent": 404, "fail": 500, "late": 504} {
				key := svc.Key()
				info, err := call(t, client, spec, key.Secret, order)
				if (err == nil) != (status == 200) || (err == nil && !info.ResponseHeader().Has("X-RateLimit-Remaining")) {
					t.Errorf("%s %s %s: got %v with %v", protocol, spec.Procedure, order, err, info.ResponseHeader())
				}
				got := recipetest.OnlyRecord(t, svc, key.ID)
				rightSizes := got.RequestBytes == int64(overhead+len(order)) && (got.ResponseBytes > 0) == (err == nil)
				if got.Endpoint != spec.Procedure || got.Status != status || !got.ClientIP.IsLoopback() || !rightSizes {
					t.Errorf("%s %s %s: recorded %+v", protocol, spec.Procedure, order, got)
				}
			}
		}
	}
}

func TestMetersAndRefusals(t *testing.T) {
	for protocol, options := range protocols {
		svc := recipetest.NewService(t)
		rows := map[string]int64{"rows": 10}
		client := serve(t, connectkey.Guard{
			Service: svc.Service,
			Require: map[string][]apikey.Permission{unary.Procedure: {"search:read"}, bidi.Procedure: {"search:read"}},
			Meters:  map[string]map[string]int64{unary.Procedure: rows, bidi.Procedure: rows},
		}, oblige, options)
		wantRefusal := func(secret string, code connect.Code, reason string) {
			t.Helper()
			for _, spec := range []connect.Spec{unary, bidi} {
				info, err := call(t, client, spec, secret, "fine")
				if connect.CodeOf(err) != code || info.ResponseTrailer().Get("Refusal-Reason") != reason {
					t.Errorf("%s %s: got %v with %v, want %s", protocol, spec.Procedure, err, info.ResponseTrailer(), reason)
				}
			}
		}
		wantRefusal("", connect.CodeUnauthenticated, "missing_key")
		wantRefusal(svc.Key("database:read").Secret, connect.CodePermissionDenied, "permission_denied")
		wantRefusal(svc.Key().Secret, connect.CodePermissionDenied, "account_required")

		key := svc.Subscribe(recipetest.Plan)
		for _, c := range []struct {
			spec  connect.Spec
			order string
			used  int64
		}{{unary, "fail", 0}, {bidi, "fail", 0}, {unary, "spend", 3}, {bidi, "spend", 6}, {unary, "fine", 16}} {
			_, err := call(t, client, c.spec, key.Secret, c.order)
			if used := svc.Used("rows"); used != c.used {
				t.Errorf("%s %+v: %d rows are used, after %v", protocol, c, used, err)
			}
		}
		wantRefusal(key.Secret, connect.CodeResourceExhausted, "allowance_spent")
	}
}

func TestAStoppedKeyEndsItsStreams(t *testing.T) {
	large := wrapperspb.String(strings.Repeat("x", 1<<20))
	for name, c := range map[string]struct {
		wait     func(context.Context, connect.ServerStream)
		hearsWhy bool
	}{
		"waiting for its context": {func(ctx context.Context, _ connect.ServerStream) { <-ctx.Done() }, true},
		"receiving":               {func(_ context.Context, s connect.ServerStream) { _ = s.Receive(new(wrapperspb.StringValue)) }, true},
		"sending to a client that does not read": {func(_ context.Context, s connect.ServerStream) {
			for s.Send(large) == nil {
				continue
			}
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			svc := recipetest.NewService(t)
			key := svc.Key()
			running, returned := make(chan struct{}), make(chan struct{})
			client := serve(t, connectkey.Guard{Service: svc.Service}, func(ctx context.Context, _ connect.Spec, s connect.ServerStream) error {
				defer close(returned)
				_ = s.SendHeaders()
				close(running)
				c.wait(ctx, s)
				return nil
			}, []connecthttp.Option{connecthttp.WithCompressors()})

			ctx, info := connect.NewClientContext(recipetest.Context(t))
			info.RequestHeader().Set("X-API-Key", key.Secret)
			stream, err := client.CallClientStream(ctx, bidi)
			if err != nil {
				t.Fatal(err)
			}
			_ = stream.SendHeaders() // drain gives the error
			<-running
			recipetest.Revoke(t, svc, key.ID)
			select {
			case <-returned:
			case <-ctx.Done():
				t.Error("the handler ran on")
			}
			err = drain(stream)
			if err == nil || (c.hearsWhy && connect.CodeOf(err) != connect.CodeUnauthenticated) {
				t.Errorf("the client got %v", err)
			}
		})
	}
}
