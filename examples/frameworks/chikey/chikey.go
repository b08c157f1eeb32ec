// Package chikey is a recipe for guarding a chi router.
//
// chi takes [apikey.Middleware] as it is. This adds only the route's pattern, by
// which usage is recorded.
package chikey

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/go-chi/chi/v5"

	"github.com/apikey/apikey"
)

// Middleware is [apikey.Middleware] for Use and With. Handlers find the key with
// apikey.FromContext(r.Context()).
func Middleware(svc *apikey.Service, options ...apikey.Option) func(http.Handler) http.Handler {
	return apikey.Middleware(svc, append([]apikey.Option{apikey.Endpoint(pattern)}, options...)...)
}

func pattern(r *http.Request) string {
	routing := chi.RouteContext(r.Context())
	if routing == nil {
		return ""
	}
	found := routing.RoutePattern()
	if found == "" || strings.HasSuffix(found, "/*") {
		// Use runs before routing, so a refused request has not found its route.
		path := cmp.Or(r.URL.RawPath, r.URL.Path)
		found = routing.Routes.Find(chi.NewRouteContext(), r.Method, path)
		if found != "/" {
			found = strings.TrimSuffix(found, "/") // as RoutePattern does
		}
	}
	return cmp.Or(found, "(no route)")
}
