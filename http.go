package apikey

import (
	"errors"
	"net/http"

	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/middleware"
)

// Middleware returns a wrapper that lets only requests with a valid key, and
// within its limits, reach a handler, and records their usage. The handler
// finds the key with [FromContext]. Other requests get RFC 9457 problem JSON.
//
// It can be used around a mux and again on its routes. The request is then
// authenticated, charged and recorded once, for all that the layers ask
// together, and an inner layer answers in the outer one's style. If a handler
// passes several requests to guarded handlers, all but the first count apart.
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
	if outer, ok := r.Context().Value(layerKey{}).(layer); ok && outer.guard.svc == g.svc && g.serveInner(outer, secrets, w, r) {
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
	g.style.announce(w.Header(), &v.admission, &c.headers)
	if r.ContentLength < 0 && r.Body != nil {
		v.body = &middleware.CountingBody{ReadCloser: r.Body}
		c.request.Body = v.body
	}
	g.next.ServeHTTP(c.recorder.Wrap(w), &c.request)
	record.Status = c.recorder.Status()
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
