package ginkey_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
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

func TestGinsOwnStreamLoopEndsWithTheKey(t *testing.T) {
	svc := apikeytest.New(t)
	key := svc.Key()
	engine := gin.New()
	engine.GET("/", ginkey.Middleware(svc.Service), func(c *gin.Context) {
		giveUp := time.Now().Add(10 * time.Second)
		clientGone := c.Stream(func(io.Writer) bool { // which looks at neither errors nor the context
			_ = svc.RevokeKey(t.Context(), key.ID, "")
			time.Sleep(10 * time.Millisecond)
			return time.Now().Before(giveUp)
		})
		if !clientGone {
			t.Error("the stream ran on")
		}
	})
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("X-API-Key", key.Secret)
	w := httptest.NewRecorder()
	engine.ServeHTTP(w, r)
	if !w.Flushed {
		t.Errorf("there was no stream, but a %d", w.Code)
	}
}

func TestAStatusSentAtOnceKeepsTheGuardsHeaders(t *testing.T) {
	svc := apikeytest.New(t)
	engine := gin.New()
	engine.GET("/", ginkey.Middleware(svc.Service), func(c *gin.Context) { c.AbortWithStatus(http.StatusGone) })
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("X-API-Key", svc.Key().Secret)
	w := httptest.NewRecorder()
	engine.ServeHTTP(w, r)
	if sent := w.Result().Header; w.Code != http.StatusGone || sent.Get("Cache-Control") != "private" {
		t.Errorf("got %d with %v", w.Code, sent)
	}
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
	engine.GET("/metered", ginkey.Middleware(svc, apikey.Meter("rows", 10)), gin.WrapF(recipetest.Metered))
	engine.GET("/events", gin.WrapF(recipetest.Events))
	engine.GET("/headers", gin.WrapF(recipetest.Headers))
	engine.GET("/error", func(c *gin.Context) { _ = c.Error(errors.New("no")) })
	engine.GET("/panic", func(*gin.Context) { panic("on purpose") })
	engine.NoRoute(func(c *gin.Context) { c.String(http.StatusNotFound, "not here") })
	return engine
}
