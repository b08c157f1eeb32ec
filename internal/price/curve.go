package price

// Curve is what one account's units of one meter cost from now on, by the position
// of the meter's counter.
//
// A running request does not know its position. It lies between what was used when
// the request came, low, and that plus what others held, high, since they may spend
// any part of their holds. If each request counts the most that its units cost
// anywhere in that range, the sum is never less than what all units cost together.
type Curve struct {
	Rate *Rate // nil if the meter has none

	// Free is how many of the cycle's units are no overage, used or not.
	Free int64

	// Used and Overage are the cycle's stored totals. New units come after those,
	// whatever a node has seen of the counter.
	Used, Overage int64

	// Start is the overage at which the present charge began, and so its rounding.
	Start int64
}

func (c *Curve) overage(position int64) int64 { return max(c.Overage, position-c.Free) }

// upTo returns what the present charge comes to at a position.
func (c *Curve) upTo(position int64) int64 { return c.Rate.Cost(c.Start, c.overage(position)) }

// Between returns what the units between two positions cost.
func (c *Curve) Between(from, to int64) int64 {
	end := c.upTo(to)
	if end == Most {
		return Most
	}
	return end - c.upTo(from)
}

// AtMost returns the most that n units cost if they start anywhere from low to high.
// It is exact if the two are equal.
func (c *Curve) AtMost(low, high, n int64) int64 {
	low, high = max(low, c.Used), max(high, c.Used)
	end := sum(high, n)
	whole := c.Between(low, end)
	if low == high || whole == 0 {
		return whole
	}
	paid := c.overage(end) - c.overage(high)
	return min(whole, c.Rate.ceiling(c.overage(low), c.overage(end), paid))
}

// FreeUntil returns the position at which the free units end.
func (c *Curve) FreeUntil() int64 { return sum(c.Free, c.Overage) }

// Anywhere returns the most that n units cost if they start anywhere after low.
func (c *Curve) Anywhere(low, n int64) int64 { return c.Rate.ceiling(c.overage(low), Most, n) }

// Affords returns the most units, up to most, that cost no more than money if they
// start anywhere from low to high.
func (c *Curve) Affords(low, high, money, most int64) int64 {
	fits := int64(0)
	for fits < most {
		middle := most - (most-fits)/2
		if c.AtMost(low, high, middle) <= money {
			fits = middle
		} else {
			most = middle - 1
		}
	}
	return fits
}
