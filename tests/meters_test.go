package tests

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
)

var hundredTokens = apikey.Allowance{Included: 100, Test: 10}

func TestWhatAMeteredRequestIsCharged(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{PerDay: 100}, apikey.Allowance{Included: 1000})
		cases := []struct {
			name   string
			spends []int64
			status int
			want   int64
		}{
			{"calls of Spend add up", []int64{3, 4}, 200, 7},
			{"whatever the status", []int64{5}, 500, 5},
			{"more than the estimate", []int64{8, 8}, 200, 16},
			{"Spend of 0 makes it free", []int64{0}, 200, 0},
			{"the estimate for a 200", nil, 200, 10},
			{"the estimate for a 204", nil, 204, 10},
			{"the estimate for a 101", nil, 101, 10},
			{"nothing for a redirect", nil, 302, 0},
			{"nothing for a 404", nil, 404, 0},
			{"nothing for a 500", nil, 500, 0},
		}
		var total int64
		for _, c := range cases {
			n.metered(key.Secret, 10, func(w http.ResponseWriter, r *http.Request) {
				n.spending(c.spends...)(w, r)
				w.WriteHeader(c.status)
			})
			equal(t, c.name, n.tokenBalance().Used-total, c.want)
			total += c.want
		}
		n.wantTokens(total)
		equal(t, "requests, which are never refunded", must(n.CheckRateLimit(t.Context(), key.ID)).Limits[0].Used, int64(len(cases)))
		equal(t, "tokens in reports", n.stats(key.ID).Units.Meters["tokens"], total)
	})
}

func TestAHandlerThatPanicsHoldsNothing(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{Concurrent: 1}, hundredTokens)
		func() {
			defer func() { equal[any](t, "panic", recover(), "boom") }()
			n.metered(key.Secret, 100, func(http.ResponseWriter, *http.Request) { panic("boom") })
		}()
		n.wantTokens(0)
		n.spendTokens(key.Secret, 100).want(t, "")
	})
}

func TestASpentAllowanceIs402(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{PerDay: 100}, hundredTokens)
		renewal := noon.AddDate(0, 1, 0)
		n.spendTokens(key.Secret, 95).want(t, "")

		res := n.spendTokens(key.Secret, 6).want(t, apikey.ReasonAllowanceSpent)
		equal(t, "status", res.Code, 402)
		equal(t, "meter", res.problem.Meter, "tokens")
		equal(t, "remaining", *res.problem.Remaining, 5)
		equal(t, "renewal", res.problem.RenewsAt, renewal)
		equal(t, "Retry-After", res.Header().Get("Retry-After"), strconv.Itoa(31*24*3600))
		equal(t, "requests left, as a refusal takes none", res.Header().Get("X-RateLimit-Remaining"), "99")

		res = n.spendTokens(key.Secret, 101).want(t, apikey.ReasonAllowanceSpent)
		equal(t, "Retry-After where no cycle would do", res.Header().Get("Retry-After"), "")

		// An estimate of 0 needs one unit left, and spending may overshoot.
		n.metered(key.Secret, 0, n.spending(4)).want(t, "")
		n.metered(key.Secret, 0, n.spending(50)).want(t, "")
		equal(t, "remaining", *n.spendTokens(key.Secret, 0).want(t, apikey.ReasonAllowanceSpent).problem.Remaining, 0)
		n.get(key.Secret).want(t, "")
		n.wantTokens(149)
		equal(t, "failed attempts", must(n.GetKey(t.Context(), key.ID)).FailedAttempts, 0)

		n.Clock.Set(renewal.Add(-time.Second))
		equal(t, "Retry-After", n.spendTokens(key.Secret, 1).want(t, apikey.ReasonAllowanceSpent).Header().Get("Retry-After"), "1")
		n.Clock.Set(renewal)
		n.spendTokens(key.Secret, 100).want(t, "")
	})
}

