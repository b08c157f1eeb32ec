package tests

import (
	"bytes"
	"cmp"
	"database/sql"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	gocmp "github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

const reportDay = 24 * time.Hour

func TestReportsEqualAPlainComputation(t *testing.T) {
	t.Parallel()
	requests := testserver.Size(2000, 100_000)
	onEachStore(t, func(t *testing.T, store setting) { checkSeason(t, store, requests) })
}

// The test runs again in a child, since a process cannot safely change its zone.
func TestReportsIgnoreTheZonesOfProcessAndDatabase(t *testing.T) {
	t.Parallel()
	const zone = "Pacific/Chatham"
	if os.Getenv("TZ") != zone {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), "TZ="+zone)
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		} else if bytes.Contains(out, []byte("--- SKIP")) {
			t.Skipf("%s", out)
		}
		return
	}
	if _, offset := noon.Local().Zone(); offset != 13*3600+45*60 {
		t.Skip("this system does not take its zone from TZ")
	}
	t.Run("sqlite", func(t *testing.T) { checkSeason(t, withStore(openSQLite(t, ":memory:")), 1000) })
	t.Run("postgres", func(t *testing.T) {
		dsn := testserver.Database(t)
		db := must(sql.Open("postgres", dsn))
		defer func() { check(t, db.Close()) }()
		check(t, errOf(db.ExecContext(t.Context(),
			`DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET timezone = ''America/St_Johns''', current_database()); END $$`)))
		checkSeason(t, withStore(openPostgres(t, dsn)), 1000)
	})
}

// A season holds a month's end, Lord Howe Island's change of half an hour on 6
// October, and New York's repeated hour on 3 November.
var (
	seasonStart = time.Date(2030, time.October, 1, 0, 0, 0, 0, time.UTC)
	seasonEnd   = time.Date(2030, time.November, 6, 15, 20, 0, 0, time.UTC)
	seasonLog   = seasonEnd.Add(-reportDay) // when the request log is switched on
)

type season struct {
	*node
	keys []*apikey.Key // newest first
	sent sentRequests
}

func checkSeason(t *testing.T, store setting, requests int) {
	s := playSeason(t, store, requests)
	if reasons := groupSent(s.sent, func(r *sentRequest) apikey.Reason { return r.Refusal }); len(reasons) != 4 {
		t.Fatalf("the requests had %d outcomes, want admission and three kinds of refusal", len(reasons))
	}
	t.Run("by the hour", s.checkReports)

	check(t, s.Maintain(t.Context()))
	for _, r := range s.sent.between(seasonStart, time.Date(2030, time.October, 27, 0, 0, 0, 0, time.UTC)) {
		r.stored, r.daily = r.stored.Truncate(reportDay), true
	}
	t.Run("compacted", s.checkReports)
}

// lastBytePlaces is a Geolocator that goes by the last byte of an address.
type lastBytePlaces [][2]string

func (p lastBytePlaces) Locate(addr netip.Addr) (country, region string) {
	place := p[int(addr.As16()[15])%len(p)]
	return place[0], place[1]
}

