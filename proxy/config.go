// Package proxy guards a service in any language. [New] stands in front of the
// service and is [apikey.Middleware] for it. [ForwardAuth] gives the same decisions to
// a proxy that is there already. The command "apikey proxy" serves either.
//
// The service learns who is calling from the headers Apikey-User, Apikey-Key,
// Apikey-Tier and Apikey-Environment, and a token's label from Apikey-Label. In their
// values a space, a percent sign and each byte that is not printable ASCII are
// percent-encoded.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/proxy/internal/routing"
)

// Config describes the routes of a service, and how it is reached.
type Config struct {
	// Routes is required. A request that none of them covers gets 404.
	Routes []Route

	// TrustProxies lists the proxies whose X-Forwarded-For is believed. ForwardAuth
	// answers nobody else, and its default is the loopback addresses.
	TrustProxies []netip.Prefix

	// Upstream is the service's base URL. New requires it.
	Upstream string

	// Origins lists the sites, such as "https://app.example.com" or "*", whose pages
	// may call. New then answers for CORS in the upstream's place.
	Origins []string

	// Logger hears of the upstream's faults. Default slog.Default().
	Logger *slog.Logger
}

// Route says what some requests need. Its fields mean what the options of
// [apikey.Middleware] do.
type Route struct {
	// Pattern is that of an [http.ServeMux], without a host: "POST /files/{name}".
	Pattern string `json:"pattern"`

	// Public admits anyone, unchecked and unrecorded.
	Public bool `json:"public"`

	Permissions     []apikey.Permission `json:"permissions"` // all of these
	NamedLimits     []string            `json:"namedLimits"`
	Cost            int64               `json:"cost"`   // default 1
	Meters          map[string]int64    `json:"meters"` // the estimate for each
	KeepStreamsOpen bool                `json:"keepStreamsOpen"`

	// Handler, if set, makes New serve the route itself, in the upstream's place.
	Handler http.Handler `json:"-"`
}

// mistakes collects what is wrong with a Config.
type mistakes []apikey.FieldError

func (m *mistakes) check(ok bool, field, message string) {
	if !ok {
		*m = append(*m, apikey.FieldError{Field: field, Message: message})
	}
}

func (m mistakes) err() error {
	if len(m) == 0 {
		return nil
	}
	return &apikey.ValidationError{Fields: m}
}

// router passes each request to the guarded handler of its route.
type router struct {
	table routing.Table[guardedRoute]
}

type guardedRoute struct {
	pattern string
	handler http.Handler
}

// newRouter puts the Middleware of each route around the handler that serve gives
// for it. It adds what is wrong with the routes to m.
func newRouter(svc *apikey.Service, cfg *Config, m *mistakes, serve func(Route) http.Handler, shared ...apikey.Option) *router {
	m.check(svc != nil, "Service", "is required")
	m.check(len(cfg.Routes) > 0, "Routes", "must have a route, since a path that none covers is refused")
	for i, prefix := range cfg.TrustProxies {
		m.check(prefix.IsValid(), fmt.Sprintf("TrustProxies[%d]", i), "must be a range of addresses")
	}
	if svc == nil {
		return nil
	}
	shared = append(shared, apikey.TrustProxies(cfg.TrustProxies...), apikey.ForwardedHeader(forwardedFor))

	rt := new(router)
	for i, route := range cfg.Routes {
		field := fmt.Sprintf("Routes[%d].", i)
		m.checkRoute(svc, field, &route)
		handler := serve(route)
		if !route.Public && len(*m) == 0 { // Middleware would panic at a mistake
			handler = apikey.Middleware(svc, slices.Concat(shared, route.options())...)(handler)
		}
		if err := rt.table.Add(route.Pattern, guardedRoute{route.Pattern, handler}); err != nil {
			m.check(false, field+"Pattern", err.Error())
		}
	}
	return rt
}

// routeFields has the field of a Route for each name that the service complains of.
var routeFields = map[string]string{"Require": "Permissions", "Meter": "Meters"}

func (m *mistakes) checkRoute(svc *apikey.Service, field string, route *Route) {
	asksOfKey := len(route.Permissions)+len(route.NamedLimits)+len(route.Meters) > 0 || route.Cost != 0
	m.check(!route.Public || !asksOfKey, field+"Public", "cannot go with permissions, limits, a cost or meters")

	// A dry run without a key checks the route, and does nothing else.
	_, err := svc.ValidateKey(context.Background(), apikey.ValidateRequest{
		Require: route.Permissions, NamedLimits: route.NamedLimits, Cost: route.Cost, Meters: route.Meters, DryRun: true,
	})
	if invalid, ok := errors.AsType[*apikey.ValidationError](err); ok {
		for _, f := range invalid.Fields {
			m.check(false, field+cmp.Or(routeFields[f.Field], f.Field), f.Message)
		}
		return
	}
	for _, wanted := range route.Permissions {
		allows := func(t apikey.Tier) bool {
			return slices.ContainsFunc(t.Permissions, func(p apikey.Permission) bool { return p.Covers(wanted) })
		}
		m.check(slices.ContainsFunc(svc.Tiers(), allows), field+"Permissions", "no tier allows "+text.Quote(wanted))
	}
	for name := range route.Meters {
		m.check(!strings.Contains(name, ","), field+"Meters", text.Quote(name)+" has a comma, so "+spendHeader+" could not name it")
	}
}

func (route *Route) options() []apikey.Option {
	options := []apikey.Option{
		apikey.Require(route.Permissions...), apikey.NamedLimits(route.NamedLimits...), apikey.Cost(cmp.Or(route.Cost, 1)),
	}
	for _, name := range slices.Sorted(maps.Keys(route.Meters)) {
		options = append(options, apikey.Meter(name, route.Meters[name]))
	}
	if route.KeepStreamsOpen {
		options = append(options, apikey.KeepStreamsOpen())
	}
	return options
}

func (rt *router) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	route, err := rt.table.Find(r.Method, r.URL)
	switch {
	case errors.Is(err, routing.ErrNoRoute):
		middleware.Problem{Status: http.StatusNotFound, Reason: "no_route", Detail: "No route covers this method and path."}.Write(w)
	case err != nil:
		refuseAmbiguous(w, err)
	case overridesMethod(r):
		refuseAmbiguous(w, errMethodOverride)
	default:
		r.Pattern = route.pattern // as a mux does; it names the endpoint in reports
		route.handler.ServeHTTP(w, r)
	}
}

// refuseAmbiguous answers a request that the service could take for another.
func refuseAmbiguous(w http.ResponseWriter, why error) {
	middleware.Problem{
		Status: http.StatusBadRequest, Reason: "ambiguous_request",
		Detail: "The request could be read in more than one way: " + why.Error() + ".",
	}.Write(w)
}
