package pages

import (
	"cmp"
	"math"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/chart"
)

const (
	day = 24 * time.Hour

	// paceDays is how many whole days the pace looks back, besides today. A week
	// evens out weekends, and still follows a customer whose use has grown.
	paceDays = 7

	// minPaceTime is the least time from which a month is forecast.
	minPaceTime = 6 * time.Hour
)

// meterUse is one meter of an account in one cycle, with what follows from its
// figures. It reads no clock and no store.
type meterUse struct {
	apikey.StatementLine
	Name string

	from, to time.Time // of the cycle
	now      time.Time
	opened   time.Time // the account, perhaps in the middle of the cycle

	maxOverage  int64 // that the plan allows
	observeOnly bool
}

// Unlimited reports whether the allowance is.
func (m *meterUse) Unlimited() bool { return m.Allowance == apikey.Unlimited }

// Prepaid is the allowance and the cycle's credit together. It is zero if the
// allowance is unlimited, as there is then nothing to count down from.
func (m *meterUse) Prepaid() int64 {
	if m.Unlimited() {
		return 0
	}
	return m.Allowance + m.Credit()
}

// Credit is what the cycle had of it, used or not.
func (m *meterUse) Credit() int64 { return m.FromCredit + m.CreditLeft }

// Left is what remains of Prepaid.
func (m *meterUse) Left() int64 { return max(0, m.Prepaid()-m.Used) }

// pace returns the units a second of late, and whether it is time to tell.
func (m *meterUse) pace() (perSecond float64, known bool) {
	since := m.now.Truncate(day).Add(-paceDays * day)
	var units int64
	for _, part := range m.Days {
		if !part.Day.Before(since) {
			units += part.Units
		}
	}
	if !since.After(m.from) {
		since = m.from
		units -= m.Late // They count on the first day, but were used before it.
	}
	elapsed := min(m.now.Sub(since), m.now.Sub(m.opened))
	if elapsed < minPaceTime || !m.now.Before(m.to) {
		return 0, false
	}
	return float64(units) / elapsed.Seconds(), true
}

// usedBy forecasts the cycle's use at a later time.
func (m *meterUse) usedBy(t time.Time) float64 {
	perSecond, _ := m.pace()
	return float64(m.Used) + perSecond*t.Sub(m.now).Seconds()
}

// reaches forecasts when the use gets to a level that usedBy says it will pass.
func (m *meterUse) reaches(level int64) time.Time {
	perSecond, _ := m.pace()
	seconds := float64(level-m.Used) / perSecond
	return m.now.Add(time.Duration(seconds * float64(time.Second)))
}

// outlook answers whether a meter will last.
type outlook struct{ Tone, Headline, Detail string }

// Outlook says how the cycle will end, if it goes on as it has of late.
func (m *meterUse) Outlook() outlook {
	_, paceKnown := m.pace()
	forecast := math.Round(m.usedBy(m.to))
	byRenewal := "At this pace, use will reach about " + roughly(forecast) + " by renewal."
	if !paceKnown {
		byRenewal = "A forecast appears after a few hours."
	}
	switch {
	case m.Unlimited():
		return outlook{"good", "No limit", byRenewal}
	case m.Left() == 0:
		return m.outlookWithNoneLeft(byRenewal)
	case !paceKnown:
		return outlook{"", "Too early to tell", byRenewal}
	case forecast > float64(m.Prepaid()):
		end := m.reaches(m.Prepaid())
		detail := "At this pace, that is " + span(m.to.Sub(end)) + " before renewal. " + m.afterwards()
		return outlook{"warn", "Runs out around " + shortDate(end), detail}
	case forecast > float64(m.Allowance):
		return outlook{"info", "Will last, with credit", "At this pace, about " + roughly(float64(m.Prepaid())-forecast) + " of credit will be left at renewal."}
	case forecast == float64(m.Used):
		return outlook{"good", "Will last", "There has been no use of late."}
	default:
		return outlook{"good", "Will last", byRenewal}
	}
}

// outlookWithNoneLeft is for a meter that is used up, or of which the plan includes none.
func (m *meterUse) outlookWithNoneLeft(byRenewal string) outlook {
	refused := m.Overage >= m.maxOverage && !m.observeOnly
	switch {
	case refused && m.Allowance == 0 && m.maxOverage == 0:
		return outlook{"bad", "Needs credit", "The plan includes none, so requests that need it are refused."}
	case refused:
		return outlook{"bad", "Used up", "Requests that need it are refused until " + shortDate(m.to) + ", or until there is more credit."}
	case m.Overage >= m.maxOverage:
		return outlook{"warn", "Used up", "Further use is counted, and is not refused."}
	}
	if m.maxOverage != apikey.Unlimited {
		byRenewal += " Requests are refused after " + humanize.Comma(m.maxOverage-m.Overage) + " more."
	}
	if m.Prepaid() == 0 {
		return outlook{"info", "Billed by use", byRenewal}
	}
	return outlook{"warn", "In overage", humanize.Comma(m.Overage) + " over so far. " + byRenewal}
}

// afterwards says what happens once nothing is left.
func (m *meterUse) afterwards() string {
	switch {
	case m.observeOnly, m.maxOverage == apikey.Unlimited:
		return "Further use counts as overage."
	case m.maxOverage > 0:
		return "Up to " + humanize.Comma(m.maxOverage) + " more count as overage."
	default:
		return "Requests are then refused."
	}
}

// Chart draws the use up to the end of each day, against the allowance.
func (m *meterUse) Chart() chart.Chart {
	used := chart.Series{Name: "Used", Class: "info", Filled: true}
	forecast := chart.Series{Name: "At this pace", Class: "info forecast"}
	allowance := chart.Series{Name: "Included", Class: "level"}
	prepaid := chart.Series{Name: "With credit", Class: "level good"}

	unitsOn := map[int64]int64{}
	for _, part := range m.Days {
		unitsOn[part.Day.Unix()] = part.Units
	}
	var labels []string
	var sum int64
	// The first day is always there, since a statement may have no length.
	for start := m.from.Truncate(day); start.Before(m.to) || labels == nil; start = start.Add(day) {
		labels = append(labels, shortDate(start))
		sum += unitsOn[start.Unix()]
		end := start.Add(day)
		if end.After(m.to) {
			end = m.to
		}
		soFar, expected := float64(sum), math.NaN()
		switch {
		case start.After(m.now):
			soFar = math.NaN()
			expected = math.Round(m.usedBy(end))
		case end.After(m.now): // Today, the forecast starts where the use has got to.
			expected = soFar
		}
		used.Values = append(used.Values, soFar)
		forecast.Values = append(forecast.Values, expected)
		allowance.Values = append(allowance.Values, float64(m.Allowance))
		prepaid.Values = append(prepaid.Values, float64(m.Prepaid()))
	}

	series := []chart.Series{used}
	if perSecond, _ := m.pace(); perSecond > 0 {
		series = append(series, forecast)
	}
	if m.Allowance > 0 && !m.Unlimited() {
		series = append(series, allowance)
	}
	if m.Prepaid() > m.Allowance {
		series = append(series, prepaid)
	}
	return chart.Lined(title(m.Name)+" over the cycle", labels, countScale, series...)
}

var urgencies = map[string]int{"bad": 2, "warn": 1}

// compareUrgency orders meters by their outlook, and then by how much is used.
func compareUrgency(a, b *meterUse) int {
	return cmp.Or(
		cmp.Compare(urgencies[a.Outlook().Tone], urgencies[b.Outlook().Tone]),
		cmp.Compare(share(a.Used, a.Prepaid()), share(b.Used, b.Prepaid())),
	)
}
