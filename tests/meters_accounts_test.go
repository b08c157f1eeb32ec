package tests

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func TestASoldMeterNeedsAnOpenAccount(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newNode(t, kind.connect(), withTokensSold(apikey.Limits{}, hundredTokens))
		other := n.peer(kind.connect())
		key := n.key()
		equal(t, "status", n.spendTokens(key.Secret, 1).want(t, apikey.ReasonAccountRequired).Code, 403)
		other.spendTokens(key.Secret, 1).want(t, apikey.ReasonAccountRequired)
		n.get(key.Secret).want(t, "")

		must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
		stream := n.holdTokens(key.Secret, 1)
		defer stream.Finish(apikey.Usage{})
		streaming := stream.Stream(t.Context())
		eventually(t, "the other node admits", func() bool { return other.spendTokens(key.Secret, 1).Code == http.StatusOK })

		must(n.CloseAccount(t.Context(), "user-1", apikey.CloseAccountRequest{}))
		n.get(key.Secret).want(t, apikey.ReasonAccountRequired)
		equal(t, "CheckPermission", must(n.CheckPermission(t.Context(), key.ID, "search:read")).Reason, apikey.ReasonAccountRequired)
		eventually(t, "the stream ends", func() bool { return streaming.Err() != nil })
		equal(t, "its cause", wantError[*apikey.StoppedError](t, context.Cause(streaming)).Reason, apikey.ReasonAccountRequired)

		must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
		n.spendTokens(key.Secret, 100).want(t, "")
		check(t, n.DeleteAccount(t.Context(), "user-1"))
		n.spendTokens(key.Secret, 1).want(t, apikey.ReasonAccountRequired)
		n.get(key.Secret).want(t, "")
		must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
		n.spendTokens(key.Secret, 100).want(t, "")
	})
}

func TestATierThatLeavesAMeterOutAllowsOnlyCredit(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "free", FromCycleStart: true}))
		refusal := n.spendTokens(key.Secret, 0).want(t, apikey.ReasonAllowanceSpent)
		equal(t, "Retry-After", refusal.Header().Get("Retry-After"), "")

		must(n.AddCredit(t.Context(), "user-1", apikey.CreditRequest{Meter: "tokens", Amount: 30, Reference: "order-1"}))
		n.spendTokens(key.Secret, 20).want(t, "")
		equal(t, "balance", n.tokenBalance(), apikey.MeterBalance{Used: 20, CreditLeft: 10, Remaining: 10})
		refusal = n.spendTokens(key.Secret, 11).want(t, apikey.ReasonAllowanceSpent)
		equal(t, "Retry-After, as credit does not renew", refusal.Header().Get("Retry-After"), "")

		n.Clock.Set(noon.AddDate(0, 1, 0))
		n.spendTokens(key.Secret, 11).want(t, apikey.ReasonAllowanceSpent)
		n.spendTokens(key.Secret, 10).want(t, "")
	})
}

func TestAChangeOfTermsAppliesAtOnceAndKeepsWhatWasUsed(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{PerDay: 1}, hundredTokens)
		n.spendTokens(key.Secret, 100).want(t, "")
		must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{
			Overrides:  &apikey.Overrides{PerDay: new(int64(3))},
			Allowances: &map[string]apikey.Allowance{"tokens": {Included: 150}},
		}))
		n.spendTokens(key.Secret, 51).want(t, apikey.ReasonAllowanceSpent)
		n.spendTokens(key.Secret, 50).want(t, "")

		// Another schedule ends the cycle now, and the short one has a whole allowance.
		n.Clock.Advance(time.Second)
		must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{CycleStart: noon.Add(72 * time.Hour)}))
		n.spendTokens(key.Secret, 150).want(t, "")
		n.get(key.Secret).wantLimited(t, "day", "43199")
	})
}