// playSeason sends requests through two nodes, most of them over HTTP.
func playSeason(t *testing.T, store setting, requests int) *season {
	places := lastBytePlaces{{"GB", "England"}, {"GB", "Wales"}, {"SE", ""}, {"US", "Ohio"}, {}}
	limits := apikey.Limits{Named: map[string]apikey.Quota{"ai": {PerDay: int64(requests / 1000)}}}
	n := newNode(t, store, withLimits(limits), func(c *apikey.Config) {
		c.Usage.Geolocator, c.Usage.Retention.Hourly, c.Disable.Detection = places, 10*reportDay, true
	})
	unlogged := func(c *apikey.Config) { c.Disable.RequestLog = true }
	nodes := []*node{n.peer(unlogged), n.peer(unlogged), n}
	n.Clock.Set(seasonStart)

	var keys []*apikey.IssuedKey
	for i := range 6 { // the last is never used
		req := keyRequest(func(r *apikey.CreateRequest) {
			r.Name, r.Permissions = fmt.Sprint("Key ", i), []apikey.Permission{"search:*", "database:read"}
		})
		if i == 3 {
			req.ExpiresAt = seasonEnd.Add(-5 * reportDay)
		}
		keys = append(keys, must(n.CreateKey(t.Context(), fmt.Sprint("user-", i%2), req)))
	}

	routes := []struct{ pattern, permission, limit string }{
		{"GET /search", "search:read", ""}, {"GET /cards/{id}", "database:read", ""}, {"POST /ask", "search:advanced", "ai"},
		{"DELETE /cards/{id}", "database:delete", ""}, {"PUT /notes/{id}", "", ""},
	}
	var current *sentRequest
	handler := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		n.Clock.Advance(current.Duration)
		w.WriteHeader(current.Status)
		_, _ = w.Write(make([]byte, current.ResponseBytes))
	})
	var muxes [3]http.ServeMux
	for i := range muxes {
		for _, route := range routes {
			options := []apikey.Option{apikey.NamedLimits(strings.Fields(route.limit)...)}
			if route.limit != "" {
				options = append(options, apikey.Cost(2))
			}
			if route.permission != "" {
				options = append(options, apikey.Require(apikey.Permission(route.permission)))
			}
			muxes[i].Handle(route.pattern, apikey.Middleware(nodes[i].Service, options...)(handler))
		}
	}

	s, random := &season{node: n}, rand.New(rand.NewPCG(4, 2030))
	gap := seasonEnd.Sub(seasonStart) / time.Duration(requests)
	for i := range requests {
		key, route, via := keys[min(random.IntN(5), random.IntN(6))], routes[random.IntN(len(routes))], i%2
		r := &sentRequest{key: &key.Key, LoggedRequest: apikey.LoggedRequest{
			Time:     seasonStart.Add(gap*time.Duration(i) + time.Duration(random.Int64N(int64(gap)))).Truncate(time.Microsecond),
			Status:   []int{200, 200, 200, 200, 201, 302, 399, 400, 404, 500}[random.IntN(10)],
			Duration: time.Duration(math.Exp(9+2*random.NormFloat64())) * time.Microsecond,
			ClientIP: netip.AddrFrom4([4]byte{192, 0, 2, byte(random.IntN(40))}), UserAgent: fmt.Sprint("agent/", random.IntN(9)),
			RequestBytes: random.Int64N(5000), ResponseBytes: random.Int64N(300), Metadata: map[string]any{}, Cost: 1,
		}}
		r.stored = r.Time.Truncate(time.Hour)
		if r.Country, r.region = places.Locate(r.ClientIP); r.region != "" {
			r.region = r.Country + "/" + r.region
		}
		if !r.Time.Before(seasonLog) {
			via = 2
		}
		current, s.sent = r, append(s.sent, r)
		n.Clock.Set(r.Time)
		if random.IntN(10) == 0 {
			r.Endpoint = fmt.Sprint("job ", random.IntN(120))
			check(t, nodes[via].TrackUsage(t.Context(), key.ID, apikey.Usage{
				Endpoint: r.Endpoint, Status: r.Status, Duration: r.Duration, RequestBytes: r.RequestBytes, ResponseBytes: r.ResponseBytes,
				Time: r.Time.Local(), ClientIP: r.ClientIP, UserAgent: r.UserAgent,
			}))
		} else {
			r.Endpoint, r.permission, r.limit = route.pattern, route.permission, route.limit
			if route.limit != "" {
				r.Cost = 2
			}
			r.send(&muxes[via], key.Secret, i)
		}
		if random.IntN(requests/30) == 0 {
			check(t, nodes[via].Flush(t.Context()))
		}
	}
	n.Clock.Set(seasonEnd)
	for _, each := range nodes {
		check(t, each.Flush(t.Context()))
	}
	keys[3].Status = apikey.StatusExpired
	for _, key := range slices.Backward(keys) {
		s.keys = append(s.keys, &key.Key)
	}
	return s
}

