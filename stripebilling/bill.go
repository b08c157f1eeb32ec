package stripebilling

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/apikey/apikey"
)

// maxLines is what Stripe allows an invoice.
const maxLines = 250

// bill is what a statement owes in one currency. It has two only if its account
// changed to a tier in another.
type bill struct {
	key         string
	currency    string
	description string
	from, to    time.Time
	lines       []line // they add up to total
	total       int64
}

// line has its amount in millionths until that is rounded to Stripe's unit.
type line struct {
	description string
	amount      int64
}

// billsOf leaves out a currency in which less than half of its smallest coin is owed.
func billsOf(st *apikey.Statement) []bill {
	var bills []bill
	for _, meter := range slices.Sorted(maps.Keys(st.Meters)) {
		if !st.Meters[meter].Money {
			continue
		}
		b := bill{
			key:         statementKey(st) + "/" + meter,
			currency:    meter,
			description: fmt.Sprintf("Usage from %s to %s (statement %s)", moment(st.From), moment(st.To), st.ID),
			from:        st.From,
			to:          st.To,
			total:       toStripe(st.Meters[meter].Overage, meter),
		}
		if b.total > 0 {
			b.lines = rounded(linesOf(st, meter), meter, b.total)
			bills = append(bills, b)
		}
	}
	return bills
}

func moment(t time.Time) string { return t.UTC().Format("2 January 2006 15:04 UTC") }

// linesOf returns a statement's charges, and then what has paid for them already.
func linesOf(st *apikey.Statement, currency string) []line {
	money := st.Meters[currency]
	direct := money.Used
	var charges []line
	for _, charge := range st.Charges {
		if charge.Rate.Currency == currency && charge.Amount > 0 {
			charges = append(charges, line{describe(&charge), charge.Amount})
			direct -= charge.Amount
		}
	}
	others := []line{
		{"Other usage", direct},
		{"Included in the plan", -money.Included},
		{"Paid from credit", -money.FromCredit},
	}
	others = slices.DeleteFunc(others, func(l line) bool { return l.amount == 0 })
	const forRounding = 1
	return append(atMost(maxLines-len(others)-forRounding, charges), others...)
}

// atMost sums up the smallest charges if there are too many.
func atMost(n int, charges []line) []line {
	if len(charges) <= n {
		return charges
	}
	slices.SortStableFunc(charges, func(a, b line) int { return cmp.Compare(b.amount, a.amount) })
	smallest := charges[n-1:]
	sum := line{description: fmt.Sprintf("%d smaller charges, which the statement lists", len(smallest))}
	for _, l := range smallest {
		sum.amount += l.amount
	}
	return append(charges[:n-1], sum)
}

// rounded rounds each line by itself, so that a customer can check it, and adds one
// for what that gains or loses against the total.
func rounded(lines []line, currency string, total int64) []line {
	rest := total
	for i := range lines {
		lines[i].amount = toStripe(lines[i].amount, currency)
		rest -= lines[i].amount
	}
	if rest != 0 {
		lines = append(lines, line{"Rounding", rest})
	}
	return lines
}

// describe gives a line such as "large/input: 2,000,000 at 2.50 USD per 1,000,000".
func describe(charge *apikey.Charge) string {
	rate := charge.Rate
	price := func(amount int64) string {
		switch number := decimal(amount) + " " + rate.Currency; {
		case rate.Per <= 1:
			return number + " each"
		case rate.RoundUp:
			return number + " per package of " + humanize.Comma(rate.Per)
		default:
			return number + " per " + humanize.Comma(rate.Per)
		}
	}
	// Graduated prices count from the cycle's first overage, which an earlier charge may have had.
	var parts []string
	position := charge.After
	end := charge.After + charge.Units
	amount := rate.Amount
	for _, step := range append(slices.Clone(rate.Steps), apikey.RateStep{After: end}) {
		if units := min(step.After, end) - position; units > 0 {
			parts = append(parts, humanize.Comma(units)+" at "+price(amount))
			position += units
		}
		amount = step.Amount
	}
	const mostParts = 4 // so that the line stays short enough for Stripe, and to read
	if len(parts) > mostParts {
		parts = []string{humanize.Comma(charge.Units) + " at graduated prices"}
	}
	text := charge.Meter + ": " + strings.Join(parts, ", ")
	if charge.Late {
		text += " (used in an earlier cycle)"
	}
	return text
}

// decimal writes money exactly, with at least two places.
func decimal(amount int64) string {
	fraction := fmt.Sprintf("%06d", amount%apikey.Money)
	return humanize.Comma(amount/apikey.Money) + "." + fraction[:2] + strings.TrimRight(fraction[2:], "0")
}

// toStripe rounds millionths to the nearest amount that Stripe can charge, and gives it
// in Stripe's unit. The exceptions are those of https://docs.stripe.com/currencies.
func toStripe(amount int64, currency string) int64 {
	if amount < 0 {
		return -toStripe(-amount, currency)
	}
	const cent = apikey.Money / 100
	nearest := func(step int64) int64 { return amount/step + amount%step*2/step }
	switch currency {
	case "BIF", "CLP", "DJF", "GNF", "JPY", "KMF", "KRW", "MGA", "PYG", "RWF", "VND", "VUV", "XAF", "XOF", "XPF":
		return nearest(apikey.Money)
	case "ISK", "UGX": // they have no cents, but are written with two zeros
		return nearest(apikey.Money) * 100
	case "BHD", "JOD", "KWD", "OMR", "TND": // in thousandths, of which the last digit must be zero
		return nearest(cent) * 10
	default:
		return nearest(cent)
	}
}
