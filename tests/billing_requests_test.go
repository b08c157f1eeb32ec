package tests

// These tests are of requests that meet a change of their account, another node's
// clock, or the closing of their node.

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

func (n *node) addTokens(amount int64, reference string) *apikey.CreditResult {
	return must(n.AddCredit(n.tb.Context(), "user-1", apikey.CreditRequest{Meter: "tokens", Amount: amount, Reference: reference}))
}

// redisScriptCalls returns how many scripts the server has run by their hash.
func redisScriptCalls(t *testing.T, server *testserver.Redis) (calls int) {
	_, stats, _ := strings.Cut(fmt.Sprint(must(server.Do("INFO", "commandstats"))), "cmdstat_evalsha:")
	check(t, errOf(fmt.Sscanf(stats, "calls=%d", &calls)))
	return calls
}

func TestAMeteredRequestWaitsForOneRoundTripAndItsSettlementFollowsUnasked(t *testing.T) {
	server := testserver.NewRedis(t, testserver.RedisOptions{})
	proxy := testserver.NewProxy(t, server.Addr())

	// Nothing times out, so whatever waited for the stalled Redis would go on
	// waiting. No lease is renewed, so only the settlement can free the hold.
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr(), ReadTimeout: -1})
	t.Cleanup(func() { check(t, client.Close()) })
	patient := rediscache.New(client, rediscache.WithDeadline(time.Hour), rediscache.WithLease(time.Hour))
	limits := apikey.Limits{PerDay: 100, Burst: 10, Named: map[string]apikey.Quota{"tokens": {PerMinute: 90}}}
	n, key := meteredNode(t, cacheKind{connect: func() setting { return withCache(patient) }}, limits, hundredTokens)
	other := n.peer(withOwnRedisCache(t, server))
	defer proxy.Pass()

	n.spendTokens(key.Secret, 1).want(t, "")
	eventually(t, "the other node sees the first settlement", func() bool { return other.tokenBalance().Used == 1 })

	before := redisScriptCalls(t, server)
	var answered atomic.Bool
	go func() {
		defer answered.Store(true)
		res := n.metered(key.Secret, 50, func(w http.ResponseWriter, r *http.Request) {
			equal(t, "calls before the handler", redisScriptCalls(t, server)-before, 1)
			proxy.Stall()
			n.spending(10, 20)(w, r)
		})
		equal(t, "status", res.Code, http.StatusOK)
	}()
	eventually(t, "the request ends while Redis is silent", answered.Load)
	equal(t, "held until the settlement arrives", other.tokenBalance().Held, 50)

	proxy.Pass()
	settled := apikey.MeterBalance{Used: 31, Allowance: 100, Remaining: 69}
	eventually(t, "the other node sees the settlement", func() bool { return other.tokenBalance() == settled })
}

func TestRemainingFollowsChangesToTheAccount(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		ctx := t.Context()
		running := n.holdTokens(key.Secret, 10)
		defer running.Finish(apikey.Usage{})
		wantRemaining := func(when string, want int64) {
			t.Helper()
			equal(t, "remaining "+when, must(running.Remaining(ctx, "tokens")), want)
		}
		check(t, running.Spend(ctx, "tokens", 100))
		wantRemaining("of a spent allowance", 0)
		n.addTokens(50, "order-1")
		wantRemaining("after a top-up", 50)
		n.addTokens(-30, "refund-1")
		n.get(key.Secret).want(t, "") // which loads the key again
		wantRemaining("after a refund", 20)

		n.Clock.Advance(time.Second)
		must(n.SetAccount(ctx, "user-1", apikey.AccountRequest{CycleStart: noon.Add(72 * time.Hour)}))
		wantRemaining("in the cycle that a new schedule began", 120)
		check(t, running.Spend(ctx, "tokens", 70))
		wantRemaining("after spending in that cycle", 50)

		running.Finish(apikey.Usage{})
		n.wantTokens(70)
		n.addTokens(5, "order-2")
		wantRemaining("after the request has ended", 55)
		must(n.CloseAccount(ctx, "user-1", apikey.CloseAccountRequest{}))
		wantRemaining("in a closed account", 0)
	})
}

func TestANodeThatLagsARenewalBillsTheCycleThatAdmittedTheRequest(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		renewal := noon.AddDate(0, 1, 0)
		n.spendTokens(key.Secret, 100).want(t, "")
		n.Clock.Set(renewal)
		n.spendTokens(key.Secret, 1).want(t, "")

		lagging := n.peer(kind.connect(), func(c *apikey.Config) { c.Clock = apikeytest.NewClock(renewal.Add(-time.Second)) })
		lagging.spendTokens(key.Secret, 30).want(t, "")
		lagging.get(key.Secret, apikey.Meter("tokens", 4)).want(t, "")
		check(t, lagging.Flush(t.Context()))
		eventually(t, "the counters have all units", func() bool { return n.tokenBalance().Used == 35 })
		n.wantTokens(35)
		equal(t, "overage of the ended cycle", must(n.Statement(t.Context(), "user-1", noon)).Meters["tokens"].Overage, 0)
	})
}

