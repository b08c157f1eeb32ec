package stripebilling_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/fakestripe"
)

// owing gives a user an open cycle that owes 4.00 USD.
func (w *world) owing(user string) {
	w.t.Helper()
	w.buy(user, "price_pro")
	w.use(user, "pages", 2000)
}

func (w *world) lines(user string) string {
	var text strings.Builder
	for _, in := range w.invoices(user) {
		for _, line := range in.Lines {
			fmt.Fprintf(&text, "\n%s = %d %s", line.Description, line.Amount, in.Currency)
		}
	}
	return text.String()
}

func TestAnInvoiceHasTheLinesOfItsStatement(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(w *world) {
		rates := w.tiers[2].Rates
		rates["seats"] = apikey.Rate{Currency: "USD", Amount: apikey.Money, Steps: []apikey.RateStep{{After: 2, Amount: 50 * cent}, {After: 9, Amount: cent}}}
		rates["sms"] = apikey.Rate{Currency: "USD", Amount: 3 * apikey.Money, Per: 100, RoundUp: true}
	})
	w.buy("ann", "price_max")
	w.buy("ann", "price_ten")
	for meter, units := range map[string]int64{"pages": 22_002, "tokens": 2_001_600, "seats": 5, "sms": 101, "USD": 25 * cent, "scans": 99_999} {
		w.use("ann", meter, units)
	}
	statement := w.account("ann").Statement
	w.pass(month + time.Hour)

	equal(t, "lines", w.lines("ann"), `
pages: 12,002 at 0.002 USD each = 2400 usd
seats: 2 at 1.00 USD each, 3 at 0.50 USD each = 350 usd
sms: 101 at 3.00 USD per package of 100 = 600 usd
tokens: 2,001,600 at 2.50 USD per 1,000,000 = 500 usd
Other usage = 25 usd
Included in the plan = -500 usd
Paid from credit = -1000 usd
Rounding = 1 usd`)
	equal(t, "owed", statement.Meters["USD"].Overage, 23.758*apikey.Money)
	w.wantPaid("ann", 2376)
	contains(t, w.invoices("ann")[0].Description, "15 January 2030", "15 February 2030", statement.ID)
}

func TestEachCurrencyIsInvoicedInItsOwnUnit(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.owing("ann")
	w.wait(day)
	w.stripe.ChangePrice(w.subscription("ann").ID, "price_yen", fakestripe.Now)
	w.pass(day)
	w.use("ann", "pages", 1001)
	w.pass(month)
	equal(t, "lines", w.lines("ann"), `
pages: 1,001 at 0.60 JPY each = 601 jpy
pages: 1,000 at 0.004 USD each = 400 usd`)
}

func TestLessThanHalfACentIsNotInvoiced(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.buy("ann", "price_pro")
	for _, tokens := range []int64{1999, 2000} {
		w.use("ann", "tokens", tokens)
		w.pass(month + time.Hour)
	}
	w.wantPaid("ann", 1)
}

func TestManyChargesFitOneInvoice(t *testing.T) {
	t.Parallel()
	const models = 260
	w := newWorld(t, func(w *world) {
		for i := range models {
			w.tiers[1].Rates[fmt.Sprint("model", i)] = apikey.Rate{Currency: "USD", Amount: cent + 1000}
		}
	})
	w.buy("ann", "price_pro")
	key := must(w.CreateKey(t.Context(), "ann", apikey.CreateRequest{Name: "App", Environment: apikey.Live, Permissions: w.tiers[1].Permissions}))
	for i := range models {
		result := must(w.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: key.Secret, Meters: map[string]int64{fmt.Sprint("model", i): int64(i + 1)}}))
		result.Finish(apikey.Usage{Status: http.StatusOK})
	}
	w.pass(month + time.Hour)
	w.wantPaid("ann", models*(models+1)/2*11/10)
	contains(t, w.lines("ann"), "model259: 260 at", "12 smaller charges, which the statement lists = 86")
}

