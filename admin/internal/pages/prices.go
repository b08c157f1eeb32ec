package pages

import (
	"cmp"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/access"
	"github.com/apikey/apikey/internal/price"
)

// rate returns what the account pays for a meter's overage, if anything.
func (p *accountPage) rate(meter string) (rate apikey.Rate, rated bool) {
	rate, rated = p.Account.Rates[meter]
	if !rated {
		rate, rated = p.Session.Tier(p.Account.Tier).Rates[meter]
	}
	return rate, rated
}

// Fee writes what the account's tier costs a month. It is empty if the tier does not say.
func (p *accountPage) Fee() string { return feeOf(p.Session.Tier(p.Account.Tier).Price) }

func feeOf(fee apikey.Price) string {
	if fee.Amount == 0 {
		return ""
	}
	return price.Format(fee.Amount*price.Minor(fee.Currency), fee.Currency)
}

// priceRow is one meter of a plan.
type priceRow struct {
	Unit       unit
	Included   int64
	Beyond     string // what happens after that
	Negotiated bool
	ListPrice  string // if the rate was negotiated
}

// pricesPage lists what a plan includes, and what it charges.
type pricesPage struct {
	*accountPage
	Rows part[priceRow]
	Long bool // enough to need a filter
}

func showPrices(p *accountPage) error {
	tier := p.Session.Tier(p.Account.Tier)
	meters := slices.Collect(maps.Keys(p.Account.Meters))
	meters = slices.AppendSeq(meters, maps.Keys(p.Account.Rates))
	meters = moneyFirst(p.Account, slices.AppendSeq(meters, maps.Keys(tier.Rates)))
	long := len(meters) > pageSize
	wanted := strings.ToLower(strings.TrimSpace(p.Query.Get("q")))
	meters = slices.DeleteFunc(meters, func(meter string) bool { return !strings.Contains(strings.ToLower(meter), wanted) })

	shown := partOfList(p.view, "from", meters)
	rows := part[priceRow]{Pager: shown.Pager}
	for _, meter := range shown.Items {
		row := priceRow{Unit: p.Unit(meter), Included: p.Account.Meters[meter].Included, Beyond: p.beyondAllowance(meter)}
		_, ownAllowance := p.Account.Allowances[meter]
		_, ownRate := p.Account.Rates[meter]
		row.Negotiated = ownAllowance || ownRate
		if listed, ok := tier.Rates[meter]; ok && ownRate {
			row.ListPrice = listed.String()
		}
		rows.Items = append(rows.Items, row)
	}
	return p.render("prices", p.heading(), &pricesPage{p, rows, long})
}

// beyondAllowance says what a meter's use costs once the allowance is used.
func (p *accountPage) beyondAllowance(meter string) string {
	allowance := p.Account.Meters[meter]
	u := p.Unit(meter)
	rate, rated := p.rate(meter)
	var bound string
	if allowance.Overage > 0 && allowance.Overage != apikey.Unlimited {
		bound = ", up to " + u.Phrase(allowance.Overage) + " a cycle"
	}
	switch {
	case allowance.Included == apikey.Unlimited:
		return "No charge"
	case rated:
		return rate.String() + bound
	case allowance.Overage == 0:
		return "Paid from credit"
	case u.Money:
		return "Paid from credit, and then invoiced" + bound
	default:
		return "Paid from credit, and then counted as overage" + bound
	}
}

// ratePage is the form that negotiates the rate of the meter in the parameter "meter".
type ratePage struct {
	*accountPage
	Meter     string
	ListPrice string // empty if the tier has none
}

// RateFields describes the inputs for the price.
func (p *ratePage) RateFields() []field {
	money := unit{Name: p.Account.Currency, Money: true}
	return []field{p.Form.NumberField(money, "amount", "Price", "As the tier"), p.Form.NumberField(unit{}, "per", "For units", "1")}
}

func rateTask(a *accountPage) (*task, error) {
	p := &ratePage{accountPage: a, Meter: a.Query.Get("meter")}
	if p.Meter == "" {
		return nil, access.ErrNotFound
	}
	if listed, ok := p.Session.Tier(p.Account.Tier).Rates[p.Meter]; ok {
		p.ListPrice = listed.String()
	}
	present, rated := p.rate(p.Meter)
	t := p.openTask("rate", "Negotiate a price", "Save price")
	t.page = p
	t.Back.URL = p.URL("account/prices")
	t.state = rateState(present)
	t.state.Set("tier", p.Account.Tier)
	if _, own := p.Account.Rates[p.Meter]; !own {
		t.state.Del("amount")
	}
	done := t.editsTerms(p.Form, "rate")
	t.do = func(f *form) (string, error) {
		rates := map[string]apikey.Rate{}
		maps.Copy(rates, p.Account.Rates)
		delete(rates, p.Meter)
		var warnings []string
		if f.filled("amount") {
			rate := f.rate(cmp.Or(p.Account.Currency, strings.ToUpper(f.trimmed("currency"))))
			rates[p.Meter] = rate
			if rated && farApart(present, rate) {
				warnings = append(warnings, "The price goes from "+present.String()+" to "+rate.String()+", which is a change of over ten times.")
			}
		}
		return done, p.setTerms(f, apikey.AccountRequest{Rates: &rates}, warnings...)
	}
	return t, nil
}

// farApart reports whether the difference between two prices looks like a slip of the finger.
func farApart(a, b apikey.Rate) bool {
	each := func(r apikey.Rate) float64 { return float64(r.Amount) / float64(max(1, r.Per)) }
	return max(each(a), each(b)) > 10*min(each(a), each(b))
}

func rateState(rate apikey.Rate) url.Values {
	money := unit{Name: rate.Currency, Money: true}
	state := url.Values{"amount": {money.Exact(rate.Amount)}, "per": {unit{}.Exact(max(1, rate.Per))}}
	if rate.RoundUp {
		state.Set("roundUp", "on")
	}
	var steps []string
	for _, step := range rate.Steps {
		steps = append(steps, unit{}.Exact(step.After)+" "+price.Decimal(step.Amount))
	}
	state.Set("steps", strings.Join(steps, "\n"))
	return state
}

func (f *form) rate(currency string) apikey.Rate {
	money := unit{Name: currency, Money: true}
	rate := apikey.Rate{Currency: currency, Amount: f.amount(money, "amount"), Per: f.amount(unit{}, "per"), RoundUp: f.Has("roundUp")}
	if f.filled("per") && rate.Per == 0 {
		f.invalid.Add("per", "must be at least 1")
	}
	for line := range strings.Lines(f.trimmed("steps")) {
		units, amount, _ := strings.Cut(strings.TrimSpace(line), " ")
		after, isCount := unit{}.parse(units)
		price, isPrice := money.parse(strings.TrimSpace(amount))
		if !isCount || !isPrice {
			f.invalid.Add("steps", "must have a number of units and a price on each line, such as 1,000,000 1.50")
			break
		}
		rate.Steps = append(rate.Steps, apikey.RateStep{After: after, Amount: price})
	}
	return rate
}
