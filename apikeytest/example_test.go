package apikeytest_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
)

func Example() {
	t := new(fakeTB) // a test uses its own *testing.T
	defer t.end()

	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = []apikey.Tier{{Name: "trial", Limits: apikey.Limits{PerHour: 1}, Permissions: []apikey.Permission{"search:read"}}}
	})
	search := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	handler := apikey.Middleware(svc.Service, apikey.Require("search:read"))(search)

	r := httptest.NewRequest(http.MethodGet, "/search", nil)
	r.Header.Set("X-API-Key", svc.Key("search:read").Secret)
	for range 3 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)
		fmt.Println(svc.Now().Format(time.Kitchen), w.Code)
		svc.Clock.Advance(30 * time.Minute)
	}
	// Output:
	// 12:00PM 200
	// 12:30PM 429
	// 1:00PM 200
}

func ExampleService_Renew() {
	t := new(fakeTB) // a test uses its own *testing.T
	defer t.end()

	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = []apikey.Tier{{
			Name: "team", Permissions: []apikey.Permission{"rows:read"},
			Meters: map[string]apikey.Allowance{"rows": {Included: 100}},
		}}
	})
	export := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := apikey.Spend(r.Context(), "rows", 45); err != nil {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	handler := apikey.Middleware(svc.Service, apikey.Meter("rows", 50))(export)

	key := svc.Subscribe("team")
	call := func() {
		r := httptest.NewRequest(http.MethodGet, "/export", nil)
		r.Header.Set("X-API-Key", key.Secret)
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)
		fmt.Println(svc.Now().Format("2 Jan:"), w.Code, "with", svc.Used("rows"), "rows used")
	}
	call()
	call()
	call()
	statement := svc.Renew()
	fmt.Println("final:", statement.Final, "used:", statement.Meters["rows"].Used)
	call()
	// Output:
	// 15 Jan: 200 with 45 rows used
	// 15 Jan: 200 with 90 rows used
	// 15 Jan: 402 with 90 rows used
	// final: true used: 90
	// 15 Feb: 200 with 45 rows used
}
