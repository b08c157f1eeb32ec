package price

import (
	"errors"
	"slices"
	"strconv"
	"strings"
)

// codes is the currencies of ISO 4217, sorted, without those for tests and for none.
var codes = strings.Fields(`
	AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BOV BRL BSD BTN BWP BYN
	BZD CAD CDF CHE CHF CHW CLF CLP CNY COP COU CRC CUC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD
	FKP GBP GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS
	KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR MWK MXN
	MXV MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RON RSD RUB RWF SAR SBD SCR
	SDG SEK SGD SHP SLE SLL SOS SRD SSP STN SVC SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS UAH UGX USD
	USN UYI UYU UYW UZS VED VES VND VUV WST XAF XAG XAU XBA XBB XBC XBD XCD XCG XDR XOF XPD XPF XPT XSU
	XUA YER ZAR ZMW ZWG ZWL`)

// IsCurrency reports whether code is the ISO 4217 code of a currency.
func IsCurrency(code string) bool {
	_, found := slices.BinarySearch(codes, code)
	return found
}

var symbols = map[string]string{"USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹"}

// withoutCents is the currencies that have no minor unit.
var withoutCents = strings.Fields("BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF")

// withMils is the currencies whose minor unit is a thousandth.
var withMils = strings.Fields("BHD IQD JOD KWD LYD OMR TND")

const places = 6 // of One

// decimals returns how many decimal places a currency is written with.
func decimals(currency string) int {
	switch {
	case slices.Contains(withoutCents, currency):
		return 0
	case slices.Contains(withMils, currency):
		return 3
	default:
		return 2
	}
}

// Minor returns the currency's minor unit, such as a cent.
func Minor(currency string) int64 {
	minor := int64(One)
	for range decimals(currency) {
		minor /= 10
	}
	return minor
}

// Round rounds an amount to the currency's minor unit. It leaves one
// of less than ten such units as it is, which would lose too much, or seem to be free.
func Round(amount int64, currency string) int64 {
	minor := Minor(currency)
	switch {
	case amount < 0 && amount > -Most:
		return -Round(-amount, currency)
	case amount < 10*minor || amount > Most-minor:
		return amount
	default:
		return (amount + minor/2) / minor * minor
	}
}

// Format writes an amount of money for people, as in "$2.50" or "CHF 0.0004". It
// never rounds.
func Format(amount int64, currency string) string {
	number, negative := strings.CutPrefix(Decimal(amount), "-")
	whole, fraction, _ := strings.Cut(number, ".")
	text := group(whole)
	fraction = strings.TrimRight(fraction, "0")
	fraction += strings.Repeat("0", max(0, decimals(currency)-len(fraction)))
	if len(fraction) == 1 { // of a yen
		fraction += "0"
	}
	if fraction != "" {
		text += "." + fraction
	}
	if symbol, ok := symbols[currency]; ok {
		text = symbol + text
	} else {
		text = currency + " " + text
	}
	if negative {
		return "-" + text
	}
	return text
}

// Decimal writes an amount of money as [Parse] reads it, with two to six places.
func Decimal(amount int64) string {
	digits, negative := strings.CutPrefix(strconv.FormatInt(amount, 10), "-")
	digits = strings.Repeat("0", max(0, places+1-len(digits))) + digits
	point := len(digits) - places
	text := digits[:point] + "." + digits[point:point+2] + strings.TrimRight(digits[point+2:], "0")
	if negative {
		return "-" + text
	}
	return text
}

// ErrSyntax reads as the rest of a sentence about an amount of money.
var ErrSyntax = errors.New(`must be an amount of money with at most six decimal places, such as "2.50"`)

// Parse reads an amount of money such as "2.50", and returns it in millionths.
func Parse(text string) (int64, error) {
	whole, fraction, hasPoint := strings.Cut(text, ".")
	lacksDigits := strings.TrimLeft(whole, "+-") == "" || (hasPoint && fraction == "")
	if lacksDigits || len(fraction) > places {
		return 0, ErrSyntax
	}
	amount, err := strconv.ParseInt(whole+fraction+strings.Repeat("0", places-len(fraction)), 10, 64)
	if err != nil {
		return 0, ErrSyntax
	}
	return amount, nil
}

// group puts commas between the thousands of a number.
func group(digits string) string {
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// Words says what the rate charges, as in "$2.50 for 1,000,000".
func (r *Rate) Words() string {
	count := func(n int64) string { return group(strconv.FormatInt(n, 10)) }
	per := " each"
	switch {
	case r.per() > 1 && r.RoundUp:
		per = " for each package of " + count(r.Per)
	case r.per() > 1:
		per = " for " + count(r.Per)
	}
	words := Format(r.Amount, r.Currency) + per
	for _, step := range r.Steps {
		words += ", then " + Format(step.Amount, r.Currency) + per + " after the first " + count(step.After)
	}
	return words
}
