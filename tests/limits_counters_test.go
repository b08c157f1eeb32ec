package tests

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/sqlite"
)

func TestANamedLimitSeesWhatAMeterHolds(t *testing.T) {
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newNode(t, kind.connect(), withLimits(apikey.Limits{Named: map[string]apikey.Quota{"ai": {PerHour: 100}}}))
		key := n.key()
		holding := apikey.Middleware(n.Service, apikey.Meter("ai", 100))(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			n.get(key.Secret, apikey.NamedLimits("ai"), apikey.Cost(100)).wantLimited(t, "ai:hour", "1")
		}))
		serve(holding, request(key.Secret)).want(t, "")
	})
}

func TestUnitsCountInACycleThatBeganDuringTheirRequest(t *testing.T) {
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		n.metered(key.Secret, 1, func(w http.ResponseWriter, r *http.Request) {
			n.Clock.Advance(time.Hour)
			must(n.SetAccount(t.Context(), key.UserID, apikey.AccountRequest{Tier: "pro", CycleStart: n.Now()}))
			n.Clock.Advance(time.Second)
			n.spending(100)(w, r)
		}).want(t, "")
		n.spendTokens(key.Secret, 1).want(t, apikey.ReasonAllowanceSpent)
		n.wantTokens(100)
	})
}

// losesAReply commits an edit of accounts, and then reports an error, once it is armed.
type losesAReply struct {
	*sqlite.Store
	armed atomic.Bool
}

func (s *losesAReply) EditAccounts(ctx context.Context, scope store.AccountScope, edit func(store.AccountEditReader, []store.Account) ([]store.AccountWrite, error)) error {
	err := s.Store.EditAccounts(ctx, scope, edit)
	if err == nil && s.armed.Swap(false) {
		return errors.New("the reply was lost")
	}
	return err
}

func TestAJobWhoseReplyWasLostCountsAgainstTheAllowance(t *testing.T) {
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		lossy := &losesAReply{Store: openSQLite(t, ":memory:")}
		n := newNode(t, kind.connect(), withStore(lossy), withTokensSold(apikey.Limits{}, hundredTokens))
		key := n.key()
		must(n.SetAccount(t.Context(), key.UserID, apikey.AccountRequest{Tier: "pro"}))
		n.spendTokens(key.Secret, 10).want(t, "")

		job := apikey.SpendRequest{Meter: "tokens", Units: 90, Reference: "job-1"}
		lossy.armed.Store(true)
		equal(t, "the first report failed", errOf(n.SpendForKey(t.Context(), key.ID, job)) != nil, true)
		equal(t, "repeated", must(n.SpendForKey(t.Context(), key.ID, job)).Repeated, true)
		n.spendTokens(key.Secret, 1).want(t, apikey.ReasonAllowanceSpent)
		n.wantTokens(100)
	})
}

func TestACoolOffEndsWithItsSetting(t *testing.T) {
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newNode(t, kind.connect(), withLimits(apikey.Limits{Burst: 1, BlockDuration: 24 * time.Hour}))
		key := n.key()
		n.get(key.Secret).want(t, "")
		n.get(key.Secret).wantLimited(t, "burst", "86400")
		n.Clock.Advance(time.Minute)
		n.restart(kind.connect(), withLimits(apikey.Limits{Burst: 1})).get(key.Secret).want(t, "")
	})
}

// Each way to set a limit, in each of the two windows, with the cache wiped halfway.
func TestMinutesAndWeeks(t *testing.T) {
	t.Parallel()
	// Noon is on a Tuesday, and the week of January 28 reaches into February.
	start := time.Date(2030, time.January, 31, 23, 59, 0, 0, time.UTC)
	for name, w := range map[string]struct {
		quota       apikey.Quota
		later, left time.Duration // until the wipe, and from then to the window's end
		retryAfter  string
	}{
		"minute": {apikey.Quota{PerMinute: 3}, 40 * time.Second, 20 * time.Second, "20"},
		"week":   {apikey.Quota{PerWeek: 3}, 48*time.Hour + time.Minute, 24 * time.Hour, "86400"},
	} {
		q := w.quota
		limits := apikey.Limits{PerMinute: q.PerMinute, PerWeek: q.PerWeek}
		for how, c := range map[string]struct {
			prefix    string
			tier      apikey.Limits
			overrides apikey.Overrides
			caps      apikey.Caps
			account   bool
			options   []apikey.Option
		}{
			"tier":       {tier: limits},
			"account":    {tier: limits, account: true},
			"override":   {overrides: apikey.Overrides{PerMinute: &q.PerMinute, PerWeek: &q.PerWeek}},
			"cap":        {caps: apikey.Caps{PerMinute: q.PerMinute, PerWeek: q.PerWeek}},
			"cap inside": {prefix: "key:", caps: apikey.Caps{PerMinute: q.PerMinute, PerWeek: q.PerWeek}, account: true},
			"named":      {prefix: "ai:", tier: apikey.Limits{Named: map[string]apikey.Quota{"ai": q}}, options: []apikey.Option{apikey.NamedLimits("ai")}},
			"meter":      {prefix: "ai:", tier: apikey.Limits{Named: map[string]apikey.Quota{"ai": q}}, options: []apikey.Option{apikey.Meter("ai", 1)}},
		} {
			t.Run(name+"/"+how, func(t *testing.T) {
				n := newNode(t, withLimits(c.tier))
				n.Clock.Set(start)
				key := n.key(func(req *apikey.CreateRequest) { req.Overrides = c.overrides })
				if c.account {
					must(n.SetAccount(t.Context(), key.UserID, apikey.AccountRequest{Tier: "pro"}))
				}
				must(n.SetKeyCaps(t.Context(), key.ID, c.caps))
				n.get(key.Secret, c.options...).want(t, "")
				equal(t, "left", n.get(key.Secret, c.options...).Header().Get("X-RateLimit-Remaining"), "1")

				n.Clock.Advance(w.later)
				n = n.restart()
				n.get(key.Secret, c.options...).want(t, "")
				n.get(key.Secret, c.options...).wantLimited(t, c.prefix+name, w.retryAfter)
				n.Clock.Advance(w.left)
				n.get(key.Secret, c.options...).want(t, "")
			})
		}
	}
}

