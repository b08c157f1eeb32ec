package pages

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/apikey/apikey"
)

// capInput is an input of the form for a key's caps, and the number that it stands for.
type capInput struct {
	name, label string
	value       *int64
}

// capGroup is the caps on one meter, or on requests.
type capGroup struct {
	legend string
	inputs []capInput
}

// capsPage is the form on which a customer caps one of their own keys. It edits
// a copy of the key's caps, so that those for which it has no input are kept.
type capsPage struct {
	*keyPage
	Form *form

	caps   apikey.Caps
	named  map[string]*apikey.Quota
	groups []capGroup
}

func newCapsPage(k *keyPage, values url.Values) *capsPage {
	p := &capsPage{keyPage: k, Form: &form{Values: values}, caps: k.Key.Caps, named: map[string]*apikey.Quota{}}
	month := "Per month"
	if k.Account != nil {
		month = "Per cycle"
	}
	for _, meter := range k.cappableMeters() {
		quota := k.Key.Caps.Named[meter]
		p.named[meter] = &quota
		prefix := "caps.named." + meter + "."
		p.groups = append(p.groups, capGroup{title(meter), []capInput{
			{prefix + "perMinute", "Per minute", &quota.PerMinute},
			{prefix + "perHour", "Per hour", &quota.PerHour},
			{prefix + "perDay", "Per day", &quota.PerDay},
			{prefix + "perWeek", "Per week", &quota.PerWeek},
			{prefix + "perMonth", month, &quota.PerMonth},
		}})
	}
	p.groups = append(p.groups, capGroup{"Requests", []capInput{
		{"caps.perMinute", "Per minute", &p.caps.PerMinute},
		{"caps.perHour", "Per hour", &p.caps.PerHour},
		{"caps.perDay", "Per day", &p.caps.PerDay},
		{"caps.perWeek", "Per week", &p.caps.PerWeek},
		{"caps.perMonth", month, &p.caps.PerMonth},
		{"caps.total", "In all", &p.caps.Total},
		{"caps.burst", "Per second", &p.caps.Burst},
		{"caps.concurrent", "In flight", &p.caps.Concurrent},
	}})
	return p
}

// cappableMeters lists the meters that the key can use, and those it has a cap on.
func (p *keyPage) cappableMeters() []string {
	meters := slices.Collect(maps.Keys(p.Key.Caps.Named))
	meters = slices.AppendSeq(meters, maps.Keys(p.Session.Tier(p.Key.Tier).Limits.Named))
	if p.Account != nil {
		meters = slices.AppendSeq(meters, maps.Keys(p.Account.Meters))
		meters = slices.AppendSeq(meters, maps.Keys(p.Account.Credit))
	}
	slices.Sort(meters)
	return slices.Compact(meters)
}

// Groups describes the inputs.
func (p *capsPage) Groups() []fieldGroup {
	var groups []fieldGroup
	for _, g := range p.groups {
		group := fieldGroup{Legend: g.legend}
		for _, input := range g.inputs {
			group.Fields = append(group.Fields, p.Form.NumberField(input.name, input.label, "No cap"))
		}
		groups = append(groups, group)
	}
	return groups
}

func showCaps(k *keyPage) error {
	if !k.Rights.Edit {
		return errNotOffered
	}
	p := newCapsPage(k, url.Values{})
	for _, group := range p.groups {
		for _, input := range group.inputs {
			if *input.value > 0 {
				p.Form.Set(input.name, humanize.Comma(*input.value))
			}
		}
	}
	return p.render("caps", "Cap this key", p)
}

func saveCaps(k *keyPage) error {
	if !k.Rights.Edit {
		return errNotOffered
	}
	p := newCapsPage(k, k.r.PostForm)
	caps, err := p.read()
	if err == nil {
		_, err = p.Session.SetCaps(p.ctx, p.Key.ID, caps)
	}
	if p.finishUnless(err, "caps") == nil {
		return nil
	}
	p.refuse(p.Form, err)
	return p.render("caps", "Cap this key", p)
}

// read returns the caps that the form asks for.
func (p *capsPage) read() (apikey.Caps, error) {
	f := p.Form
	for _, group := range p.groups {
		for _, input := range group.inputs {
			if !f.Has(input.name) {
				continue // a form that lacks the box says nothing about the cap
			}
			*input.value = f.amount(input.name)
			// To the service zero is no cap, which is the opposite of what it seems to say.
			if f.filled(input.name) && strings.Trim(f.Get(input.name), "0, ") == "" {
				f.invalid.Add(input.name, "must be at least 1, or empty for no cap")
			}
		}
	}
	p.caps.Named = map[string]apikey.Quota{}
	for meter, quota := range p.named {
		if *quota != (apikey.Quota{}) {
			p.caps.Named[meter] = *quota
		}
	}
	return p.caps, f.invalid.Err()
}

// capsText sums up a key's caps, in one phrase for each.
func capsText(caps apikey.Caps) []string {
	var phrases []string
	add := func(limit int64, of, per string) {
		if limit > 0 {
			phrases = append(phrases, humanize.Comma(limit)+" "+of+" "+per)
		}
	}
	addQuota := func(q apikey.Quota, of string) {
		add(q.PerMinute, of, "a minute")
		add(q.PerHour, of, "an hour")
		add(q.PerDay, of, "a day")
		add(q.PerWeek, of, "a week")
		add(q.PerMonth, of, "a month")
		add(q.Total, of, "in all")
	}
	for _, meter := range slices.Sorted(maps.Keys(caps.Named)) {
		addQuota(caps.Named[meter], meter)
	}
	addQuota(apikey.Quota{
		PerMinute: caps.PerMinute, PerHour: caps.PerHour, PerDay: caps.PerDay,
		PerWeek: caps.PerWeek, PerMonth: caps.PerMonth, Total: caps.Total,
	}, "requests")
	add(caps.Burst, "requests", "a second")
	add(caps.Concurrent, "requests", "in flight")
	return phrases
}
