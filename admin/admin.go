// Package admin serves a dashboard and a JSON API on which users manage their
// own keys, and operators everyone's.
//
// The application signs people in. Its [Authorizer] names the caller of each
// request, and says what a user may choose for a key. The dashboard is at the
// root of the handler, the API under "api/v1/", and the API's OpenAPI document
// at "api/v1/openapi.json".
package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
	"github.com/apikey/apikey/admin/internal/api"
	"github.com/apikey/apikey/admin/internal/pages"
)

// Option configures [New].
type Option func(*settings)

type settings struct {
	title, signIn string
	logger        *slog.Logger
	origins       []string
	links         func(*apikey.Account) pages.Links
	failures      func(context.Context) ([]apikey.BillingFailure, error)
}

// WithTitle names the dashboard, in its header and its tabs. Default "API keys".
func WithTitle(title string) Option { return func(s *settings) { s.title = title } }

// WithSignIn redirects visitors who are not signed in to this URL when they
// open a page, in place of answering 401. The API always answers 401.
func WithSignIn(url string) Option { return func(s *settings) { s.signIn = url } }

// WithLogger sets where faults are logged, of which callers see only a 503. Default
// slog.Default().
func WithLogger(logger *slog.Logger) Option { return func(s *settings) { s.logger = logger } }

// WithTrustedOrigins lets pages of other origins, such as "https://app.example.com",
// make changes. CORS headers are left to the application.
func WithTrustedOrigins(origins ...string) Option {
	return func(s *settings) { s.origins = append(s.origins, origins...) }
}

// New returns a handler for the dashboard and the API. It can be mounted under
// any path that ends in a slash, with or without [http.StripPrefix].
func New(svc *apikey.Service, authorize Authorizer, options ...Option) (http.Handler, error) {
	if svc == nil {
		return nil, errors.New("admin: New needs a Service")
	}
	if authorize == nil {
		return nil, errors.New("admin: New needs an Authorizer, or anyone could manage the keys")
	}
	var s settings
	for _, option := range options {
		option(&s)
	}
	h := &handler{
		authorize: authorize,
		signIn:    s.signIn,
		mux:       http.NewServeMux(),
		manager:   access.NewManager(svc, cmp.Or(s.logger, slog.Default())),
		site:      pages.Site{Title: cmp.Or(s.title, "API keys"), Links: s.links, Failures: s.failures},
	}
	for _, origin := range s.origins {
		if err := h.origins.AddTrustedOrigin(origin); err != nil {
			return nil, fmt.Errorf("admin: WithTrustedOrigins: %w", err)
		}
	}
	for _, routes := range []map[string]http.Handler{api.Routes(), h.site.Routes()} {
		for pattern, route := range routes {
			h.mux.Handle(pattern, route)
		}
	}
	return h, nil
}

type handler struct {
	authorize Authorizer
	signIn    string
	origins   http.CrossOriginProtection
	manager   *access.Manager
	site      pages.Site
	mux       *http.ServeMux
}

// maxBodyBytes leaves room for a key with every field at its limit.
const maxBodyBytes = 128 << 10

var headers = map[string]string{
	"Cache-Control": "no-store",
	"Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
	"Cross-Origin-Opener-Policy": "same-origin",
	"Referrer-Policy":            "same-origin", // With no-referrer, forms would send "Origin: null".
	"X-Content-Type-Options":     "nosniff",
}

var errCrossOrigin = access.Refuse(http.StatusForbidden, "cross_origin", "The request came from another site, and was refused.")

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for name, value := range headers {
		w.Header().Set(name, value)
	}
	if slashless(r) {
		redirect(w, "./"+lastSegment(r)+"/", r.URL.RawQuery)
		return
	}
	// The routes see a copy of the request, whose path starts at this handler.
	own := r.WithContext(r.Context())
	own.URL = ownURL(r)
	// Assets go to anyone, since the page that asks a visitor to sign in needs them.
	if pages.ServeAsset(w, own) {
		return
	}
	session, err := h.openSession(r)
	if err != nil {
		h.fail(w, own, err)
		return
	}
	own = own.WithContext(access.NewContext(r.Context(), session))
	own.Body = http.MaxBytesReader(w, cmp.Or[io.ReadCloser](r.Body, http.NoBody), maxBodyBytes)
	if err := h.checkRoute(w, own); err != nil {
		h.fail(w, own, err)
		return
	}
	// Checked here, so that no route can forget to.
	if err := session.MayChange(); err != nil && h.changes(own) {
		h.fail(w, own, err)
		return
	}
	h.mux.ServeHTTP(w, own)
}

// searches are sent by POST only to keep a secret out of the URL.
var searches = []string{"POST /keys", "POST /search", "POST " + api.Prefix + "/search"}

// changes reports whether a request may change anything.
func (h *handler) changes(r *http.Request) bool {
	_, pattern := h.mux.Handler(r)
	return !strings.HasPrefix(pattern, "GET ") && !slices.Contains(searches, pattern)
}

// openSession shows the Authorizer the request as the application's router passed it.
func (h *handler) openSession(r *http.Request) (*access.Session, error) {
	if h.origins.Check(r) != nil {
		return nil, errCrossOrigin
	}
	who, err := h.authorize(r)
	if err != nil {
		// Not wrapped, or an error of the service would be explained to the caller.
		return nil, errors.New("the Authorizer failed: " + err.Error())
	}
	return h.manager.Open(who.caller)
}

// checkRoute refuses what the mux would answer by itself: in plain text, or with
// a redirect to a cleaner path outside the mount.
func (h *handler) checkRoute(w http.ResponseWriter, r *http.Request) error {
	serves := func(method string) bool {
		_, pattern := h.mux.Handler(&http.Request{Method: method, URL: r.URL})
		return pattern != ""
	}
	if escaped := r.URL.EscapedPath(); path.Clean(escaped) != escaped {
		return access.ErrNotFound
	}
	if serves(r.Method) {
		return nil
	}
	methods := []string{http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}
	allowed := strings.Join(slices.DeleteFunc(methods, func(method string) bool { return !serves(method) }), ", ")
	if allowed == "" {
		return access.ErrNotFound
	}
	w.Header().Set("Allow", allowed)
	return access.Refuse(http.StatusMethodNotAllowed, "method_not_allowed", "This address takes only "+allowed+".")
}

// fail answers with a problem: as JSON in the API, and otherwise as a page.
func (h *handler) fail(w http.ResponseWriter, r *http.Request, err error) {
	problem := h.manager.Explain(r.Context(), err)
	canSignIn := h.signIn != "" && r.Method == http.MethodGet
	switch {
	case strings.HasPrefix(r.URL.Path, "/api/"):
		api.Fail(w, problem)
	case problem.Status == http.StatusUnauthorized && canSignIn:
		redirect(w, h.signIn, "")
	default:
		h.site.Fail(w, r, problem)
	}
}
