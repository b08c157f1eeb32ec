// Package echokey is a recipe for guarding an echo server.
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

// Middleware is [apikey.Middleware] for Use, a group or a route. Handlers find
// the key with apikey.FromContext(c.Request().Context()).
//
// It has a handler's error answered, and still returns it for loggers to see.
// An HTTPErrorHandler of your own must therefore do nothing once
// c.Response().Committed is set, as the default one does.
func Middleware(svc *apikey.Service, options ...apikey.Option) echo.MiddlewareFunc {
	guard := apikey.Middleware(svc, options...)(http.HandlerFunc(proceed))
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) error {
			v := &visit{echo: c, next: next}
			r := c.Request().WithContext(context.WithValue(c.Request().Context(), visitKey{}, v))
			r.Pattern = cmp.Or(c.Path(), "(no route)")
			guard.ServeHTTP(c.Response(), r)
			return v.err
		}
	}
}

// visit carries echo's context through the guard, which is built only once.
type visit struct {
	echo echo.Context
	next echo.HandlerFunc
	err  error
}

type visitKey struct{}

func proceed(w http.ResponseWriter, r *http.Request) {
	v := r.Context().Value(visitKey{}).(*visit)
	c := v.echo
	defer c.SetResponse(c.Response())

	c.SetRequest(r)
	c.SetResponse(echo.NewResponse(w, c.Echo()))
	if v.err = v.next(c); v.err != nil && !c.Response().Committed {
		c.Error(v.err)
	}
}
