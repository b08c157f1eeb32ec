package api

import (
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
)

// params has a parser for each parameter that a query may have. A parser returns
// the rule that a value breaks, if any.
type params map[string]func(value string) (rule string)

// readQuery reads the query of a report, or of keys with their totals, and
// flushes usage so that those are up to date.
func (r *request) readQuery(sets ...params) error {
	err := r.parseQuery(sets...)
	if err == nil {
		r.session.FlushUsage(r.ctx)
	}
	return err
}

// parseQuery refuses a parameter that it does not know, since a misspelt filter
// would otherwise match everything.
func (r *request) parseQuery(sets ...params) error {
	values, err := url.ParseQuery(r.http.URL.RawQuery)
	if err != nil {
		return malformed("The query string is not well formed.")
	}
	known := params{}
	for _, set := range sets {
		maps.Copy(known, set)
	}
	var invalid access.FieldErrors
	for _, name := range slices.Sorted(maps.Keys(values)) {
		switch parse := known[name]; {
		case parse == nil:
			invalid.Add(access.Excerpt(name), "is not a parameter of this request")
		case len(values[name]) > 1:
			invalid.Add(name, "must be given only once")
		case values.Get(name) != "":
			if rule := parse(values.Get(name)); rule != "" {
				invalid.Add(name, rule)
			}
		}
	}
	return invalid.Err()
}

func text[S ~string](target *S) func(string) string {
	return func(value string) string {
		*target = S(value)
		return ""
	}
}

// list reads values that are separated by commas.
func list[S ~string](target *[]S) func(string) string {
	return func(value string) string {
		for item := range strings.SplitSeq(value, ",") {
			*target = append(*target, S(item))
		}
		return ""
	}
}

// parsed reads a value with parse, and names the rule if that fails.
func parsed[T any](target *T, parse func(string) (T, error), rule string) func(string) string {
	return func(value string) string {
		var err error
		if *target, err = parse(value); err != nil {
			return rule
		}
		return ""
	}
}

func number(target *int) func(string) string {
	return parsed(target, strconv.Atoi, "must be a whole number")
}

func fraction(target *float64) func(string) string {
	parse := func(value string) (float64, error) { return strconv.ParseFloat(value, 64) }
	return parsed(target, parse, "must be a number")
}

func boolean(target *bool) func(string) string {
	return parsed(target, strconv.ParseBool, "must be true or false")
}

func zone(target **time.Location) func(string) string {
	return parsed(target, time.LoadLocation, `must be an IANA time zone, such as "Europe/Paris"`)
}

func instant(target *time.Time) func(string) string {
	// A query string turns the "+" of an offset into a space.
	parse := func(value string) (time.Time, error) {
		return time.Parse(time.RFC3339, strings.Replace(value, " ", "+", 1))
	}
	return parsed(target, parse, timeRule)
}

func between(from, to *time.Time) params {
	return params{"from": instant(from), "to": instant(to)}
}

func paging(cursor *string, limit *int) params {
	return params{"cursor": text(cursor), "limit": number(limit)}
}

// span reads the time that a report covers.
func span(q *apikey.UsageQuery) params {
	p := between(&q.From, &q.To)
	p["period"] = text(&q.Period)
	p["timeZone"] = zone(&q.Location)
	return p
}
