package stripebilling_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/fakestripe"
)

func TestCyclesFollowTheAnchor(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.signUp("ann", "free")
	w.pass(16 * day) // to 31 January
	w.buy("ann", "price_pro")
	for _, renewal := range []string{"02-28", "03-31", "04-30"} {
		account := w.account("ann")
		equal(t, "tier", account.Tier, "pro")
		equal(t, "renewal", account.Statement.To.Format("01-02"), renewal)
		equal(t, "Stripe's renewal", account.Statement.To.Unix(), w.subscription("ann").PeriodEnd)
		w.pass(account.Statement.To.Sub(w.Now()) + time.Hour)
	}
}

func TestStatusesGiveTheirTier(t *testing.T) {
	t.Parallel()
	for servePastDue, pastDue := range map[bool]string{false: "free", true: "pro"} {
		w := newWorld(t, func(w *world) { w.cfg.ServePastDue = servePastDue })
		w.signUp("ann", "free")
		url := w.checkout("ann", "price_pro")
		want := func(status, tier string) {
			t.Helper()
			w.deliver()
			equal(t, "status", w.subscription("ann").Status, status)
			equal(t, "tier when "+status, w.account("ann").Tier, tier)
		}
		w.stripe.SetDeclines(w.customer("ann"), true)
		w.stripe.Pay(url)
		want("incomplete", "free")
		w.stripe.SetDeclines(w.customer("ann"), false)
		want("active", "pro")
		w.stripe.SetDeclines(w.customer("ann"), true)
		w.wait(month)
		want("past_due", pastDue)
		w.wait(15 * day)
		want("", "free")
	}
}

func TestTheEndOfAnOldSubscriptionSparesANewOne(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.buy("ann", "price_pro")
	old := w.subscription("ann")
	w.pass(day)
	w.stripe.Subscribe(old.Customer, "price_max", 0)
	w.stripe.Subscribe(old.Customer, "price_support", 0)
	w.deliver()
	equal(t, "with both", w.account("ann").Tier, "max")
	w.stripe.Cancel(old.ID, fakestripe.Now) // in the same second
	w.deliver()
	equal(t, "after the old one", w.account("ann").Tier, "max")
}

func TestAChangeAtRenewalHoldsForTheWholeCycle(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		change func(w *world, id string)
		scans  int64
	}{
		"downgrade":    {func(w *world, id string) { w.stripe.ChangePrice(id, "price_pro", fakestripe.AtRenewal) }, 1000},
		"cancellation": {func(w *world, id string) { w.stripe.Cancel(id, fakestripe.AtRenewal) }, 100},
	} {
		w := newWorld(t)
		w.buy("ann", "price_max")
		c.change(w, w.subscription("ann").ID)
		w.deliver()
		equal(t, name+", before", w.account("ann").Tier, "max")
		w.pass(month + time.Hour)
		equal(t, name+", the allowance", w.account("ann").Statement.Meters["scans"].Allowance, c.scans)
	}
}

func TestADowngradeInMidCycleRepricesNothing(t *testing.T) {
	t.Parallel()
	t.Run("heard of with the renewal", func(t *testing.T) {
		w := newWorld(t)
		w.buy("ann", "price_max")
		w.wait(month + day)
		w.use("ann", "pages", 9000)
		w.wait(day)
		w.stripe.ChangePrice(w.subscription("ann").ID, "price_pro", fakestripe.Now)
		w.deliver()
		w.pass(month)
		w.wantPaid("ann")
	})
	t.Run("back to the price that was billed", func(t *testing.T) {
		w := newWorld(t)
		w.buy("ann", "price_pro")
		w.stripe.ChangePrice(w.subscription("ann").ID, "price_max", fakestripe.Now)
		w.pass(day)
		w.use("ann", "pages", 9000)
		w.pass(day)
		w.stripe.ChangePrice(w.subscription("ann").ID, "price_pro", fakestripe.Now)
		w.deliver()
		w.pass(month)
		w.wantPaid("ann")
	})
}

func TestATrialHasOneAllowanceAndIsNotInvoiced(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(w *world){
		"it runs out":  func(w *world) { w.pass(10 * day) },
		"it ends soon": func(w *world) { w.stripe.EndTrial(w.subscription("ann").ID) },
		"it is canceled, and there is no second": func(w *world) {
			w.stripe.Cancel(w.subscription("ann").ID, fakestripe.Now)
			w.pass(time.Hour)
			w.buy("ann", "price_pro")
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, func(w *world) { w.cfg.TrialDays = 45 })
			w.buy("ann", "price_pro")
			w.use("ann", "pages", 900)
			w.pass(40 * day)
			w.use("ann", "pages", 2100)
			equal(t, "overage", w.account("ann").Statement.Meters["pages"].Overage, 2000)

			end(w)
			w.pass(time.Hour)
			equal(t, "status", w.subscription("ann").Status, "active")
			w.use("ann", "pages", 1500)
			w.pass(month)
			w.wantPaid("ann", 200)
		})
	}
}

