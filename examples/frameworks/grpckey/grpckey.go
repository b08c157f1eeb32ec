// Package grpckey is a recipe for guarding a gRPC server. It shows how to use
// [apikey.Service.ValidateKey] where there is no http.Handler.
//
// Clients send the key in the metadata "x-api-key", or in "authorization" as a
// bearer token. A call or a whole stream is one request, recorded under its full
// method name, with the sizes of its messages before compression.
//
// A refusal's reason is in the trailer "refusal-reason". It tells a spent allowance
// from a rate limit, which both have the code ResourceExhausted.
//
// The state of the key's limits is in the trailers too. It is also in the headers,
// but only of a call that replies, since a client never retries after headers.
package grpckey

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/middleware"
)

// Guard has the interceptors. Handlers give their context to apikey.FromContext
// and apikey.Spend.
type Guard struct {
	Service *apikey.Service

	// Require lists permissions by full method name. A method that is not
	// listed takes any valid key.
	Require map[string][]apikey.Permission

	// Meters has the estimate for each meter of a method, by full method name.
	// Without apikey.Spend, it is charged if the method returns no error.
	Meters map[string]map[string]int64
}

// Unary is a [grpc.UnaryServerInterceptor].
func (g Guard) Unary(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
	result, err := g.admit(ctx, info.FullMethod)
	if err != nil {
		return nil, err
	}
	usage := apikey.Usage{Status: http.StatusInternalServerError, RequestBytes: size(req)} // unless the handler returns
	defer func() { result.Finish(usage) }()

	reply, err := handler(apikey.NewContext(ctx, result), req)
	usage.Status = httpStatus(err)
	if err == nil {
		usage.ResponseBytes = size(reply)
		_ = grpc.SetHeader(ctx, limits(result)) // fails only if the header has been sent
	}
	return reply, err
}

// Stream is a [grpc.StreamServerInterceptor]. A stream holds a concurrency slot
// until it ends. If its key stops working, its context is cancelled, sending and
// receiving fail, and the client gets the error that a new call would.
func (g Guard) Stream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	result, err := g.admit(stream.Context(), info.FullMethod)
	if err != nil {
		return err
	}
	guarded := &guardedStream{ServerStream: stream, ctx: result.Stream(stream.Context())}
	guarded.setHeader = sync.OnceFunc(func() { _ = stream.SetHeader(limits(result)) }) // fails only if it has been sent
	outcome := http.StatusInternalServerError                                          // unless the handler returns
	defer func() {
		result.Finish(apikey.Usage{Status: outcome, RequestBytes: guarded.in.Load(), ResponseBytes: guarded.out.Load()})
	}()

	err = handler(server, guarded)
	if reason := stopReason(guarded.ctx); reason != "" { // whatever the handler made of it
		err = refuse(stream.Context(), stoppedBy(reason))
	}
	outcome = httpStatus(err)
	return err
}

// admit returns a Result that must be finished, or the error to answer with.
func (g Guard) admit(ctx context.Context, method string) (*apikey.Result, error) {
	req := apikey.ValidateRequest{
		Secret: first(ctx, "x-api-key"), Require: g.Require[method], Meters: g.Meters[method],
		Endpoint: method, UserAgent: first(ctx, "user-agent"),
	}
	scheme, token, _ := strings.Cut(first(ctx, "authorization"), " ")
	if req.Secret == "" && strings.EqualFold(scheme, "Bearer") {
		req.Secret = token
	}
	if p, ok := peer.FromContext(ctx); ok {
		req.ClientIP = middleware.ParseAddr(p.Addr.String())
	}

	// The service bounds its own waits, so a client's deadline need not be
	// mistaken for an outage.
	result, err := g.Service.ValidateKey(context.WithoutCancel(ctx), req)
	if err != nil {
		slog.ErrorContext(ctx, "a key could not be checked", "method", method, "error", err)
		return nil, status.Error(codes.Unavailable, "the key could not be checked")
	}

	_ = grpc.SetTrailer(ctx, limits(result)) // fails only if the client has gone
	if !result.Allowed {
		return nil, refuse(ctx, result)
	}
	return result, nil
}

// limits returns as metadata what would be headers over HTTP.
func limits(result *apikey.Result) metadata.MD {
	header, md := http.Header{}, metadata.MD{}
	result.WriteHeaders(header)
	for name, values := range header {
		md.Set(name, values...)
	}
	return md
}