func TestLimitsRefuseWith429AndOneDecisionCoversAll(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		limits := apikey.Limits{PerHour: 50, Named: map[string]apikey.Quota{"tokens": {PerMinute: 30}, "rows": {PerDay: 5}}}
		n, key := meteredNode(t, kind, limits, hundredTokens)
		both := func(tokens, rows int64) response {
			return n.get(key.Secret, apikey.Meter("tokens", tokens), apikey.Meter("rows", rows))
		}
		n.Clock.Advance(40 * time.Second)
		equal(t, "least left", both(25, 2).want(t, "").Header().Get("X-RateLimit-Remaining"), "3")
		both(6, 1).wantLimited(t, "tokens:minute", "20")
		both(1, 4).wantLimited(t, "rows:day", strconv.Itoa(12*3600-40))
		both(31, 1).wantLimited(t, "tokens:minute", "")
		both(200, 1).want(t, apikey.ReasonAllowanceSpent)
		n.wantTokens(25)

		n.Clock.Advance(20 * time.Second)
		both(30, 3).want(t, "")
		state := must(n.CheckRateLimit(t.Context(), key.ID))
		for i, want := range []struct {
			name string
			used int64
		}{{"hour", 2}, {"rows:day", 5}, {"tokens:minute", 30}} {
			equal(t, "limit", state.Limits[i].Name, want.name)
			equal(t, want.name, state.Limits[i].Used, want.used)
		}
		equal(t, "exceeded by a request with no meter", state.Exceeded, "")
	})
}

func TestUnitsThatOthersHoldGive429AndNever402(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		other := n.peer(kind.connect())
		running := n.holdTokens(key.Secret, 80)
		equal(t, "held", other.tokenBalance().Held, 80)
		other.spendTokens(key.Secret, 30).wantLimited(t, "tokens:allowance", "1")

		check(t, running.Spend(t.Context(), "tokens", 10))
		running.Finish(apikey.Usage{})
		n.spendTokens(key.Secret, 90).want(t, "") // a node sees its own settlements at once
		eventually(t, "the other node sees the settlements", func() bool { return other.tokenBalance() == n.tokenBalance() })
		n.wantTokens(100)
	})
}

func TestOneRequestAtATimeIsNeverRefusedForItsOwnHolds(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		nodes := []*node{n, n.peer(kind.connect())}
		for i := range 20 {
			nodes[i%2].metered(key.Secret, 80, n.spending(1)).want(t, "")
		}
	})
}

func TestAllOfAnAllowanceIsUsedAndNoMore(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, apikey.Allowance{Included: 500, Overage: 100})
		must(n.AddCredit(t.Context(), "user-1", apikey.CreditRequest{Meter: "tokens", Amount: 100, Reference: "order-1"}))
		nodes := []*node{n, n.peer(kind.connect()), n.peer(kind.connect())}
		secrets := []string{key.Secret, n.key().Secret}
		var admitted atomic.Int64
		var clients sync.WaitGroup
		for i := range 200 {
			clients.Go(func() {
				if nodes[i%3].get(secrets[i%2], apikey.Meter("tokens", 7)).Code == http.StatusOK {
					admitted.Add(1)
				}
			})
		}
		clients.Wait()
		equal(t, "admitted", admitted.Load(), 100)
		check(t, errors.Join(nodes[1].Flush(t.Context()), nodes[2].Flush(t.Context())))
		equal(t, "billed", n.billedTokens(), 700)
	})
}

func TestARunningRequestsUnitsCountAsItRuns(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, tokenLimits(apikey.Quota{PerDay: 90}), hundredTokens)
		other := n.holdTokens(key.Secret, 20)
		defer other.Finish(apikey.Usage{})
		n.metered(key.Secret, 50, func(_ http.ResponseWriter, r *http.Request) {
			ctx := r.Context()
			equal(t, "remaining, with its own hold", must(apikey.Remaining(ctx, "tokens")), 70)
			check(t, apikey.Spend(ctx, "tokens", 30))
			equal(t, "balance", n.tokenBalance(), apikey.MeterBalance{Used: 30, Held: 40, Allowance: 100, Remaining: 70})
			equal(t, "stored by Flush", n.billedTokens(), 30)
			equal(t, "remaining", must(apikey.Remaining(ctx, "tokens")), 40)

			result, _ := apikey.ResultFromContext(ctx)
			check(t, result.Spend(ctx, "tokens", 45))
			equal(t, "remaining after an overshoot", must(result.Remaining(ctx, "tokens")), 0)
		}).want(t, "")
		equal(t, "used", n.tokenBalance().Used, 75)
	})
}

