package tests

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

// rateHeaders returns the limit, what remains and Retry-After.
func (res response) rateHeaders() string {
	h := res.Header()
	return strings.TrimSpace(h.Get("X-RateLimit-Limit") + " " + h.Get("X-RateLimit-Remaining") + " " + h.Get("Retry-After"))
}

// used returns the use of each of a key's limits.
func (n *node) used(id string) string {
	var parts []string
	for _, l := range must(n.CheckRateLimit(n.tb.Context(), id)).Limits {
		parts = append(parts, fmt.Sprintf("%s=%d", l.Name, l.Used))
	}
	return strings.Join(parts, " ")
}

func TestTimelines(t *testing.T) {
	type step struct {
		at      string
		cost    int64
		refused string // by this limit
		headers string
	}
	for name, test := range map[string]struct {
		limits apikey.Limits
		steps  []step
	}{
		"Retry-After is the wait for the last limit to free up": {apikey.Limits{PerHour: 1, PerDay: 2}, []step{
			{"2030-02-01 10:59:40", 1, "", "1 0"}, {"2030-02-01 10:59:40", 1, "hour", "1 0 20"},
			{"2030-02-01 11:59:40", 1, "", "2 0"}, {"2030-02-01 11:59:40", 1, "day", "2 0 43220"},
		}},
		"a part of a second is rounded up": {apikey.Limits{Burst: 5}, []step{
			{"2030-02-01 10:00:00", 5, "", "5 0"}, {"2030-02-01 10:00:00", 1, "burst", "5 0 1"}, {"2030-02-01 10:00:00.2", 1, "", "5 0"},
		}},
		"months follow the calendar": {apikey.Limits{PerMonth: 1}, []step{
			{"2032-01-01 00:00:00", 1, "", "1 0"}, {"2032-01-31 23:59:59", 1, "month", "1 0 1"}, {"2032-02-01 00:00:00", 1, "", "1 0"},
			{"2032-02-29 23:59:59", 1, "month", "1 0 1"}, {"2032-03-01 00:00:00", 1, "", "1 0"},
		}},
		"waiting helps neither a total nor too high a cost": {apikey.Limits{PerHour: 3, Total: 4}, []step{
			{"2030-02-01 10:00:00", 4, "hour", "3 3"}, {"2030-02-01 10:00:00", 3, "", "3 0"},
			{"2040-02-01 10:00:00", 1, "", "4 0"}, {"2050-02-01 10:00:00", 1, "total", "4 0"},
		}},
		"a burst has a window, a multiplier and a cool-off": {
			apikey.Limits{Burst: 2, BurstWindow: time.Minute, BurstMultiplier: 1.5, BlockDuration: 5 * time.Minute}, []step{
				{"2030-02-01 10:00:00", 3, "", "3 0"}, {"2030-02-01 10:00:30", 1, "", "3 0"}, {"2030-02-01 10:00:30", 1, "burst", "3 0 300"},
				{"2030-02-01 10:05:00", 1, "burst", "3 0 30"}, {"2030-02-01 10:05:30", 1, "", "3 2"},
			},
		},
		"a clock that steps back rewinds nothing": {apikey.Limits{PerHour: 1}, []step{
			{"2030-02-01 11:00:00", 1, "", "1 0"}, {"2030-02-01 10:59:50", 1, "hour", "1 0 3610"},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, withLimits(test.limits))
			key := n.key()
			for _, s := range test.steps {
				n.Clock.Set(must(time.Parse(time.DateTime, s.at)))
				res := n.get(key.Secret, apikey.Cost(s.cost))
				equal(t, s.at+": limit", res.problem.Limit, s.refused)
				equal(t, s.at+": headers", res.rateHeaders(), s.headers)
			}
		})
	}
}