func TestAnAccountsKeysShareItsLimitsAndItsMonthIsTheCycle(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		limits := apikey.Limits{PerMonth: 4, Concurrent: 1, Named: map[string]apikey.Quota{"tokens": {PerMonth: 50}}}
		n := newNode(t, kind.connect(), withTokensSold(limits, hundredTokens))
		first, second := n.key(), n.key()
		equal(t, "admitted before there is an account", n.admittedOf(5, first.Secret), 4)
		must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))

		running := n.holdTokens(first.Secret, 50)
		n.get(second.Secret).wantLimited(t, "concurrent", "1")
		running.Finish(apikey.Usage{})
		equal(t, "admitted", n.admittedOf(2, second.Secret), 2)

		n.Clock.Set(time.Date(2030, time.February, 15, 11, 59, 0, 0, time.UTC))
		n.spendTokens(second.Secret, 1).wantLimited(t, "tokens:month", "60")
		equal(t, "admitted with another key", n.admittedOf(2, n.key().Secret), 1)
		state := must(n.CheckAccountRateLimit(t.Context(), "user-1", apikey.Live))
		equal(t, "the month", state.Limits[0], apikey.LimitState{Name: "month", Limit: 4, Used: 4, Window: 31 * 24 * time.Hour, ResetAt: noon.AddDate(0, 1, 0)})
		equal(t, "exceeded", state.Exceeded, "month")
		equal(t, "wait", state.RetryAfter, time.Minute)

		n.Clock.Advance(time.Minute)
		n.spendTokens(second.Secret, 50).want(t, "")
		equal(t, "a user without an account", errOf(n.CheckAccountRateLimit(t.Context(), "user-2", apikey.Live)), apikey.ErrNoAccount)
	})
}

func TestOverridesAreCapsInsideAnAccount(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, plain := meteredNode(t, kind, apikey.Limits{PerDay: 10}, hundredTokens)
		keyWith := func(o apikey.Overrides) *apikey.IssuedKey {
			return n.key(func(req *apikey.CreateRequest) { req.Overrides = o })
		}
		capped := keyWith(apikey.Overrides{PerDay: new(int64(3)), Named: map[string]apikey.Quota{"tokens": {PerMonth: 20}}})
		n.spendTokens(capped.Secret, 15).want(t, "")
		n = kind.afterWipe(n)
		n.spendTokens(capped.Secret, 6).wantLimited(t, "key:tokens:month", "2678400")
		n.spendTokens(plain.Secret, 6).want(t, "")
		equal(t, "admitted", n.admittedOf(3, capped.Secret), 2)
		n.get(capped.Secret).wantLimited(t, "key:day", "43200")

		slow := keyWith(apikey.Overrides{Burst: new(int64(2)), Concurrent: new(int64(1))})
		running := n.holdTokens(slow.Secret, 0)
		n.get(slow.Secret).wantLimited(t, "key:concurrent", "1")
		running.Finish(apikey.Usage{})
		n.get(slow.Secret).want(t, "")
		n.get(slow.Secret).wantLimited(t, "key:burst", "1")

		// Six of the account's ten are used, and nothing on a key lifts that.
		lifting := keyWith(apikey.Overrides{PerDay: new(int64(0)), PerHour: new(int64(1)), ObserveOnly: new(true)})
		equal(t, "admitted", n.admittedOf(9, lifting.Secret), 4)
		n.get(lifting.Secret).wantLimited(t, "day", "43200")
	})
}

func TestACustomersCapsOnlyLower(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{PerDay: 100}, hundredTokens)
		n.spendTokens(key.Secret, 30).want(t, "")
		caps := apikey.Caps{PerDay: 1000, Named: map[string]apikey.Quota{"tokens": {PerDay: 40}}}
		equal(t, "caps", must(n.SetKeyCaps(t.Context(), key.ID, caps)).Caps.PerDay, 1000)
		n.spendTokens(key.Secret, 11).wantLimited(t, "key:tokens:day", "43200") // its earlier use counts
		n.spendTokens(key.Secret, 10).want(t, "")

		updated := must(n.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{Overrides: &apikey.Overrides{PerDay: new(int64(3))}}))
		equal(t, "caps after a change of Overrides", updated.Caps.PerDay, 1000)
		equal(t, "admitted", n.admittedOf(3, key.Secret), 1)
		equal(t, "overrides without caps", *must(n.SetKeyCaps(t.Context(), key.ID, apikey.Caps{})).Overrides.PerDay, 3)
		n.Clock.Advance(24 * time.Hour)
		n.spendTokens(key.Secret, 60).want(t, "")

		entry := must(n.AuditLog(t.Context(), apikey.AuditQuery{KeyID: key.ID, Kinds: []apikey.AuditKind{apikey.AuditUpdated}})).Items[0]
		equal(t, "audited field", entry.Changes[0].Field, "caps")
		bad := apikey.Caps{Burst: -1, Named: map[string]apikey.Quota{"rows": {PerDay: 1}}}
		wantFields(t, errOf(n.SetKeyCaps(t.Context(), key.ID, bad)), "Caps.Burst", "Caps.Named")
	})
}