func TestAStatementIsInvoicedWithoutARenewal(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.buy("yearly", "price_yearly")
	w.owing("canceled")
	w.stripe.Cancel(w.subscription("canceled").ID, fakestripe.Now)
	for range 2 {
		w.use("yearly", "pages", 1500)
		w.pass(month + time.Hour)
	}
	w.wantPaid("yearly", 200, 200)
	w.wantPaid("canceled", 400)
}

func TestAStatementIsInvoicedOnceWhereverARunStops(t *testing.T) {
	t.Parallel()
	faults := map[string]fakestripe.Fault{
		"500": fakestripe.Failure, "500 after it was done": fakestripe.LateFail,
		"lost request": fakestripe.LostInSend, "lost reply": fakestripe.LostReply, "crash": fakestripe.None,
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t)
			w.buy("ann", "price_yearly")
			var totals []int64
			for step, reached := 0, true; reached; step++ {
				w.use("ann", "pages", 2000)
				w.pass(w.account("ann").Statement.To.Sub(w.Now()))
				w.wait(time.Hour)

				var steps int
				w.fault = func(r *http.Request) fakestripe.Fault {
					steps++
					if steps != step+1 {
						return fakestripe.None
					}
					if name == "crash" {
						crash(r.Context())
					}
					return fault
				}
				_ = w.billing.RunOnce(crashable(t.Context())) // it is meant to fail
				w.fault = nil
				reached = steps > step

				// Another node tries while Stripe knows the idempotency keys, or only after that.
				if step%2 == 0 {
					w.wait(time.Hour)
					_ = w.nodes[1].RunOnce(t.Context()) // a 500 is repeated under its key
				}
				w.pass(25 * time.Hour)
				totals = append(totals, 400)
				w.wantPaid("ann", totals...)
			}
		})
	}
}

func TestARestoredDatabaseInvoicesNothingTwice(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.owing("ann")
	restore := w.backUp()
	w.pass(month + time.Hour)
	w.buy("bob", "price_max")
	w.buy("bob", "price_scans")
	w.pass(2 * day)

	restore()
	w.stripe.Pay(w.checkout("bob", "price_scans")) // before his customer is known again
	w.pass(time.Hour)
	w.wantPaid("ann", 400)
	equal(t, "customers", len(w.customers("bob")), 2)
	equal(t, "a tier from after the backup", w.account("bob").Tier, "max")
	equal(t, "credit", w.account("bob").Credit["scans"], 2000)
}

func TestOneCustomersFailureHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for _, user := range []string{"ann", "bob", "cyd"} {
		w.owing(user)
	}
	statement := w.account("bob").Statement
	broken := w.customer("bob")
	w.fault = func(r *http.Request) fakestripe.Fault {
		if r.Method == http.MethodPost && r.Form.Get("customer") == broken {
			return fakestripe.Failure
		}
		return fakestripe.None
	}
	w.wait(month + time.Hour)
	began := w.Now()
	for range 3 {
		failures := w.failures()
		if len(failures) != 1 || failures[0].UserID != "bob" || failures[0].StatementID != statement.ID || !failures[0].Since.Equal(began) {
			t.Fatalf("got %+v", failures)
		}
		w.wait(day)
		w.restart()
	}
	contains(t, w.log.tail(), "user=bob", statement.ID)
	w.wantPaid("ann", 400)
	w.wantPaid("cyd", 400)

	w.fault = nil
	w.run()
	w.wantPaid("bob", 400)
}

