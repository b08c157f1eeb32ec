package apikey

// This file has how a guard beneath another adds its route to the same request.

import (
	"cmp"
	"context"
	"net/http"
	"slices"

	"github.com/apikey/apikey/internal/response"
	"github.com/apikey/apikey/middleware"
)

// position is a request as it is seen beneath some number of inner guards. Only
// a guard directly beneath the last that joined can join it too. That tells a
// chain of guards around one request from a handler that makes many.
type position struct {
	*httpContext
	depth int
}

type positionKey struct{}

// innerRoutes is what inner guards have added to a request.
type innerRoutes struct {
	depth    int // how many have joined
	pattern  string
	endpoint string
	metadata []byte
}

// innerAnswer is how the innermost guard so far has answered.
type innerAnswer struct {
	style   style
	headers response.Headers
	refused bool
}

// serveInner serves a request that an outer guard has admitted. It reports
// false if this is really a new request, made under the same context.
func (g *guard) serveInner(outer position, route *route, credentials []string, w http.ResponseWriter, r *http.Request) bool {
	answer := &innerAnswer{style: g.style.within(&outer.guard.style)}
	refusal, joined := g.join(outer, route, credentials, answer, r)
	if !joined {
		return false
	}
	here := position{outer.httpContext, outer.depth + 1}
	copied := r.WithContext(context.WithValue(r.Context(), positionKey{}, here))
	defer g.describeInner(here, copied)
	defer response.HandBack(r, copied)

	if refusal != nil {
		response.ClearLimits(w.Header(), true) // the outer charge has gone back
		answer.style.refuse(w, r, refusal, g.svc.Now())
		return true
	}
	answer.headers.RestoreLimits(w.Header())
	g.next.ServeHTTP(w, copied)
	return true
}

// join adds the guard's route to the outer request, and fills in answer.
func (g *guard) join(outer position, route *route, credentials []string, answer *innerAnswer, r *http.Request) (refusal *Result, joined bool) {
	// Under http.TimeoutHandler this runs on a goroutine of its own, perhaps
	// after the outer guard has returned.
	outer.mu.Lock()
	defer outer.mu.Unlock()
	req := outer.request
	if req == nil && r.Context().Err() != nil { // it has timed out, and has been counted
		return (&request{reason: ReasonUnavailable}).result(), true
	}
	if req == nil || req.reason != "" || req.inner.depth != outer.depth {
		return nil, false
	}
	anotherKey := !slices.Contains(credentials, req.secret) && slices.ContainsFunc(credentials, g.svc.wellFormed)
	if anotherKey {
		return nil, false
	}

	req.inner.depth++
	req.inner.pattern = cmp.Or(r.Pattern, req.inner.pattern)
	req.keepOpen = req.keepOpen || g.keepStreamsOpen
	if earlier := outer.inner.Load(); earlier != nil {
		answer.style = g.style.within(&earlier.style)
	}
	if g.requireTLS && !g.proxiesWithin(outer.guard).Secure(r) {
		_ = req.conclude(route, ReasonTLSRequired, nil)
	} else if err := req.admitAgain(outer.WithoutCancel(), route); err != nil {
		g.logUnavailable(err)
	}
	outer.publish(req)

	answer.refused = req.reason != ""
	if answer.refused {
		refusal = req.result()
	} else {
		answer.style.describeLimits(&answer.headers, req)
	}
	outer.inner.Store(answer)
	return refusal, true
}

// proxiesWithin returns the guard's trusted proxies, or failing any the outer one's.
func (g *guard) proxiesWithin(outer *guard) *middleware.Proxies {
	if len(g.proxies.Trusted) == 0 && !g.proxies.TrustLocal {
		return &outer.proxies
	}
	return &g.proxies
}

// describeInner runs when the handler has returned, and so the innermost
// guard's description comes first, and stays.
func (g *guard) describeInner(here position, r *http.Request) {
	endpoint, metadata := g.describe(r)
	here.mu.Lock()
	defer here.mu.Unlock()
	if here.request == nil {
		return
	}
	inner := &here.request.inner
	if inner.depth == here.depth { // a mux may have routed it since
		inner.pattern = cmp.Or(r.Pattern, inner.pattern)
	}
	inner.endpoint = cmp.Or(inner.endpoint, endpoint)
	if inner.metadata == nil {
		inner.metadata = metadata
	}
}
