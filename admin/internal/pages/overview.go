package pages

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/chart"
)

type overviewPage struct {
	*keyPage
	Period period

	Report                    *apikey.KeyAnalytics
	Tiles                     []tile
	Requests, Errors, Latency chart.Chart

	Meters      []meter
	ObserveOnly bool

	// Why a part could not be read.
	NoReport, NoLimits, NoTrail string
}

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
func (*overviewPage) Periods() []period { return periods }

// Traffic reports whether the period has any request, admitted or not.
func (p *overviewPage) Traffic() bool {
	return p.Report != nil && p.Report.TotalRequests+p.Report.RefusedRequests > 0
}

// EndpointsLowerBound reports whether an endpoint's count may be too low.
func (p *overviewPage) EndpointsLowerBound() bool {
	return slices.ContainsFunc(p.Report.Endpoints, func(e apikey.EndpointUsage) bool { return e.LowerBound })
}

const topRows = 6

func showOverview(k *keyPage) error {
	p := &overviewPage{keyPage: k, Period: periods[2]}
	if k.Session.Now().Sub(k.Key.CreatedAt) < 24*time.Hour { // A month would be one thin bar.
		p.Period = periods[0]
	}
	for _, period := range periods {
		if string(period.Name) == k.Query.Get("period") {
			p.Period = period
		}
	}
	p.NoReport, p.NoLimits = p.optional(p.readReport()), p.optional(p.readLimits())
	entries, err := p.Session.Audit(p.ctx, apikey.AuditQuery{KeyID: p.Key.ID, Kinds: changeKinds, Limit: 5})
	p.Trail, p.NoTrail = &trail{visit: p.visit, Page: entries}, p.optional(err)
	return p.render("overview", p.Key.Name, p)
}

func (p *overviewPage) readReport() error {
	r, err := p.Session.Analytics(p.ctx, p.Key.ID, apikey.UsageQuery{Period: p.Period.Name, TopEndpoints: topRows})
	if err != nil {
		return err
	}
	r.Countries, r.Errors = r.Countries[:min(len(r.Countries), topRows)], r.Errors[:min(len(r.Errors), topRows)]
	p.Report = r

	refused := tile{Label: "Refused", Value: humanize.Comma(r.RefusedRequests), Note: "None were turned away"}
	if len(r.Refusals) > 0 {
		refused.Note = "Most often: " + words(string(r.Refusals[0].Reason))
	}
	p.Tiles = append(tilesOf(r.Traffic, r.Trends, p.Period.Label), refused)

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

func seriesOf(points []apikey.UsagePoint, name, class string, value func(*apikey.UsagePoint) float64) chart.Series {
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

// tile is one headline figure.
type tile struct{ Label, Value, Change, Tone, Note string }

func tilesOf(t apikey.Traffic, trends apikey.Trends, length string) []tile {
	tiles := []tile{
		{Label: "Requests", Value: humanize.Comma(t.TotalRequests)},
		{Label: "Error rate", Value: percent(share(t.FailedRequests, t.TotalRequests))},
		{Label: "Mean latency", Value: duration(t.MeanResponseTime)},
	}
	if t.TotalRequests == 0 {
		tiles[0].Note, tiles[1].Value, tiles[2].Value = "None in the last "+length, "–", "–"
		return tiles
	}
	tiles[0].Note, tiles[1].Note, tiles[2].Note = "In the last "+length, humanize.Comma(t.FailedRequests)+" failed", "Of admitted requests"
	for i, trend := range []apikey.Trend{trends.Requests, trends.ErrorRate, trends.Latency} {
		if math.Abs(trend.Change) < 0.005 {
			continue
		}
		arrow, tone := "↑ ", "bad"
		if trend.Change < 0 {
			arrow, tone = "↓ ", "good"
		}
		if i > 0 { // More requests are neither good nor bad.
			tiles[i].Tone = tone
		}
		tiles[i].Change = arrow + humanize.Commaf(math.Round(100*math.Abs(trend.Change))) + "%"
		tiles[i].Note = "on the previous " + length
	}
	return tiles
}

// meter is how much of one limit is used.
type meter struct {
	apikey.LimitState
	Label, Tone, Note string
}

var limitLabels = map[string]string{
	"hour": "This hour", "day": "Today", "month": "This month", "total": "In all", "burst": "Burst", "concurrent": "In flight",
}

func (p *overviewPage) readLimits() error {
	state, err := p.Session.Limits(p.ctx, p.Key.ID)
	if err != nil {
		return err
	}
	p.ObserveOnly = state.ObserveOnly
	for _, l := range state.Limits {
		m := meter{LimitState: l, Label: limitLabels[l.Name], Tone: "info"}
		if i := strings.LastIndex(l.Name, ":"); i >= 0 {
			m.Label = l.Name[:i] + ", " + strings.ToLower(limitLabels[l.Name[i+1:]])
		}
		switch used := share(l.Used, l.Limit); {
		case used == 1:
			m.Tone = "bad"
		case used >= 0.8:
			m.Tone = "warn"
		}
		if wait := l.ResetAt.Sub(p.Session.Now()); wait > 0 && l.Name != "burst" && l.Name != "concurrent" {
			m.Note = "resets in " + span(wait)
		}
		p.Meters = append(p.Meters, m)
	}
	return nil
}
