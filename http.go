package apikey

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/response"
	"github.com/apikey/apikey/internal/streams"
	"github.com/apikey/apikey/middleware"
)

// Middleware returns a wrapper that lets only requests with a valid key, and
// within its limits, reach a handler, and records their usage. The handler
// finds the caller with [IdentityFromContext], or the whole key with
// [FromContext]. Other requests get RFC 9457 problem JSON.
//
// An admitted response gains "Cache-Control: private" and the limit headers. If
// it is flushed or hijacked it is a stream, which ends with a [*StoppedError]
// when its secret stops working.
//
// It can be used around a mux and again on its routes. The request is then
// authenticated, charged and recorded once, for all that the layers ask
// together, and an inner layer answers in the outer one's style. If a handler
// passes several requests to guarded handlers, all but the first count apart.
//
// Middleware panics if an option is invalid, as [http.Handle] does.
func Middleware(svc *Service, options ...Option) func(http.Handler) http.Handler {
	settings := newSettings(svc, options)
	canned := xsync.NewMap[keylessRefusal, *response.Canned]()
	// Some frameworks call this for each request, so a guard has no state of its own.
	return func(next http.Handler) http.Handler {
		return &guard{svc: svc, settings: settings, next: next, canned: canned}
	}
}

// guard is the handler that one Middleware puts around another.
type guard struct {
	svc *Service
	*settings
	next   http.Handler
	canned *xsync.Map[keylessRefusal, *response.Canned]
}

func (g *guard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if g.skip != nil && g.skip(r) {
		g.next.ServeHTTP(w, r)
		return
	}
	if g.preflight != nil && isPreflight(r) {
		g.preflight.ServeHTTP(w, r)
		return
	}
	var room [2]string // on the stack
	credentials := g.extractor.Append(room[:0], r)
	inSubprotocol := false
	if len(credentials) == 0 {
		credentials = middleware.AppendSubprotocols(credentials, r.Header, g.svc.wellFormed)
		inSubprotocol = len(credentials) > 0
	}
	outer, nested := r.Context().Value(positionKey{}).(position)
	route := &g.route
	if nested && outer.svc == g.svc {
		route = route.estimated(g.svc.catalog, r) // here, so that the application's function runs under no lock
		if g.serveInner(outer, route, credentials, w, r) {
			return
		}
	}

	c := &httpContext{guard: g}
	c.Parent = r.Context()
	req := g.svc.begin(&c.handle)
	reached := deciding
	defer c.end(r, &reached) // however the handler, or a function of the application, ends
	g.describeClient(req, r)

	// admit gets a context that is never cancelled, so that a client who hangs up
	// is still decided on and counted. Each wait has a deadline of its own.
	if g.requireTLS && !g.proxies.Secure(r) {
		req.reason = ReasonTLSRequired
	} else if err := req.admit(c.WithoutCancel(), credentials, route); err != nil {
		g.logUnavailable(err)
	}
	if req.reason != "" {
		g.refuse(w, r, req)
		return
	}

	g.style.describeLimits(&c.headers, req)
	c.headers.SetLimits(w.Header())
	c.copied = *r.WithContext(c)
	if inSubprotocol {
		c.hideSubprotocol(req.secret)
	}
	c.body = response.WatchBody(&c.copied)
	watched := c.writer.Wrap(w, c)
	if req.isDurable() { // even without a meter, since an inner guard may add one
		c.writer.HoldBack(r)
	}
	reached = handlerCalled
	req.writer = &c.writer
	c.publish(req)
	g.next.ServeHTTP(watched, &c.copied)
	reached = handlerReturned
}

// stage is how far a request has come, short of a panic.
type stage int

const (
	deciding stage = iota
	handlerCalled
	handlerReturned
)

// keylessRefusal is all that can differ between refusals of requests that have no
// key. The throttle's waits are short, so there are few.
type keylessRefusal struct {
	reason     Reason
	retryAfter int64
}

// refuse answers a refused request. A flood has no key and gets the same few
// answers again and again, so each of those is made only once.
func (g *guard) refuse(w http.ResponseWriter, r *http.Request, req *request) {
	if req.key != nil || g.style.onRefusal != nil {
		g.style.refuse(w, r, req.result(), req.now)
		return
	}
	kind := keylessRefusal{req.reason, limit.WholeSeconds(req.throttled)}
	answer, ok := g.canned.Load(kind)
	if !ok {
		answer = response.Can(func(w http.ResponseWriter) { g.style.refuse(w, r, req.result(), req.now) })
		g.canned.Store(kind, answer)
	}
	answer.Send(w)
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.Header.Get("Access-Control-Request-Method") != ""
}

// describeClient fills in what is known of a request before it is served, which
// is all that Close has if the handler outlives the service.
func (g *guard) describeClient(req *request, r *http.Request) {
	client := g.proxies.Client(r)
	req.http = r
	req.addr = client.Addr
	req.keepOpen = g.keepStreamsOpen
	req.usage.Method = r.Method
	req.usage.Route = endpointOf(r)
	req.usage.BytesIn = max(0, r.ContentLength)
	if agent := r.Header["User-Agent"]; len(agent) > 0 {
		req.usage.UserAgent = agent[0]
	}
	if client.Proxied && g.countryHeader != "" {
		req.usage.Country = g.svc.cfg.countryCode(r.Header.Get(g.countryHeader))
	}
}

