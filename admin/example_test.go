package admin_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store/sqlite"
)

func Example() {
	ctx := context.Background()
	store, err := sqlite.Open(ctx, ":memory:")
	if err != nil {
		log.Fatal(err)
	}
	svc, err := apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New()})
	if err != nil {
		log.Fatal(err)
	}

	// These stand for the application's own sessions.
	type account struct{ ID, Plan string }
	sessions := map[string]account{"a-session-id": {ID: "user-1", Plan: "pro"}}

	keys, err := admin.New(svc, func(r *http.Request) (admin.Caller, error) {
		who := sessions[r.Header.Get("X-Session")] // An empty ID is nobody.
		return admin.User(who.ID).Allow(admin.Choices{
			Tiers:       []string{who.Plan},
			Permissions: []apikey.Permission{"*"}, // all that the plan allows
		}), nil
	})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/keys/", keys) // the dashboard, and the API under /keys/api/v1/

	for _, tier := range []string{"pro", "enterprise"} {
		r := httptest.NewRequest(http.MethodPost, "/keys/api/v1/keys", strings.NewReader(
			`{"name": "CI deploys", "tier": "`+tier+`", "environment": "live", "permissions": ["search:read"]}`))
		r.Header.Set("Content-Type", "application/json")
		r.Header.Set("X-Session", "a-session-id")
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, r)
		fmt.Println(tier, w.Code, http.StatusText(w.Code))
	}

	if err := errors.Join(svc.Close(ctx), store.Close()); err != nil {
		log.Fatal(err)
	}
	// Output:
	// pro 201 Created
	// enterprise 403 Forbidden
}