func TestUnitsCountWhenTheyAreReported(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, tokenLimits(apikey.Quota{PerMinute: 100}), hundredTokens)
		renewal := noon.AddDate(0, 1, 0)
		n.Clock.Set(renewal.Add(-time.Second))
		running := n.holdTokens(key.Secret, 100)
		check(t, running.Spend(t.Context(), "tokens", 5))

		n.Clock.Set(renewal)
		n.spendTokens(key.Secret, 60).want(t, "") // the hold stays in its minute and cycle
		check(t, running.Spend(t.Context(), "tokens", 7))
		running.Finish(apikey.Usage{})
		n.wantTokens(67)
		equal(t, "the minute's use", must(n.CheckRateLimit(t.Context(), key.ID)).Limits[0].Used, 67)
		equal(t, "the earlier cycle's use", must(n.Statement(t.Context(), "user-1", noon)).Meters["tokens"].Used, 5)
	})
}

func TestSpendAfterTheHandlerHasReturnedAdds(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		ended := func(spends ...int64) context.Context {
			var ctx context.Context
			n.metered(key.Secret, 10, func(w http.ResponseWriter, r *http.Request) {
				n.spending(spends...)(w, r)
				ctx = r.Context()
			}).want(t, "")
			ctx, cancel := context.WithCancel(ctx)
			cancel()
			return ctx
		}
		check(t, apikey.Spend(ended(0), "tokens", 3))
		n.wantTokens(3)
		late := ended()
		check(t, apikey.Spend(late, "tokens", 200))
		n.wantTokens(213)
		equal(t, "tokens in reports", n.stats(key.ID).Units.Meters["tokens"], 213)
		wantFields(t, apikey.Spend(late, "rows", 1), "meter")

		check(t, n.Close(t.Context()))
		equal(t, "Spend after Close", apikey.Spend(late, "tokens", 1), apikey.ErrClosed)
	})
}

func TestSpendFromManyGoroutinesAroundTheEndLosesNothing(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, apikey.Allowance{Overage: apikey.Unlimited})
		var workers sync.WaitGroup
		for range 50 {
			n.metered(key.Secret, 10, func(w http.ResponseWriter, r *http.Request) {
				n.spending(0)(w, r)
				for range 4 {
					workers.Go(func() { n.spending(1, 2)(nil, r) })
				}
			}).want(t, "")
		}
		workers.Wait()
		n.wantTokens(50 * 4 * 3)
		equal(t, "remaining", n.tokenBalance().Remaining, apikey.Unlimited)
	})
}

func TestCloseSettlesARunningRequest(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		other := n.peer(kind.connect())
		running := n.holdTokens(key.Secret, 80)
		running.Stream(t.Context())
		check(t, running.Spend(t.Context(), "tokens", 30))
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		check(t, n.Close(ctx))
		other.wantTokens(30)
	})
}

func TestMisuseOfMetersIsATypedError(t *testing.T) {
	n := newNode(t, withTokensSold(tokenLimits(apikey.Quota{PerHour: 5e15}), apikey.Allowance{Included: 1e15}))
	must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	key := n.key()
	n.metered(key.Secret, 1e15, func(_ http.ResponseWriter, r *http.Request) {
		wantFields(t, apikey.Spend(r.Context(), "tokens", -1), "units")
		wantFields(t, apikey.Spend(r.Context(), "tokens", 1e15+1), "units")
		wantFields(t, apikey.Spend(r.Context(), "rows", 1), "meter")
		wantFields(t, errOf(apikey.Remaining(r.Context(), "rows")), "meter")
		check(t, apikey.Spend(r.Context(), "tokens", 1e15-1))
	}).want(t, "")
	n.wantTokens(1e15 - 1)
	wantFields(t, apikey.Spend(t.Context(), "tokens", 1), "meter")
	wantFields(t, (*apikey.Result)(nil).Spend(t.Context(), "tokens", 1), "meter")

	for name, options := range map[string][]apikey.Option{
		"an unknown meter":     {apikey.Meter("rows", 1)},
		"a negative estimate":  {apikey.Meter("tokens", -1)},
		"too high an estimate": {apikey.Meter("tokens", 1e15+1)},
		"also a named limit":   {apikey.Meter("tokens", 1), apikey.NamedLimits("tokens")},
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				err, _ := recover().(error)
				wantFields(t, err, "Meter")
			}()
			apikey.Middleware(n.Service, options...)
		})
	}
	wantFields(t, errOf(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{"rows": 1}})), "Meter")

	inner := apikey.Middleware(n.Service, apikey.Meter("tokens", 1))(okHandler)
	serve(apikey.Middleware(n.Service, apikey.NamedLimits("tokens"))(inner), request(key.Secret)).want(t, apikey.ReasonUnavailable)
}

