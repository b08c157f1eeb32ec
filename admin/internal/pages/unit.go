package pages

import (
	"math"
	"strings"
	"unicode"

	"github.com/dustin/go-humanize"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin/internal/chart"
	"github.com/apikey/apikey/internal/price"
)

// unit writes the amounts of one meter, which may be money.
type unit struct {
	Name  string
	Money bool
}

// requests is the unit of limits that name no meter.
var requests = unit{Name: "requests"}

// Unit returns the unit of a meter.
func (v *view) Unit(meter string) unit {
	ofAccount := meter != "" && meter == v.currency
	return unit{Name: meter, Money: ofAccount || v.Session.IsMoney(meter)}
}

// Title names the meter in a heading. A name such as a model's stays as it is spelt.
func (u unit) Title() string {
	if strings.ContainsFunc(u.Name, func(r rune) bool { return !unicode.IsLetter(r) }) {
		return u.Name
	}
	return title(u.Name)
}

// Amount writes an amount without the meter's name. Money is rounded, but never to nothing.
func (u unit) Amount(n int64) string {
	if u.Money {
		n = price.Round(n, u.Name)
	}
	return u.Exact(n)
}

// Exact is Amount without the rounding.
func (u unit) Exact(n int64) string {
	switch {
	case n == apikey.Unlimited:
		return "Unlimited"
	case u.Money:
		return price.Format(n, u.Name)
	default:
		return humanize.Comma(n)
	}
}

// Phrase writes an amount for a sentence, such as "1,200 tokens" or "$1.20".
func (u unit) Phrase(n int64) string {
	switch {
	case n == apikey.Unlimited:
		return "unlimited " + u.Name
	case u.Money:
		return u.Amount(n)
	case u == requests:
		return plural(n, "request")
	case n == 1: // The application chose the name, so its singular is not known.
		return "1 unit of " + u.Name
	default:
		return u.Amount(n) + " " + u.Name
	}
}

// roughly writes an estimate.
func (u unit) roughly(v float64) string {
	if !u.Money {
		return roughly(v)
	}
	return u.Amount(int64(significant(min(v, math.MaxInt64/2))))
}

func (u unit) scale() chart.Scale {
	if !u.Money {
		return countScale
	}
	write := func(v float64) string { return u.Amount(int64(min(v, math.MaxInt64/2))) }
	return chart.Scale{Exact: write, Brief: write}
}
