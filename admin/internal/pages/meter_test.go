package pages

import (
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func TestTheOutlookOfAMeter(t *testing.T) {
	april := time.Date(2030, time.April, 1, 0, 0, 0, 0, time.UTC)
	steady := func(units int64) []int64 {
		return []int64{units, units, units, units, units, units, units, units, units, units}
	}
	for _, c := range []struct {
		name                          string
		allowance, credit, maxOverage int64
		days                          []int64 // of the cycle's 30, up to now
		adjust                        func(*meterUse)
		want                          string
	}{
		{name: "within the allowance", allowance: 1000, days: steady(30), want: "Will last: At this pace, use will reach about 900 by renewal."},
		{name: "exactly the allowance", allowance: 900, days: steady(30), want: "Will last: At this pace, use will reach about 900"},
		{name: "into the credit", allowance: 1000, credit: 500, days: steady(40), want: "Will last, with credit: At this pace, about 300 of credit"},
		{name: "past both", allowance: 900, credit: 125, days: steady(50), want: "Runs out around 21 Apr: At this pace, that is 9 days before renewal. Requests are then refused."},
		{name: "into bounded overage", allowance: 1000, maxOverage: 70, days: steady(50), want: "Up to 70 more counts as overage."},
		{name: "an old burst is not the pace", allowance: 1000, days: []int64{900, 0, 0, 1, 1, 1, 1, 1, 1, 1}, want: "Will last: At this pace, use will reach about 927"},
		{name: "idle", allowance: 1000, days: steady(0), want: "no use of late"},
		{name: "late units are not the pace", allowance: 1000, days: []int64{510, 10}, adjust: func(m *meterUse) { m.Late = 500 }, want: "about 800"},
		{name: "opened in mid-cycle", allowance: 1000, days: []int64{0, 0, 0, 100}, adjust: func(m *meterUse) { m.opened = m.now.Add(-day) }, want: "Runs out around 1"},
		{name: "the first hour", allowance: 1000, days: []int64{100}, adjust: func(m *meterUse) { m.now = april.Add(time.Hour) }, want: "Too early to tell"},
		{name: "used up", allowance: 500, days: steady(50), want: "Used up: Requests that need it are refused until 1 May"},
		{name: "used up, but only observed", allowance: 500, days: steady(50), adjust: func(m *meterUse) { m.observeOnly = true }, want: "is not refused"},
		{name: "in overage", allowance: 400, maxOverage: 150, days: steady(50), want: "In overage: 100 over so far. At this pace, use will reach about 1,500 by renewal. Requests are refused after 50 more."},
		{name: "overage used up", allowance: 400, maxOverage: 100, days: steady(50), want: "Used up"},
		{name: "by use", maxOverage: apikey.Unlimited, days: steady(50), want: "Billed by use: At this pace, use will reach about 1,500"},
		{name: "credit alone, used up", credit: 500, days: steady(50), want: "Needs credit"},
		{name: "credit that expires unused does not last", credit: 5000, days: steady(50), adjust: func(m *meterUse) {
			m.expiring = []apikey.ExpiringCredit{{Left: 4500, ExpiresAt: m.now.Add(2 * day)}}
		}, want: "Runs out around 13 Apr"},
		{name: "unlimited, with credit", allowance: apikey.Unlimited, credit: 5, days: steady(50), want: "No limit"},
	} {
		m := &meterUse{from: april, to: april.AddDate(0, 1, 0), opened: april, now: april.AddDate(0, 0, len(c.days)), maxOverage: c.maxOverage}
		for i, units := range c.days {
			m.Days = append(m.Days, apikey.DayPart{Day: april.AddDate(0, 0, i), Units: units})
			m.Used += units
		}
		m.Allowance = c.allowance
		m.Included = min(m.Used, c.allowance)
		m.FromCredit = min(m.Used-m.Included, c.credit)
		m.Overage = m.Used - m.Included - m.FromCredit
		m.CreditLeft = c.credit - m.FromCredit
		m.spent = m.Left() == 0 && m.Overage >= m.maxOverage
		if c.adjust != nil {
			c.adjust(m)
		}
		if got := m.Outlook().Headline + ": " + m.Outlook().Detail; !strings.Contains(got, c.want) {
			t.Errorf("%s: %q, want %q in it", c.name, got, c.want)
		}
		if columns := len(m.Chart().Columns); columns != 30 {
			t.Errorf("%s: the chart has %d days", c.name, columns)
		}
	}
}
