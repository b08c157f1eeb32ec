package tests

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

// adviceCase is a key on the middle one of three tiers, created at noon on 15
// January.
type adviceCase struct {
	*node
	key *apikey.IssuedKey
}

func adviceTiers(c *apikey.Config) {
	search, all := []apikey.Permission{"search:read"}, []apikey.Permission{"search:*", "database:*"}
	c.Disable.Detection, c.Disable.RequestLog = true, true
	c.Tiers = []apikey.Tier{
		{Name: "free", Permissions: search, Limits: apikey.Limits{PerHour: 20, PerMonth: 100, Named: map[string]apikey.Quota{"ai": {PerHour: 10}}}},
		{Name: "pro", Permissions: all, Limits: apikey.Limits{PerHour: 100, PerMonth: 1000}},
		{Name: "max", Permissions: all, Limits: apikey.Limits{PerHour: 500}},
	}
}

func (a adviceCase) send(times int, options ...apikey.Option) {
	for range times {
		a.get(a.key.Secret, options...)
	}
}

// daily sends requests on each of some days, and stops 23 hours after the last.
func (a adviceCase) daily(days, times int, options ...apikey.Option) {
	for range days {
		a.Clock.Advance(time.Hour)
		a.send(times, options...)
		a.Clock.Advance(23 * time.Hour)
	}
}

func (a adviceCase) wait(days int) { a.Clock.Advance(time.Duration(days) * reportDay) }

func (a adviceCase) track(times int, endpoint string, status int) {
	for range times {
		check(a.tb, a.TrackUsage(a.tb.Context(), a.key.ID, apikey.Usage{Endpoint: endpoint, Status: status}))
	}
}

// sibling is the same case with another key of the user.
func (a adviceCase) sibling() adviceCase { return adviceCase{a.node, a.node.key()} }

