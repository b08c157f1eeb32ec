package tests

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/sqlite"
)

// lostTrafficAnswers stores traffic, but can report that it failed to.
type lostTrafficAnswers struct {
	*sqlite.Store
	losing atomic.Bool
}

func (s *lostTrafficAnswers) PutTraffic(ctx context.Context, parts []store.TrafficPart) error {
	err := s.Store.PutTraffic(ctx, parts)
	if s.losing.Load() {
		return errors.New("the answer was lost")
	}
	return err
}

func TestServiceTrafficCountsEachRequestOfEveryNodeOnce(t *testing.T) {
	t.Parallel()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db, err := sqlite.Open(t.Context(), ":memory:")
	check(err)
	t.Cleanup(func() { check(db.Close()) })
	shared := &lostTrafficAnswers{Store: db}
	configure := func(cfg *apikey.Config) {
		cfg.Store = shared
		cfg.Usage.FlushInterval = time.Minute
	}
	first, second := apikeytest.New(t, configure), apikeytest.New(t, configure)
	request := func(node *apikeytest.Service, needs apikey.Permission, status int) {
		t.Helper()
		req := apikey.ValidateRequest{Secret: node.Key("search:read").Secret, Require: []apikey.Permission{needs}}
		result, err := node.ValidateKey(t.Context(), req)
		check(err)
		result.Finish(apikey.Usage{Status: status})
	}

	request(first, "search:read", 200)
	request(second, "search:read", 500)
	shared.losing.Store(true)
	if first.Flush(t.Context()) == nil {
		t.Error("Flush hid the fault")
	}
	shared.losing.Store(false)
	request(first, "database:read", 0)
	check(first.Flush(t.Context()))

	// The node drops noon from memory, and then its clock goes back to it.
	noon := first.Now()
	first.Clock.Advance(3 * time.Hour)
	request(first, "search:read", 200)
	check(first.Flush(t.Context()))
	first.Clock.Set(noon)
	request(first, "search:read", 200)
	check(first.Flush(t.Context()))
	check(second.Flush(t.Context()))

	report, err := second.ServiceTraffic(t.Context(), apikey.UsageQuery{From: noon, To: noon.Add(4 * time.Hour)})
	check(err)
	atNoon := report.Series[0]
	got := [...]int64{atNoon.TotalRequests, atNoon.FailedRequests, atNoon.RefusedRequests, report.Series[3].TotalRequests, report.TotalRequests}
	if want := [...]int64{3, 1, 1, 1, 4}; got != want {
		t.Errorf("requests, failures and refusals at noon, requests at three, and requests in all are %v, want %v", got, want)
	}
}
