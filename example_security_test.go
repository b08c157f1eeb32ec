package apikey_test

import (
	"context"
	"fmt"
	"log"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store/sqlite"
)

func ExampleService_DetectCompromise() {
	ctx := context.Background()
	store, err := sqlite.Open(ctx, ":memory:")
	if err != nil {
		log.Panic(err)
	}
	defer store.Close() //nolint:errcheck // Nothing is left to save.
	svc, err := apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New()})
	if err != nil {
		log.Panic(err)
	}
	defer svc.Close(ctx) //nolint:errcheck // Nothing is left to save.
	key, err := svc.CreateKey(ctx, "user-1", apikey.CreateRequest{
		Name: "CI deploys", Tier: "pro", Environment: apikey.Live, Permissions: []apikey.Permission{"search:read"},
	})
	if err != nil {
		log.Panic(err)
	}

	verdict, err := svc.DetectCompromise(apikey.WithActor(ctx, "fraud-checks"), key.ID, []apikey.Indicator{
		{Kind: apikey.UnusualLocation, Severity: 1, Detail: "used on two continents within a minute"},
		{Kind: apikey.FailedRequests, Severity: 0.8},
		{Kind: apikey.IPReputation, Severity: 1, Detail: "a known proxy"},
	})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(verdict.Score, verdict.Action)

	result, err := svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: key.Secret})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(result.Reason)
	// Output:
	// 0.75 compromised
	// key_compromised
}

func ExampleService_ImportKeys() {
	ctx := context.Background()
	store, err := sqlite.Open(ctx, ":memory:")
	if err != nil {
		log.Panic(err)
	}
	defer store.Close() //nolint:errcheck // Nothing is left to save.
	svc, err := apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New(), ImportedPrefixes: []string{"altus4_sk_"}})
	if err != nil {
		log.Panic(err)
	}
	defer svc.Close(ctx) //nolint:errcheck // Nothing is left to save.

	search := apikey.CreateRequest{
		Name: "Search", Tier: "pro", Environment: apikey.Live, Permissions: []apikey.Permission{"search:read"},
	}
	results, err := svc.ImportKeys(ctx, apikey.ImportRequest{Rows: []apikey.ImportRow{
		{UserID: "user-1", CreateRequest: search, SHA256: "1444f93143691b2919b7adba1c5dd1ea9f32588557c814229b66c253bb268e38"},
		{UserID: "user-2", CreateRequest: search, SHA256: "d41d8cd98f00b204e9800998ecf8427e"},
	}})
	if err != nil {
		log.Panic(err)
	}
	for i, result := range results {
		if result.Err != nil {
			fmt.Printf("row %d: %v\n", i+1, result.Err)
		}
	}

	result, err := svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: "altus4_sk_live_abc123def456ghi789", DryRun: true})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(result.Allowed, result.Key.UserID)
	// Output:
	// row 2: apikey: SHA256: must be 32 bytes in hex or base64
	// true user-1
}
