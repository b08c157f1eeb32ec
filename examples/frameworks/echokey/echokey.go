// Package echokey is a recipe for guarding an echo v4 server.
//
// echo.WrapMiddleware is not enough: echo answers a handler's error after all
// middleware has returned, so the request would be recorded as a 200.
package echokey

import (
	"cmp"
	"context"
	"net/http"

	"github.com/labstack/echo/v4"

	"github.com/apikey/apikey"
)

// Middleware is [apikey.Middleware] for Use, a group or a route. Handlers give
// c.Request().Context() to apikey.FromContext and apikey.Spend.
//
// It has a handler's error answered, and still returns it for loggers to see.
// An HTTPErrorHandler of your own must therefore do nothing once
// c.Response().Committed is set, as the default one does.
func Middleware(svc *apikey.Service, options ...apikey.Option) echo.MiddlewareFunc {
	guard := apikey.Middleware(svc, options...)(http.HandlerFunc(proceed))
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) error {
			req := &request{echo: c, next: next}
			r := c.Request().WithContext(context.WithValue(c.Request().Context(), requestKey{}, req))
			r.Pattern = cmp.Or(c.Path(), "(no route)")
			guard.ServeHTTP(c.Response(), r)
			return req.err
		}
	}
}

// request carries echo's context through the guard, which is built only once.
type request struct {
	echo echo.Context
	next echo.HandlerFunc
	err  error
}

type requestKey struct{}

func proceed(w http.ResponseWriter, r *http.Request) {
	req := r.Context().Value(requestKey{}).(*request)
	c := req.echo
	defer c.SetResponse(c.Response())

	c.SetRequest(r)
	c.SetResponse(echo.NewResponse(w, c.Echo()))
	req.err = req.next(c)
	if req.err != nil && !c.Response().Committed {
		c.Error(req.err)
	}
}
