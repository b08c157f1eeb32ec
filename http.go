package apikey

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"time"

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

// call is one HTTP request, and the context that its handler gets. All that a
// request needs is in this one allocation.
type call struct {
	context.Context
	guard *guard

	// An inner guard may run on another goroutine, even after the outer one has
	// returned, as it does under http.TimeoutHandler.
	mu sync.Mutex
	admission
	inner    *innerRoute
	finished bool

	request  http.Request
	recorder middleware.Recorder
	headers  [3]string
}

// innerRoute is what inner guards know about the request's usage record.
type innerRoute struct {
	pattern, endpoint string
	metadata          []byte
}

type callKey struct{}

func (c *call) Value(key any) any {
	switch key.(type) {
	case resultKey, callKey:
		return c
	default:
		return c.Context.Value(key)
	}
}

// String keeps the secret out of a printed context.
func (c *call) String() string { return "apikey.Middleware" }

func (c *call) snapshot() *Result {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.result()
}

// steadfast is a call's context without its end, so that a client who hangs up
// is decided on and counted like any other. Every wait has its own deadline.
type steadfast struct{ *call }

func (steadfast) Deadline() (time.Time, bool) { return time.Time{}, false }
func (steadfast) Done() <-chan struct{}       { return nil }
func (steadfast) Err() error                  { return nil }
func (s steadfast) Value(key any) any         { return s.Context.Value(key) }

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
	if outer, ok := r.Context().Value(callKey{}).(*call); ok && outer.svc == g.svc && g.serveInner(outer, secrets, w, r) {
		return
	}

	c := &call{Context: r.Context(), guard: g}
	client := g.proxies.Client(r)
	c.addr, c.request = client.Addr, *r.WithContext(c)
	record := ledger.Record{Status: http.StatusInternalServerError} // unless the handler returns
	if client.Proxied && g.countryHeader != "" {
		record.Country = g.svc.countryCode(r.Header.Get(g.countryHeader))
	}
	var body *middleware.CountingBody
	c.begin(g.svc)
	defer func() { c.end(r, &record, body) }()

	if g.requireTLS && !g.proxies.Secure(r) {
		c.reason = ReasonTLSRequired
	} else if err := c.decide(steadfast{c}, secrets, &g.demand); err != nil {
		g.svc.logUnavailable(err)
	}
	if c.reason != "" {
		g.style.refuse(w, r, c.result(), c.start)
		return
	}
	g.style.announce(w.Header(), c.meter(), &c.headers)
	if r.ContentLength < 0 && r.Body != nil {
		body = &middleware.CountingBody{ReadCloser: r.Body}
		c.request.Body = body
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
		clearRateHeaders(w.Header())
		style.refuse(w, r, refusal, c.start)
	default:
		defer g.describeInner(c, r)
		g.next.ServeHTTP(w, r)
	}
	return joined
}

func (g *guard) join(c *call, secrets []string, style *style, w http.ResponseWriter, r *http.Request) (refusal *Result, joined bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.finished || c.reason != "" || !slices.Contains(secrets, c.secret) && slices.ContainsFunc(secrets, g.svc.wellFormed) {
		return nil, false
	}
	c.inner = cmp.Or(c.inner, new(innerRoute))
	c.inner.pattern = cmp.Or(r.Pattern, c.inner.pattern)
	proxies := &g.proxies
	if len(proxies.Trusted) == 0 && !proxies.TrustLocal {
		proxies = &c.guard.proxies
	}

	ctx, reason, err := steadfast{c}, ReasonTLSRequired, error(nil)
	if !g.requireTLS || proxies.Secure(r) {
		reason, err = c.authorize(ctx, &g.demand)
	}
	if reason == "" && err == nil {
		reason, err = c.recharge(ctx, &g.demand)
	}
	if err := c.conclude(reason, err); err != nil {
		g.svc.logUnavailable(err)
	}
	if c.reason != "" {
		return c.result(), true
	}
	clearRateHeaders(w.Header())
	style.announce(w.Header(), c.meter(), new([3]string))
	return nil, true
}

// describeInner runs when the handler has returned, and so the innermost
// guard's turn comes first.
func (g *guard) describeInner(c *call, r *http.Request) {
	endpoint, metadata := g.describe(r)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.inner.endpoint = cmp.Or(c.inner.endpoint, endpoint)
	if c.inner.metadata == nil {
		c.inner.metadata = metadata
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

// end records the request, however its handler ended.
func (c *call) end(original *http.Request, record *ledger.Record, body *middleware.CountingBody) {
	r := &c.request
	defer c.record(record) // even if one of the application's functions panics
	record.Method, record.BytesIn, record.BytesOut = r.Method, max(0, r.ContentLength), c.recorder.Bytes()
	if body != nil {
		record.BytesIn = body.Bytes()
	}
	if agent := r.Header["User-Agent"]; len(agent) > 0 {
		record.UserAgent = agent[0]
	}
	if form := r.MultipartForm; form != nil && form != original.MultipartForm {
		_ = form.RemoveAll() // as net/http does, for the request that it knows of
	}
	if c.entry != nil {
		record.Route, record.Metadata = c.guard.describe(r)
	}
}

func (c *call) record(record *ledger.Record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.finished = true
	if in := c.inner; in != nil {
		record.Route = cmp.Or(in.endpoint, record.Route, in.pattern)
		if in.metadata != nil {
			record.Metadata = in.metadata
		}
	}
	if record.Route == "" {
		record.Route = c.request.Pattern
	}
	if record.Route == "" && c.request.URL != nil {
		record.Route = c.request.URL.Path
	}
	c.finish(record)
}

func (s *Service) logUnavailable(err error) {
	if !errors.Is(err, ErrClosed) {
		s.logSparsely.Do(func() { s.cfg.Logger.Error("apikey: answering 503, because a key could not be checked", "error", err) })
	}
}
