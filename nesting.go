package apikey

import (
	"cmp"
	"context"
	"net/http"
	"slices"
)

// layer is a call as it is seen beneath some number of inner guards. Only a
// guard directly beneath the last that joined can join it too. That tells a
// chain of guards around one request from a handler that makes many.
type layer struct {
	*call
	depth int
}

type layerKey struct{}

// serveInner adds g's demands to a request that an outer guard has admitted. It
// reports false if this is really a new request made under the same context.
func (g *guard) serveInner(outer layer, secrets []string, w http.ResponseWriter, r *http.Request) bool {
	style := g.style.within(&outer.guard.style)
	refusal, joined := g.join(outer, secrets, &style, w, r)
	if !joined {
		return false
	}
	inner := layer{outer.call, outer.depth + 1}
	passed := r.WithContext(context.WithValue(r.Context(), layerKey{}, inner))
	defer g.describeInner(inner, passed)
	defer removeUploads(passed, r)
	if refusal != nil {
		style.refuse(w, r, refusal, g.svc.Now())
	} else {
		g.next.ServeHTTP(w, passed)
	}
	return true
}

func (g *guard) join(outer layer, secrets []string, style *style, w http.ResponseWriter, r *http.Request) (refusal *Result, joined bool) {
	outer.mu.Lock()
	defer outer.mu.Unlock()
	v := outer.visit
	if v == nil && r.Context().Err() != nil { // it has timed out, and has been counted
		return (&admission{reason: ReasonUnavailable}).result(), true
	}
	if v == nil || v.reason != "" || v.depth != outer.depth ||
		!slices.Contains(secrets, v.secret) && slices.ContainsFunc(secrets, g.svc.wellFormed) {
		return nil, false
	}
	v.depth, v.innerPattern = v.depth+1, cmp.Or(r.Pattern, v.innerPattern)
	proxies := &g.proxies
	if len(proxies.Trusted) == 0 && !proxies.TrustLocal {
		proxies = &outer.guard.proxies
	}

	ctx, reason, err := steadfast{outer.call}, ReasonTLSRequired, error(nil)
	if !g.requireTLS || proxies.Secure(r) {
		reason, err = v.authorize(ctx, &g.demand)
	}
	if reason == "" && err == nil {
		reason, err = v.recharge(ctx, &g.demand)
	}
	if err := v.conclude(reason, err); err != nil {
		g.svc.logUnavailable(err)
	}
	if clearRateHeaders(w.Header()); v.reason != "" {
		return v.result(), true
	}
	style.announce(w.Header(), &v.admission, new(rateTexts))
	return nil, true
}

// describeInner runs when the handler has returned, and so the innermost
// guard's turn comes first.
func (g *guard) describeInner(inner layer, r *http.Request) {
	endpoint, metadata := g.describe(r)
	inner.mu.Lock()
	defer inner.mu.Unlock()
	v := inner.visit
	if v == nil {
		return
	}
	if v.depth == inner.depth {
		v.innerPattern = cmp.Or(r.Pattern, v.innerPattern)
	}
	if v.innerEndpoint = cmp.Or(v.innerEndpoint, endpoint); v.innerMetadata == nil {
		v.innerMetadata = metadata
	}
}
