package main

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/proxy"
)

// envoyPrefix is the path_prefix that Envoy must be given.
const envoyPrefix = "/check"

// proxyHandler returns what clients, or the proxy in front of them, are served.
func (a *app) proxyHandler(svc *apikey.Service, cfg proxy.Config) (handler http.Handler, err error) {
	cfg.Logger = a.logger()
	settings := a.settings.Proxy
	for i, route := range settings.Routes {
		if route.Serve == "" {
			continue
		}
		if err := a.serveOwn(svc, &cfg, i); err != nil {
			return nil, err
		}
	}
	if settings.ForwardAuth == "" {
		handler, err = proxy.New(svc, cfg)
	} else {
		handler, err = proxy.ForwardAuth(svc, settings.ForwardAuth, cfg)
	}
	if settings.ForwardAuth == proxy.Envoy {
		handler = http.StripPrefix(envoyPrefix, handler)
	}
	return handler, a.settings.Locate("proxy.", err)
}

// serveOwn gives a route the handler that its setting "serve" names.
func (a *app) serveOwn(svc *apikey.Service, cfg *proxy.Config, i int) error {
	mistake := func(message string) error {
		return a.settings.Mistake(fmt.Sprintf("proxy.routes[%d].serve", i), message)
	}
	route := &cfg.Routes[i]
	switch serve := a.settings.Proxy.Routes[i].Serve; {
	case cfg.Upstream == "":
		return mistake(`needs "upstream", since in forward auth another proxy serves the request`)
	case serve == "tokens" && (route.Public || len(a.settings.TokenKeys) == 0):
		return mistake(`minting needs "tokenKeys", and a route that is not public`)
	case serve == "tokens":
		route.Handler = apikey.TokenHandler(svc)
		return nil
	case serve != "dashboard":
		return mistake(`must be "dashboard" or "tokens"`)
	}

	isFolder := strings.HasPrefix(route.Pattern, "/") && strings.HasSuffix(route.Pattern, "/")
	asksMore := route.Public || route.Cost != 0 || len(route.NamedLimits)+len(route.Meters) > 0
	if !isFolder || asksMore || len(route.Permissions) == 0 {
		return mistake(`the dashboard needs a pattern such as "/account/", the permissions that let a key manage its user's keys, and nothing else`)
	}
	signIn := &customerSignIn{svc: svc, needs: route.Permissions, proxies: middleware.Proxies{Trusted: cfg.TrustProxies, Header: "X-Forwarded-For"}}
	dashboard, err := admin.New(svc, signIn.caller, admin.WithLogger(cfg.Logger))
	*route = proxy.Route{Pattern: route.Pattern, Public: true, Handler: askForPassword(dashboard)}
	return err
}

// customerSignIn takes a customer's key as the password of the dashboard.
type customerSignIn struct {
	svc     *apikey.Service
	needs   []apikey.Permission
	proxies middleware.Proxies
}

// caller makes a dry run, so that pages cost nothing. Limits are checked last, so a
// key that only they refuse still signs in, and its customer can see why. A test key
// does not, since its holder could rotate a live key and so gain its secret.
func (c *customerSignIn) caller(r *http.Request) (admin.Caller, error) {
	_, password, _ := r.BasicAuth()
	result, err := c.svc.ValidateKey(r.Context(), apikey.ValidateRequest{
		Secret: password, ClientIP: c.proxies.Client(r).Addr, Require: c.needs, Environment: apikey.Live, DryRun: true,
	})
	if err != nil {
		return admin.Caller{}, err
	}
	key := result.Key
	if result.Token != nil { // Its holder could rotate the key, and so gain a secret.
		return admin.Caller{}, nil
	}
	if key == nil || (!result.Allowed && result.Reason != apikey.ReasonRateLimited) {
		return admin.Caller{}, nil
	}
	return admin.User(key.UserID).Allow(admin.Choices{Tiers: []string{key.Tier}, Permissions: key.Permissions, Roles: key.Roles}), nil
}

// askForPassword makes a browser show its prompt when the dashboard answers 401.
func askForPassword(dashboard http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("WWW-Authenticate", `Basic realm="Give your API key as the password"`)
		dashboard.ServeHTTP(w, r)
	})
}