func TestCreditIsUsedOnceAcrossARenewalOnSeveralNodes(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		other := n.peer(kind.connect())
		n.addTokens(50, "order-1")
		n.spendTokens(key.Secret, 90).want(t, "")
		other.spendTokens(key.Secret, 40).want(t, "")
		check(t, errors.Join(n.Flush(t.Context()), other.Flush(t.Context())))

		n.Clock.Set(noon.AddDate(0, 1, 0))
		for _, each := range []*node{n, other} {
			equal(t, "left", *each.spendTokens(key.Secret, 121).want(t, apikey.ReasonAllowanceSpent).problem.Remaining, 120)
		}
		other.spendTokens(key.Secret, 120).want(t, "")
		check(t, other.Close(t.Context()))
		n = kind.afterWipe(n)
		n.spendTokens(key.Secret, 0).want(t, apikey.ReasonAllowanceSpent)
		equal(t, "split", booksSplitOf(must(n.Statement(t.Context(), "user-1", n.Now())).Meters["tokens"]), booksSplit{120, 100, 20, 0, 0})
	})
}

func TestARepeatedEventHoldsOnItsOwnNodeWhenItReturns(t *testing.T) {
	n := newNode(t, withTokensSold(apikey.Limits{}, hundredTokens))
	other := n.peer(withCache(memory.New())) // which hears of changes only when it polls
	key := n.key()
	other.spendTokens(key.Secret, 1).want(t, apikey.ReasonAccountRequired)

	for _, each := range []*node{n, other} {
		must(each.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	}
	other.spendTokens(key.Secret, 100).want(t, "")

	n.addTokens(50, "order-1")
	equal(t, "repeated", other.addTokens(50, "order-1").Repeated, true)
	other.spendTokens(key.Secret, 50).want(t, "")
}

func TestA402AfterADowngradeSaysToWaitOnlyIfTheNextCycleWillDo(t *testing.T) {
	onBooks(t, "team", func(t *testing.T, n booksNode) {
		retryAfter := func(estimate int64) string {
			return n.try(n.acme.Secret, estimate, 0).want(t, apikey.ReasonAllowanceSpent).Header().Get("Retry-After")
		}
		n.credit(30, "order-1")
		n.spend(1010)
		n.set(apikey.AccountRequest{Tier: "free"})
		equal(t, "Retry-After for the next allowance and the credit left", retryAfter(120), "2678400")
		equal(t, "Retry-After for more", retryAfter(121), "")
	})
}

func TestRefusalsForLackOfAnAccountAreNoFailedAttempts(t *testing.T) {
	n := newNode(t, withTokensSold(apikey.Limits{}, hundredTokens))
	key := n.key()
	n.spendTokens(key.Secret, 1).want(t, apikey.ReasonAccountRequired)
	must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	must(n.CloseAccount(t.Context(), "user-1", apikey.CloseAccountRequest{}))
	n.get(key.Secret).want(t, apikey.ReasonAccountRequired)
	check(t, n.Flush(t.Context()))
	equal(t, "failed attempts", must(n.GetKey(t.Context(), key.ID)).FailedAttempts, 0)
}

func TestDeletingAnAccountOnACustomTierLeavesNoKeyWithoutLimits(t *testing.T) {
	n := newNode(t)
	must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "custom", Overrides: &apikey.Overrides{PerHour: new(int64(2))}}))
	plain := n.key()
	capped := n.key(func(req *apikey.CreateRequest) { req.Overrides.PerHour = new(int64(1)) })
	check(t, n.DeleteAccount(t.Context(), "user-1"))
	equal(t, "admitted with the account's limits", n.admittedOf(5, plain.Secret), 2)
	equal(t, "admitted with the key's own", n.admittedOf(5, capped.Secret), 1)
}

func TestAJobOfAKeyRevokedBeforeTheAccountDrawsOnTheAllowance(t *testing.T) {
	n := newNode(t, withTokensSold(apikey.Limits{}, hundredTokens))
	key := n.key()
	check(t, n.RevokeKey(t.Context(), key.ID, "replaced"))
	must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	n.wantTokens(0)
	must(n.SpendForKey(t.Context(), key.ID, apikey.SpendRequest{Meter: "tokens", Units: 40, Reference: "job-1"}))
	n.wantTokens(40)
}

func TestFinishWithAStatusThatIsNotHTTPsChargesNoEstimate(t *testing.T) {
	n := newNode(t, withTokensSold(apikey.Limits{}, hundredTokens))
	must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	key := n.key()
	const grpcInternal = 13
	for _, status := range []int{grpcInternal, -1, 5000} {
		n.holdTokens(key.Secret, 10).Finish(apikey.Usage{Status: status})
	}
	n.wantTokens(0)
	n.holdTokens(key.Secret, 10).Finish(apikey.Usage{})
	n.wantTokens(10)
}

func TestEveryUnitThatSpendAcceptsWhileItsNodeClosesIsBilled(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, apikey.Allowance{Overage: apikey.Unlimited})
		other := n.peer(kind.connect())
		req := apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{"tokens": 5}}
		var accepted atomic.Int64
		spend := func(result *apikey.Result) {
			if result.Spend(t.Context(), "tokens", 1) == nil {
				accepted.Add(1)
			}
		}
		var workers sync.WaitGroup
		for range 4 {
			workers.Go(func() {
				for {
					result, err := n.ValidateKey(t.Context(), req)
					if err != nil {
						equal(t, "error", err, apikey.ErrClosed)
						return
					}
					spend(result)
					result.Finish(apikey.Usage{})
					spend(result)
				}
			})
		}
		eventually(t, "units are being spent", func() bool { return accepted.Load() >= 100 })
		err := n.Close(t.Context())
		workers.Wait()
		check(t, err)
		other.wantTokens(accepted.Load())
	})
}