func TestATierThatIsNotSoldIsLeftAlone(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.signUp("ann", "deal")
	w.buy("ann", "price_ten")
	w.signUp("bob", "pro")
	w.check(w.billing.Sync(t.Context(), "bob"))
	w.pass(month)
	equal(t, "a customer's own deal", w.account("ann").Tier, "deal")
	equal(t, "a user without a customer", w.account("bob").Tier, "pro")
}

func TestAClosedAccountStaysClosed(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.buy("ann", "price_pro")
	w.stripe.Cancel(w.subscription("ann").ID, fakestripe.Now)
	must(w.CloseAccount(t.Context(), "ann", apikey.CloseAccountRequest{}))
	w.pass(month)
	equal(t, "status", w.account("ann").Status, apikey.AccountClosed)
}

func TestTheMetadataSaysWhoseACustomerIs(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	customer := w.stripe.AddCustomer(nil)
	w.stripe.Subscribe(customer, "price_pro", 0)
	w.deliver()

	w.stripe.SetMetadata(customer, "apikey_user", "ann")
	w.deliver()
	equal(t, "after it is set", w.account("ann").Tier, "pro")
	w.buy("ann", "price_scans")

	w.stripe.SetMetadata(customer, "apikey_user", "bob")
	w.deliver()
	equal(t, "the former user", w.account("ann").Tier, "free")
	equal(t, "the new user", w.account("bob").Tier, "pro")
	equal(t, "the new user's credit", w.account("bob").Credit["scans"], 0)
	if w.stripe.CustomerAt(must(w.billing.PortalURL(t.Context(), "ann"))) == customer {
		t.Error("the former user still gets the customer's portal")
	}

	w.stripe.DeleteCustomer(customer)
	w.deliver()
	equal(t, "after it is deleted", w.account("bob").Tier, "free")
}

func TestWhatCannotBeMappedIsReportedAndNotGuessed(t *testing.T) {
	t.Parallel()
	for price, names := range map[string][]string{
		"price_unknown": {"price_unknown", "not in Plans"},
		"price_euro":    {"price_euro", "EUR", "USD"},
	} {
		w := newWorld(t)
		w.buy("ann", "price_max")
		w.stripe.ChangePrice(w.subscription("ann").ID, price, fakestripe.Now)
		w.stripe.Pay(w.checkout("ann", "price_scans"))
		if w.stripe.Deliver(t.Context(), w.billing.Webhook()) == 0 {
			t.Error("the event was accepted")
		}
		contains(t, w.log.tail(), append(names, "ann")...)
		w.wait(time.Hour)
		contains(t, fmt.Sprint(w.failures()), names...)
		equal(t, "tier", w.account("ann").Tier, "max")
		equal(t, "credit", w.account("ann").Credit["scans"], 1000)

		w.stripe.ChangePrice(w.subscription("ann").ID, "price_pro", fakestripe.Now)
		w.pass(time.Hour)
		equal(t, "tier when it is mended", w.account("ann").Tier, "pro")
	}
}

func TestANodeWithOldNewsDoesNotOverwriteAnother(t *testing.T) {
	t.Parallel()
	synctest.Test(t, oldNewsDoesNotOverwrite)
}

func oldNewsDoesNotOverwrite(t *testing.T) {
	w := newWorld(t)
	w.buy("ann", "price_pro")

	// The first node has read the subscription, and is about to write. The second gets
	// as long as it needs, if it is let in, to apply an upgrade.
	var once atomic.Bool
	var second sync.WaitGroup
	w.beforeWrite = func(context.Context) {
		if once.Swap(true) {
			return
		}
		w.stripe.ChangePrice(w.subscription("ann").ID, "price_max", fakestripe.Now)
		second.Go(func() { w.stripe.Deliver(t.Context(), w.nodes[1].Webhook()) })
		time.Sleep(time.Second)
	}
	w.check(w.billing.Sync(t.Context(), "ann"))
	second.Wait()
	equal(t, "tier", w.account("ann").Tier, "max")
}
