package stripebilling

import (
	"math"
	"testing"
)

func TestMoneyIsRoundedToWhatStripeCanCharge(t *testing.T) {
	for _, c := range []struct {
		currency     string
		amount, want int64
	}{
		{"USD", 4_999, 0},
		{"USD", 5_000, 1},
		{"USD", -12_345_000, -1235},
		{"USD", math.MaxInt64, 922_337_203_685_478},
		{"JPY", 500_499_999, 500},
		{"ISK", 5_500_000, 600},
		{"UGX", 5_000_000, 500},
		{"HUF", 10_450_000, 1045},
		{"KWD", 5_124_000, 5120},
	} {
		if got := toStripe(c.amount, c.currency); got != c.want {
			t.Errorf("%d millionths of %s: got %d, want %d", c.amount, c.currency, got, c.want)
		}
	}
}
