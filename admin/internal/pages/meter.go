package pages

import (
	"cmp"
	"math"
	"strings"
	"time"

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
	line
	unit

	Cost    int64  // of its charges
	Price   string // its rate now, or else its last one
	OffPlan bool   // the account's plan no longer has it

	from, to time.Time // of the cycle
	now      time.Time
	opened   time.Time // the account, perhaps in the middle of the cycle

	maxOverage int64                   // that the plan allows
	rate       string                  // empty if the plan has none
	expiring   []apikey.ExpiringCredit // before the cycle ends

	// These come from the counters and the refusals.
	spent       bool // no more can be used
	unchecked   bool // that could not be read
	observeOnly bool
	reserve     bool     // it is money, and included units need none yet
	trouble     *trouble // nil unless requests for it are refused
}

// line is embedded one level down, so that unit's Money hides its own.
type line struct{ apikey.StatementLine }

// hasCard reports whether the meter has figures of its own, beyond what it cost.
func (m *meterUse) hasCard() bool {
	return m.Money || m.Price == "" || m.Prepaid() > 0 || m.Unlimited()
}

// ByKey is the heading of the meter's list of keys.
func (m *meterUse) ByKey() string {
	if m.Money {
		return "Spend by key"
	}
	return m.Title() + " by key"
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
func (m *meterUse) Left() int64 {
	if m.Unlimited() {
		return 0
	}
	return max(0, m.Allowance-m.Included) + m.CreditLeft
}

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

// lapsing forecasts how much credit will expire unused in the cycle, and when the last of that does.
func (m *meterUse) lapsing() (lost int64, last time.Time) {
	var expired int64
	for _, e := range m.expiring {
		expired += e.Left
		needed := m.usedBy(e.ExpiresAt) - float64(m.Used) - float64(max(0, m.Allowance-m.Included))
		if unused := expired - int64(min(max(0, needed), float64(expired))); unused > lost {
			lost = unused
			last = e.ExpiresAt
		}
	}
	return lost, last
}

// Outlook says what requests get now, and how the cycle will end if it goes on as it has of late.
func (m *meterUse) Outlook() outlook {
	_, paceKnown := m.pace()
	forecast := math.Round(m.usedBy(m.to))
	byRenewal := "At this pace, use will reach about " + m.roughly(forecast) + " by renewal."
	if !paceKnown {
		byRenewal = "A forecast appears after a few hours."
	}
	lost, lapse := m.lapsing()
	end := m.Used + m.Left() - lost
	switch {
	case m.trouble != nil:
		return outlook{m.trouble.Tone, strings.TrimSuffix(m.trouble.Headline, "."), "The notice above says why, and what to do."}
	case m.Unlimited():
		return outlook{"good", "No limit", byRenewal}
	case m.Left() == 0:
		return m.outlookWithNoneLeft(byRenewal)
	case m.OffPlan && m.Allowance > 0:
		return outlook{"warn", "Ends at renewal", "The plan no longer includes it. What is left can be used until " + shortDate(m.to) + "."}
	case !paceKnown:
		return outlook{"", "Too early to tell", byRenewal}
	case forecast > float64(end):
		runsOut := m.reaches(end)
		if runsOut.Before(lapse) {
			runsOut = lapse
		}
		tone := "warn"
		if m.rate != "" || (m.Money && m.maxOverage > 0) { // Paying for more is how such a plan works.
			tone = "info"
		}
		return outlook{tone, "Runs out around " + shortDate(runsOut), "At this pace, that is " + span(m.to.Sub(runsOut)) + " before renewal. " + m.afterwards()}
	case forecast > float64(m.Allowance):
		return outlook{"info", "Will last, with credit", "At this pace, about " + m.roughly(float64(end)-forecast) + " of credit will be left at renewal."}
	case forecast == float64(m.Used):
		return outlook{"good", "Will last", "There has been no use of late."}
	default:
		return outlook{"good", "Will last", byRenewal}
	}
}

// outlookWithNoneLeft is for a meter that is used up, or of which the plan includes none.
func (m *meterUse) outlookWithNoneLeft(byRenewal string) outlook {
	switch {
	case m.unchecked:
		return outlook{"warn", "None left", "It is not known at present whether requests are refused."}
	case m.spent && m.observeOnly:
		return outlook{"warn", "Used up", "Further use is counted, and is not refused."}
	case m.spent && m.reserve:
		return outlook{"", "No credit", "What the plan includes needs none. Use beyond that does."}
	case m.spent && m.OffPlan && m.Credit() == 0 && m.Used > 0:
		return outlook{"bad", "Not in this plan", "Requests that need it are refused, unless there is credit for it."}
	case m.spent && m.Allowance == 0 && m.maxOverage == 0:
		return outlook{"bad", "Needs credit", "The plan includes none, so requests that need it are refused."}
	case m.spent:
		return outlook{"bad", "Used up", "Requests that need it are refused until " + shortDate(m.to) + ", or until there is more credit."}
	case m.rate != "":
		return outlook{"info", "Now paid by use", m.afterwards()}
	}
	if m.maxOverage != apikey.Unlimited && m.maxOverage > m.Overage {
		byRenewal += " Requests are refused after " + m.Amount(m.maxOverage-m.Overage) + " more."
	}
	switch {
	case m.Prepaid() == 0:
		return outlook{"info", "Billed by use", byRenewal}
	case m.Money:
		return outlook{"info", "Used up", "Further use is invoiced."}
	default:
		return outlook{"warn", "In overage", m.Amount(m.Overage) + " over so far. " + byRenewal}
	}
}

// owing forecasts what the cycle will owe of a money meter.
func (m *meterUse) owing() outlook {
	if m.spent && !m.observeOnly {
		return outlook{"bad", "At the plan's limit", "Requests that cost money are refused until " + shortDate(m.to) + ", or until there is credit."}
	}
	if _, paceKnown := m.pace(); !paceKnown {
		return outlook{"", "Too early to tell", "A forecast appears after a few hours."}
	}
	lost, _ := m.lapsing()
	more := max(0, m.usedBy(m.to)-float64(m.Used+m.Left()-lost))
	switch owed := float64(m.Overage) + more; {
	case m.Unlimited(), owed == 0:
		return outlook{"good", "Nothing by renewal", "That is at this pace."}
	case more > 0 && owed > float64(m.maxOverage) && !m.observeOnly:
		end := m.reaches(m.Used + m.Left() - lost + max(0, m.maxOverage-m.Overage))
		return outlook{"warn", "Reaches the plan's limit around " + shortDate(end), "At this pace, requests are refused from then until renewal."}
	default:
		return outlook{"info", "About " + m.roughly(owed) + " by renewal", "That is at this pace, and before tax."}
	}
}

// afterwards says what happens once nothing is left.
func (m *meterUse) afterwards() string {
	overage := "counts as overage"
	if m.Money {
		overage = "is invoiced"
	}
	switch {
	case m.rate != "":
		return "Further use costs " + m.rate + "."
	case m.observeOnly, m.maxOverage == apikey.Unlimited:
		return "Further use " + overage + "."
	case m.maxOverage > 0:
		return "Up to " + m.Amount(m.maxOverage) + " more " + overage + "."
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

	unitsOn := dailyOf(m.Days)
	days := daysOf(m.from, m.to)
	var sum int64
	for _, start := range days {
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
	return chart.Lined(m.Title()+" over the cycle", dayLabels(days), m.scale(), series...)
}

var urgencies = map[string]int{"bad": 2, "warn": 1}

// compareUrgency orders meters by their outlook, and then by how much is used.
func compareUrgency(a, b *meterUse) int {
	return cmp.Or(
		cmp.Compare(urgencies[a.Outlook().Tone], urgencies[b.Outlook().Tone]),
		cmp.Compare(share(a.Used, a.Prepaid()), share(b.Used, b.Prepaid())),
		cmp.Compare(min(a.Used, 1), min(b.Used, 1)),
	)
}