func TestAnEstimateFromTheRequest(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		asked := 0
		fromBody := apikey.Middleware(n.Service, apikey.MeterFunc("tokens", func(r *http.Request) int64 {
			asked++
			apikey.FromContext(r.Context()) // which must not deadlock in an inner layer
			body := string(must(io.ReadAll(r.Body)))
			r.Body = io.NopCloser(strings.NewReader(body))
			return must(strconv.ParseInt(body, 10, 64))
		}))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { must(io.Copy(w, r.Body)) }))

		for _, h := range []http.Handler{fromBody, apikey.Middleware(n.Service)(fromBody)} {
			post := func(secret, body string) response {
				r := request(secret)
				r.Body = io.NopCloser(strings.NewReader(body))
				r.ContentLength = int64(len(body))
				return serve(h, r)
			}
			asked = 0
			post("", "1").want(t, apikey.ReasonMissingKey)
			equal(t, "body", post(key.Secret, "30").want(t, "").Body.String(), "30")
			equal(t, "calls of the function", asked, 1)
			post(key.Secret, "71").want(t, apikey.ReasonAllowanceSpent)
			post(key.Secret, "-1").want(t, apikey.ReasonInvalidEstimate)
			post(key.Secret, "1000000000000001").want(t, apikey.ReasonInvalidEstimate)
		}
		n.wantTokens(60)
	})
}

func TestNestedLayersHoldAMeterOnce(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{PerDay: 100, Concurrent: 1}, hundredTokens)
		layer := func(estimate int64, next http.Handler) http.Handler {
			return apikey.Middleware(n.Service, apikey.Meter("tokens", estimate))(next)
		}
		holding := func(want int64) http.HandlerFunc {
			return func(http.ResponseWriter, *http.Request) { equal(t, "held", n.tokenBalance().Held, want) }
		}
		serve(layer(5, layer(20, holding(20))), request(key.Secret)).want(t, "")
		serve(layer(20, layer(5, holding(20))), request(key.Secret)).want(t, "")
		serve(apikey.Middleware(n.Service)(layer(10, holding(10))), request(key.Secret)).want(t, "")
		n.wantTokens(50)

		// An inner refusal takes back all but what the outer handler has spent.
		refusing := layer(51, okHandler)
		serve(layer(5, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			n.spending(1)(w, r)
			refusing.ServeHTTP(w, r)
			n.spending(2)(w, r)
		})), request(key.Secret)).want(t, apikey.ReasonAllowanceSpent)
		n.wantTokens(53)
		state := must(n.CheckRateLimit(t.Context(), key.ID))
		equal(t, "requests charged", state.Limits[0].Used, 3)
		equal(t, "in flight", state.Limits[1].Used, 0)
		equal(t, "requests recorded", n.stats(key.ID).TotalRequests, 3)
	})
}

func TestValidateKeyCanMeter(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		n.holdTokens(key.Secret, 10).Finish(apikey.Usage{Status: 200})
		n.holdTokens(key.Secret, 10).Finish(apikey.Usage{Status: 502})
		result := n.holdTokens(key.Secret, 10)
		check(t, apikey.Spend(apikey.NewContext(t.Context(), result), "tokens", 3))
		result.Finish(apikey.Usage{})
		check(t, result.Spend(t.Context(), "tokens", 4))

		dryRun := func(estimate int64) *apikey.Result {
			return must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{"tokens": estimate}, DryRun: true}))
		}
		equal(t, "a dry run that fits", dryRun(83).Allowed, true)
		wantFields(t, dryRun(83).Spend(t.Context(), "tokens", 1), "meter")
		refusal := dryRun(84)
		equal(t, "reason", refusal.Reason, apikey.ReasonAllowanceSpent)
		equal(t, "allowance", *refusal.Allowance, apikey.AllowanceState{Meter: "tokens", Remaining: 83, RenewsAt: noon.AddDate(0, 1, 0)})
		n.wantTokens(17)
	})
}

