// Package mcpkey is a recipe for selling the tools of an MCP server that is built on
// the official Go SDK and served over streamable HTTP.
//
// [apikey.Middleware] alone does not suit MCP. It would charge a meter's estimate for
// every message of the protocol, and a session keeps the context of its first request.
// So here each MCP request is checked, charged and recorded by itself, and only a tool
// call holds that tool's meters.
package mcpkey

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/middleware"
)

// Guard guards a server. Tools give their context to apikey.FromContext and apikey.Spend.
type Guard struct {
	Service *apikey.Service

	// Require lists permissions by tool. A tool that is not listed takes any valid key.
	Require map[string][]apikey.Permission

	// Meters has the estimate for each meter of a tool. Without apikey.Spend, it is
	// charged if the tool succeeds.
	Meters map[string]map[string]int64

	// These mean what the options of the same names do.
	ResourceMetadata string
	TrustProxies     []netip.Prefix
}

// Handler adds the guard to a server, and returns the handler that serves it. Call it
// once for a server. The options may be nil.
func (g Guard) Handler(server *mcp.Server, options *mcp.StreamableHTTPOptions) http.Handler {
	server.AddReceivingMiddleware(g.charge)
	transport := mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, options)
	sessions := bindSessions(transport)
	guarded := apikey.Middleware(g.Service, apikey.ResourceMetadata(g.ResourceMetadata), apikey.TrustProxies(g.TrustProxies...))(sessions)

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		who := g.identify(r)
		r = r.WithContext(context.WithValue(r.Context(), callerKey{}, who))
		if who != nil && r.Method == http.MethodPost {
			sessions.ServeHTTP(w, r) // charge sees each of its messages
			return
		}
		// Middleware refuses a bad key, and ends a session's stream with its key.
		guarded.ServeHTTP(w, r)
	})
}

// caller is who sent an HTTP request.
type caller struct {
	session string                 // what all requests of a session must have in common
	request apikey.ValidateRequest // the secret and the client
}

type callerKey struct{}

var extractor = middleware.Extractor{Bearer: true, Headers: []string{"X-Api-Key"}}

// identify returns nil unless the request has a working key. It charges nothing, and
// leaves limits to charge, whose refusal an agent can read.
func (g Guard) identify(r *http.Request) *caller {
	proxies := middleware.Proxies{Trusted: g.TrustProxies}
	for _, secret := range extractor.Append(nil, r) {
		req := apikey.ValidateRequest{Secret: secret, ClientIP: proxies.Client(r).Addr, UserAgent: r.UserAgent()}
		trial := req
		trial.DryRun = true
		result, err := g.Service.ValidateKey(r.Context(), trial)
		if err == nil && result.Key != nil && (result.Allowed || result.Reason == apikey.ReasonRateLimited) {
			who := &caller{session: result.Key.ID, request: req}
			if result.Token != nil { // One key's tokens may be for many people, whom their labels tell apart.
				who.session += " " + result.Token.Label
			}
			return who
		}
	}
	return nil
}

// bindSessions hands the caller to the SDK, which passes it on with each message, and
// refuses a session to all but the caller who began it.
func bindSessions(next http.Handler) http.Handler {
	verify := func(ctx context.Context, _ string, _ *http.Request) (*auth.TokenInfo, error) {
		who, _ := ctx.Value(callerKey{}).(*caller)
		if who == nil {
			return nil, auth.ErrInvalidToken
		}
		return &auth.TokenInfo{UserID: who.session, Extra: map[string]any{"caller": who}}, nil
	}
	bound := auth.RequireBearerToken(verify, &auth.RequireBearerTokenOptions{AllowMissingExpiration: true})(next)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// The SDK needs some bearer token, and shows these headers to tools.
		r = r.Clone(r.Context())
		r.Header.Set("Authorization", "Bearer checked")
		r.Header.Del("X-Api-Key")
		bound.ServeHTTP(w, r)
	})
}

// callerOf returns nil for a message that did not come through Handler.
func callerOf(message mcp.Request) *caller {
	extra := message.GetExtra()
	if extra == nil || extra.TokenInfo == nil {
		return nil
	}
	who, _ := extra.TokenInfo.Extra["caller"].(*caller)
	return who
}

// charge is the middleware that makes each MCP request a request of its key.
func (g Guard) charge(next mcp.MethodHandler) mcp.MethodHandler {
	return func(ctx context.Context, method string, message mcp.Request) (mcp.Result, error) {
		if strings.HasPrefix(method, "notifications/") { // A call must be cancellable, whatever the limits.
			return next(ctx, method, message)
		}
		var req apikey.ValidateRequest
		if who := callerOf(message); who != nil {
			req = who.request
		}
		req.Endpoint = method
		if call, ok := message.(*mcp.CallToolRequest); ok {
			req.Endpoint += " " + call.Params.Name
			req.Require = g.Require[call.Params.Name]
			req.Meters = g.Meters[call.Params.Name]
		}

		result, err := g.Service.ValidateKey(context.WithoutCancel(ctx), req)
		if err != nil {
			slog.ErrorContext(ctx, "a key could not be checked", "method", method, "error", err)
			result = &apikey.Result{Access: apikey.Access{Reason: apikey.ReasonUnavailable}}
		}
		if !result.Allowed {
			return refuse(message, result.Problem())
		}
		defer result.Finish(apikey.Usage{Status: http.StatusInternalServerError}) // unless the handler returns

		answer, err := next(result.Stream(ctx), method, message)
		result.Finish(apikey.Usage{Status: statusOf(ctx, answer, err)})
		return answer, err
	}
}

// statusOf gives the status to record. Only a 2xx is charged an estimate.
func statusOf(ctx context.Context, answer mcp.Result, err error) int {
	const clientLeft = 499
	result, isToolResult := answer.(*mcp.CallToolResult)
	switch {
	case ctx.Err() != nil:
		return clientLeft
	case err != nil:
		return http.StatusInternalServerError
	case isToolResult && result.IsError:
		return http.StatusUnprocessableEntity
	case isToolResult && result.NeedsInput(): // The client will call again.
		return http.StatusSeeOther
	default:
		return http.StatusOK
	}
}

// codeRefused is outside the range that JSON-RPC reserves.
const codeRefused = -31000

// refuse gives a tool call the problem as its result, which clients show to the model.
// They often hide the errors of the protocol, which is all that other requests can get.
func refuse(message mcp.Request, problem middleware.Problem) (mcp.Result, error) {
	problem.Type = "about:blank"
	problem.Title = http.StatusText(problem.Status)
	encoded, err := json.Marshal(problem)
	if err != nil {
		return nil, err
	}
	if _, ok := message.(*mcp.CallToolRequest); ok {
		return &mcp.CallToolResult{IsError: true, Content: []mcp.Content{&mcp.TextContent{Text: string(encoded)}}}, nil
	}
	return nil, &jsonrpc.Error{Code: codeRefused, Message: problem.Detail, Data: encoded}
}
