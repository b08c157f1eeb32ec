package apikeytest_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/store/sqlite"
)

// fakeTB is a test that panics where a real one would fail.
type fakeTB struct {
	testing.TB
	cleanups []func()
}

func (*fakeTB) Helper()                           {}
func (*fakeTB) Context() context.Context          { return context.Background() }
func (*fakeTB) Output() io.Writer                 { return io.Discard }
func (*fakeTB) Error(args ...any)                 { panic(fmt.Sprint(args...)) }
func (*fakeTB) Fatal(args ...any)                 { panic(fmt.Sprint(args...)) }
func (*fakeTB) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
func (tb *fakeTB) Cleanup(fn func())              { tb.cleanups = append(tb.cleanups, fn) }

func (tb *fakeTB) end() {
	for _, fn := range slices.Backward(tb.cleanups) {
		fn()
	}
}

func reasonFor(t *testing.T, svc *apikeytest.Service, key *apikey.IssuedKey, require ...apikey.Permission) apikey.Reason {
	t.Helper()
	result, err := svc.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, Require: require})
	if err != nil {
		t.Fatal(err)
	}
	result.Finish(apikey.Usage{})
	return result.Reason
}

func TestKeyIsOnTheLowestTierThatAllowsIt(t *testing.T) {
	svc := apikeytest.New(t)
	for _, c := range []struct {
		permissions []apikey.Permission
		tier        string
		can         apikey.Permission
	}{
		{nil, "free", "analytics:read"},
		{[]apikey.Permission{"search:read"}, "free", "search:read"},
		{[]apikey.Permission{"database:*"}, "free", "database:read"},
		{[]apikey.Permission{"search:read", "database:write"}, "pro", "database:write"},
		{[]apikey.Permission{"database:delete"}, "enterprise", "database:delete"},
		{[]apikey.Permission{"admin:users"}, "custom", "admin:users"},
	} {
		key := svc.Key(c.permissions...)
		if reason := reasonFor(t, svc, key, c.can); key.Tier != c.tier || key.UserID != apikeytest.UserID || reason != "" {
			t.Errorf("Key(%q) is on %s and gets %q, want %s", c.permissions, key.Tier, reason, c.tier)
		}
	}
	if reason := reasonFor(t, svc, svc.Key("search:read"), "database:read"); reason != apikey.ReasonPermissionDenied {
		t.Errorf("a permission that was not asked for gets %q", reason)
	}
}

func TestBurstRefillsOnlyWhenTheClockMoves(t *testing.T) {
	svc := apikeytest.New(t)
	key, admitted := svc.Key(), 0
	for range 60 {
		if reasonFor(t, svc, key) == "" {
			admitted++
		}
	}
	svc.Clock.Advance(time.Second)
	if reason := reasonFor(t, svc, key); admitted != 50 || reason != "" {
		t.Errorf("%d admitted, and then %q", admitted, reason)
	}
}

func TestServicesShareNothing(t *testing.T) {
	if reason := reasonFor(t, apikeytest.New(t), apikeytest.New(t).Key()); reason != apikey.ReasonUnknownKey {
		t.Errorf("got %q", reason)
	}
}

func TestTheServiceEndsWithItsTestAndLeavesAGivenStoreOpen(t *testing.T) {
	store, err := sqlite.Open(t.Context(), ":memory:")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = store.Close() })
	onStore := func(cfg *apikey.Config) { cfg.Store = store }

	tb := new(fakeTB)
	first := apikeytest.New(tb, onStore)
	key := first.Key()
	tb.end()
	if _, err := first.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret}); !errors.Is(err, apikey.ErrClosed) {
		t.Errorf("after the test: %v", err)
	}
	if reason := reasonFor(t, apikeytest.New(t, onStore), key); reason != "" {
		t.Errorf("a second service on the store gives %q", reason)
	}
}

func TestMistakesFailTheTest(t *testing.T) {
	for want, mistake := range map[string]func(testing.TB){
		"Prefix": func(tb testing.TB) { apikeytest.New(tb, func(cfg *apikey.Config) { cfg.Prefix = "a-b" }) },
		"fly":    func(tb testing.TB) { apikeytest.New(tb).Key("fly") },
	} {
		t.Run(want, func(t *testing.T) {
			tb := new(fakeTB)
			defer tb.end()
			defer func() {
				if failure := fmt.Sprint(recover()); !strings.Contains(failure, want) {
					t.Errorf("the failure was %s", failure)
				}
			}()
			mistake(tb)
		})
	}
}

func TestClockIsTheServicesOrNil(t *testing.T) {
	own := apikeytest.NewClock(time.Now())
	if svc := apikeytest.New(t, func(cfg *apikey.Config) { cfg.Clock = own }); svc.Clock != own {
		t.Error("Clock is not the one given")
	}
	if svc := apikeytest.New(t, func(cfg *apikey.Config) { cfg.Clock = nil }); svc.Clock != nil {
		t.Error("Clock is set, though the service does not read it")
	}
}

func TestClock(t *testing.T) {
	clock := apikeytest.NewClock(time.Now())
	for _, year := range []int{2030, 9999, 1} {
		start := time.Date(year, time.March, 1, 0, 0, 0, 0, time.FixedZone("", 3600))
		clock.Set(start)
		var wg sync.WaitGroup
		for range 10 {
			wg.Go(func() { clock.Advance(time.Minute) })
		}
		wg.Wait()
		if now := clock.Now(); !now.Equal(start.Add(10*time.Minute)) || now.Location() != time.UTC {
			t.Errorf("ten minutes after %v it is %v", start, now)
		}
	}
}