func TestAQueuedJobReportsItsUnitsOnce(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		nodes := []*node{n, n.peer(kind.connect())}
		job := apikey.SpendRequest{Meter: "tokens", Units: 120, Reference: "job-1"}
		var counted atomic.Int64
		var workers sync.WaitGroup
		for i := range 6 {
			workers.Go(func() {
				if !must(nodes[i%2].SpendForKey(t.Context(), key.ID, job)).Repeated {
					counted.Add(1)
				}
			})
		}
		workers.Wait()
		equal(t, "reports counted", counted.Load(), 1)
		n.wantTokens(120)
		n.spendTokens(key.Secret, 1).want(t, apikey.ReasonAllowanceSpent)
		check(t, nodes[1].Flush(t.Context()))
		equal(t, "tokens in reports", n.stats(key.ID).Units.Meters["tokens"], 120)

		job.Units++
		_ = wantError[*apikey.ReferenceConflictError](t, errOf(n.SpendForKey(t.Context(), key.ID, job)))
		wantFields(t, errOf(n.SpendForKey(t.Context(), key.ID, apikey.SpendRequest{Meter: "rows", Units: -1})), "Meter", "Units", "Reference")
		equal(t, "an unknown key", errOf(n.SpendForKey(t.Context(), "key_none", job)), apikey.ErrNotFound)

		check(t, n.RevokeKey(t.Context(), key.ID, "left"))
		job.Reference = "job-2"
		equal(t, "repeated for a revoked key", must(n.SpendForKey(t.Context(), key.ID, job)).Repeated, false)
		n.wantTokens(241)
	})
}

func TestNamedLimitsAndCostNeverTouchAnAllowance(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, tokenLimits(apikey.Quota{PerDay: 250}), hundredTokens)
		n.get(key.Secret, apikey.NamedLimits("tokens"), apikey.Cost(200)).want(t, "")
		n.wantTokens(0)
		n = kind.afterWipe(n)
		n.wantTokens(0)
		n.spendTokens(key.Secret, 51).wantLimited(t, "tokens:day", "43200")
		n.spendTokens(key.Secret, 50).want(t, "")
	})
}

func TestAMeterThatIsOnlyALimitNeedsNoAccount(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		limits := apikey.Limits{PerDay: 50, Concurrent: 1, Named: map[string]apikey.Quota{"tokens": {PerDay: 100}, "ai": {PerMinute: 2}}}
		n := newNode(t, kind.connect(), withLimits(limits))
		key := n.key()
		equal(t, "admitted in a minute", n.admittedOf(3, key.Secret, apikey.NamedLimits("ai")), 2)
		n.Clock.Advance(time.Minute)
		n.get(key.Secret, apikey.NamedLimits("ai")).want(t, "")

		n.get(key.Secret, apikey.NamedLimits("tokens"), apikey.Cost(10)).want(t, "")
		inner := apikey.Middleware(n.Service, apikey.Meter("tokens", 5))(n.spending(60))
		serve(apikey.Middleware(n.Service)(inner), request(key.Secret)).want(t, "")
		must(n.SpendForKey(t.Context(), key.ID, apikey.SpendRequest{Meter: "tokens", Units: 20, Reference: "job-1"}))
		for range 2 {
			n.spendTokens(key.Secret, 11).wantLimited(t, "tokens:day", "43140")
			equal(t, "requests", must(n.CheckRateLimit(t.Context(), key.ID)).Limits[0].Used, 14)
			n = kind.afterWipe(n)
		}
		n.spendTokens(key.Secret, 10).want(t, "")
		equal(t, "tokens in reports", n.stats(key.ID).Units.Meters["tokens"], 90)
	})
}

