package pages

import (
	"cmp"
	"math"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/apikey/apikey"
)

// tile is one headline figure.
type tile struct{ Label, Value, Change, Tone, Note string }

// tilesOf sums up the traffic of a period, whose length is such as "30 days".
func tilesOf(t apikey.Traffic, trends apikey.Trends, length string) []tile {
	requests := tile{Label: "Requests", Value: "0", Note: "None in the last " + length}
	failures := tile{Label: "Error rate", Value: "–"}
	latency := tile{Label: "Mean latency", Value: "–"}
	if t.TotalRequests == 0 {
		return []tile{requests, failures, latency}
	}

	requests.Value = humanize.Comma(t.TotalRequests)
	requests.Note = "In the last " + length
	requests.compare(trends.Requests, length)
	requests.Tone = "" // More requests are neither good nor bad.

	failures.Value = percent(share(t.FailedRequests, t.TotalRequests))
	failures.Note = humanize.Comma(t.FailedRequests) + " failed"
	failures.compare(trends.ErrorRate, length)

	latency.Value = duration(t.MeanResponseTime)
	latency.Note = "Of admitted requests"
	latency.compare(trends.Latency, length)
	return []tile{requests, failures, latency}
}

// compare notes the change on the period before, of which a rise is bad.
func (t *tile) compare(trend apikey.Trend, length string) {
	points := math.Round(100 * math.Abs(trend.Change))
	if points == 0 {
		return
	}
	arrow := "↑ "
	t.Tone = "bad"
	if trend.Change < 0 {
		arrow = "↓ "
		t.Tone = "good"
	}
	t.Change = arrow + humanize.Commaf(points) + "%"
	t.Note = "on the previous " + length
}

// nearShare is the share of a limit or an allowance from which it counts as nearly used.
const nearShare = 0.8

// toneOf colours a bar by how full it is.
func toneOf(used float64) string {
	switch {
	case used >= 1:
		return "bad"
	case used >= nearShare:
		return "warn"
	default:
		return "info"
	}
}

// limits is the state of a key's or an account's limits, as a page shows it.
type limits struct {
	Gauges      []gauge
	ObserveOnly bool
	Missing     string // why they could not be read
}

// gauge is how much of one limit is used.
type gauge struct {
	Label, Tone, Note string
	Used, Limit       int64
}

var windowLabels = map[string]string{
	"minute":     "This minute",
	"hour":       "This hour",
	"day":        "Today",
	"week":       "This week",
	"month":      "This month",
	"total":      "In all",
	"burst":      "Burst",
	"concurrent": "In flight",
}

// limitsOf takes the outcome of reading limits.
func (v *view) limitsOf(state *apikey.RateLimit, err error) limits {
	if err != nil {
		return limits{Missing: v.optional(err)}
	}
	all := limits{ObserveOnly: state.ObserveOnly}
	for _, l := range state.Limits {
		g := gauge{Label: limitLabel(l.Name), Tone: toneOf(share(l.Used, l.Limit)), Used: l.Used, Limit: l.Limit}
		momentary := strings.HasSuffix(l.Name, "burst") || strings.HasSuffix(l.Name, "concurrent")
		if wait := l.ResetAt.Sub(v.Session.Now()); wait > 0 && !momentary {
			g.Note = "resets in " + span(wait)
		}
		all.Gauges = append(all.Gauges, g)
	}
	return all
}

// limitLabel turns a name such as "key:tokens:day" into "Cap: tokens, today".
func limitLabel(name string) string {
	name, isCap := strings.CutPrefix(name, "key:")
	colon := strings.LastIndex(name, ":")
	window := name[colon+1:]
	label := cmp.Or(windowLabels[window], title(window))
	if colon >= 0 {
		label = name[:colon] + ", " + strings.ToLower(label)
	}
	if isCap {
		return "Cap: " + label
	}
	return label
}
