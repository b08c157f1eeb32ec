package secretscan_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/secretscan"
	"github.com/apikey/apikey/store/sqlite"
)

func Example() {
	ctx := context.Background()
	store := must(sqlite.Open(ctx, ":memory:"))
	svc := must(apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New()}))
	defer func() { _, _ = svc.Close(ctx), store.Close() }()

	// A real server takes its keys from secretscan.GitHubKeys().
	github := newSigner("example")
	keys := must(secretscan.StaticKeys(map[string]string{github.identifier: github.pem()}))

	mux := http.NewServeMux()
	mux.Handle("POST /leaks", must(secretscan.NewHandler(svc, keys)))

	key := must(svc.CreateKey(ctx, "user-1", apikey.CreateRequest{
		Name: "CI deploys", Tier: "free", Environment: apikey.Live, Permissions: []apikey.Permission{"search:read"},
	}))
	mux.ServeHTTP(httptest.NewRecorder(), github.request(reportOf(key.Secret)))

	leaked := must(svc.GetKey(ctx, key.ID))
	fmt.Println(leaked.Status)
	fmt.Println(leaked.StatusReason)
	// Output:
	// compromised
	// the secret was leaked: GitHub commit https://example.com/repo
}

func ExamplePattern() {
	pattern, err := secretscan.Pattern("ak")
	if err != nil {
		panic(err)
	}
	fmt.Println(pattern)
	// Output: ak_(?:live|test)_[0-9A-Za-z]{28,178}
}
