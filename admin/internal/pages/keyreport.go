package pages

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/chart"
)

// keyReportPage is a key's own page, with its traffic, limits and details.
type keyReportPage struct {
	*keyPage
	Period period

	Report                    *apikey.KeyAnalytics
	Tiles                     []tile
	Requests, Errors, Latency chart.Chart
	Limits                    limits
	Spend                     *keySpend // nil unless the key has cost something in the open cycle

	// Cut says that a list is shortened, which the parameter "all" undoes.
	Cut struct{ Endpoints, Countries, Errors, Meters bool }

	// Why a part could not be read.
	NoReport, NoTrail string
}

// period is a length of time that a report can cover.
type period struct {
	Name   apikey.Period
	Label  string
	layout string // of a point's time
}

var periods = []period{
	{apikey.PeriodHour, "24 hours", "15:04"},
	{apikey.PeriodWeek, "7 days", "Mon 2"},
	{apikey.PeriodDay, "30 days", "2 Jan"},
	{apikey.PeriodMonth, "12 months", "Jan 2006"},
}

// Periods lists what the report can cover.
func (*keyReportPage) Periods() []period { return periods }

// Traffic reports whether the period has any request, admitted or not.
func (p *keyReportPage) Traffic() bool {
	return p.Report != nil && p.Report.TotalRequests+p.Report.RefusedRequests > 0
}

// Used reports whether the period has any request, or units that a job reported.
func (p *keyReportPage) Used() bool {
	return p.Traffic() || (p.Report != nil && len(p.Report.Units.Meters) > 0)
}

// Untried reports whether nothing at all has happened with a key that works.
func (p *keyReportPage) Untried() bool {
	return p.Key.LastUsedAt.IsZero() && p.Key.Status == apikey.StatusActive && !p.Used() && len(p.Troubles()) == 0
}

// EndpointsLowerBound reports whether an endpoint's count may be too low.
func (p *keyReportPage) EndpointsLowerBound() bool {
	return slices.ContainsFunc(p.Report.Endpoints, func(e apikey.EndpointUsage) bool { return e.LowerBound })
}

// allRows is the most that a report has in any list.
const allRows = 256

// keySpend is what a key has cost in its account's open cycle.
type keySpend struct {
	Total string
	Chart chart.Chart
}

func (p *keyReportPage) readSpend() error {
	if p.Account == nil || p.Account.Statement == nil {
		return nil
	}
	st := p.Account.Statement
	money := p.Unit(p.Account.Currency)
	total := partOf(st.Meters[money.Name], p.Key.ID)
	if total == 0 {
		return nil
	}
	used, err := p.Session.Usage(p.ctx, p.Key.ID, apikey.UsageQuery{From: st.From.Truncate(day), To: st.To, Interval: apikey.Daily, TopEndpoints: 1})
	if err != nil {
		return err
	}
	days := daysOf(st.From, st.To)
	costs := keyCosts(st, money.Name, p.Key.ID, used.UnitSeries).series("Cost", "info", days)
	p.Spend = &keySpend{money.Amount(total), chart.Stacked("Spend by day", dayLabels(days), money.scale(), costs)}
	return nil
}

func showKey(k *keyPage) error {
	p := &keyReportPage{keyPage: k, Period: periods[2]}
	if k.Session.Now().Sub(k.Key.CreatedAt) < 24*time.Hour { // A month would be one thin bar.
		p.Period = periods[0]
	}
	for _, period := range periods {
		if string(period.Name) == k.Query.Get("period") {
			p.Period = period
		}
	}
	p.NoReport = p.optional(p.readReport())
	p.NoReport = cmp.Or(p.NoReport, p.optional(p.readSpend()))
	p.Limits = p.limitsOf(p.Session.Limits(p.ctx, p.Key.ID))

	entries, err := p.Session.Audit(p.ctx, apikey.AuditQuery{KeyID: p.Key.ID, Kinds: changeKinds, Limit: 5})
	p.Trail = &trail{view: p.view, Page: entries}
	p.NoTrail = p.optional(err)
	return p.render("key", p.Key.Name, p)
}

