package ginkey_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/examples/frameworks/ginkey"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

func TestMain(m *testing.M) {
	gin.SetMode(gin.TestMode)
	os.Exit(m.Run())
}

func Example() {
	svc, secret, stop := recipetest.Demo()
	defer stop()

	engine := gin.New()
	engine.Use(ginkey.Middleware(svc), gin.Recovery())
	engine.GET("/cards/:id", ginkey.Middleware(svc, apikey.Require("search:read")), func(c *gin.Context) {
		key, _ := apikey.FromContext(c.Request.Context())
		fmt.Println("card", c.Param("id"), "for", key.UserID)
	})

	r := httptest.NewRequest(http.MethodGet, "/cards/7", nil)
	r.Header.Set("X-API-Key", secret)
	engine.ServeHTTP(httptest.NewRecorder(), r)
	// Output: card 7 for user-1
}

func TestRecipe(t *testing.T) {
	recovery := gin.RecoveryWithWriter(io.Discard)
	t.Run("recovery inside", func(t *testing.T) {
		recipetest.Run(t, ":id", func(svc *apikey.Service) http.Handler { return routes(svc, ginkey.Middleware(svc), recovery) })
	})
	t.Run("recovery outside", func(t *testing.T) {
		recipetest.Run(t, ":id", func(svc *apikey.Service) http.Handler { return routes(svc, recovery, ginkey.Middleware(svc)) })
	})
}

func routes(svc *apikey.Service, use ...gin.HandlerFunc) http.Handler {
	engine := gin.New()
	engine.Use(use...)
	engine.Use(func(c *gin.Context) {
		if c.Next(); len(c.Errors) > 0 {
			c.JSON(http.StatusTeapot, c.Errors)
		}
	})
	engine.GET("/cards/:id", func(c *gin.Context) {
		key, _ := apikey.FromContext(c.Request.Context())
		c.String(http.StatusOK, key.ID)
	})
	engine.POST("/cards/:id", func(c *gin.Context) {
		body, _ := c.GetRawData()
		c.Status(http.StatusAccepted) // gin lets a handler change its mind
		c.Data(http.StatusCreated, "text/plain", body)
	})
	engine.DELETE("/cards/:id", ginkey.Middleware(svc, apikey.Require("database:write")), func(c *gin.Context) { c.Status(http.StatusNoContent) })
	engine.GET("/stream", func(c *gin.Context) {
		for _, part := range []string{"a", "b"} {
			c.Stream(func(w io.Writer) bool {
				_, _ = io.WriteString(w, part)
				return false
			})
		}
	})
	engine.GET("/socket", func(c *gin.Context) { recipetest.Hijack(c.Writer) })
	engine.GET("/error", func(c *gin.Context) { _ = c.Error(errors.New("no")) })
	engine.GET("/panic", func(*gin.Context) { panic("on purpose") })
	engine.NoRoute(func(c *gin.Context) { c.String(http.StatusNotFound, "not here") })
	return engine
}
