// Package price turns units into money. It is pure, and counts in integers: money in
// millionths of its currency, with 128 bits for products.
//
// A price depends on how many units came before. So everything here is a function
// of a position, the number of units used so far in a cycle, and the cost of some
// units is the difference between two positions. Such differences add up exactly,
// which is why nothing is rounded for each request.
package price

import (
	"math"
	"math/bits"
	"slices"
)

const (
	// One is a whole unit of a currency.
	One = 1_000_000

	// Most is where costs and positions stop, in place of overflowing.
	Most int64 = math.MaxInt64
)

// Rate is the stored form of an apikey.Rate, which describes its fields. It never
// changes.
type Rate struct {
	Currency string `json:"currency"`
	Amount   int64  `json:"amount,omitempty"`
	Per      int64  `json:"per,omitempty"`
	RoundUp  bool   `json:"roundUp,omitempty"`
	Steps    []Step `json:"steps,omitempty"`
}

// Step is the price of the overage that follows the first After units.
type Step struct {
	After  int64 `json:"after"`
	Amount int64 `json:"amount"`
}

func (r *Rate) per() int64 { return max(1, r.Per) }

// Equal reports whether two rates charge the same. Either may be nil.
func (r *Rate) Equal(other *Rate) bool {
	if r == nil || other == nil {
		return r == other
	}
	sameUnit := r.per() == other.per() && r.RoundUp == other.RoundUp
	return sameUnit && r.Currency == other.Currency && r.Amount == other.Amount && slices.Equal(r.Steps, other.Steps)
}

// steps yields each price that holds for some of the overage between two positions,
// with the positions between which it does.
func (r *Rate) steps(from, to int64, yield func(amount, from, to int64)) {
	amount := r.Amount
	for _, step := range r.Steps {
		if end := min(step.After, to); end > from {
			yield(amount, from, end)
			from = end
		}
		amount = step.Amount
	}
	if to > from {
		yield(amount, from, to)
	}
}

// Cost returns what the overage between two positions costs, to the nearest millionth.
// A package is paid for by its first unit, at that unit's price.
func (r *Rate) Cost(from, to int64) int64 {
	var sum wide
	r.steps(from, to, func(amount, from, to int64) {
		if r.RoundUp {
			sum.addProduct(r.packages(to)-r.packages(from), amount)
		} else {
			sum.addProduct(to-from, amount)
		}
	})
	if r.RoundUp {
		return sum.over(1, 0)
	}
	return sum.over(r.per(), r.per()/2)
}

// packages returns how many packages hold so many units.
func (r *Rate) packages(units int64) int64 { return units/r.per() + min(1, units%r.per()) }

// ceiling returns the most that n units in a row can add to a Cost, if they lie
// anywhere between two positions.
func (r *Rate) ceiling(from, to, n int64) int64 {
	var dearest int64
	r.steps(from, to, func(amount, _, _ int64) { dearest = max(dearest, amount) })
	var product wide
	if r.RoundUp {
		product.addProduct(r.packages(n), dearest)
		return product.over(1, 0)
	}
	product.addProduct(n, dearest)
	return product.over(r.per(), r.per()-1)
}

// wide is a number of 128 bits. Positions are below 2^63 and prices below 2^50, so
// no sum of products overflows it.
type wide struct{ high, low uint64 }

func (w *wide) addProduct(a, b int64) {
	high, low := bits.Mul64(uint64(a), uint64(b))
	var carry uint64
	w.low, carry = bits.Add64(w.low, low, 0)
	w.high += high + carry
}

// over returns (w + bias) / divisor, or Most if that is too large.
func (w wide) over(divisor, bias int64) int64 {
	w.addProduct(bias, 1)
	if w.high >= uint64(divisor) {
		return Most
	}
	quotient, _ := bits.Div64(w.high, w.low, uint64(divisor))
	return int64(min(quotient, uint64(Most)))
}

// Share returns part/whole of an amount, rounded down. Whole is above zero.
func Share(amount, part, whole int64) int64 {
	var product wide
	product.addProduct(amount, part)
	return product.over(whole, 0)
}

// sum returns a + b, or Most if that is too large. Neither is negative.
func sum(a, b int64) int64 { return a + min(b, Most-a) }
