package pages

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/chart"
	"github.com/apikey/apikey/internal/price"
)

// cycleUse is a statement as a page shows it: every meter in brief, and one in full.
type cycleUse struct {
	Statement *apikey.Statement
	Meters    []*meterUse // money first
	Money     *meterUse   // nil if nothing has a price

	// Costs has the meters that cost most, and OtherCosts what the rest did.
	Costs      []*meterUse
	MoreCosts  bool
	OtherCosts int64

	Choices []*meterUse // that the page offers to show in full
	Chosen  *meterUse   // nil if there is no meter

	// Keys has the keys that used most of the chosen meter, and Others what the rest used.
	Keys   []keyUse
	Others int64
}

// keyUse is one key's part in a meter's use. A deleted key has no name.
type keyUse struct {
	apikey.KeyPart
	Name string
}

// useOf covers the meters of a statement, and any further ones.
func (p *accountPage) useOf(st *apikey.Statement, further ...string) cycleUse {
	names := slices.AppendSeq(further, maps.Keys(st.Meters))
	isOpen := p.Stage(*st) == stageOpen
	var account *apikey.Account
	if isOpen {
		account = p.Account
		// A meter that is billed by use is in no statement until some is used.
		for name, allowance := range p.Account.Meters {
			if allowance.Overage > 0 {
				names = append(names, name)
			}
		}
	}
	costs := map[string]int64{}
	rates := map[string]apikey.Rate{} // the last of each meter
	for _, c := range st.Charges {
		costs[c.Meter] += c.Amount
		rates[c.Meter] = c.Rate
	}

	use := cycleUse{Statement: st}
	for _, name := range moneyFirst(account, names) {
		figures := st.Meters[name]
		m := &meterUse{line: line{figures}, unit: p.Unit(name), Cost: costs[name], from: st.From, to: st.To, now: p.Session.Now(), opened: p.Account.CreatedAt}
		m.Money = m.Money || figures.Money
		rate, charged := rates[name]
		if charged {
			m.Price = rate.String()
		}
		if isOpen {
			p.addTerms(m)
		}
		use.Meters = append(use.Meters, m)
		if m.Money && (use.Money == nil || m.Used > use.Money.Used) {
			use.Money = m
		}
		if m.Price != "" && m.Used > 0 {
			use.Costs = append(use.Costs, m)
		}
	}
	slices.SortStableFunc(use.Costs, func(a, b *meterUse) int { return cmp.Compare(b.Cost, a.Cost) })
	use.Costs, use.MoreCosts = firstOf(use.Costs, topRows+2)
	if use.Money != nil {
		use.OtherCosts = use.Money.Used
		for _, m := range use.Costs {
			use.OtherCosts -= m.Cost
		}
	}
	return use
}

// addTerms gives a meter of the open cycle what the account's plan now says of it.
func (p *accountPage) addTerms(m *meterUse) {
	allowance := p.Account.Meters[m.Name]
	m.maxOverage = allowance.Overage
	if rate, rated := p.rate(m.Name); rated {
		m.rate = rate.String()
		m.Price = m.rate
	}
	m.OffPlan = !m.Money && m.rate == "" && allowance.Included == 0 && allowance.Overage == 0
	for _, e := range p.Account.Expiring {
		if e.Meter == m.Name && e.ExpiresAt.Before(m.to) {
			m.expiring = append(m.expiring, e)
		}
	}
}

// choose takes the meter that the parameter "meter" names, or else money, or else the most urgent.
func (use *cycleUse) choose(v *view) {
	if len(use.Meters) == 0 {
		return
	}
	use.Chosen = slices.MaxFunc(use.Meters, compareUrgency)
	if use.Money != nil && use.Money.Used > 0 {
		use.Chosen = use.Money
	}
	if i := slices.IndexFunc(use.Meters, func(m *meterUse) bool { return m.Name == v.Query.Get("meter") }); i >= 0 {
		use.Chosen = use.Meters[i]
	}
	for _, m := range use.Meters {
		if m == use.Chosen || (m.hasCard() && len(use.Choices) < topRows) {
			use.Choices = append(use.Choices, m)
		}
	}
	for i, part := range use.Chosen.Keys {
		if i >= topRows {
			use.Others += part.Units
			continue
		}
		use.Keys = append(use.Keys, keyUse{part, v.keyName(part.KeyID)})
	}
}

