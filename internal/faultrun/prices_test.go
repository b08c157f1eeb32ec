//go:build unix

package faultrun

import (
	"net/http"
	"slices"
	"testing"

	"github.com/apikey/apikey"
)

// An account on the priced tier pays for its units beyond the allowance from a prepaid
// balance. That is as much as its Credit in units costs, so the judges of units and
// allowances treat it like any other, and money is what refuses it.
const (
	pricedTier  = "priced"
	pricedMeter = "pages"
	currency    = "USD"
)

// pageRate has a price that no single unit can be charged exactly.
var pageRate = apikey.Rate{Currency: currency, Amount: 700, Per: 3}

func costOf(units int64) int64 { return (2*units*pageRate.Amount + pageRate.Per) / (2 * pageRate.Per) }

// meterOn returns the meter that accounts on a tier use.
func meterOn(tier string) string {
	if tier == pricedTier {
		return pricedMeter
	}
	return meter
}

func meterOf(r *http.Request) string {
	caller, _ := apikey.IdentityFromContext(r.Context())
	return meterOn(caller.Tier)
}

// purchaseOf returns the credit that a subscription has paid for.
func (sub *subscription) purchaseOf() apikey.CreditRequest {
	if sub.Tier == pricedTier {
		return apikey.CreditRequest{Meter: currency, Amount: costOf(sub.Credit), Reference: "order-1"}
	}
	return apikey.CreditRequest{Meter: meter, Amount: sub.Credit, Reference: "order-1"}
}

// mayKeepSurplus reports whether a fault came between a priced account's first request and
// a refusal. Racing requests count a little too much money, and only their stored units
// bring that back.
func (h *history) mayKeepSurplus(refused, first *purchase) bool {
	between := func(f fault) bool { return f.from <= refused.done && f.to+settling >= first.sent }
	return refused.account.Tier == pricedTier && slices.ContainsFunc(h.faults, between)
}

// judgeCharges checks that each unit of overage is charged once, at its price.
func (h *history) judgeCharges(t *testing.T) {
	var accounts, charged, overdrawn int64
	for _, st := range h.statements {
		if st.Tier != pricedTier {
			continue
		}
		var units, amount, ofKeys int64
		for _, c := range st.Charges {
			if c.Amount != costOf(c.Units) {
				t.Errorf("statement %s charges %d for %d units", st.ID, c.Amount, c.Units)
			}
			units += c.Units
			amount += c.Amount
		}
		money := st.Meters[currency]
		for _, part := range money.Keys {
			ofKeys += part.Units
		}
		if units != st.Meters[pricedMeter].Overage || amount != money.Used || ofKeys != money.Used {
			t.Errorf("the charges of statement %s do not add up: %+v", st.ID, st)
		}
		accounts += min(1, money.CreditAdded)
		charged += amount
		overdrawn += money.Overage
	}
	if charged == 0 {
		t.Error("nothing was charged")
	}
	t.Logf("%d prepaid accounts were charged %d millionths, of which faults let them overdraw %d", accounts, charged, overdrawn)
}
