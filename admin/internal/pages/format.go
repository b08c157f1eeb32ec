package pages

import (
	"cmp"
	"fmt"
	"html/template"
	"maps"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/apikey/apikey"
)

// functions is what templates can call.
var functions = template.FuncMap{
	"count":      humanize.Comma,
	"plural":     plural,
	"weighted":   func() string { return weighted },
	"duration":   duration,
	"percent":    percent,
	"share":      share,
	"title":      title,
	"day":        shortDate,
	"cycle":      cycleName,
	"bytes":      func(n int64) string { return humanize.Bytes(uint64(max(0, n))) },
	"date":       func(t time.Time) string { return t.UTC().Format("2 Jan 2006") },
	"moment":     moment,
	"stamp":      func(t time.Time) string { return t.UTC().Format("2 Jan 15:04:05") },
	"statusText": http.StatusText,
	"words":      func(r apikey.Reason) string { return words(string(r)) },
	"event":      event,
	"actor":      actorName,
	"split":      splitEndpoint,
	"advice":     advice,
	"fullest":    fullestMeter,
}

func moment(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04 UTC") }

func shortDate(t time.Time) string { return t.UTC().Format("2 Jan") }

// cycleName names a statement by its dates.
func cycleName(st apikey.Statement) string {
	if st.AfterClosing {
		return "After closing, " + st.To.UTC().Format("2 Jan 2006")
	}
	from := shortDate(st.From)
	if st.From.UTC().Year() != st.To.UTC().Year() {
		from = st.From.UTC().Format("2 Jan 2006")
	}
	return from + " – " + st.To.UTC().Format("2 Jan 2006")
}

// ago says how far t is from now, either way.
func ago(t, now time.Time) string {
	switch d := now.Sub(t); {
	case t.IsZero():
		return "Never"
	case d.Abs() < time.Minute:
		return "Just now"
	case d < 0:
		return "in " + wait(-d)
	default:
		return span(d) + " ago"
	}
}

// span writes a length of time in its largest unit.
func span(d time.Duration) string {
	switch {
	case d < time.Hour:
		return plural(max(1, int64(d/time.Minute)), "minute")
	case d < 48*time.Hour:
		return plural(int64(d/time.Hour), "hour")
	default:
		return plural(int64(d/(24*time.Hour)), "day")
	}
}

// wait writes a time that is yet to pass. It is never shorter than the truth by more than
// half of its last unit.
func wait(d time.Duration) string {
	both := func(n, per int64, large, small string) string {
		if n%per == 0 {
			return plural(n/per, large)
		}
		return plural(n/per, large) + " " + plural(n%per, small)
	}
	minutes := int64((d + time.Minute - 1) / time.Minute)
	switch {
	case minutes < 60:
		return plural(max(1, minutes), "minute")
	case d < day:
		return both(minutes, 60, "hour", "minute")
	case d < 3*day:
		return both(int64(d.Round(time.Hour)/time.Hour), 24, "day", "hour")
	default:
		return plural(int64(d.Round(day)/day), "day")
	}
}

func plural(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

// digits writes v to three significant digits, or as a whole number.
func digits(v float64) string {
	scale := 1.0
	for v*scale < 100 && scale < 100 {
		scale *= 10
	}
	return strconv.FormatFloat(math.Round(v*scale)/scale, 'f', -1, 64)
}

func duration(d time.Duration) string {
	switch {
	case d == 0:
		return "0 ms"
	case d < time.Millisecond:
		return digits(float64(d)/float64(time.Microsecond)) + " µs"
	case d < time.Second:
		return digits(float64(d)/float64(time.Millisecond)) + " ms"
	default:
		return digits(d.Seconds()) + " s"
	}
}

// brief writes 12500 as "12.5k".
func brief(v float64) string {
	suffix := ""
	for _, next := range []string{"k", "M", "B", "T"} {
		if v >= 1000 {
			v /= 1000
			suffix = next
		}
	}
	return digits(v) + suffix
}

// roughly writes an estimate, such as 1,234 as "1,230" and 1,234,567 as "1.23M".
func roughly(v float64) string {
	if v >= 1e6 {
		return brief(v)
	}
	return humanize.Commaf(significant(v))
}

// significant rounds to three significant digits, or to a whole number.
func significant(v float64) float64 {
	step := 1.0
	for v/step >= 1000 {
		step *= 10
	}
	return math.Round(v/step) * step
}

// share is part of whole, from 0 to 1.
func share(part, whole int64) float64 {
	if whole <= 0 {
		return 0
	}
	return min(1, float64(part)/float64(whole))
}

// percent never rounds to none or all, which would hide that there are some.
func percent(share float64) string {
	if share == 0 || share == 1 {
		return fmt.Sprintf("%.0f%%", 100*share)
	}
	return fmt.Sprintf("%.1f%%", min(max(100*share, 0.1), 99.9))
}

// words turns a code such as "ip_not_allowed" into "IP not allowed".
func words(code string) string {
	text := strings.NewReplacer("ip_", "IP ", "tls_", "TLS ", "_", " ", ".", " ").Replace(code)
	return title(text)
}

// title gives a name a capital letter, for a heading. It changes nothing else.
func title(name string) string {
	first, size := utf8.DecodeRuneInString(name)
	if size == 0 {
		return ""
	}
	return string(unicode.ToUpper(first)) + name[size:]
}

// Terms sums up what a tier offers.
func (v *view) Terms(t apikey.Tier) string {
	var parts []string
	if fee := feeOf(t.Price); fee != "" {
		parts = append(parts, fee+" a month")
	}
	meters, more := firstOf(slices.Sorted(maps.Keys(t.Meters)), recentRows)
	for _, meter := range meters {
		if included := t.Meters[meter].Included; included > 0 {
			parts = append(parts, v.Unit(meter).Phrase(included)+" included")
		}
	}
	if more {
		parts = append(parts, "and more")
	}
	if len(t.Rates) > 0 {
		parts = append(parts, plural(int64(len(t.Rates)), "price"))
	}
	switch {
	case len(t.Meters)+len(t.Rates) > 0:
	case t.Custom:
		parts = append(parts, "Has no limits of its own")
	default:
		parts = append(parts, quotas(t.Limits))
	}
	return strings.Join(parts, " · ")
}

// quotas sums up a tier's limits.
func quotas(l apikey.Limits) string {
	var parts []string
	for _, quota := range []struct {
		limit int64
		per   string
	}{
		{l.PerMinute, "a minute"}, {l.PerHour, "an hour"}, {l.PerDay, "a day"},
		{l.PerWeek, "a week"}, {l.PerMonth, "a month"}, {l.Total, "in all"},
	} {
		if quota.limit > 0 {
			parts = append(parts, fmt.Sprintf("%s %s", brief(float64(quota.limit)), quota.per))
		}
	}
	return cmp.Or(strings.Join(parts, " · "), "No quota")
}

type endpointName struct{ Method, Route string }

// splitEndpoint takes the method off an endpoint such as "GET /search".
func splitEndpoint(endpoint string) endpointName {
	method, route, found := strings.Cut(endpoint, " ")
	likeMethod := len(method) <= len(http.MethodOptions) && method == strings.ToUpper(method)
	if found && likeMethod {
		return endpointName{method, route}
	}
	return endpointName{Route: cmp.Or(endpoint, "(unnamed)")}
}