func TestCapsOnAKeyWithoutAnAccount(t *testing.T) {
	n := newNode(t, withLimits(apikey.Limits{PerDay: 5, Burst: 100}))
	key := n.key()
	must(n.SetKeyCaps(t.Context(), key.ID, apikey.Caps{PerDay: 1000, Burst: 2}))
	equal(t, "admitted at once", n.admittedOf(9, key.Secret), 2)
	must(n.SetKeyCaps(t.Context(), key.ID, apikey.Caps{PerDay: 1000, PerHour: 4}))
	equal(t, "admitted in the hour", n.admittedOf(9, key.Secret), 2)
	n.Clock.Advance(time.Hour)
	equal(t, "admitted in the day", n.admittedOf(9, key.Secret), 1)

	result := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, DryRun: true}))
	equal(t, "caps of a result's key", result.Key.Caps.PerHour, 4)
}

func TestTestKeysAreApartAndNeverBilled(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, live := meteredNode(t, kind, apikey.Limits{PerDay: 2}, apikey.Allowance{Included: 100, Overage: 100, Test: 10})
		must(n.AddCredit(t.Context(), "user-1", apikey.CreditRequest{Meter: "tokens", Amount: 30, Reference: "order-1"}))
		test := n.key(asTestKey)
		n.spendTokens(test.Secret, 8).want(t, "")
		for range 2 {
			n.spendTokens(test.Secret, 3).want(t, apikey.ReasonAllowanceSpent)
			balance := must(n.Balance(t.Context(), "user-1", apikey.Test)).Meters["tokens"]
			equal(t, "test balance", balance, apikey.MeterBalance{Used: 8, Allowance: 10, Remaining: 2})
			n.wantTokens(0)
			n = kind.afterWipe(n)
		}
		equal(t, "test requests", n.admittedOf(3, test.Secret), 1)
		n.spendTokens(live.Secret, 230).want(t, "")
		equal(t, "live requests", n.admittedOf(3, live.Secret), 1)
	})
}

func TestAnAccountsCountersComeBackFromTheStore(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newNode(t, kind.connect(), withTokensSold(apikey.Limits{PerMonth: 3, Named: map[string]apikey.Quota{"tokens": {PerHour: 150}}}, hundredTokens))
		const user = "user {1}: @live"
		renewal := noon.Add(20*time.Minute + 7*time.Second) // in the middle of an hour
		must(n.SetAccount(t.Context(), user, apikey.AccountRequest{Tier: "pro", CycleStart: renewal}))
		key := must(n.CreateKey(t.Context(), user, keyRequest()))
		n.spendTokens(key.Secret, 50).want(t, "")
		n.Clock.Set(renewal)
		n.spendTokens(key.Secret, 90).want(t, "")

		n = kind.afterWipe(n)
		equal(t, "tokens left", *n.spendTokens(key.Secret, 11).want(t, apikey.ReasonAllowanceSpent).problem.Remaining, 10)
		equal(t, "the hour's tokens", must(n.CheckRateLimit(t.Context(), key.ID)).Limits[1].Used, 140)
		n.spendTokens(key.Secret, 10).want(t, "")
		equal(t, "requests left in the cycle", n.admittedOf(3, key.Secret), 1)

		if kind.remote { // under a running node too
			check(t, n.Flush(t.Context()))
			kind.wipe()
			equal(t, "used", must(n.Balance(t.Context(), user, apikey.Live)).Meters["tokens"].Used, 100)
			n.get(key.Secret).want(t, apikey.ReasonRateLimited)
		}
	})
}

