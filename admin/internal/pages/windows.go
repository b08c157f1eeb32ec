package pages

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/apikey/apikey"
)

// window is a kind of limit: its names in a LimitState and in JSON, and its words.
type window struct{ name, input, label, per, present string }

// windows has those of a Quota first. The functions below list fields in its order.
var windows = []window{
	{"minute", "perMinute", "Per minute", "a minute", "This minute"},
	{"hour", "perHour", "Per hour", "an hour", "This hour"},
	{"day", "perDay", "Per day", "a day", "Today"},
	{"week", "perWeek", "Per week", "a week", "This week"},
	{"month", "perMonth", "Per month", "a month", "This month"},
	{"total", "total", "In all", "in all", "In all"},
	{"burst", "burst", "Per second", "a second", "Burst"},
	{"concurrent", "concurrent", "In flight", "in flight", "In flight"},
}

func quotaFields(q *apikey.Quota) []*int64 {
	return []*int64{&q.PerMinute, &q.PerHour, &q.PerDay, &q.PerWeek, &q.PerMonth, &q.Total}
}

func capFields(c *apikey.Caps) []*int64 {
	return []*int64{&c.PerMinute, &c.PerHour, &c.PerDay, &c.PerWeek, &c.PerMonth, &c.Total, &c.Burst, &c.Concurrent}
}

func overrideFields(o *apikey.Overrides) []**int64 {
	return []**int64{&o.PerMinute, &o.PerHour, &o.PerDay, &o.PerWeek, &o.PerMonth, &o.Total, &o.Burst, &o.Concurrent}
}

// limitName is a name such as "key:tokens:day", taken apart.
type limitName struct {
	ofKey  bool   // it is a key's own, inside an account
	meter  string // empty for requests
	window window
}

func parseLimit(name string) (l limitName) {
	name, l.ofKey = strings.CutPrefix(name, "key:")
	colon := strings.LastIndex(name, ":")
	l.meter = name[:max(colon, 0)]
	last := name[colon+1:]
	l.window = window{name: last, present: title(last)}
	for _, w := range windows {
		if w.name == last {
			l.window = w
		}
	}
	return l
}

// in returns the cap that some caps put on the limit, or zero.
func (l limitName) in(caps apikey.Caps) int64 {
	fields := capFields(&caps)
	if l.meter != "" {
		fields = quotaFields(new(caps.Named[l.meter]))
	}
	if i := slices.Index(windows, l.window); i >= 0 && i < len(fields) {
		return *fields[i]
	}
	return 0
}

// limitUnit returns what a limit counts.
func (v *view) limitUnit(l limitName) unit {
	if l.meter == "" {
		return requests
	}
	return v.Unit(l.meter)
}

// limitPhrases has a phrase for each limit that is set.
func limitPhrases(u unit, fields []*int64) (phrases []string) {
	for i, limit := range fields {
		if *limit > 0 {
			phrases = append(phrases, u.Phrase(*limit)+" "+windows[i].per)
		}
	}
	return phrases
}

// CapsText sums up caps, in one phrase for each.
func (v *view) CapsText(caps apikey.Caps) (phrases []string) {
	for _, meter := range slices.Sorted(maps.Keys(caps.Named)) {
		phrases = append(phrases, limitPhrases(v.Unit(meter), quotaFields(new(caps.Named[meter])))...)
	}
	return append(phrases, limitPhrases(requests, capFields(&caps))...)
}

// overridesText sums up overrides as CapsText does caps.
func (v *view) overridesText(o apikey.Overrides) []string {
	phrases := v.CapsText(apikey.Caps{Named: o.Named})
	for i, limit := range overrideFields(&o) {
		switch {
		case *limit == nil:
		case **limit == 0:
			phrases = append(phrases, "no limit "+strings.ToLower(windows[i].label))
		default:
			phrases = append(phrases, requests.Phrase(**limit)+" "+windows[i].per)
		}
	}
	return phrases
}

func overrideInput(i int) string { return "overrides." + windows[i].input }

// overrides returns o with the limits that the form has inputs for, and whether
// it has any.
func (f *form) overrides(o apikey.Overrides) (_ apikey.Overrides, given bool) {
	for i, limit := range overrideFields(&o) {
		name := overrideInput(i)
		if !f.Has(name) {
			continue
		}
		given = true
		*limit = nil
		if f.filled(name) {
			*limit = new(f.amount(requests, name))
		}
	}
	return o, given
}

func setOverrides(state url.Values, o apikey.Overrides) {
	for i, limit := range overrideFields(&o) {
		if *limit != nil {
			state.Set(overrideInput(i), requests.Exact(**limit))
		}
	}
}

// OverrideFields describes the inputs for the limits that an operator can set.
func (f *form) OverrideFields() (fields []field) {
	for i, w := range windows {
		fields = append(fields, f.NumberField(requests, overrideInput(i), w.label, "As the tier"))
	}
	return fields
}

// Uses reports whether an input whose name starts so has a value or an error.
func (f *form) Uses(prefix string) bool {
	for name := range f.Values {
		if strings.HasPrefix(name, prefix) && f.filled(name) {
			return true
		}
	}
	return slices.ContainsFunc(slices.Collect(maps.Keys(f.Errors)), func(name string) bool { return strings.HasPrefix(name, prefix) })
}
