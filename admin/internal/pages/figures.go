package pages

import (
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
	Label, Note string
	Unit        unit
	Used, Limit int64

	name limitName
}

// Share is how full the gauge is.
func (g gauge) Share() float64 { return share(g.Used, g.Limit) }

// Tone colours the gauge.
func (g gauge) Tone() string { return toneOf(g.Share()) }

// limitsOf takes the outcome of reading limits.
func (v *view) limitsOf(state *apikey.RateLimit, err error) limits {
	if err != nil {
		return limits{Missing: v.optional(err)}
	}
	all := limits{ObserveOnly: state.ObserveOnly}
	for _, l := range state.Limits {
		name := parseLimit(l.Name)
		g := gauge{Label: name.label(), Unit: v.limitUnit(name), Used: l.Used, Limit: l.Limit, name: name}
		momentary := name.window.name == "burst" || name.window.name == "concurrent"
		if rest := l.ResetAt.Sub(v.Session.Now()); rest > 0 && !momentary {
			g.Note = "resets in " + wait(rest)
		}
		all.Gauges = append(all.Gauges, g)
	}
	return all
}

// label writes a name such as "key:tokens:day" as "Cap: tokens, today".
func (l limitName) label() string {
	label := l.window.present
	if l.meter != "" {
		label = l.meter + ", " + strings.ToLower(label)
	}
	if l.ofKey {
		return "Cap: " + label
	}
	return label
}
