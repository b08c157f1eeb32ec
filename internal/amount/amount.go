// Package amount reads the amounts of an allowance as people write them, for the
// admin API and the command line.
package amount

import (
	"errors"
	"strconv"

	"github.com/apikey/apikey"
)

// Word is how [apikey.Unlimited] is spelt.
const Word = "unlimited"

// ErrSyntax reads as the rest of a sentence about the amount.
var ErrSyntax = errors.New(`must be a whole number or "` + Word + `"`)

// Parse reads a whole number, or Word. The service checks the range.
func Parse(text string) (int64, error) {
	if text == Word {
		return apikey.Unlimited, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err == nil {
		return n, nil
	}
	// JavaScript and jq hold numbers as floats, so an Unlimited that they read
	// comes back rounded to just above what an int64 holds.
	if rounded, err := strconv.ParseFloat(text, 64); err == nil && rounded == float64(apikey.Unlimited) {
		return apikey.Unlimited, nil
	}
	return 0, ErrSyntax
}

// Amount is a JSON number, or the string "unlimited" or "tier".
type Amount int64

// UnmarshalJSON implements json.Unmarshaler.
func (a *Amount) UnmarshalJSON(data []byte) error {
	text := string(data)
	switch text {
	case "null":
		return nil
	case `"tier"`:
		*a = Amount(apikey.AsTier)
		return nil
	case strconv.Quote(Word):
		text = Word
	}
	n, err := Parse(text)
	*a = Amount(n)
	return err
}

// Allowances is the JSON of allowances by meter.
type Allowances map[string]struct {
	Included Amount `json:"included"`
	Overage  Amount `json:"overage"`
	Test     Amount `json:"test"`
}

// Convert returns the allowances as the service takes them, or nil if there are none.
func (a Allowances) Convert() map[string]apikey.Allowance {
	if len(a) == 0 {
		return nil
	}
	converted := make(map[string]apikey.Allowance, len(a))
	for meter, given := range a {
		converted[meter] = apikey.Allowance{Included: int64(given.Included), Overage: int64(given.Overage), Test: int64(given.Test)}
	}
	return converted
}