func TestRecommendations(t *testing.T) {
	t.Parallel()
	type evidence = apikey.Evidence
	days := func(n int) time.Time { return noon.AddDate(0, 0, n) }
	search, database := apikey.Require("search:read"), apikey.Require("database:read")
	shared := func(c *apikey.Config) { c.Tiers[1].Shared = true }
	total := func(tier int, n int64) setting { return func(c *apikey.Config) { c.Tiers[tier].Limits.Total = n } }
	expire := func(a adviceCase, at time.Time) {
		check(a.tb, errOf(a.UpdateKey(a.tb.Context(), a.key.ID, apikey.UpdateRequest{ExpiresAt: &at})))
	}

	// A case without evidence must not give the recommendation.
	for kind, cases := range map[apikey.RecommendationKind][]struct {
		name    string
		setting setting
		play    func(adviceCase)
		want    *evidence
	}{
		apikey.RecommendQuota: {
			{"runs out this month", nil, func(a adviceCase) { a.daily(8, 80) }, &evidence{Date: days(12).Add(12 * time.Hour), Limit: "month", Count: 640, Of: 1000}},
			{"lasts the month", nil, func(a adviceCase) { a.daily(8, 60) }, nil},
			{"runs out by cost", nil, func(a adviceCase) { a.daily(8, 8, apikey.Cost(10)) }, &evidence{Date: days(12).Add(12 * time.Hour), Limit: "month", Count: 640, Of: 1000}},
			{"credit runs out first", total(1, 800), func(a adviceCase) { a.daily(8, 80) }, &evidence{Date: days(10), Limit: "total", Count: 640, Of: 800}},
			{"credit lasts 30 days", total(1, 380), func(a adviceCase) { a.daily(8, 10) }, nil},
			{"credit ran out long ago", total(1, 5), func(a adviceCase) { a.send(5); a.wait(20) }, &evidence{Date: days(20), Limit: "total", Count: 5, Of: 5}},
			{"traffic has stopped", nil, func(a adviceCase) { a.daily(8, 100); a.wait(8) }, nil},
			{"another key spends a shared tier", shared, func(a adviceCase) { a.sibling().daily(8, 80) }, &evidence{Date: days(12).Add(12 * time.Hour), Limit: "month", Count: 640, Of: 1000}},
			{"another key spends its own", nil, func(a adviceCase) { a.sibling().daily(8, 80) }, nil},
		},
		apikey.RecommendUpgrade: {
			{"80% of an hour", nil, func(a adviceCase) { a.send(80) }, &evidence{Tier: "max", Limit: "hour", Count: 80, Of: 100}},
			{"79% of an hour", nil, func(a adviceCase) { a.send(79) }, nil},
			{"30 days across a month's end", nil, func(a adviceCase) { a.daily(28, 30) }, &evidence{Tier: "max", Limit: "month", Count: 840, Of: 1000}},
			{"refused for rate", nil, func(a adviceCase) { a.send(150) }, &evidence{Tier: "max", Limit: "hour", Count: 150, Of: 100}},
			{"refused for permission", nil, func(a adviceCase) { a.send(150, apikey.Require("database:write")) }, nil},
			{"by cost", nil, func(a adviceCase) { a.send(9, apikey.Cost(10)) }, &evidence{Tier: "max", Limit: "hour", Count: 90, Of: 100}},
			{"too much for any tier", nil, func(a adviceCase) { a.send(400) }, nil},
			{"two keys on a shared tier", shared, func(a adviceCase) { a.send(40); a.sibling().send(45) }, &evidence{Tier: "max", Limit: "hour", Count: 85, Of: 100}},
		},
		apikey.RecommendDowngrade: {
			{"light use", nil, func(a adviceCase) { a.wait(30); a.send(9, search) }, &evidence{Tier: "free", Limit: "hour", Count: 9, Of: 100}},
			{"half of the lower limit", nil, func(a adviceCase) { a.wait(30); a.send(10, search) }, nil},
			{"half of its month", nil, func(a adviceCase) { a.daily(30, 2, search) }, nil},
			{"too young", nil, func(a adviceCase) { a.wait(29); a.send(9, search) }, nil},
			{"no traffic", nil, func(a adviceCase) { a.wait(30) }, nil},
			{"costly requests", nil, func(a adviceCase) { a.wait(30); a.send(2, apikey.Cost(10)) }, nil},
			{"needs a permission", nil, func(a adviceCase) { a.wait(30); a.send(1, database) }, nil},
			{"needs a named limit", nil, func(a adviceCase) { a.wait(30); a.send(6, apikey.NamedLimits("ai")) }, nil},
			{"past the lower tier's credit", total(0, 50), func(a adviceCase) { a.send(60); a.wait(31); a.send(1) }, nil},
			{"was rate limited", func(c *apikey.Config) { c.Tiers[1].Limits.Burst = 1 }, func(a adviceCase) { a.wait(30); a.send(2) }, nil},
			{"busiest hour unknown", func(c *apikey.Config) { c.Usage.Retention.Hourly = reportDay }, func(a adviceCase) {
				a.wait(27)
				a.send(30)
				a.wait(3)
				check(a.tb, a.Flush(a.tb.Context()))
				check(a.tb, a.Maintain(a.tb.Context()))
			}, nil},
		},
		apikey.RecommendErrors: {
			{"half of all", nil, func(a adviceCase) { a.track(20, "pay", 500); a.track(10, "a", 404); a.track(10, "b", 404) }, &evidence{Endpoint: "pay", Count: 20, Of: 40}},
			{"spread out", nil, func(a adviceCase) { a.track(20, "pay", 500); a.track(11, "a", 404); a.track(10, "b", 404) }, nil},
			{"too few", nil, func(a adviceCase) { a.track(19, "pay", 500) }, nil},
			{"rare there", nil, func(a adviceCase) { a.track(20, "pay", 500); a.track(381, "pay", http.StatusOK) }, nil},
		},
		apikey.RecommendPermissions: {
			{"one unused", nil, func(a adviceCase) { a.wait(7); a.send(100, search) }, &evidence{Permissions: []apikey.Permission{"database:read"}}},
			{"all used", nil, func(a adviceCase) { a.wait(7); a.send(99, search); a.send(1, database) }, nil},
			{"too few requests", nil, func(a adviceCase) { a.wait(7); a.send(99, search) }, nil},
			{"too young", nil, func(a adviceCase) { a.wait(6); a.send(100, search) }, nil},
			{"routes ask for none", nil, func(a adviceCase) { a.wait(7); a.send(100) }, nil},
		},
		apikey.RecommendIdle: {
			{"never used", nil, func(a adviceCase) { a.wait(30) }, &evidence{Date: noon}},
			{"30 days", nil, func(a adviceCase) { a.wait(5); a.send(1); a.wait(30) }, &evidence{Date: days(5)}},
			{"29 days", nil, func(a adviceCase) { a.wait(5); a.send(1); a.wait(29) }, nil},
			{"revoked", nil, func(a adviceCase) { a.wait(30); check(a.tb, a.RevokeKey(a.tb.Context(), a.key.ID, "unused")) }, nil},
		},
		apikey.RecommendRotation: {
			{"90 days", nil, func(a adviceCase) { a.wait(90) }, &evidence{Date: noon}},
			{"89 days", nil, func(a adviceCase) { a.wait(89) }, nil},
			{"regenerated", nil, func(a adviceCase) {
				a.wait(90)
				check(a.tb, errOf(a.RegenerateKey(a.tb.Context(), a.key.ID, apikey.RegenerateRequest{})))
			}, nil},
		},
		apikey.RecommendRenewal: {
			{"in 7 days", nil, func(a adviceCase) { expire(a, days(7)) }, &evidence{Date: days(7)}},
			{"in 8 days", nil, func(a adviceCase) { expire(a, days(8)) }, nil},
			{"never", nil, func(adviceCase) {}, nil},
			{"expired", nil, func(a adviceCase) { expire(a, days(1)); a.wait(1) }, nil},
		},
	} {
		for _, c := range cases {
			t.Run(string(kind)+"/"+c.name, func(t *testing.T) {
				settings := []setting{adviceTiers}
				if c.setting != nil {
					settings = append(settings, c.setting)
				}
				n := newNode(t, settings...)
				a := adviceCase{n, n.key(func(r *apikey.CreateRequest) { r.Permissions = append(r.Permissions, "database:read") })}
				c.play(a)
				check(t, n.Flush(t.Context()))
				a.want(t, kind, c.want)
			})
		}
	}
}

// want checks one kind of advice, in both of the reports that give it.
func (a adviceCase) want(t *testing.T, kind apikey.RecommendationKind, want *apikey.Evidence) {
	own := must(a.KeyAnalytics(t.Context(), a.key.ID, apikey.UsageQuery{Period: apikey.PeriodHour})).Recommendations
	users := must(a.UserKeyStats(t.Context(), a.key.UserID, apikey.UsageQuery{})).Recommendations
	users = slices.DeleteFunc(users, func(r apikey.Recommendation) bool { return r.KeyID != a.key.ID })
	sameReport(t, "the key's advice against the user's", pointersTo(own), pointersTo(users))

	var got *apikey.Evidence
	for _, r := range own {
		if r.Kind == kind {
			got = &r.Evidence
			equal(t, "the message names the evidence: "+r.Message, strings.Contains(r.Message, got.Tier+got.Endpoint), true)
		}
	}
	sameReport(t, "the evidence", got, want)
}

// pointersTo gets recommendations past sameReport, which ignores a list of them.
func pointersTo(list []apikey.Recommendation) (pointers []*apikey.Recommendation) {
	for i := range list {
		pointers = append(pointers, &list[i])
	}
	return pointers
}