func first(ctx context.Context, name string) string {
	if values := metadata.ValueFromIncomingContext(ctx, name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// stopReason returns why the service has ended a stream, or "" if it has not.
func stopReason(ctx context.Context) apikey.Reason {
	cause := context.Cause(ctx)
	if stopped, ok := errors.AsType[*apikey.StoppedError](cause); ok {
		return stopped.Reason
	}
	if errors.Is(cause, apikey.ErrClosed) {
		return apikey.ReasonUnavailable
	}
	return ""
}

func stoppedBy(reason apikey.Reason) *apikey.Result {
	return &apikey.Result{Access: apikey.Access{Reason: reason}}
}

func refuse(ctx context.Context, result *apikey.Result) error {
	code := refusalCode(result.Reason)
	trailer := metadata.Pairs("refusal-reason", string(result.Reason))
	if code == codes.ResourceExhausted {
		trailer.Set("grpc-retry-pushback-ms", pushback(ctx, result))
	}
	_ = grpc.SetTrailer(ctx, trailer) // fails only if the client has gone
	return status.Errorf(code, "%s: %s", result.Reason, result.Problem().Detail)
}

// longestPushback is the longest that a call is made to wait for its retry.
const longestPushback = time.Minute

// pushback tells a client's retry policy how many milliseconds to wait, or with
// "-1" not to retry. A call that could only hang or time out gets the refusal.
func pushback(ctx context.Context, result *apikey.Result) string {
	wait := result.RateLimit.RetryAfter
	patience := longestPushback
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline))
	}
	waitingHelps := result.Reason.HTTPStatus() == http.StatusTooManyRequests && wait > 0
	if !waitingHelps || wait > patience {
		return "-1"
	}
	return strconv.FormatInt(wait.Milliseconds()+1, 10) // never early
}

func refusalCode(reason apikey.Reason) codes.Code {
	switch reason.HTTPStatus() {
	case http.StatusUnauthorized:
		return codes.Unauthenticated
	case http.StatusPaymentRequired, http.StatusTooManyRequests:
		return codes.ResourceExhausted
	case http.StatusBadRequest:
		return codes.InvalidArgument
	case http.StatusServiceUnavailable:
		return codes.Unavailable
	default:
		return codes.PermissionDenied
	}
}

// httpStatus gives the status under which usage reports count a handler's error.
func httpStatus(err error) int {
	s, ok := status.FromError(err)
	if !ok {
		s = status.FromContextError(err) // as the server does
	}
	switch s.Code() {
	case codes.OK:
		return http.StatusOK
	case codes.InvalidArgument, codes.FailedPrecondition, codes.OutOfRange:
		return http.StatusBadRequest
	case codes.Unauthenticated:
		return http.StatusUnauthorized
	case codes.PermissionDenied:
		return http.StatusForbidden
	case codes.NotFound:
		return http.StatusNotFound
	case codes.AlreadyExists, codes.Aborted:
		return http.StatusConflict
	case codes.ResourceExhausted:
		return http.StatusTooManyRequests
	case codes.Canceled:
		return 499 // by convention, the client went away
	case codes.Unimplemented:
		return http.StatusNotImplemented
	case codes.Unavailable:
		return http.StatusServiceUnavailable
	case codes.DeadlineExceeded:
		return http.StatusGatewayTimeout
	default:
		return http.StatusInternalServerError
	}
}

func size(message any) int64 {
	if m, ok := message.(proto.Message); ok {
		return int64(proto.Size(m))
	}
	return 0
}

// guardedStream counts a stream's bytes, and ends its calls when its key stops.
type guardedStream struct {
	grpc.ServerStream
	ctx     context.Context
	in, out atomic.Int64 // a handler may send and receive on other goroutines

	// setHeader is put off until the handler replies. Before that, an error can
	// still go without headers, and so be retried.
	setHeader func()
}

func (s *guardedStream) Context() context.Context { return s.ctx }

func (s *guardedStream) RecvMsg(message any) error {
	err := s.untilStopped(s.ServerStream.RecvMsg, message)
	if err == nil {
		s.in.Add(size(message))
	}
	return err
}

func (s *guardedStream) SendHeader(md metadata.MD) error {
	s.setHeader()
	return s.ServerStream.SendHeader(md)
}

func (s *guardedStream) SendMsg(message any) error {
	s.setHeader()
	err := s.untilStopped(s.ServerStream.SendMsg, message)
	if err == nil {
		s.out.Add(size(message))
	}
	return err
}

// untilStopped sends or receives on a goroutine of its own, because gRPC does not
// watch our context. Otherwise a silent client could keep its stream for ever. A
// call that is left behind returns when the handler has.
func (s *guardedStream) untilStopped(transfer func(any) error, message any) error {
	if stopReason(s.ctx) != "" {
		return context.Cause(s.ctx)
	}
	done := make(chan error, 1)
	go func() { done <- transfer(message) }()
	select {
	case err := <-done:
		return err
	case <-s.ctx.Done():
	}
	if stopReason(s.ctx) != "" {
		return context.Cause(s.ctx)
	}
	return <-done // the stream itself has ended, and gRPC has its own error for that
}
