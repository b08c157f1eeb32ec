package echo5key_test

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/labstack/echo/v5"
	"github.com/labstack/echo/v5/middleware"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/examples/frameworks/echo5key"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

func Example() {
	svc, secret, stop := recipetest.Demo()
	defer stop()

	e := echo.New()
	e.Use(echo5key.Middleware(svc), middleware.Recover())
	e.GET("/cards/:id", func(c *echo.Context) error {
		key, _ := apikey.FromContext(c.Request().Context())
		fmt.Println("card", c.Param("id"), "for", key.UserID)
		return nil
	}, echo5key.Middleware(svc, apikey.Require("search:read")))

	r := httptest.NewRequest(http.MethodGet, "/cards/7", nil)
	r.Header.Set("X-API-Key", secret)
	e.ServeHTTP(httptest.NewRecorder(), r)
	// Output: card 7 for user-1
}

func TestRecipe(t *testing.T) {
	recipetest.Run(t, ":id", func(svc *apikey.Service) http.Handler {
		e := echo.New()
		e.Logger = slog.New(slog.DiscardHandler)
		e.Use(echo5key.Middleware(svc), middleware.Recover())
		e.GET("/cards/:id", func(c *echo.Context) error {
			key, _ := apikey.FromContext(c.Request().Context())
			return c.String(http.StatusOK, key.ID)
		})
		e.POST("/cards/:id", func(c *echo.Context) error {
			body, _ := io.ReadAll(c.Request().Body)
			return c.Blob(http.StatusCreated, "text/plain", body)
		})
		e.DELETE("/cards/:id", func(c *echo.Context) error { return c.NoContent(http.StatusNoContent) },
			echo5key.Middleware(svc, apikey.Require("database:write")))
		e.GET("/stream", func(c *echo.Context) error {
			_, _ = io.WriteString(c.Response(), "a")
			c.Response().(http.Flusher).Flush()
			_, err := io.WriteString(c.Response(), "b")
			return err
		})
		e.GET("/socket", func(c *echo.Context) error {
			recipetest.Hijack(c.Response())
			return nil
		})
		e.GET("/metered", echo.WrapHandler(http.HandlerFunc(recipetest.Metered)), echo5key.Middleware(svc, apikey.Meter("rows", 10)))
		e.GET("/events", echo.WrapHandler(http.HandlerFunc(recipetest.Events)))
		e.GET("/headers", echo.WrapHandler(http.HandlerFunc(recipetest.Headers)))
		e.GET("/error", func(*echo.Context) error { return echo.NewHTTPError(http.StatusTeapot, "no") })
		e.GET("/panic", func(*echo.Context) error { panic("on purpose") })
		return e
	})
}

func TestOuterMiddlewareSeesWhatHappened(t *testing.T) {
	svc, e := apikeytest.New(t), echo.New()
	e.Logger = slog.New(slog.DiscardHandler)
	var seenStatus int
	var seenErr error
	e.Use(func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c *echo.Context) error {
			seenErr = next(c)
			_, seenStatus = echo.ResolveResponseStatus(c.Response(), seenErr)
			return seenErr
		}
	}, middleware.Recover(), echo5key.Middleware(svc.Service, apikey.Require("search:read")))
	e.GET("/error", func(*echo.Context) error { return io.EOF })
	e.GET("/panic", func(*echo.Context) error { panic("on purpose") })

	for _, c := range []struct {
		path   string
		grant  apikey.Permission
		status int
		err    error
	}{
		{"/error", "search:read", 500, io.EOF},
		{"/panic", "search:read", 500, nil},
		{"/error", "database:read", 403, nil},
	} {
		key, r := svc.Key(c.grant), httptest.NewRequest(http.MethodGet, c.path, nil)
		r.Header.Set("X-API-Key", key.Secret)
		e.ServeHTTP(httptest.NewRecorder(), r)
		if recorded := recipetest.OnlyRecord(t, svc, key.ID).Status; recorded != c.status || seenStatus != c.status || (c.err != nil && !errors.Is(seenErr, c.err)) {
			t.Errorf("%+v: recorded %d, and saw %d and %v", c, recorded, seenStatus, seenErr)
		}
	}
}
