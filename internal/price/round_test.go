package price

import "testing"

func TestRoundingKeepsToTheCurrencyAndNeverReachesNothing(t *testing.T) {
	for _, c := range []struct {
		amount         int64
		currency, want string
	}{
		{1_234_567_890, "USD", "$1,234.57"},
		{-1_235_000, "USD", "-$1.24"},
		{99_999, "USD", "$0.099999"},
		{1, "EUR", "€0.000001"},
		{151_500_000, "JPY", "¥152"},
		{400_000, "JPY", "¥0.40"},
		{1_250_400, "KWD", "KWD 1.250"},
		{Most, "USD", "$9,223,372,036,854.775807"},
	} {
		if got := Format(Round(c.amount, c.currency), c.currency); got != c.want {
			t.Errorf("%d of %s is written as %s, want %s", c.amount, c.currency, got, c.want)
		}
	}
}