func TestADraftThatWasChangedIsLeftToTheOperator(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.owing("ann")
	w.wait(month + time.Hour)
	w.fault = func(r *http.Request) fakestripe.Fault {
		if strings.HasSuffix(r.URL.Path, "/finalize") {
			return fakestripe.LostInSend
		}
		return fakestripe.None
	}
	equal(t, "failures", len(w.failures()), 1)
	w.fault = nil

	draft := w.invoices("ann")[0]
	w.stripe.AddLine(draft.ID, fakestripe.Line{Description: "By hand", Amount: 1})
	w.wait(time.Hour)
	contains(t, fmt.Sprint(w.failures()), draft.ID, "finalize it or delete it")
	w.stripe.DeleteDraft(draft.ID)
	w.pass(day)
	w.wantPaid("ann", 400)
}

func TestAStatementWaitsForItsUserToHaveACustomer(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.signUp("never", "deal")
	w.use("never", "pages", 60_000)
	w.owing("deleted")
	w.stripe.DeleteCustomer(w.customer("deleted"))
	w.wait(month + time.Hour)
	equal(t, "failures", len(w.failures()), 2)

	w.stripe.Subscribe(w.stripe.AddCustomer(map[string]string{"apikey_user": "deleted"}), "price_pro", 0)
	w.wait(34 * day)
	w.deliver()
	if failures := w.failures(); len(failures) != 1 || failures[0].UserID != "never" {
		t.Fatalf("got %+v", failures)
	}
	w.wantPaid("deleted", 400)

	w.pass(2 * day)
	contains(t, w.log.tail(), `will never be invoiced" user=never`)
}

func TestAStatementIsInvoicedWhenTheFirstReconciliationReachesItsCustomer(t *testing.T) {
	t.Parallel()
	w := newIdleWorld(t, func(w *world) { w.pageSize = 1 })
	w.stripe.Subscribe(w.stripe.AddCustomer(map[string]string{"apikey_user": "ann"}), "price_yearly", 0)
	w.stripe.AddCustomer(nil)
	w.stripe.AddCustomer(nil)
	w.stripe.DropEvents()
	w.signUp("ann", "pro")
	w.use("ann", "pages", 2000)
	w.wait(month - time.Hour)
	w.run() // the newest customer alone

	w.wait(2 * time.Hour)
	equal(t, "failures", len(w.failures()), 1)
	w.wait(40 * day) // with the job off
	equal(t, "failures after the wait for a customer", len(w.failures()), 1)
	w.pass(time.Hour)
	w.wantPaid("ann", 400)
}

func TestStatementsThatWaitForAnOverdueJobAreListed(t *testing.T) {
	t.Parallel()
	w := newIdleWorld(t)
	listed := func() string { return fmt.Sprintf("%+v", must(w.nodes[1].Failures(t.Context()))) }
	contains(t, listed(), "never run")
	w.run()
	w.owing("ann")
	w.buy("bob", "price_pro")
	statement := w.account("ann").Statement
	equal(t, "while all is well", listed(), "[]")

	w.wait(month + time.Hour)
	contains(t, listed(), "no node is running it", "UserID:ann StatementID:"+statement.ID)
	equal(t, "one that owes nothing is listed", strings.Contains(listed(), "bob"), false)

	var duringRun string
	w.fault = func(*http.Request) fakestripe.Fault {
		duringRun = listed()
		return fakestripe.Failure
	}
	contains(t, fmt.Sprint(w.failures()), "overdue: list events", statement.ID)
	contains(t, duringRun, statement.ID)

	w.fault = nil
	w.run()
	equal(t, "afterwards", listed(), "[]")
}

func TestTurningItOnDoesNotInvoiceThePast(t *testing.T) {
	t.Parallel()
	w := newIdleWorld(t)
	w.stripe.Subscribe(w.stripe.AddCustomer(map[string]string{"apikey_user": "ann"}), "price_pro", 0)
	w.signUp("ann", "pro")
	w.use("ann", "pages", 9000)
	w.wait(month + time.Hour)
	w.use("ann", "pages", 2000)
	w.wait(day)
	w.stripe.DropEvents()

	w.run()
	w.wantPaid("ann")
	w.pass(month)
	w.wantPaid("ann", 400)
}
