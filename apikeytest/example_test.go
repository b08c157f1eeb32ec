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
