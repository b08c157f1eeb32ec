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
// brings those up to date.
func (c *call) readQuery(sets ...params) error {
	err := c.parseQuery(sets...)
	if err == nil {
		c.desk.CatchUp(c.ctx)
	}
	return err
}

// parseQuery refuses a parameter that it does not know, since a misspelt filter
// would else match everything.
func (c *call) parseQuery(sets ...params) error {
	values, err := url.ParseQuery(c.r.URL.RawQuery)
	if err != nil {
		return malformed("The query string is not well formed.")
	}
	known := params{}
	for _, set := range sets {
		maps.Copy(known, set)
	}
	var m access.Mistakes
	for _, name := range slices.Sorted(maps.Keys(values)) {
		switch parse := known[name]; {
		case parse == nil:
			m.Add(access.Echo(name), "is not a parameter of this request")
		case len(values[name]) > 1:
			m.Add(name, "must be given only once")
		case values.Get(name) != "":
			if rule := parse(values.Get(name)); rule != "" {
				m.Add(name, rule)
			}
		}
	}
	return m.Err()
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

func boolean(target *bool) func(string) string {
	return parsed(target, strconv.ParseBool, "must be true or false")
}

func zone(target **time.Location) func(string) string {
	return parsed(target, time.LoadLocation, `must be an IANA time zone, such as "Europe/Paris"`)
}

func between(from, to *time.Time) params {
	// A query string turns the "+" of an offset into a space.
	parse := func(value string) (time.Time, error) {
		return time.Parse(time.RFC3339, strings.Replace(value, " ", "+", 1))
	}
	return params{"from": parsed(from, parse, timeRule), "to": parsed(to, parse, timeRule)}
}

func paging(cursor *string, limit *int) params {
	return params{"cursor": text(cursor), "limit": number(limit)}
}

func span(q *apikey.UsageQuery) params {
	p := between(&q.From, &q.To)
	p["period"], p["timeZone"] = text(&q.Period), zone(&q.Location)
	return p
}
