package chikey_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/examples/frameworks/chikey"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

func Example() {
	svc, secret, stop := recipetest.Demo()
	defer stop()

	router := chi.NewRouter()
	router.Use(chikey.Middleware(svc), middleware.Recoverer)
	router.With(chikey.Middleware(svc, apikey.Require("search:read"))).Get("/cards/{id}", func(_ http.ResponseWriter, r *http.Request) {
		key, _ := apikey.FromContext(r.Context())
		fmt.Println("card", chi.URLParam(r, "id"), "for", key.UserID)
	})

	r := httptest.NewRequest(http.MethodGet, "/cards/7", nil)
	r.Header.Set("X-API-Key", secret)
	router.ServeHTTP(httptest.NewRecorder(), r)
	// Output: card 7 for user-1
}

func TestRecipe(t *testing.T) {
	recipetest.Run(t, "{id}", func(svc *apikey.Service) http.Handler {
		router := chi.NewRouter()
		router.Use(chikey.Middleware(svc), middleware.Recoverer)
		router.Route("/cards", func(cards chi.Router) {
			cards.Get("/{id}", func(w http.ResponseWriter, r *http.Request) {
				key, _ := apikey.FromContext(r.Context())
				_, _ = io.WriteString(w, key.ID)
			})
			cards.Post("/{id}", func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				w.WriteHeader(http.StatusCreated)
				_, _ = w.Write(body)
			})
			cards.With(chikey.Middleware(svc, apikey.Require("database:write"))).Delete("/{id}", func(w http.ResponseWriter, _ *http.Request) {
				w.WriteHeader(http.StatusNoContent)
			})
		})
		router.Get("/stream", func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, "a")
			w.(http.Flusher).Flush()
			_, _ = io.WriteString(w, "b")
		})
		router.Get("/socket", func(w http.ResponseWriter, _ *http.Request) { recipetest.Hijack(w) })
		router.With(chikey.Middleware(svc, apikey.Meter("rows", 10))).Get("/metered", recipetest.Metered)
		router.Get("/events", recipetest.Events)
		router.Get("/headers", recipetest.Headers)
		router.Get("/error", func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no", http.StatusTeapot) })
		router.Get("/panic", func(http.ResponseWriter, *http.Request) { panic("on purpose") })
		return router
	})
}

func TestASubrouterNamesRefusedAndAdmittedRequestsAlike(t *testing.T) {
	svc := apikeytest.New(t)
	router := chi.NewRouter()
	router.Route("/v1/{team}", func(team chi.Router) {
		team.Use(chikey.Middleware(svc.Service, apikey.Require("search:read")))
		for _, route := range []string{"/", "/cards/{id}", "/files/*"} {
			team.Get(route, func(http.ResponseWriter, *http.Request) {})
		}
	})
	for path, want := range map[string]string{
		"/v1/a": "GET /v1/{team}", "/v1/a/": "GET /v1/{team}", "/v1/a/cards/b%2Fc": "GET /v1/{team}/cards/{id}",
		"/v1/a/files/b/c": "GET /v1/{team}/files/*", "/v1/a/other": "(no route)",
	} {
		for _, key := range []*apikey.IssuedKey{svc.Key("search:read"), svc.Key("database:read")} {
			r := httptest.NewRequest(http.MethodGet, path, nil)
			r.Header.Set("X-API-Key", key.Secret)
			router.ServeHTTP(httptest.NewRecorder(), r)
			if got := recipetest.OnlyRecord(t, svc, key.ID); got.Endpoint != want {
				t.Errorf("%s with status %d is %q, want %q", path, got.Status, got.Endpoint, want)
			}
		}
	}
}