// send makes the request, and notes the answer if it is a refusal.
func (r *sentRequest) send(h http.Handler, secret string, id int) {
	var path string
	r.Method, path, _ = strings.Cut(strings.Replace(r.Endpoint, "{id}", strconv.Itoa(id), 1), " ")
	req := must(http.NewRequest(r.Method, path+"?page=2", nil))
	req.RemoteAddr, req.ContentLength = r.ClientIP.String()+":443", r.RequestBytes
	req.Header = http.Header{"X-Api-Key": {secret}, "User-Agent": {r.UserAgent}}
	if res := serve(h, req); res.problem.Reason != "" {
		r.Status, r.Refusal, r.Duration, r.ResponseBytes = res.Code, apikey.Reason(res.problem.Reason), 0, 0
		r.Cost = 0
	}
}

// sameReport wants equality, with times in the same zone and percentiles within
// their stated error. Recommendations have tests of their own.
func sameReport[T any](tb testing.TB, what string, got, want T) {
	tb.Helper()
	near := func(a, b time.Duration) bool { return (a - b).Abs() <= min(a, b)*16/1000+time.Microsecond }
	diff := gocmp.Diff(want, got,
		gocmp.Comparer(func(a, b apikey.Percentiles) bool {
			return near(a.P50, b.P50) && near(a.P95, b.P95) && near(a.P99, b.P99)
		}),
		gocmp.Comparer(func(a, b time.Time) bool { return a.Equal(b) && a.Location().String() == b.Location().String() }),
		cmpopts.EquateComparable(netip.Addr{}), cmpopts.IgnoreTypes([]apikey.Recommendation{}))
	if diff != "" {
		tb.Errorf("%s (-want +got):\n%.3000s", what, diff)
	}
}

func (s *season) checkReports(t *testing.T) {
	newYork, lordHowe, kolkata := must(time.LoadLocation("America/New_York")), must(time.LoadLocation("Australia/Lord_Howe")), must(time.LoadLocation("Asia/Kolkata"))
	for name, c := range map[string]struct {
		query    apikey.UsageQuery // given From and To unless it has a Period
		from, to string
		interval apikey.Interval
	}{
		"hour":           {apikey.UsageQuery{Period: apikey.PeriodHour}, "2030-11-05 16:00", "2030-11-06 16:00", apikey.Hourly},
		"day":            {apikey.UsageQuery{Period: apikey.PeriodDay}, "2030-10-08 00:00", "2030-11-07 00:00", apikey.Daily},
		"week":           {apikey.UsageQuery{Period: apikey.PeriodWeek, Location: newYork}, "2030-10-31 00:00", "2030-11-07 00:00", apikey.Daily},
		"month":          {apikey.UsageQuery{Period: apikey.PeriodMonth, Location: kolkata}, "2029-12-01 00:00", "2030-12-01 00:00", apikey.Monthly},
		"repeated hour":  {apikey.UsageQuery{Location: newYork}, "2030-11-02 20:30", "2030-11-03 09:15", apikey.Hourly},
		"short day":      {apikey.UsageQuery{Location: lordHowe, TopEndpoints: 7}, "2030-10-04 13:45", "2030-10-09 00:00", apikey.Daily},
		"asked by hours": {apikey.UsageQuery{Interval: apikey.Hourly}, "2030-10-26 00:00", "2030-10-28 06:00", apikey.Hourly},
	} {
		t.Run(name, func(t *testing.T) {
			at := func(text string) time.Time {
				return must(time.ParseInLocation("2006-01-02 15:04", text, cmp.Or(c.query.Location, time.UTC)))
			}
			if c.query.Period == "" {
				c.query.From, c.query.To = at(c.from).Local(), at(c.to).UTC()
			}
			s.checkQuery(t, c.query, newPlainSeries(at(c.from), at(c.to), c.interval))
		})
	}

	byKey := s.sent.byKey()
	for _, k := range s.keys {
		got, want := must(s.GetKey(t.Context(), k.ID)), byKey[k.ID].traffic()
		equal(t, "lifetime totals", [3]int64{got.TotalRequests, got.SuccessfulRequests, got.FailedRequests},
			[3]int64{want.TotalRequests, want.SuccessfulRequests, want.FailedRequests})
		var logged []apikey.LoggedRequest
		for _, r := range slices.Backward(byKey[k.ID].where(func(r *sentRequest) bool { return !r.Time.Before(seasonLog) })) {
			logged = append(logged, r.LoggedRequest)
		}
		sameReport(t, "the request log", s.wholeRequestLog(k.ID, apikey.RequestQuery{Limit: 300}), logged)
	}
}