// readReport reads the period's traffic, and makes the tiles and charts of it.
func (p *keyReportPage) readReport() error {
	rows := topRows
	if p.Query.Has("all") {
		rows = allRows
	}
	r, err := p.Session.Analytics(p.ctx, p.Key.ID, apikey.UsageQuery{Period: p.Period.Name, TopEndpoints: allRows})
	if err != nil {
		return err
	}
	r.Endpoints, p.Cut.Endpoints = firstOf(r.Endpoints, rows)
	r.Countries, p.Cut.Countries = firstOf(r.Countries, rows)
	r.Errors, p.Cut.Errors = firstOf(r.Errors, rows)
	p.Report = r

	refused := tile{Label: "Refused", Value: humanize.Comma(r.RefusedRequests), Note: "None were turned away"}
	if len(r.Refusals) > 0 {
		refused.Note = "Most often: " + words(string(r.Refusals[0].Reason))
	}
	p.Tiles = append(tilesOf(r.Traffic, r.Trends, p.Period.Label), refused)
	meters := slices.Sorted(maps.Keys(r.Units.Meters))
	slices.SortStableFunc(meters, func(a, b string) int { return cmp.Compare(r.Units.Meters[b], r.Units.Meters[a]) })
	meters, p.Cut.Meters = firstOf(meters, rows+2) // two rows of tiles
	for _, meter := range meters {
		u := p.Unit(meter)
		p.Tiles = append(p.Tiles, tile{Label: u.Title(), Value: u.Amount(r.Units.Meters[meter]), Note: "In the last " + p.Period.Label})
	}

	labels := make([]string, len(r.Series))
	for i, point := range r.Series {
		labels[i] = point.Start.Format(p.Period.layout)
	}
	counts := func(name, class string, of func(*apikey.UsagePoint) int64) chart.Series {
		return seriesOf(r.Series, name, class, func(u *apikey.UsagePoint) float64 { return float64(of(u)) })
	}
	times := func(name, class string, of func(*apikey.UsagePoint) time.Duration) chart.Series {
		return seriesOf(r.Series, name, class, func(u *apikey.UsagePoint) float64 {
			if u.TotalRequests == 0 {
				return math.NaN()
			}
			return float64(of(u))
		})
	}
	failed := counts("Failed", "bad", func(u *apikey.UsagePoint) int64 { return u.FailedRequests })
	p.Requests = chart.Stacked("Requests", labels, countScale,
		counts("Successful", "info", func(u *apikey.UsagePoint) int64 { return u.SuccessfulRequests }), failed)
	p.Errors = chart.Stacked("Errors", labels, countScale,
		failed, counts("Refused", "warn", func(u *apikey.UsagePoint) int64 { return u.RefusedRequests }))
	p.Latency = chart.Lined("Latency", labels, timeScale,
		times("Median", "info", func(u *apikey.UsagePoint) time.Duration { return u.P50 }),
		times("95th percentile", "other", func(u *apikey.UsagePoint) time.Duration { return u.P95 }))
	return nil
}

var (
	countScale = chart.Scale{Exact: humanize.Commaf, Brief: brief}
	timeScale  = chart.Scale{Exact: nanoseconds, Brief: nanoseconds}
)

func nanoseconds(v float64) string { return duration(time.Duration(v)) }

func seriesOf[P any](points []P, name, class string, value func(*P) float64) chart.Series {
	s := chart.Series{Name: name, Class: class}
	for i := range points {
		s.Values = append(s.Values, value(&points[i]))
	}
	return s
}

// advice gives a recommendation its heading.
func advice(kind apikey.RecommendationKind) string {
	return cmp.Or(map[apikey.RecommendationKind]string{
		apikey.RecommendQuota:       "The quota is running out",
		apikey.RecommendUpgrade:     "A higher tier would fit better",
		apikey.RecommendDowngrade:   "A lower tier would do",
		apikey.RecommendErrors:      "One endpoint has most of the errors",
		apikey.RecommendPermissions: "Some permissions are unused",
		apikey.RecommendIdle:        "The key is idle",
		apikey.RecommendRotation:    "The secret is old",
		apikey.RecommendRenewal:     "The key expires soon",
	}[kind], words(string(kind)))
}