func TestObserveOnlyCoversAllowancesAndAccounts(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n := newNode(t, kind.connect(), withTokensSold(apikey.Limits{ObserveOnly: true}, hundredTokens))
		key := n.key()
		var exceeded atomic.Int64
		defer n.Observe(func(o apikey.Observation) {
			if o.Exceeded {
				exceeded.Add(1)
			}
		})()
		wantObserved := func(name string) {
			t.Helper()
			result := n.holdTokens(key.Secret, 150)
			equal(t, "exceeded", result.RateLimit.Exceeded, name)
			result.Finish(apikey.Usage{})
		}
		wantObserved("account")
		must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
		wantObserved("tokens:allowance")
		n.wantTokens(150)
		must(n.CloseAccount(t.Context(), "user-1", apikey.CloseAccountRequest{}))
		n.get(key.Secret).want(t, "")

		equal(t, "requests observed to exceed", exceeded.Load(), 3)
		equal(t, "tokens in reports", n.stats(key.ID).Units.Meters["tokens"], 300)
	})
}

func TestUnitsAndCostReachObserversAndTheRequestLog(t *testing.T) {
	n := newNode(t, withTokensSold(apikey.Limits{}, hundredTokens))
	must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	key := n.key()
	var units, cost int64
	defer n.Observe(func(o apikey.Observation) { cost += o.Cost })()
	defer n.ObserveUnits(func(o apikey.UnitsObservation) {
		equal(t, "observation", o, apikey.UnitsObservation{Meter: "tokens", Tier: "pro", Environment: apikey.Live, Units: o.Units})
		units += o.Units
	})()
	n.metered(key.Secret, 10, n.spending(1, 2)).want(t, "")
	n.Clock.Advance(time.Second)
	n.get(key.Secret, apikey.Meter("tokens", 10), apikey.Cost(4)).want(t, "")
	equal(t, "units observed", units, 13)
	equal(t, "cost observed", cost, 5)

	check(t, n.Flush(t.Context()))
	logged := must(n.RequestLog(t.Context(), key.ID, apikey.RequestQuery{})).Items
	equal(t, "the later request's units", logged[0].Units["tokens"], 10)
	equal(t, "its cost", logged[0].Cost, 4)
	equal(t, "the earlier request's units", logged[1].Units["tokens"], 3)
}

// releasedCache has none of the optional interfaces.
type releasedCache struct{ apikey.Cache }

func TestACacheWithoutMetersSaysSo(t *testing.T) {
	n := newNode(t, withCache(releasedCache{memory.New()}), withLimits(apikey.Limits{PerDay: 1, Named: map[string]apikey.Quota{"ai": {PerDay: 5}}}))
	key := n.key()
	equal(t, "admitted", n.admittedOf(2, key.Secret, apikey.NamedLimits("ai")), 1)
	check(t, n.ResetRateLimits(t.Context(), key.ID))
	n.get(key.Secret).want(t, "")

	wantFields(t, errOf(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{"ai": 1}})), "Meter")
	byMinute := map[string]apikey.Quota{"ai": {PerMinute: 1}}
	wantFields(t, errOf(n.SetKeyCaps(t.Context(), key.ID, apikey.Caps{Named: byMinute})), `Caps.Named["ai"].PerMinute`)
	for _, err := range []error{
		errOf(n.SpendForKey(t.Context(), key.ID, apikey.SpendRequest{Meter: "ai", Reference: "job-1"})),
		errOf(n.Balance(t.Context(), "user-1", apikey.Live)),
	} {
		if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), "cache.MeterLimiter") {
			t.Errorf("error = %v, want one that names the interface", err)
		}
	}

	cfg := n.cfg
	withTokensSold(tokenLimits(apikey.Quota{PerMinute: 1}), hundredTokens)(&cfg)
	wantFields(t, errOf(apikey.New(t.Context(), cfg)), "Tiers[1].Meters", `Tiers[1].Limits.Named["tokens"].PerMinute`)

	// Another node has made an account, which this one cannot enforce.
	must(n.peer(withCache(memory.New())).SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	eventually(t, "the key is refused", func() bool { return n.get(key.Secret).Code == http.StatusServiceUnavailable })
	equal(t, "deleted", must(n.DeleteUserKeys(t.Context(), "user-1")), 1)
}
