// Package apikeytest gives tests a real [apikey.Service] that lives in memory
// and runs on a fake clock.
//
//	svc := apikeytest.New(t)
//	handler := apikey.Middleware(svc.Service, apikey.Require("search:read"))(search)
//	req.Header.Set("X-API-Key", svc.Key("search:read").Secret)
//
// For a handler with a meter, see [Service.Subscribe].
package apikeytest

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/store/sqlite"
)

// UserID is the user of the keys that [Service.Key] creates, and of the account
// that [Service.Subscribe] opens.
const UserID = "test-user"

// Service is an [apikey.Service] that is closed when its test ends.
type Service struct {
	*apikey.Service

	// Clock starts at noon UTC on 15 January 2030, and stands still. It is nil
	// if a configure function has set a Config.Clock of another type.
	Clock *Clock

	tb         testing.TB
	finalAfter time.Duration // as in Config.Billing
}

// New returns a Service on an empty SQLite database in memory, which logs to
// the test. Each configure function may change the Config first.
//
// The test fails if it ends with a Result of ValidateKey that is not finished.
func New(tb testing.TB, configure ...func(*apikey.Config)) *Service {
	tb.Helper()
	clock := NewClock(time.Date(2030, time.January, 15, 12, 0, 0, 0, time.UTC))
	cfg := apikey.Config{Cache: memory.New(), Clock: clock, Logger: slog.New(slog.NewTextHandler(tb.Output(), nil))}
	for _, change := range configure {
		change(&cfg)
	}
	clock, _ = cfg.Clock.(*Clock)
	cfg.Billing.FinalAfter = cmp.Or(cfg.Billing.FinalAfter, 15*time.Minute) // Renew has to know it
	if cfg.Store == nil {
		store, err := sqlite.Open(tb.Context(), ":memory:")
		if err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(func() {
			if err := store.Close(); err != nil {
				tb.Error(err)
			}
		})
		cfg.Store = store
	}
	svc, err := apikey.New(tb.Context(), cfg)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		if err := svc.Close(context.Background()); err != nil {
			tb.Error(err)
		}
	})
	return &Service{Service: svc, Clock: clock, tb: tb, finalAfter: cfg.Billing.FinalAfter}
}

// Key creates a live key with the permissions, on the lowest tier that allows
// them all. Without any, it has all that the lowest tier allows. A key on a
// custom tier has no limits. Key fails the test if no tier will do.
//
// The tier's limits apply, and refill only when the Clock moves: a key on the
// default free tier is refused after a burst of 50 requests.
//
// After [Service.Subscribe], the key is on the account's tier.
func (s *Service) Key(permissions ...apikey.Permission) *apikey.IssuedKey {
	s.tb.Helper()
	subscribed := s.subscribedTier()
	for _, tier := range s.Tiers() {
		eligible := subscribed == "" || subscribed == tier.Name
		if !eligible || !allowsAll(tier, permissions) {
			continue
		}
		req := apikey.CreateRequest{Name: "Test key", Tier: tier.Name, Environment: apikey.Live, Permissions: permissions}
		if len(permissions) == 0 {
			req.Permissions = tier.Permissions
		}
		if tier.Custom && subscribed == "" {
			req.Overrides = noLimits()
		}
		key, err := s.CreateKey(s.tb.Context(), UserID, req)
		s.check(err)
		return key
	}
	if subscribed != "" {
		s.tb.Fatalf("apikeytest: the account's tier %q does not allow all of %q", subscribed, permissions)
	}
	s.tb.Fatalf("apikeytest: no tier allows all of %q", permissions)
	return nil
}

func allowsAll(tier apikey.Tier, permissions []apikey.Permission) bool {
	for _, wanted := range permissions {
		overlaps := func(allowed apikey.Permission) bool { return allowed.Covers(wanted) || wanted.Covers(allowed) }
		if !slices.ContainsFunc(tier.Permissions, overlaps) {
			return false
		}
	}
	return true
}

// noLimits satisfies a custom tier, which needs some limit to be overridden.
func noLimits() apikey.Overrides { return apikey.Overrides{PerHour: new(int64(0))} }

func (s *Service) check(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}
