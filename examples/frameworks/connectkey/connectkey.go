// Package connectkey is a recipe for guarding a connect-go v2 server.
//
//	server := connect.NewServer(connectkey.Guard{Service: svc}.Intercept)
//	connecthttp.Mount(mux, server)
//	handler := connectkey.Interruptible(mux)
//
// It is an interceptor, and not [apikey.Middleware], because streams and the gRPC
// protocols send their errors with the status 200, which would be billed as success.
//
// Clients send the key in X-API-Key, or in Authorization as a bearer token. A call
// or a whole stream is one request, recorded under its procedure's name. A
// refusal's reason is in the trailer Refusal-Reason. It tells a spent allowance
// from a rate limit, which both have the code resource_exhausted.
package connectkey

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/middleware"
)

// Guard has the interceptor. Handlers give their context to apikey.FromContext and
// apikey.Spend.
type Guard struct {
	Service *apikey.Service

	// Require lists permissions by procedure. One that is not listed takes any
	// valid key.
	Require map[string][]apikey.Permission

	// Meters has the estimate for each meter of a procedure. Without apikey.Spend,
	// it is charged if the procedure returns no error.
	Meters map[string]map[string]int64
}

// Intercept is a [connect.ServerInterceptor]. If a stream's key stops working, its
// context is cancelled, and the client gets the error that a new call would.
func (g Guard) Intercept(next connect.ServerFunc) connect.ServerFunc {
	return func(ctx context.Context, spec connect.Spec, stream connect.ServerStream) error {
		info, _ := connect.CallInfoForServerContext(ctx) // a server always provides it
		result, err := g.admit(ctx, spec.Procedure, info)
		if err != nil {
			return err
		}
		guarded := &guardedStream{ServerStream: stream, info: info}
		outcome := http.StatusInternalServerError // unless the handler returns
		defer func() {
			result.Finish(apikey.Usage{Status: outcome, RequestBytes: guarded.in.Load(), ResponseBytes: guarded.out.Load()})
		}()

		if spec.StreamType == connect.StreamTypeUnary {
			guarded.ctx = apikey.NewContext(ctx, result)
		} else {
			guarded.ctx = result.Stream(ctx)
			defer interruptOnStop(guarded.ctx)()
		}
		err = next(guarded.ctx, spec, guarded)
		if reason := stopReason(guarded.ctx); reason != "" { // whatever the handler made of it
			err = refuse(info, &apikey.Result{Access: apikey.Access{Reason: reason}})
		}
		outcome = httpStatus(err)
		return err
	}
}

// admit returns a Result that must be finished, or the error to answer with.
func (g Guard) admit(ctx context.Context, procedure string, info *connect.CallInfo) (*apikey.Result, error) {
	sent := info.RequestHeader()
	req := apikey.ValidateRequest{
		Secret: sent.Get("X-API-Key"), Require: g.Require[procedure], Meters: g.Meters[procedure],
		Endpoint: procedure, UserAgent: sent.Get("User-Agent"), ClientIP: middleware.ParseAddr(info.PeerAddr),
	}
	scheme, token, _ := strings.Cut(sent.Get("Authorization"), " ")
	if req.Secret == "" && strings.EqualFold(scheme, "Bearer") {
		req.Secret = token
	}

	// The service bounds its own waits, so a client's deadline need not be
	// mistaken for an outage.
	result, err := g.Service.ValidateKey(context.WithoutCancel(ctx), req)
	if err != nil {
		slog.ErrorContext(ctx, "a key could not be checked", "procedure", procedure, "error", err)
		return nil, connect.NewError(connect.CodeUnavailable, "the key could not be checked")
	}

	// Connect can be called with GET, so a shared cache must be told to keep out.
	header := http.Header{"Cache-Control": {"private"}}
	result.WriteHeaders(header)
	for name, values := range header {
		info.ResponseHeader().SetValues(name, values)
	}
	if !result.Allowed {
		return nil, refuse(info, result)
	}
	return result, nil
}

