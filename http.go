package apikey

import (
	"cmp"
	"errors"
	"net/http"
	"slices"

	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/middleware"
)

// Middleware returns a wrapper that lets only requests with a valid key, and
// within its limits, reach a handler, and records their usage. The handler
// finds the key with [FromContext]. Other requests get RFC 9457 problem JSON.
//
// It can be used around a mux and again on its routes. The request is then
// authenticated, charged and recorded once, for all that the layers ask
// together, and an inner layer answers in the outer one's style.
//
// Middleware panics if an option is invalid, as [http.Handle] does.
func Middleware(svc *Service, options ...Option) func(http.Handler) http.Handler {
	settings := newSettings(svc, options)
	return func(next http.Handler) http.Handler { return &guard{svc, *settings, next} }
}

type guard struct {
	svc *Service
	settings
	next http.Handler
}

func (g *guard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if g.skip != nil && g.skip(r) {
		g.next.ServeHTTP(w, r)
		return
	}
	if g.preflight != nil && r.Method == http.MethodOptions && r.Header.Get("Access-Control-Request-Method") != "" {
		g.preflight.ServeHTTP(w, r)
		return
	}
	var buf [2]string
	secrets := g.extractor.Append(buf[:0], r)
	if outer, ok := r.Context().Value(callKey{}).(*call); ok && outer.guard.svc == g.svc && g.serveInner(outer, secrets, w, r) {
		return
	}

	c, v := g.newCall(r)
	record := ledger.Record{Status: http.StatusInternalServerError} // unless the handler returns
	defer c.end(r, &record)
	client := g.proxies.Client(r)
	if v.addr = client.Addr; client.Proxied && g.countryHeader != "" {
		record.Country = g.svc.countryCode(r.Header.Get(g.countryHeader))
	}

	if g.requireTLS && !g.proxies.Secure(r) {
		v.reason = ReasonTLSRequired
	} else if err := v.decide(steadfast{c}, secrets, &g.demand); err != nil {
		g.svc.logUnavailable(err)
	}
	if v.reason != "" {
		g.style.refuse(w, r, v.result(), v.start)
		return
	}
	g.style.announce(w.Header(), v.meter(), &c.headers)
	if r.ContentLength < 0 && r.Body != nil {
		v.body = &middleware.CountingBody{ReadCloser: r.Body}
		c.request.Body = v.body
	}
	g.next.ServeHTTP(c.recorder.Wrap(w), &c.request)
	record.Status = c.recorder.Status()
}

// serveInner adds g's demands to a request that an outer guard has admitted. It
// reports false if this is really a new request made under the same context.
func (g *guard) serveInner(c *call, secrets []string, w http.ResponseWriter, r *http.Request) bool {
	style := g.style.within(&c.guard.style)
	refusal, joined := g.join(c, secrets, &style, w, r)
	switch {
	case !joined:
	case refusal != nil:
		style.refuse(w, r, refusal, g.svc.Now())
	default:
		defer g.describeInner(c, r)
		g.next.ServeHTTP(w, r)
	}
	return joined
}

func (g *guard) join(c *call, secrets []string, style *style, w http.ResponseWriter, r *http.Request) (refusal *Result, joined bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	v := c.visit
	if v == nil || v.reason != "" || !slices.Contains(secrets, v.secret) && slices.ContainsFunc(secrets, g.svc.wellFormed) {
		return nil, false
	}
	v.innerPattern = cmp.Or(r.Pattern, v.innerPattern)
	proxies := &g.proxies
	if len(proxies.Trusted) == 0 && !proxies.TrustLocal {
		proxies = &c.guard.proxies
	}

	ctx, reason, err := steadfast{c}, ReasonTLSRequired, error(nil)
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
	style.announce(w.Header(), v.meter(), new([3]string))
	return nil, true
}

// describeInner runs when the handler has returned, and so the innermost
// guard's turn comes first.
func (g *guard) describeInner(c *call, r *http.Request) {
	endpoint, metadata := g.describe(r)
	c.mu.Lock()
	defer c.mu.Unlock()
	if v := c.visit; v != nil {
		if v.innerEndpoint = cmp.Or(v.innerEndpoint, endpoint); v.innerMetadata == nil {
			v.innerMetadata = metadata
		}
	}
}

func (g *guard) describe(r *http.Request) (endpoint string, metadata []byte) {
	if g.endpoint != nil {
		endpoint = g.endpoint(r)
	}
	if g.metadata != nil {
		metadata = usageMetadata(g.metadata(r))
	}
	return endpoint, metadata
}

func (s *Service) logUnavailable(err error) {
	if !errors.Is(err, ErrClosed) {
		s.logSparsely.Do(func() { s.cfg.Logger.Error("apikey: answering 503, because a key could not be checked", "error", err) })
	}
}