func (s *season) checkQuery(t *testing.T, q apikey.UsageQuery, series plainSeries) {
	byKey := s.sent.byKey()
	for _, k := range s.keys {
		want := byKey[k.ID].usageStats(k.ID, series, cmp.Or(q.TopEndpoints, 100))
		sameReport(t, "UsageStats of "+k.Name, must(s.UsageStats(t.Context(), k.ID, q)), want)
		sameReport(t, "KeyAnalytics of "+k.Name, must(s.KeyAnalytics(t.Context(), k.ID, q)), byKey[k.ID].keyAnalytics(want, seasonEnd))
	}
	for _, user := range []string{"user-0", "user-1"} {
		sameReport(t, "UserKeyStats of "+user, must(s.UserKeyStats(t.Context(), user, q)), s.sent.userKeyStats(user, s.keys, series, seasonEnd))
	}
	within := s.sent.between(series.From, series.To)
	for by, limit := range map[apikey.RankBy]int{apikey.ByRequests: 50, apikey.ByErrors: 3, apikey.ByRefusals: 50} {
		want := within.ranking(by)
		sameReport(t, "ranking by "+string(by), must(s.RankKeys(t.Context(), apikey.RankQuery{UsageQuery: q, By: by, Limit: limit})), want[:min(limit, len(want))])
	}
	want := within.export(s.keys, series.From.Location())
	for _, format := range []apikey.Format{apikey.CSV, apikey.JSONLines} {
		sameReport(t, string(format), s.exportedDays(apikey.ExportQuery{Format: format, From: series.From, To: series.To, Location: q.Location}), want)
	}
}

func (n *node) wholeRequestLog(id string, q apikey.RequestQuery) (all []apikey.LoggedRequest) {
	for {
		page := must(n.RequestLog(n.tb.Context(), id, q))
		if all = append(all, page.Items...); page.NextCursor == "" {
			return all
		}
		q.Cursor = page.NextCursor
	}
}

// exportedDays reads an export back.
func (n *node) exportedDays(q apikey.ExportQuery) (rows []exportedDay) {
	var out bytes.Buffer
	check(n.tb, n.ExportUsage(n.tb.Context(), &out, q))
	if q.Format == apikey.JSONLines {
		for line := range bytes.Lines(out.Bytes()) {
			rows = append(rows, exportedDay{})
			check(n.tb, json.Unmarshal(line, &rows[len(rows)-1]))
		}
		return rows
	}
	table := must(csv.NewReader(&out).ReadAll())
	for _, cells := range table[1:] {
		cell := func(column string) string { return cells[slices.Index(table[0], column)] }
		number := func(column string) int64 { return must(strconv.ParseInt(cell(column), 10, 64)) }
		rows = append(rows, exportedDay{cell("date"), apikey.KeyTraffic{
			KeyID: cell("key_id"), Name: cell("name"), UserID: cell("user_id"), Tier: cell("tier"),
			Traffic: apikey.Traffic{
				TotalRequests: number("total_requests"), SuccessfulRequests: number("successful_requests"),
				FailedRequests: number("failed_requests"), RefusedRequests: number("refused_requests"),
				RequestBytes: number("request_bytes"), ResponseBytes: number("response_bytes"),
				MeanResponseTime: must(time.ParseDuration(cell("mean_response_time_ms") + "ms")),
			},
		}})
	}
	return rows
}
