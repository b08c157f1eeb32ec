package stripebilling_test

import (
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/stripebilling"
)

func (w *world) wantCredit(when, meter string, want int64) {
	w.t.Helper()
	w.pass(time.Hour) // both the webhook and the job see each event
	equal(w.t, "credit "+when, w.account("ann").Credit[meter], want)
}

func TestCreditIsAddedOnceWhenItIsPaid(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.buy("ann", "price_ten")
	w.wantCredit("by card", "USD", 10*apikey.Money)
	equal(t, "a new account's tier", w.account("ann").Tier, "free")

	w.checkout("ann", "price_ten") // and never pays
	arrive := w.stripe.PayByDebit(w.checkout("ann", "price_ten"))
	w.wantCredit("while a debit is on its way", "USD", 10*apikey.Money)

	w.cfg.Credit["price_ten"] = stripebilling.Credit{Meter: "USD", Amount: apikey.Money}
	w.restart()
	arrive()
	w.wantCredit("as it was offered", "USD", 20*apikey.Money)
}

func TestWhatGoesBackIsTakenFromItsPurchase(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	first := w.buy("ann", "price_scans") // 1,000 for 500 cents
	w.wait(time.Minute)
	second := w.buy("ann", "price_scans")

	end := w.stripe.Refund(second, 100)
	w.wantCredit("while a refund is pending", "scans", 2000)
	end(true)
	w.wantCredit("after a partial refund", "scans", 1800)
	w.stripe.Refund(second, 100)(false)
	w.stripe.Dispute(second, 400)(false)
	w.wantCredit("after a failed refund and a won dispute", "scans", 1800)
	w.stripe.Dispute(second, 100)(true)
	w.wantCredit("after a lost dispute", "scans", 1600)

	w.use("ann", "scans", 100+700) // the allowance, and most of the first purchase
	w.stripe.Refund(first, 500)(true)
	w.wantCredit("after the refund of a purchase that was mostly used", "scans", 600)
}

func TestRefundsInPartsLeaveNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) { w.cfg.Credit["price_scans"] = stripebilling.Credit{Meter: "scans", Amount: 1e15 - 1} })
	url := w.buy("ann", "price_scans")
	for _, cents := range []int64{167, 167, 166} {
		w.stripe.Refund(url, cents)(true)
	}
	w.wantCredit("at the end", "scans", 0)
}

func TestADeletedAccountsPurchasesAreNotGivenAgain(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.stripe.Refund(w.buy("ann", "price_scans"), 100)(true)
	w.check(w.DeleteAccount(t.Context(), "ann"))
	w.pass(month)
	if _, err := w.GetAccount(t.Context(), "ann"); err == nil {
		t.Error("the account is back")
	}
	w.signUp("ann", "free")
	w.check(w.billing.Sync(t.Context(), "ann"))
	w.wantCredit("of a new account", "scans", 0)
}