func TestEditingATierReachesItsKeys(t *testing.T) {
	n := newNode(t, withLimits(apikey.Limits{PerHour: 10}))
	key := n.key()
	res := n.get(key.Secret, apikey.Cost(10)).want(t, "")
	equal(t, "reset", res.Header().Get("X-RateLimit-Reset"), strconv.FormatInt(noon.Add(time.Hour).Unix(), 10))
	equal(t, "raised", n.peer(withLimits(apikey.Limits{PerHour: 100})).get(key.Secret).want(t, "").rateHeaders(), "100 89")
	equal(t, "lowered", n.peer(withLimits(apikey.Limits{PerHour: 5})).get(key.Secret).want(t, apikey.ReasonRateLimited).rateHeaders(), "5 0 3600")
}

func TestARefusalMovesNoQuota(t *testing.T) {
	n := newNode(t, withLimits(apikey.Limits{PerHour: 100, Burst: 3, Concurrent: 1, Named: map[string]apikey.Quota{"ai": {PerDay: 1}}}))
	key, ai := n.key(), apikey.NamedLimits("ai")
	running := must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret}))
	equal(t, "limit", n.get(key.Secret, ai).problem.Limit, "concurrent")
	running.Finish(apikey.Usage{})
	n.get(key.Secret, ai).want(t, "")
	equal(t, "limit", n.get(key.Secret, ai).problem.Limit, "ai:day")
	equal(t, "limit", n.get(key.Secret, apikey.Cost(2)).problem.Limit, "burst")
	n.get(key.Secret, apikey.Require("database:read")).want(t, apikey.ReasonPermissionDenied)
	must(n.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{AllowedIPs: &[]string{"::1"}}))
	n.get(key.Secret).want(t, apikey.ReasonIPNotAllowed)

	equal(t, "used", n.used(key.ID), "hour=2 ai:day=1 burst=2 concurrent=0")
	equal(t, "used after a restart", n.restart().used(key.ID), "hour=2 ai:day=1 burst=0 concurrent=0")
}

func TestASharedTierGivesAUserOneAllowance(t *testing.T) {
	n := newNode(t, withLimits(apikey.Limits{PerDay: 3}), func(c *apikey.Config) { c.Tiers[0].Shared = true })
	a, b, other := n.key(), n.key(), must(n.CreateKey(t.Context(), "user-2", keyRequest()))
	n.get(a.Secret).want(t, "")
	n.get(b.Secret).want(t, "")
	check(t, n.RevokeKey(t.Context(), b.ID, ""))
	n = n.restart()
	equal(t, "a new key", n.get(n.key().Secret).want(t, "").rateHeaders(), "3 0")
	n.get(a.Secret).want(t, apikey.ReasonRateLimited)
	equal(t, "another user", n.get(other.Secret).want(t, "").rateHeaders(), "3 2")
}

func TestAKeyOverridesItsTier(t *testing.T) {
	n := newNode(t, withLimits(apikey.Limits{PerHour: 1, PerDay: 5, Named: map[string]apikey.Quota{"ai": {PerHour: 1}}}))
	key := n.key(func(r *apikey.CreateRequest) {
		r.Overrides = apikey.Overrides{PerHour: new(int64(0)), Named: map[string]apikey.Quota{"ai": {Total: 2}}}
	})
	n.get(key.Secret, apikey.NamedLimits("ai"), apikey.Cost(2)).want(t, "")
	equal(t, "used", n.used(key.ID), "day=2 ai:total=2")
}

func TestObservedLimitsAreReportedAndNotEnforced(t *testing.T) {
	for want, limits := range map[string]apikey.Limits{
		"hour":       {PerHour: 1, PerDay: 2, Burst: 2},
		"burst":      {PerHour: 2, Burst: 1},
		"concurrent": {PerHour: 2, Concurrent: 1},
	} {
		limits.ObserveOnly = true
		n := newNode(t, withLimits(limits))
		req := apikey.ValidateRequest{Secret: n.key().Secret}
		first, second := must(n.ValidateKey(t.Context(), req)), must(n.ValidateKey(t.Context(), req))
		first.Finish(apikey.Usage{})
		second.Finish(apikey.Usage{})
		equal(t, "exceeded", fmt.Sprint(first.RateLimit.Exceeded, "/", second.RateLimit.Exceeded, "/", second.Allowed), "/"+want+"/true")
		equal(t, "requests", n.stats(first.Key.ID).TotalRequests, 2)
	}
}

