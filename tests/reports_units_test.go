package tests

import (
	"bytes"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func TestUnitsAreReportedRankedExportedAndLogged(t *testing.T) {
	t.Parallel()
	n, db, keys := quietFleet(t, withNewSQLite(t), withLimits(apikey.Limits{Named: map[string]apikey.Quota{"tokens": {PerDay: 1 << 40}}}))
	spend := func(key *apikey.IssuedKey, units int64) {
		h := apikey.Middleware(n.Service, apikey.Meter("tokens", 5), apikey.Cost(3))(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			check(t, apikey.Spend(r.Context(), "tokens", units))
		}))
		serve(h, request(key.Secret)).want(t, "")
	}
	spend(keys[0], 1000) // alone, so it is written directly
	check(t, n.Flush(t.Context()))
	n.Clock.Advance(time.Hour)
	for i, key := range keys {
		spend(key, int64(i+1))
	}
	check(t, n.Flush(t.Context()))
	equal(t, "deltas appended", db.appended.Load(), quietKeys)

	units := func(cost, tokens int64) apikey.Units {
		return apikey.Units{Cost: cost, Meters: map[string]int64{"tokens": tokens}}
	}
	for _, stage := range []string{"pending", "folded"} {
		q := apikey.UsageQuery{From: noon}
		stats := must(n.UsageStats(t.Context(), keys[0].ID, q))
		sameReport(t, stage+" series", stats.UnitSeries, []apikey.UnitsPoint{
			{Start: noon, Units: units(3, 1000)}, {Start: noon.Add(time.Hour), Units: units(3, 1)},
		})
		sameReport(t, stage+" units of a user", must(n.UserKeyStats(t.Context(), "user-1", q)).Units, units(3*55, 55*56))

		ranking := must(n.RankKeysByUnits(t.Context(), apikey.UnitRankQuery{Meter: "tokens", Limit: 2}))
		equal(t, stage+" ranking", [2]string{ranking[0].KeyID, ranking[1].KeyID}, [2]string{keys[0].ID, keys[quietKeys-1].ID})
		sameReport(t, stage+" first place", ranking[0].Units, units(6, 1001))

		var file bytes.Buffer
		check(t, n.ExportUsage(t.Context(), &file, apikey.ExportQuery{KeyID: keys[0].ID, Units: true}))
		equal(t, file.String(), strings.HasSuffix(file.String(), `,6,"{""tokens"":1001}",false`+"\n"), true)

		log := n.wholeRequestLog(keys[0].ID, apikey.RequestQuery{})
		equal(t, stage+" log", [3]int64{log[0].Units["tokens"], log[1].Units["tokens"], log[0].Cost}, [3]int64{1, 1000, 3})

		db.holdFolds.Store(false)
		check(t, n.Maintain(t.Context()))
	}
}

func TestKeysOfAnAccountGetNoAdviceOnQuotas(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{PerMonth: 2}))
	key := n.key()
	n.get(key.Secret).want(t, "")
	n.get(key.Secret).want(t, "")
	check(t, n.Flush(t.Context()))
	advice := func() int { return len(must(n.KeyAnalytics(t.Context(), key.ID, apikey.UsageQuery{})).Recommendations) }
	equal(t, "recommendations without an account", advice(), 1)
	must(n.SetAccount(t.Context(), key.UserID, apikey.AccountRequest{Tier: "pro"}))
	equal(t, "recommendations with one", advice(), 0)
}
