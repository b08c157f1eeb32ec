package apikey_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/apikey/apikey"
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
	key, err := svc.CreateKey(ctx, "user-1", apikey.CreateRequest{
		Name: "CI deploys", Tier: "pro", Environment: apikey.Live, Permissions: []apikey.Permission{"search:read"},
	})
	if err != nil {
		log.Fatal(err)
	}

	search := apikey.Middleware(svc, apikey.Require("search:read"))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		key, _ := apikey.FromContext(r.Context())
		_, _ = fmt.Fprint(w, "hello, ", key.UserID)
	}))
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/search", nil)
	r.Header.Set("Authorization", "Bearer "+key.Secret)
	search.ServeHTTP(w, r)
	fmt.Println(w.Code, w.Header().Get("X-RateLimit-Remaining"), w.Body)
	fmt.Println(svc.Close(ctx), store.Close())
	// Output:
	// 200 9999 hello, user-1
	// <nil> <nil>
}

// serviceWithKey returns a service, a "pro" key with search:read, and a function that closes them.
func serviceWithKey() (*apikey.Service, *apikey.IssuedKey, func()) {
	ctx := context.Background()
	store := must(sqlite.Open(ctx, ":memory:"))
	svc := must(apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New()}))
	return svc, must(svc.CreateKey(ctx, "user-1", keyRequest())), func() { _, _ = svc.Close(ctx), store.Close() }
}

func ExampleService_ValidateKey() {
	svc, key, done := serviceWithKey()
	defer done()

	for _, permission := range []apikey.Permission{"search:read", "database:delete"} {
		result, err := svc.ValidateKey(context.Background(), apikey.ValidateRequest{
			Secret: key.Secret, Require: []apikey.Permission{permission}, Endpoint: "jobs.reindex",
		})
		switch {
		case err != nil:
			fmt.Println("try again later:", err)
		case !result.Allowed:
			fmt.Println(result.Reason, result.RequiredTier)
		default:
			fmt.Println("working for", result.Key.UserID)
			result.Finish(apikey.Usage{})
		}
	}
	// Output:
	// working for user-1
	// tier_required enterprise
}

func ExampleService_RegenerateKey() {
	svc, old, done := serviceWithKey()
	defer done()

	ctx := apikey.WithActor(context.Background(), "user-1")
	fresh, err := svc.RegenerateKey(ctx, old.ID, apikey.RegenerateRequest{Grace: 24 * time.Hour})
	if err != nil {
		fmt.Println(err)
		return
	}
	for _, secret := range []string{old.Secret, fresh.Secret} {
		result, err := svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: secret, DryRun: true})
		fmt.Println(err == nil && result.Allowed)
	}
	// Output:
	// true
	// true
}

func ExampleService_UpdateKey() {
	svc, key, done := serviceWithKey()
	defer done()

	_, err := svc.UpdateKey(context.Background(), key.ID, apikey.UpdateRequest{Name: new("x"), AllowedIPs: &[]string{"10.0.0.0/33"}})
	fmt.Println(err)
	// Output:
	// apikey: Name: must be at least 3 characters; AllowedIPs[0]: "10.0.0.0/33" is not an IP address or a CIDR range
}

func keyRequest() apikey.CreateRequest {
	return apikey.CreateRequest{
		Name: "CI deploys", Tier: "pro", Environment: apikey.Live,
		Permissions: []apikey.Permission{"search:read"},
	}
}

// must keeps the examples short. A program would handle the error.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