func refuse(info *connect.CallInfo, result *apikey.Result) error {
	info.ResponseTrailer().Set("Refusal-Reason", string(result.Reason))
	code := connect.CodePermissionDenied
	switch result.Reason.HTTPStatus() {
	case http.StatusUnauthorized:
		code = connect.CodeUnauthenticated
	case http.StatusPaymentRequired, http.StatusTooManyRequests:
		code = connect.CodeResourceExhausted
	case http.StatusBadRequest:
		code = connect.CodeInvalidArgument
	case http.StatusServiceUnavailable:
		code = connect.CodeUnavailable
	}
	return connect.Errorf(code, "%s: %s", result.Reason, result.Problem().Detail)
}

// httpStatus gives the status under which usage reports count a handler's error.
func httpStatus(err error) int {
	switch status, known := statuses[connect.CodeOf(err)]; {
	case err == nil:
		return http.StatusOK
	case known:
		return status
	case errors.Is(err, context.Canceled):
		return statuses[connect.CodeCanceled]
	case errors.Is(err, context.DeadlineExceeded):
		return statuses[connect.CodeDeadlineExceeded]
	default:
		return http.StatusInternalServerError
	}
}

var statuses = map[connect.Code]int{
	connect.CodeInvalidArgument:    http.StatusBadRequest,
	connect.CodeFailedPrecondition: http.StatusBadRequest,
	connect.CodeOutOfRange:         http.StatusBadRequest,
	connect.CodeUnauthenticated:    http.StatusUnauthorized,
	connect.CodePermissionDenied:   http.StatusForbidden,
	connect.CodeNotFound:           http.StatusNotFound,
	connect.CodeAlreadyExists:      http.StatusConflict,
	connect.CodeAborted:            http.StatusConflict,
	connect.CodeResourceExhausted:  http.StatusTooManyRequests,
	connect.CodeCanceled:           499, // by convention, the client went away
	connect.CodeUnimplemented:      http.StatusNotImplemented,
	connect.CodeUnavailable:        http.StatusServiceUnavailable,
	connect.CodeDeadlineExceeded:   http.StatusGatewayTimeout,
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

// guardedStream counts the bytes of messages before compression, and passes none
// once its key has stopped.
type guardedStream struct {
	connect.ServerStream
	ctx     context.Context
	info    *connect.CallInfo
	in, out atomic.Int64 // a handler may send and receive on other goroutines
}

func (s *guardedStream) Receive(message any) error {
	if stopReason(s.ctx) != "" {
		return context.Cause(s.ctx)
	}
	err := s.ServerStream.Receive(message)
	if err == nil {
		s.in.Add(int64(s.info.ReceiveStats.Size))
	}
	return err
}

func (s *guardedStream) Send(message any) error {
	if stopReason(s.ctx) != "" {
		return context.Cause(s.ctx)
	}
	err := s.ServerStream.Send(message)
	if err == nil {
		s.out.Add(int64(s.info.SendStats.Size))
	}
	return err
}

// Interruptible lets the Guard end a stream whose handler is blocked in Send or
// Receive. Without it, a silent client keeps its stream after its key has stopped.
func Interruptible(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := context.WithValue(r.Context(), controllerKey{}, http.NewResponseController(w))
		next.ServeHTTP(w, r.WithContext(ctx))
	})
}

type controllerKey struct{}

// lastWrite is how long a stopped stream has for sending its error.
const lastWrite = 500 * time.Millisecond

// interruptOnStop returns a function to call before the handler returns, after
// which the connection may be serving another request.
func interruptOnStop(ctx context.Context) (release func()) {
	controller, ok := ctx.Value(controllerKey{}).(*http.ResponseController)
	if !ok {
		return func() {}
	}
	done := make(chan struct{})
	prevent := context.AfterFunc(ctx, func() {
		defer close(done)
		if stopReason(ctx) != "" {
			// Where the writer has no deadlines, a blocked call has to end by itself.
			_ = controller.SetReadDeadline(time.Now())
			_ = controller.SetWriteDeadline(time.Now().Add(lastWrite))
		}
	})
	return func() {
		if !prevent() {
			<-done
		}
	}
}
