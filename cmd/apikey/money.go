package main

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/amount"
	"github.com/apikey/apikey/internal/price"
)

// currencies is the meters that are money. Flags and tables give their amounts as 2.50,
// and only JSON and CSV in millionths.
type currencies map[string]bool

// currenciesOf returns those of some tiers' rates, and any others that are given.
func currenciesOf(tiers []apikey.Tier, others ...string) currencies {
	money := currencies{}
	for i := range tiers {
		money[currencyOf(tiers[i].Rates)] = true
	}
	for _, other := range others {
		money[other] = true
	}
	delete(money, "")
	return money
}

// currencyOf returns the currency that some rates share, or "" if there are none.
func currencyOf(rates map[string]apikey.Rate) string {
	for _, rate := range rates {
		return rate.Currency
	}
	return ""
}

// currenciesFor returns the money meters of a user, whose account may have one of its own.
func currenciesFor(ctx context.Context, svc *apikey.Service, userID string) (currencies, error) {
	account, err := svc.GetAccount(ctx, userID)
	if errors.Is(err, apikey.ErrNoAccount) {
		return currenciesOf(svc.Tiers()), nil
	}
	if err != nil {
		return nil, err
	}
	return currenciesOf(svc.Tiers(), account.Currency), nil
}

// currenciesIn returns the money meters of a statement.
func currenciesIn(st *apikey.Statement) currencies {
	money := currencies{}
	for meter, line := range st.Meters {
		money[meter] = line.Money
	}
	return money
}

// parse reads an amount of a meter, which may be unlimited.
func (c currencies) parse(meter, text string) (int64, error) {
	if c[meter] && text != amount.Word {
		return price.Parse(text)
	}
	return amount.Parse(text)
}

// format writes an amount of a meter, which may be unlimited.
func (c currencies) format(meter string, n int64) string {
	if c[meter] && n != apikey.Unlimited {
		return price.Format(n, meter)
	}
	return units(n)
}

// row writes the name of a meter, and some amounts of it.
func (c currencies) row(meter string, amounts ...int64) []string {
	row := []string{meter}
	for _, n := range amounts {
		row = append(row, c.format(meter, n))
	}
	return row
}

// inWords says what the quotas on money are, which their JSON gives in millionths.
func (c currencies) inWords(named map[string]apikey.Quota) string {
	var words []string
	for _, meter := range slices.Sorted(maps.Keys(named)) {
		for _, window := range namedWindows {
			if n := *windowOf(new(named[meter]), window); n > 0 && c[meter] {
				words = append(words, window+" "+c.format(meter, n))
			}
		}
	}
	return strings.Join(words, ", ")
}

// readRate reads a price such as 0.004, or 2.50/1000000 for so many units.
func readRate(text, currency string) (rate apikey.Rate, err error) {
	rate.Currency = currency
	text, per, hasPer := strings.Cut(text, "/")
	rate.Amount, err = price.Parse(text)
	if err != nil || !hasPer {
		return rate, err
	}
	rate.Per, err = strconv.ParseInt(per, 10, 64)
	if err != nil || rate.Per < 1 {
		return rate, errors.New("must have a whole number of units after its slash")
	}
	return rate, nil
}