func TestResettingAKeysRateLimits(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		limits := apikey.Limits{PerHour: 3, PerDay: 5, Total: 100, Burst: 4, BurstWindow: time.Hour, BlockDuration: time.Hour}
		n := newNode(t, kind.connect(), withLimits(limits))
		other := n.peer(kind.connect())
		key := n.key()
		equal(t, "admitted", other.admittedOf(4, key.Secret), 3)
		other.get(key.Secret, apikey.Cost(2)).want(t, apikey.ReasonRateLimited) // and starts the cool-off

		check(t, n.ResetRateLimits(apikey.WithActor(t.Context(), "ops"), key.ID))
		headers := n.get(key.Secret).want(t, "").Header()
		equal(t, "X-RateLimit-Limit", headers.Get("X-RateLimit-Limit"), "3")
		equal(t, "X-RateLimit-Remaining", headers.Get("X-RateLimit-Remaining"), "2")
		eventually(t, "the other node admits", func() bool { return other.get(key.Secret).Code == http.StatusOK })
		check(t, other.Close(t.Context()))

		n = kind.afterWipe(n)
		equal(t, "admitted after a restore", n.admittedOf(3, key.Secret), 1)
		equal(t, "the total, which is not reset", must(n.CheckRateLimit(t.Context(), key.ID)).Limits[2].Used, 6)
		n.Clock.Advance(time.Hour)
		equal(t, "admitted in the rest of the day", n.admittedOf(3, key.Secret), 2)
		n.Clock.Advance(24 * time.Hour)
		equal(t, "admitted in an hour of the next day", n.admittedOf(4, key.Secret), 3)

		entries := must(n.AuditLog(t.Context(), apikey.AuditQuery{Kinds: []apikey.AuditKind{apikey.AuditLimitsReset}})).Items
		equal(t, "audited", len(entries), 1)
		equal(t, "actor", entries[0].Actor, "ops")
		equal(t, "requests in reports", n.stats(key.ID).TotalRequests, 11)
	})
}

func withSharedTier(limits apikey.Limits) setting {
	return func(c *apikey.Config) {
		withLimits(limits)(c)
		c.Tiers[0].Shared = true
	}
}

func TestResettingASharedTierReachesAllItsKeys(t *testing.T) {
	n := newNode(t, withSharedTier(apikey.Limits{PerDay: 2}))
	first, second := n.key(), n.key()
	equal(t, "admitted", n.admittedOf(3, first.Secret), 2)
	check(t, n.ResetRateLimits(t.Context(), first.ID))
	equal(t, "admitted", n.admittedOf(3, second.Secret), 2)
	n.get(first.Secret).want(t, apikey.ReasonRateLimited)
}

func TestResettingAnAccountsRateLimitsTouchesNoAllowance(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		limits := apikey.Limits{PerMonth: 3, Named: map[string]apikey.Quota{"tokens": {PerDay: 60}}}
		n, key := meteredNode(t, kind, limits, hundredTokens)
		must(n.SetKeyCaps(t.Context(), key.ID, apikey.Caps{PerDay: 2}))
		n.spendTokens(key.Secret, 60).want(t, "")
		n.spendTokens(key.Secret, 1).wantLimited(t, "tokens:day", "43200")

		check(t, n.ResetAccountRateLimits(t.Context(), "user-1"))
		n.wantTokens(60)
		n = kind.afterWipe(n)
		n.spendTokens(key.Secret, 41).want(t, apikey.ReasonAllowanceSpent)
		n.spendTokens(key.Secret, 40).want(t, "")
		n.get(key.Secret).wantLimited(t, "key:day", "43200")

		check(t, n.ResetRateLimits(t.Context(), key.ID))
		n.get(key.Secret).want(t, "")
		equal(t, "admitted with a new key", n.admittedOf(3, n.key().Secret), 1)
		n.wantTokens(100)

		entries := must(n.AuditLog(t.Context(), apikey.AuditQuery{UserID: "user-1", Kinds: []apikey.AuditKind{apikey.AuditLimitsReset}})).Items
		equal(t, "audited", len(entries), 2)
		equal(t, "a user without an account", n.ResetAccountRateLimits(t.Context(), "user-2"), apikey.ErrNoAccount)
	})
}

func TestADeletedUserIsGoneFromTheCache(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newNode(t, kind.connect(), withSharedTier(apikey.Limits{PerDay: 2}))
		wantGone := func() {
			t.Helper()
			if kind.redis == nil {
				return
			}
			if names := fmt.Sprint(must(kind.redis.Do("KEYS", "*"))); strings.Contains(names, "user-1") {
				t.Errorf("Redis still has %s", names)
			}
		}
		equal(t, "admitted", n.admittedOf(3, n.key().Secret), 2)
		must(n.DeleteUserKeys(t.Context(), "user-1"))
		wantGone()
		key := n.key()
		equal(t, "admitted, as nothing is left of the user", n.admittedOf(3, key.Secret), 2)

		must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
		n.get(key.Secret).want(t, "")
		n.get(n.key(asTestKey).Secret).want(t, "")
		must(n.DeleteUserKeys(t.Context(), "user-1"))
		check(t, n.DeleteAccount(t.Context(), "user-1"))
		check(t, n.Close(t.Context()))
		wantGone()
	})
}
