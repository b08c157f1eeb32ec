package proxy

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/middleware"
)

// Form is the way in which a proxy describes the request that it asks about.
type Form string

// The forms. The manual has a configuration for each proxy.
const (
	// Nginx reads X-Original-Method and X-Original-URI. Since nginx relays no body
	// and only two statuses, a refusal is a 403 that has its real status in the
	// header Apikey-Status and its body in Apikey-Problem.
	Nginx Form = "nginx"

	// Caddy and Traefik read X-Forwarded-Method and X-Forwarded-Uri.
	Caddy   Form = "caddy"
	Traefik Form = "traefik"

	// Envoy reads the request's own method and path. Remove Envoy's path_prefix with
	// [http.StripPrefix].
	Envoy Form = "envoy"

	// JSON reads a POST of {"key", "method", "uri", "clientIp", "userAgent"}, of which
	// the last two are optional. It admits with the JSON of an [apikey.Identity].
	JSON Form = "json"
)

// readers has, for each form, the function that turns a copy of the proxy's request
// into the client's. A client can send the headers of any other form, so each reads
// only its own.
var readers = map[Form]func(*http.Request) error{
	Nginx:   fromHeaders("X-Original-Method", "X-Original-Uri"),
	Caddy:   fromHeaders("X-Forwarded-Method", "X-Forwarded-Uri"),
	Traefik: fromHeaders("X-Forwarded-Method", "X-Forwarded-Uri"),
	Envoy:   func(*http.Request) error { return nil },
	JSON:    fromJSON,
}

var loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}

// ForwardAuth returns a handler that tells a proxy whether a request may pass. It
// answers 200 with every identity header, which are empty on a public route, or else
// as [New] would refuse. Mistakes in cfg are reported in one [*apikey.ValidationError].
//
// It never learns how the request ends. So each meter is charged its estimate at
// once, no concurrency slot is held, and a stream does not end with its key.
func ForwardAuth(svc *apikey.Service, form Form, cfg Config) (http.Handler, error) {
	const unused = "has no meaning in forward auth, where another proxy serves the request"
	var m mistakes
	m.check(readers[form] != nil, "ForwardAuth", fmt.Sprintf("must be %q, %q, %q, %q or %q", Nginx, Caddy, Traefik, Envoy, JSON))
	m.check(cfg.Upstream == "", "Upstream", unused)
	m.check(len(cfg.Origins) == 0, "Origins", unused)
	for i, route := range cfg.Routes {
		m.check(route.Handler == nil, fmt.Sprintf("Routes[%d].Handler", i), unused)
	}
	if len(cfg.TrustProxies) == 0 {
		cfg.TrustProxies = loopback
	}

	f := &forwardAuth{form: form, proxies: middleware.Proxies{Trusted: slices.Clone(cfg.TrustProxies), TrustLocal: true}}
	admit := func(Route) http.Handler { return http.HandlerFunc(f.admit) }
	f.router = newRouter(svc, &cfg, &m, admit, apikey.TrustLocalProxy())
	if err := m.err(); err != nil {
		return nil, err
	}
	return f, nil
}

type forwardAuth struct {
	form    Form
	proxies middleware.Proxies
	router  *router
}

func (f *forwardAuth) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if f.form == Nginx {
		packed := &nginxWriter{ResponseWriter: w}
		defer packed.finish()
		w = packed
	}
	if !f.proxies.Client(r).Proxied {
		middleware.Problem{Status: http.StatusForbidden, Reason: "untrusted_proxy", Detail: "Only a trusted proxy may ask about a request."}.Write(w)
		return
	}
	original := r.WithContext(r.Context())
	if err := readers[f.form](original); err != nil {
		middleware.Problem{Status: http.StatusBadRequest, Reason: "invalid_check", Detail: "The check cannot be read: " + err.Error() + "."}.Write(w)
		return
	}
	if name := misleadingHeader(original.Header); name != "" {
		refuseAmbiguous(w, errors.New("it has the header "+text.Quote(name)))
		return
	}
	f.router.ServeHTTP(w, original)
}

// misleadingHeader finds a header that New would remove. Here only a refusal can
// keep it from the service, since a proxy replaces just the names that we send.
func misleadingHeader(h http.Header) string {
	for name := range h {
		respelled := passesFor(name, identityHeaders[:]...) && !slices.Contains(identityHeaders[:], name)
		if respelled || overridesPath(name) {
			return name
		}
	}
	return ""
}

// admit sends all identity headers, also on a public route. For one that is missing,
// some versions of Caddy pass on the client's own.
func (f *forwardAuth) admit(w http.ResponseWriter, r *http.Request) {
	id, _ := apikey.IdentityFromContext(r.Context())
	setIdentity(w.Header(), id)
	if f.form != JSON {
		w.WriteHeader(http.StatusOK)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(id) // fails only if the caller has gone
}

func fromHeaders(methodHeader, uriHeader string) func(*http.Request) error {
	return func(r *http.Request) error {
		methods, uris := r.Header[methodHeader], r.Header[uriHeader]
		if len(methods) != 1 || len(uris) != 1 { // of two, one is the client's
			return fmt.Errorf("the proxy must send %s and %s, once each", methodHeader, uriHeader)
		}
		return setTarget(r, methods[0], uris[0])
	}
}

func setTarget(r *http.Request, method, uri string) error {
	target, err := url.ParseRequestURI(uri)
	if method == "" || err != nil || !strings.HasPrefix(uri, "/") {
		return errors.New(`it needs a method, and a URI such as "/search?q=1"`)
	}
	r.Method = method
	r.URL = target
	r.Body = http.NoBody
	r.ContentLength = 0
	return nil
}

const maxCheckBytes = 64 << 10

func fromJSON(r *http.Request) error {
	var check struct {
		Key       string     `json:"key"`
		Method    string     `json:"method"`
		URI       string     `json:"uri"`
		ClientIP  netip.Addr `json:"clientIp"`
		UserAgent string     `json:"userAgent"`
	}
	if r.Method != http.MethodPost {
		return errors.New("it must be a POST")
	}
	decoder := json.NewDecoder(http.MaxBytesReader(nil, r.Body, maxCheckBytes))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&check); err != nil {
		return errors.New(text.Clean(err.Error(), text.MaxReason))
	}
	r.Header = http.Header{"Authorization": {check.Key}, "User-Agent": {check.UserAgent}}

	// Without clientIp the address is unknown. The caller's own could be on the
	// key's allow-list, and would then let in all its clients.
	r.Header.Set(forwardedFor, "unknown")
	if check.ClientIP.IsValid() {
		r.Header.Set(forwardedFor, check.ClientIP.String())
	}
	return setTarget(r, check.Method, check.URI)
}

// nginxWriter moves a refusal's status and body into headers, from which the
// configuration of nginx puts them back.
type nginxWriter struct {
	http.ResponseWriter
	status int
	body   bytes.Buffer
}

func (w *nginxWriter) WriteHeader(status int)      { w.status = status }
func (w *nginxWriter) Write(b []byte) (int, error) { return w.body.Write(b) }

func (w *nginxWriter) finish() {
	if w.status == http.StatusOK {
		w.ResponseWriter.WriteHeader(http.StatusOK)
		return
	}
	status := cmp.Or(w.status, http.StatusServiceUnavailable) // a panic has left none
	w.Header().Set("Apikey-Status", strconv.Itoa(status))
	w.Header().Set("Apikey-Problem", strings.TrimSpace(w.body.String()))
	w.ResponseWriter.WriteHeader(http.StatusForbidden)
}
