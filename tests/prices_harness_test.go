package tests

import (
	"maps"
	"net/http"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

const dollar = apikey.Money

// priceTiers sells pages and a model's tokens for dollars. "prepaid" has no overage, and
// "free" has no rates.
func priceTiers(c *apikey.Config) {
	rates := map[string]apikey.Rate{
		"pages":        {Currency: "USD", Amount: 0.004 * dollar},
		"large/input":  {Currency: "USD", Amount: 2.50 * dollar, Per: 1_000_000},
		"large/output": {Currency: "USD", Amount: 10 * dollar, Per: 1_000_000},
	}
	invoiced := apikey.Allowance{Included: 5 * dollar, Overage: 500 * dollar, Test: dollar}
	permissions := []apikey.Permission{"search:*"}
	c.Tiers = []apikey.Tier{
		{Name: "free", Meters: map[string]apikey.Allowance{"pages": {Included: 1000}}},
		{Name: "prepaid", Rates: rates, Meters: map[string]apikey.Allowance{"pages": {Included: 100}}},
		{Name: "pro", Rates: rates, Meters: map[string]apikey.Allowance{"pages": {Included: 20_000}, "USD": invoiced}},
		{Name: "scale", Rates: rates, Meters: map[string]apikey.Allowance{"pages": {Included: 100_000}, "USD": invoiced}},
	}
	for i := range c.Tiers {
		c.Tiers[i].Permissions = permissions
	}
}

// withRate is priceTiers with another rate for a meter, on each tier that has rates.
func withRate(meter string, rate apikey.Rate) setting {
	return func(c *apikey.Config) {
		priceTiers(c)
		c.Tiers[1].Rates[meter] = rate
	}
}

// newPricedNode returns a node on which "acme" has an account that was made at noon.
func newPricedNode(t *testing.T, tier string, settings ...setting) booksNode {
	t.Helper()
	return newBooksNode(t, tier, append([]setting{priceTiers}, settings...)...)
}

// meterUnits holds units by meter.
type meterUnits = map[string]int64

// work sends a request that holds estimates, and then spends units.
func (n booksNode) work(secret string, estimates, units meterUnits) response {
	handler := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		for meter := range estimates {
			if err := apikey.Spend(r.Context(), meter, units[meter]); err != nil {
				n.tb.Error(err)
			}
		}
	})
	var options []apikey.Option
	for meter := range maps.Keys(estimates) {
		options = append(options, apikey.Meter(meter, estimates[meter]))
	}
	return serve(apikey.Middleware(n.Service, options...)(handler), request(secret))
}

// ask sends a request whose estimate is true.
func (n booksNode) ask(meter string, units int64) response {
	return n.work(n.acme.Secret, meterUnits{meter: units}, meterUnits{meter: units})
}

func (n booksNode) use(meter string, units int64) {
	n.tb.Helper()
	n.ask(meter, units).want(n.tb, "")
}

// wantRoom checks that a request for exactly so many units fits, and spends none.
func (n booksNode) wantRoom(meter string, units int64) {
	n.tb.Helper()
	if units > 0 {
		n.work(n.acme.Secret, meterUnits{meter: units}, nil).want(n.tb, "")
	}
	n.work(n.acme.Secret, meterUnits{meter: units + 1}, nil).want(n.tb, apikey.ReasonAllowanceSpent)
}

func (n booksNode) grant(req apikey.CreditRequest) *apikey.CreditResult {
	n.tb.Helper()
	result, err := n.AddCredit(n.tb.Context(), "acme", req)
	check(n.tb, err)
	return result
}

// pay adds money that expires after so long, or never if that is zero.
func (n booksNode) pay(amount int64, reference string, lasts time.Duration) *apikey.CreditResult {
	n.tb.Helper()
	req := apikey.CreditRequest{Meter: "USD", Amount: amount, Reference: reference}
	if lasts > 0 {
		req.ExpiresAt = n.Now().Add(lasts)
	}
	return n.grant(req)
}

func (n booksNode) wantLine(meter string, want booksSplit) {
	n.tb.Helper()
	equal(n.tb, meter+": used, included, from credit, overage, credit left", booksSplitOf(n.statement(n.Now()).Meters[meter]), want)
}

// wantSums checks that the charges and what was spent directly, the keys' parts and the
// days' parts each add up to the money that was used, and that no credit went missing.
func wantSums(tb testing.TB, st *apikey.Statement, direct int64) {
	tb.Helper()
	charged := direct
	for _, c := range st.Charges {
		charged += c.Amount
	}
	equal(tb, "the charges and what was spent directly", charged, st.Meters["USD"].Used)
	for meter, line := range st.Meters {
		var byKey, byDay int64
		for _, part := range line.Keys {
			byKey += part.Units
		}
		for _, part := range line.Days {
			byDay += part.Units
		}
		equal(tb, meter+" by key, by day and by split", [3]int64{byKey, byDay, line.Included + line.FromCredit + line.Overage}, [3]int64{line.Used, line.Used, line.Used})
		equal(tb, meter+" credit that came in", line.CreditCarried+line.CreditAdded, line.FromCredit+line.CreditExpired+line.CreditLeft)
	}
}