// plainLimiter keeps every admitted request, and counts them again each time.
type plainLimiter struct {
	apikey.Limits
	admitted []plainRequest
	inFlight int64
}

type plainRequest struct {
	at    time.Time
	cost  int64
	named bool
}

func (p *plainLimiter) fits(r plainRequest) bool {
	var hour, day, month, total, named int64
	full := p.Burst * 1000 // in thousandths, of which Burst come back each millisecond
	tokens, last := full, noon
	for _, old := range append(p.admitted, r) {
		same := func(layout string) int64 {
			if old.at.Format(layout) == r.at.Format(layout) {
				return old.cost
			}
			return 0
		}
		hour, day, month, total = hour+same("2006010215"), day+same("20060102"), month+same("200601"), total+old.cost
		if old.named && r.named {
			named += same("20060102")
		}
		tokens, last = min(full, tokens+old.at.Sub(last).Milliseconds()*p.Burst)-old.cost*1000, old.at
	}
	within := func(used, limit int64) bool { return limit == 0 || used <= limit }
	return within(hour, p.PerHour) && within(day, p.PerDay) && within(month, p.PerMonth) && within(total, p.Total) &&
		within(named, p.Named["ai"].PerDay) && within(p.inFlight+1, p.Concurrent) && (p.Burst == 0 || tokens >= 0)
}

func TestTheLimiterAgreesWithAPlainModel(t *testing.T) {
	gaps := []time.Duration{0, 0, 0, 50 * time.Millisecond, time.Second, 20 * time.Minute, 9 * time.Hour, 100 * time.Hour}
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		limit := func(most int64) int64 { return random.Int64N(most+1) * min(1, random.Int64N(4)) }
		model := plainLimiter{Limits: apikey.Limits{
			PerHour: limit(10), PerDay: limit(20), PerMonth: limit(80), Total: limit(400), Burst: limit(8), Concurrent: limit(4),
			Named: map[string]apikey.Quota{"ai": {PerDay: limit(6)}},
		}}
		n := newNode(t, withLimits(model.Limits))
		key := n.key()
		var running []*apikey.Result
		finishOne := func() {
			running[0].Finish(apikey.Usage{})
			running, model.inFlight = running[1:], model.inFlight-1
		}
		for step := range 150 {
			for len(running) > 0 && random.IntN(3) > 0 {
				finishOne()
			}
			n.Clock.Advance(gaps[random.IntN(len(gaps))])
			r := plainRequest{n.Clock.Now(), 1 + random.Int64N(3), random.IntN(3) == 0}
			req := apikey.ValidateRequest{Secret: key.Secret, Cost: r.cost}
			if r.named {
				req.NamedLimits = []string{"ai"}
			}
			result := must(n.ValidateKey(t.Context(), req))
			if result.Allowed != model.fits(r) {
				t.Fatalf("seed %d, step %d: %+v got %+v under %+v", seed, step, r, result.RateLimit, model.Limits)
			}
			if result.Allowed {
				model.admitted, model.inFlight, running = append(model.admitted, r), model.inFlight+1, append(running, result)
			} else if wait := result.RateLimit.RetryAfter; wait > 0 && len(running) == 0 {
				early, due := r, r
				early.at, due.at = r.at.Add(wait-time.Millisecond), r.at.Add(wait+time.Millisecond)
				if model.fits(early) || !model.fits(due) {
					t.Fatalf("seed %d, step %d: %v is not the real wait", seed, step, wait)
				}
			}
		}
		for len(running) > 0 {
			finishOne()
		}
		equal(t, "requests", must(n.GetKey(t.Context(), n.stats(key.ID).KeyID)).TotalRequests, int64(len(model.admitted)))
	}
}
