package apikey_test

import (
	"context"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store/sqlite"
)

// serviceWithUsage returns a service with one key, which made three requests on
// the first two days of March 2025.
func serviceWithUsage(ctx context.Context) (svc *apikey.Service, keyID string, stop func()) {
	store := must(sqlite.Open(ctx, ":memory:"))
	svc = must(apikey.New(ctx, apikey.Config{Store: store, Cache: memory.New()}))
	keyID = must(svc.CreateKey(ctx, "user-1", keyRequest())).ID
	morning := time.Date(2025, time.March, 1, 9, 30, 0, 0, time.UTC)
	for _, u := range []apikey.Usage{
		{Endpoint: "GET /search", Time: morning, Duration: 20 * time.Millisecond, ResponseBytes: 512},
		{Endpoint: "GET /search", Time: morning, Duration: 40 * time.Millisecond, Status: 500},
		{Endpoint: "GET /cards/{id}", Time: morning.AddDate(0, 0, 1), Duration: 6 * time.Millisecond, ResponseBytes: 64},
	} {
		if err := svc.TrackUsage(ctx, keyID, u); err != nil {
			log.Fatal(err)
		}
	}
	if err := svc.Flush(ctx); err != nil {
		log.Fatal(err)
	}
	return svc, keyID, func() { _, _ = svc.Close(ctx), store.Close() }
}

func ExampleService_UsageStats() {
	ctx := context.Background()
	svc, keyID, stop := serviceWithUsage(ctx)
	defer stop()

	march := time.Date(2025, time.March, 1, 0, 0, 0, 0, time.UTC)
	stats, err := svc.UsageStats(ctx, keyID, apikey.UsageQuery{From: march, To: march.AddDate(0, 0, 3)})
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Printf("%d requests, %d failed, %v on average\n", stats.TotalRequests, stats.FailedRequests, stats.MeanResponseTime)
	for _, day := range stats.Series {
		fmt.Println(day.Start.Format(time.DateOnly), day.TotalRequests)
	}
	fmt.Println("busiest:", stats.Endpoints[0].Endpoint)
	// Output:
	// 3 requests, 1 failed, 22ms on average
	// 2025-03-01 2
	// 2025-03-02 1
	// 2025-03-03 0
	// busiest: GET /search
}

func ExampleService_ExportUsage() {
	ctx := context.Background()
	svc, keyID, stop := serviceWithUsage(ctx)
	defer stop()

	var file strings.Builder
	march := time.Date(2025, time.March, 1, 0, 0, 0, 0, time.UTC)
	if err := svc.ExportUsage(ctx, &file, apikey.ExportQuery{Format: apikey.CSV, From: march, To: march.AddDate(0, 1, 0)}); err != nil {
		fmt.Println(err)
		return
	}
	fmt.Print(strings.ReplaceAll(file.String(), keyID, "key_…")) // The ID is random.
	// Output:
	// date,key_id,name,user_id,tier,total_requests,successful_requests,failed_requests,refused_requests,request_bytes,response_bytes,mean_response_time_ms
	// 2025-03-01,key_…,CI deploys,user-1,pro,2,1,1,0,0,512,30.000
	// 2025-03-02,key_…,CI deploys,user-1,pro,1,1,0,0,0,64,6.000
}