// Chart draws the chosen meter: money by day and model, and any other against its allowance.
func (use cycleUse) Chart() chart.Chart {
	m := use.Chosen
	if !m.Money {
		return m.Chart()
	}
	byModel := map[string]daily{}
	totals := map[string]int64{}
	direct := dailyOf(m.Days) // what handlers spent of the money itself
	for meter, costs := range dailyCosts(use.Statement, m.Name) {
		model := meter
		if slash := strings.LastIndex(meter, "/"); slash > 0 {
			model = meter[:slash]
		}
		if byModel[model] == nil {
			byModel[model] = daily{}
		}
		for date, cost := range costs {
			byModel[model][date] += cost
			totals[model] += cost
			direct[date] -= cost
		}
	}
	models := slices.Sorted(maps.Keys(totals))
	slices.SortStableFunc(models, func(a, b string) int { return cmp.Compare(totals[b], totals[a]) })

	classes := []string{"info", "other", "good", "warn"}
	days := daysOf(m.from, m.to)
	var series []chart.Series
	rest := daily{}
	charged := int64(0)
	for i, model := range models {
		charged += totals[model]
		if i < len(classes) {
			series = append(series, byModel[model].series(model, classes[i], days))
			continue
		}
		for date, cost := range byModel[model] {
			rest[date] += cost
		}
	}
	if m.Used > charged {
		for date, cost := range direct {
			rest[date] += max(0, cost)
		}
	}
	if len(rest) > 0 {
		series = append(series, rest.series("Other", "rest", days))
	}
	return chart.Stacked("Spend by day", dayLabels(days), m.scale(), series...)
}

// daily is amounts by the Unix time of a day's start.
type daily map[int64]int64

func dailyOf(parts []apikey.DayPart) daily {
	amounts := daily{}
	for _, part := range parts {
		amounts[part.Day.Unix()] = part.Units
	}
	return amounts
}

func (d daily) series(name, class string, days []time.Time) chart.Series {
	return seriesOf(days, name, class, func(t *time.Time) float64 { return float64(d[t.Unix()]) })
}

// daysOf returns the start of each day of a cycle. The first is always there, since a
// statement may have no length.
func daysOf(from, to time.Time) (days []time.Time) {
	for start := from.Truncate(day); start.Before(to) || days == nil; start = start.Add(day) {
		days = append(days, start)
	}
	return days
}

func dayLabels(days []time.Time) (labels []string) {
	for _, start := range days {
		labels = append(labels, shortDate(start))
	}
	return labels
}

// dailyCosts divides each charge in a currency among its days, and returns that by meter.
// Included units come first, so a charge has the last units of its time.
func dailyCosts(st *apikey.Statement, currency string) map[string]daily {
	costs := map[string]daily{}
	unpriced := map[string]daily{} // the units that no later charge has taken
	for _, c := range slices.Backward(st.Charges) {
		if c.Rate.Currency != currency {
			continue
		}
		if costs[c.Meter] == nil {
			costs[c.Meter] = daily{}
			unpriced[c.Meter] = dailyOf(st.Meters[c.Meter].Days)
		}
		rate := price.Rate{Amount: c.Rate.Amount, Per: c.Rate.Per, RoundUp: c.Rate.RoundUp}
		for _, step := range c.Rate.Steps {
			rate.Steps = append(rate.Steps, price.Step(step))
		}
		days := daysOf(c.From, c.To)
		if c.Late || c.From.Before(st.From) {
			days = daysOf(st.From, st.From)
		}
		units, amount := c.Units, c.Amount
		for _, start := range slices.Backward(days[1:]) {
			taken := min(units, unpriced[c.Meter][start.Unix()])
			unpriced[c.Meter][start.Unix()] -= taken
			units -= taken
			earlier := min(amount, rate.Cost(c.After, c.After+units))
			costs[c.Meter][start.Unix()] += amount - earlier
			amount = earlier
		}
		first := days[0].Unix()
		unpriced[c.Meter][first] = max(0, unpriced[c.Meter][first]-units)
		costs[c.Meter][first] += amount
	}
	return costs
}

// keyCosts spreads what a key cost in a cycle over its days. A statement shares a meter's
// cost by units, and so does this.
func keyCosts(st *apikey.Statement, currency, keyID string, used []apikey.UnitsPoint) daily {
	weights := daily{}
	var whole int64
	weigh := func(date, amount int64) {
		weights[date] += amount
		whole += amount
	}
	costs := dailyCosts(st, currency)
	allUnits := map[string]daily{}
	for meter := range costs {
		allUnits[meter] = dailyOf(st.Meters[meter].Days)
	}
	for _, point := range used {
		date := point.Start.Truncate(day).Unix()
		weigh(date, point.Meters[currency])
		for meter, units := range point.Meters {
			if all := allUnits[meter][date]; all > 0 {
				weigh(date, price.Share(costs[meter][date], min(units, all), all))
			}
		}
	}

	total := partOf(st.Meters[currency], keyID)
	if whole == 0 { // as for late units, which count on the first day
		return daily{st.From.Truncate(day).Unix(): total}
	}
	spread := daily{}
	var before int64
	for _, date := range slices.Sorted(maps.Keys(weights)) {
		after := before + weights[date]
		spread[date] = price.Share(total, after, whole) - price.Share(total, before, whole)
		before = after
	}
	return spread
}