func TestAUsersOwnCacheRefusesWindowsThatItLacks(t *testing.T) {
	t.Parallel()
	type plainCache struct{ apikey.Cache }
	type meterCache struct{ *memory.Cache }
	newWith := func(c apikey.Cache) error {
		cfg := apikey.Config{Store: openSQLite(t, ":memory:"), Cache: c}
		withLimits(apikey.Limits{PerMinute: 1, PerWeek: 1})(&cfg)
		return errOf(apikey.New(t.Context(), cfg))
	}
	wantFields(t, newWith(plainCache{memory.New()}), "Tiers[0].Limits.PerMinute", "Tiers[0].Limits.PerWeek")
	wantFields(t, newWith(meterCache{memory.New()}), "Tiers[0].Limits.PerWeek")
}

func TestAWindowThatGetsALimitStartsFromWhatWasUsed(t *testing.T) {
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newNode(t, kind.connect(), withLimits(apikey.Limits{PerHour: 100}))
		key := n.key()
		capAt := func(perDay int64) { must(n.SetKeyCaps(t.Context(), key.ID, apikey.Caps{PerDay: perDay})) }
		n.get(key.Secret).want(t, "")
		capAt(2)
		n.get(key.Secret).want(t, "")
		n.get(key.Secret).want(t, apikey.ReasonRateLimited)

		capAt(0)
		n.get(key.Secret).want(t, "")
		capAt(4)
		n.get(key.Secret).want(t, "")
		n.get(key.Secret).want(t, apikey.ReasonRateLimited)
	})
}

func TestACapOnASharedTierCountsAllOfTheUsersKeys(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerHour: 100}), func(c *apikey.Config) { c.Tiers[0].Shared = true })
	capped, other := n.key(), n.key()
	must(n.SetKeyCaps(t.Context(), capped.ID, apikey.Caps{PerDay: 2}))
	n.get(capped.Secret).want(t, "")
	n.get(other.Secret).want(t, "")
	n.get(capped.Secret).want(t, apikey.ReasonRateLimited)
	equal(t, "limits of the other key", len(must(n.CheckRateLimit(t.Context(), other.ID)).Limits), 1)
}

// Two caches that share nothing stand for any fault that hides some use from a counter.
func TestCountersFollowTheBooks(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		t.Parallel()
		n, paying := meteredNode(t, kind, apikey.Limits{PerDay: 1000}, hundredTokens)
		plain := must(n.CreateKey(t.Context(), "user-2", keyRequest()))
		n.spendTokens(paying.Secret, 1).want(t, "")
		n.get(plain.Secret).want(t, "")

		apart := n.peer(withCache(memory.New()))
		apart.spendTokens(paying.Secret, 100).want(t, "")
		apart.get(plain.Secret, apikey.Cost(1000)).want(t, "")
		check(t, apart.Flush(t.Context()))

		stored := time.Now()
		for secret, options := range map[string]apikey.ValidateRequest{
			paying.Secret: {Meters: map[string]int64{"tokens": 1}},
			plain.Secret:  {},
		} {
			options.Secret = secret
			options.DryRun = true
			eventually(t, "a refusal", func() bool { return !must(n.ValidateKey(t.Context(), options)).Allowed })
		}
		if took := time.Since(stored); took > 10*time.Second {
			t.Errorf("the counters caught up after %v", took)
		}
	})
}
