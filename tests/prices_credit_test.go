package tests

import (
	"context"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

const fortnight = 14 * 24 * time.Hour

func (n booksNode) refund(amount int64, purchase, reference string) *apikey.CreditResult {
	n.tb.Helper()
	return n.grant(apikey.CreditRequest{Meter: "USD", Amount: -amount, Refunds: purchase, Reference: reference})
}

func TestCreditStopsOnEveryNodeWhenItExpires(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	n.pay(10, "order", 0)
	n.pay(100, "yearly", 20*fortnight)
	n.pay(1000, "trial", fortnight)
	other := n.on(n.peer())
	other.use("USD", 300) // which is stored only after the expiry
	n.wantRoom("USD", 810)

	n.Clock.Advance(fortnight - time.Second)
	n.wantRoom("USD", 810)
	n.Clock.Advance(time.Second)
	other.wantRoom("USD", 110)
	n.wantRoom("USD", 110)
	n.use("USD", 104)

	line := n.statement(noon).Meters["USD"]
	equal(t, "from credit, expired, left", [3]int64{line.FromCredit, line.CreditExpired, line.CreditLeft}, [3]int64{404, 700, 6})
}

func TestExpiredCreditPaysForEarlierUseHoweverLate(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	n.pay(dollar, "trial", fortnight)
	account := must(n.GetAccount(t.Context(), "acme"))
	equal(t, "what expires", account.Expiring[0], apikey.ExpiringCredit{Reference: "trial", Meter: "USD", Left: dollar, ExpiresAt: noon.Add(fortnight)})
	n.maintainAt(booksRenewal(3).Add(booksGrace))
	equal(t, "credit that expired", n.finals()[0].Meters["USD"].CreditExpired, dollar)

	for reference, at := range map[string]time.Time{"before": noon.Add(fortnight - time.Second), "after": noon.Add(fortnight)} {
		must(n.SpendForKey(t.Context(), n.acme.ID, apikey.SpendRequest{Meter: "large/output", Units: 10_000, Reference: reference, Time: at}))
	}
	n.wantLine("USD", booksSplit{0.2 * dollar, 0, 0.1 * dollar, 0.1 * dollar, 0})
	wantSums(t, n.statement(n.Now()), 0)
}

func TestARefundTakesFromItsPurchaseAlone(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	n.pay(100, "first", 0)
	n.pay(100, "second", 0)
	n.use("USD", 70)
	equal(t, "taken of a purchase that is mostly used", n.refund(100, "first", "refund-1").Applied, -30)
	equal(t, "taken by a partial refund", n.refund(40, "second", "refund-2").Applied, -40)
	equal(t, "taken before the purchase", n.refund(25, "third", "refund-3").Applied, 0)
	equal(t, "added by that purchase", n.pay(100, "third", fortnight).Applied, 75)
	n.wantRoom("USD", 135)

	// The 70 that were used become included, which frees the rest of the first purchase.
	n.set(apikey.AccountRequest{Allowances: &map[string]apikey.Allowance{"USD": {Included: 70}}, FromCycleStart: true})
	n.wantLine("USD", booksSplit{70, 70, 0, 0, 135})
	equal(t, "a repeat", n.refund(100, "first", "refund-1").Repeated, true)
	_ = wantError[*apikey.ReferenceConflictError](t, errOf(n.AddCredit(t.Context(), "acme",
		apikey.CreditRequest{Meter: "USD", Amount: -100, Refunds: "second", Reference: "refund-1"})))
}

func TestBadCreditIsRefusedByField(t *testing.T) {
	t.Parallel()
	n := newPricedNode(t, "prepaid")
	n.pay(100, "trial", time.Hour)
	n.grant(apikey.CreditRequest{Meter: "pages", Amount: 1, Reference: "pages"})
	for _, bad := range []struct {
		field string
		apikey.CreditRequest
	}{
		{"ExpiresAt", apikey.CreditRequest{Amount: 1, ExpiresAt: noon}},
		{"ExpiresAt", apikey.CreditRequest{Amount: -1, ExpiresAt: noon.Add(time.Hour)}},
		{"Refunds", apikey.CreditRequest{Amount: 1, Refunds: "trial"}},
		{"Refunds", apikey.CreditRequest{Amount: -1, Refunds: "pages"}},
		{"Refunds", apikey.CreditRequest{Amount: -1, Refunds: "new"}},
	} {
		bad.Meter = "USD"
		bad.Reference = "new"
		wantFields(t, errOf(n.AddCredit(t.Context(), "acme", bad.CreditRequest)), bad.field)
	}
	n.wantLine("USD", booksSplit{0, 0, 0, 0, 100})

	n.Clock.Advance(fortnight)
	again := apikey.CreditRequest{Meter: "USD", Amount: 100, Reference: "trial", ExpiresAt: noon.Add(time.Hour)}
	equal(t, "a repeat after the expiry", n.grant(again).Repeated, true)
}

func TestCreditThatIsAboutToExpireRaisesOneAlert(t *testing.T) {
	t.Parallel()
	alerts := make(chan apikey.Alert, 100)
	n := newPricedNode(t, "prepaid", func(c *apikey.Config) {
		c.Alerts.Handler = func(_ context.Context, a apikey.Alert) error {
			alerts <- a
			return nil
		}
	})
	n.pay(dollar, "used up", fortnight-time.Hour)
	n.pay(5*dollar, "trial", fortnight)
	n.use("USD", 2*dollar)
	other := n.on(n.peer())
	for _, after := range []time.Duration{fortnight/2 - 2*time.Hour, fortnight / 2, fortnight/2 + time.Hour} {
		n.maintainAt(noon.Add(after))
		other.maintainAt(noon.Add(after))
	}
	n.maintainAt(booksRenewal(1).Add(booksGrace))

	var got []apikey.Alert
	closed := false
	eventually(t, "the alerts", func() bool {
		for len(alerts) > 0 {
			a := <-alerts
			closed = closed || a.Kind == apikey.AlertStatementClosed
			if a.Kind == apikey.AlertCreditExpiring {
				got = append(got, a)
			}
		}
		return closed && len(got) > 0
	})
	equal(t, "alerts, and the first", [4]any{len(got), got[0].Time, got[0].Billing.Reference, got[0].Message},
		[4]any{1, noon.Add(fortnight / 2), "trial", `Of the account's "USD" credit, $4.00 expires at 2030-01-29T12:00:00Z.`})
}
