package proxy

import (
	"cmp"
	"errors"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/middleware"
)

// New returns a reverse proxy that lets only the requests which their route admits
// reach cfg.Upstream. Mistakes in cfg are reported in one [*apikey.ValidationError].
//
// The upstream gets the identity headers, and never the client's credentials. It
// reports units in the response header or trailer "Apikey-Spend: pages=3, words=120",
// with the effect of [apikey.Spend]. If it cannot be reached, the client gets 502.
func New(svc *apikey.Service, cfg Config) (http.Handler, error) {
	var m mistakes
	target, err := url.Parse(cfg.Upstream)
	valid := err == nil && target.Hostname() != "" && (target.Scheme == "http" || target.Scheme == "https")
	m.check(valid && target.User == nil && target.RawQuery == "", "Upstream",
		`must be a URL such as "http://127.0.0.1:8000", without a password or a query`)
	m.checkOrigins(cfg.Origins)

	u := &upstream{
		target:    target,
		transport: newTransport(),
		proxies:   middleware.Proxies{Trusted: slices.Clone(cfg.TrustProxies), Header: forwardedFor},
		logger:    cmp.Or(cfg.Logger, slog.Default()),
	}
	u.logSparsely.Interval = time.Second
	rt := newRouter(svc, &cfg, &m, u.handlerOf)
	if err := m.err(); err != nil {
		return nil, err
	}
	return &front{origins: slices.Clone(cfg.Origins), router: rt}, nil
}

// maxIdleConns is far above net/http's two, with which a busy proxy would open a
// connection for most requests.
const maxIdleConns = 1024

// newTransport ignores HTTP_PROXY, and leaves compression to the client and the upstream.
func newTransport() *http.Transport {
	return &http.Transport{
		DialContext:           (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSHandshakeTimeout:   10 * time.Second,
		ExpectContinueTimeout: time.Second,
		IdleConnTimeout:       90 * time.Second,
		MaxIdleConnsPerHost:   maxIdleConns,
		DisableCompression:    true,
		ForceAttemptHTTP2:     true,
	}
}

// upstream passes admitted requests on to the service.
type upstream struct {
	target      *url.URL
	transport   http.RoundTripper
	proxies     middleware.Proxies
	buffers     bufferPool
	logger      *slog.Logger
	logSparsely rate.Sometimes // an outage fails every request
}

func (u *upstream) handlerOf(route Route) http.Handler {
	if route.Handler != nil {
		return route.Handler
	}
	meters := &routeMeters{pattern: route.Pattern, estimates: maps.Clone(route.Meters), logger: u.logger}
	return &httputil.ReverseProxy{
		Rewrite:        u.rewrite,
		Transport:      u.transport,
		ModifyResponse: meters.takeReports,
		ErrorHandler:   u.fail,
		BufferPool:     &u.buffers,
		ErrorLog:       slog.NewLogLogger(u.logger.Handler(), slog.LevelWarn),
	}
}

// rewrite runs after the headers named in Connection have been removed, so a client
// cannot have ours removed that way.
func (u *upstream) rewrite(r *httputil.ProxyRequest) {
	r.SetURL(u.target)
	r.Out.Body = checkedBody(r.Out)
	r.Out.Trailer = nil // some servers merge trailers into the headers

	h := r.Out.Header
	for name := range h {
		if withheld(name) {
			delete(h, name)
		}
	}
	middleware.RemoveSubprotocols(h, text.HoldsSecret) // Middleware has not, on a public route
	if upgrade := h["Upgrade"]; len(upgrade) > 0 && !strings.EqualFold(upgrade[0], "websocket") {
		// After an upgrade to h2c the client could send any request, unchecked.
		delete(h, "Upgrade")
		delete(h, "Connection")
	}

	if id, ok := apikey.IdentityFromContext(r.In.Context()); ok {
		setIdentity(h, id)
		if id.Label == "" { // Only forward auth needs an empty header, to replace the client's.
			delete(h, labelHeader)
		}
	}
	if client := u.proxies.Client(r.In); client.Addr.IsValid() {
		h[forwardedFor] = []string{client.Addr.String()}
	}
	scheme := "http"
	if u.proxies.Secure(r.In) {
		scheme = "https"
	}
	h["X-Forwarded-Proto"] = []string{scheme}
	h["X-Forwarded-Host"] = []string{r.In.Host}
}

// withheld reports whether a client's header is kept from the upstream, because it
// may hold a secret or the upstream would take it for our word.
func withheld(name string) bool {
	credential := passesFor(name, "Authorization", "X-Api-Key")
	ours := startsAs(name, ownPrefix) || startsAs(name, "X-Forwarded-") || passesFor(name, "X-Real-Ip")
	return credential || ours || overridesPath(name)
}

// fail answers a request that got no response. Its status charges no estimate.
func (u *upstream) fail(w http.ResponseWriter, r *http.Request, err error) {
	if errors.Is(err, errMethodOverride) {
		refuseAmbiguous(w, errMethodOverride)
		return
	}
	if r.Context().Err() == nil { // otherwise the client left first
		u.logSparsely.Do(func() { u.logger.Error("proxy: the upstream failed", "route", r.Pattern, "error", err) })
	}
	middleware.Problem{Status: http.StatusBadGateway, Reason: "upstream_failed", Detail: "The service did not answer."}.Write(w)
}

const bufferSize = 32 << 10

// bufferPool spares each response the allocation of a buffer.
type bufferPool struct{ pool sync.Pool }

func (p *bufferPool) Get() []byte {
	if buffer, ok := p.pool.Get().(*[bufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (p *bufferPool) Put(buffer []byte) { p.pool.Put((*[bufferSize]byte)(buffer)) }