func endpointOf(r *http.Request) string {
	if r.Pattern != "" || r.URL == nil {
		return r.Pattern
	}
	return r.URL.Path
}

// describe calls the application's functions that name and annotate a request.
func (g *guard) describe(r *http.Request) (endpoint string, metadata []byte) {
	if g.endpoint != nil {
		endpoint = g.endpoint(r)
	}
	if g.metadata != nil {
		metadata = usageMetadata(g.metadata(r))
	}
	return endpoint, metadata
}

func (g *guard) logUnavailable(err error) {
	if !errors.Is(err, ErrClosed) {
		g.svc.logSparsely.Do(func() {
			g.svc.cfg.Logger.Error("apikey: answering 503, because a key could not be checked", "error", err)
		})
	}
}

// httpContext is the context that a guarded handler gets. It holds, in one
// allocation, all that the handler could keep after the request has ended. It has
// 512 bytes, and with more it would take the allocator's slower path.
type httpContext struct {
	streams.Context
	handle
	guard *guard

	copied  http.Request // what the handler gets
	body    *response.Body
	writer  response.Writer
	headers response.Headers
	inner   atomic.Pointer[innerAnswer] // replaces headers, and the guard's style
}

func (c *httpContext) Value(key any) any {
	switch key.(type) {
	case resultKey:
		return &c.handle
	case positionKey:
		return position{httpContext: c}
	default:
		return c.Context.Value(key)
	}
}

// String keeps the request's headers out of a printed context.
func (c *httpContext) String() string { return "apikey.Middleware" }

// BeforeHeader implements [response.Listener].
func (c *httpContext) BeforeHeader(h http.Header, status int, exposed bool) {
	headers := &c.headers
	style := &c.guard.style
	refused := false
	if inner := c.inner.Load(); inner != nil {
		headers = &inner.headers
		style = &inner.style
		refused = inner.refused
	}
	if exposed && !refused && !style.keepLimitHeaders {
		headers.RestoreLimits(h)
	}
	if !style.keepCacheControl {
		headers.MarkPrivate(h)
	}
	if c.body != nil {
		c.writer.PassOnOverflow(c.body, c.copied.Body, status)
	}
}

// ClientLeft implements [response.Listener]. A server that sees its client go
// cancels the request's context, and gives no cause of its own.
func (c *httpContext) ClientLeft() bool {
	return c.Parent.Err() != nil && context.Cause(c.Parent) == context.Canceled //nolint:errorlint // A cause that wraps it is somebody's own.
}

// Flushed implements [response.Listener].
func (c *httpContext) Flushed() { c.watchStream() }

// Hijacked implements [response.Listener].
func (c *httpContext) Hijacked(conn net.Conn) net.Conn {
	if stream := c.watchStream(); stream != nil {
		return stream.Hijacked(conn)
	}
	return conn
}

// watchStream returns nil if the stream is not to be watched.
func (c *httpContext) watchStream() *streams.Stream {
	c.mu.Lock()
	defer c.mu.Unlock()
	req := c.request
	if req == nil || req.reason != "" {
		return nil
	}
	req.usage.Route = endpointOf(&c.copied) // a mux has routed it by now
	if req.keepOpen {
		return nil
	}
	return req.watch(c.Cancel, c.cutOff)
}

func (c *httpContext) cutOff() {
	// The lock keeps the handler from returning meanwhile. After that, the
	// connection may be serving another request.
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.request != nil {
		c.writer.CutOff()
	}
}

// end records the request that arrived as original.
func (c *httpContext) end(original *http.Request, reached *stage) {
	r, sent := original, response.Outcome{Status: http.StatusInternalServerError}
	known := true
	if *reached != deciding {
		r = &c.copied
		sent = c.writer.Finish(r, *reached != handlerReturned)
		response.HandBack(original, r)
		c.letGoOfParent()
	} else {
		known = c.request.key != nil // nobody else has the request yet
	}

	var endpoint string
	var metadata []byte
	defer func() { // even if one of the application's functions panics
		defer c.writer.Release() // after release, which waits for the store
		req := c.take()
		if req == nil {
			return // Close has recorded it
		}
		req.usage.Status = sent.Status
		req.usage.BytesOut = sent.Bytes
		req.usage.Route = cmp.Or(req.inner.endpoint, endpoint, req.inner.pattern, endpointOf(r))
		req.usage.Metadata = metadata
		if req.inner.metadata != nil {
			req.usage.Metadata = req.inner.metadata
		}
		if c.body != nil {
			req.usage.BytesIn = c.body.Size()
		}
		req.release()
	}()
	if known {
		endpoint, metadata = c.guard.describe(r)
	}
}

// letGoOfParent cancels the context if its parent may live on for long, and
// would keep it in memory. A server's own context is about to end anyway, and
// until it does, middleware further out may still use this one.
func (c *httpContext) letGoOfParent() {
	if !c.Attached() {
		return
	}
	nested := c.Parent.Value(positionKey{}) != nil // under another request's context
	if nested || c.Parent.Value(http.ServerContextKey) == nil {
		c.Cancel(nil)
	}
}
