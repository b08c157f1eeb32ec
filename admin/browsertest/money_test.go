package browsertest

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

var payHere = admin.WithBillingLinks(func(*apikey.Account) admin.BillingLinks {
	return admin.BillingLinks{Upgrade: "/plans", BuyCredit: "/credit"}
})

// The parts share one browser, as it is slow to start.
func TestMoney(t *testing.T) {
	b := newBrowser(t)
	part := func(name string, test func(*browser)) {
		t.Run(name, func(t *testing.T) { test(&browser{t, b.ctx}) })
	}
	part("JobsOnSQLite", func(b *browser) { doEverydayJobs(b, newMoneyWorld(b.t, 0)) })
	part("JobsOnTwoNodes", func(b *browser) { doEverydayJobs(b, newFleet(b.t)) })
	part("Empty", inspectAnEmptyMarket)
	part("Crowded", inspectACrowdedMarket)
}

func inspectAnEmptyMarket(b *browser) {
	w := newMoneyWorld(b.t, 0)
	site := w.serve(map[string]admin.Caller{"/newco/": admin.User("newco"), "/operator/": admin.Operator("grace")}, payHere)
	b.inspect(site, []page{
		{"empty-overview", "/operator/", nil, 200},
		{"empty-revenue", "/operator/revenue", nil, 200},
		{"empty-suspicious", "/operator/suspicious", nil, 200},
		{"empty-open-account", "/operator/account/tier?user=newco", nil, 200},
		{"empty-opened", "/operator/account/tier?user=newco", func() int { return b.choose("prepaid") }, 200},
		{"empty-customer", "/newco/", nil, 200},
		{"empty-statement", "/newco/account/statement", nil, 200},
	})
}

func inspectACrowdedMarket(b *browser) {
	w := newMarket(b.t)
	failures := admin.WithBillingFailures(func(context.Context) ([]apikey.BillingFailure, error) {
		return []apikey.BillingFailure{{UserID: "acme", StatementID: "stm_example_1", Since: w.Now().Add(-day), Message: "The customer has no address."}}, nil
	})
	site := w.serve(map[string]admin.Caller{
		"/acme/":     admin.User("acme").Person("Ada"),
		"/globex/":   admin.User("globex"),
		"/viewer/":   admin.User("globex").Person("Auditor").ReadOnly(),
		"/operator/": admin.Operator("grace"),
	}, payHere, failures, admin.WithTitle("Quill API"))
	b.inspect(site, []page{
		{"money-customer", "/acme/", nil, 200},
		{"money-refused", "/globex/", nil, 200},
		{"money-key", "/acme/" + w.busy, nil, 200},
		{"money-key-refused", "/viewer/" + w.unused, nil, 200},
		{"money-credit", "/operator/account/credit?user=acme", nil, 200},
		{"money-prices", "/operator/account/prices?user=acme", nil, 200},
		{"money-statement", "/globex/account/statement", nil, 200},
		{"money-statement-keys", "/acme/account/statement-keys", nil, 200},
		{"money-spend-limit", "/acme/account/caps", nil, 200},
		{"money-overview", "/operator/", nil, 200},
		{"money-customers", "/operator/customers?show=near", nil, 200},
		{"money-revenue", "/operator/revenue", nil, 200},
		{"money-rate", "/operator/account/rate?user=acme&meter=large/input", nil, 200},
		{"money-add-credit", "/operator/account/add-credit?user=acme", nil, 200},
		{"money-refund", "/operator/account/refund?user=acme&purchase=order-1042", nil, 200},
		{"money-warning", "/operator/account/tier?user=acme", func() int { b.click("[name=fromCycleStart]"); return b.choose("prepaid") }, 200},
	})
}

func (b *browser) click(selector string) { b.do(chromedp.Click(chromedp.CSS(selector))) }

// choose picks a radio button, and submits its form.
func (b *browser) choose(value string) int {
	b.click(`[value="` + value + `"]`)
	return b.submit()
}

// enter replaces what is in an input, and presses its form's button.
func (b *browser) enter(name, text string) int {
	b.t.Helper()
	input := `[name="` + name + `"]`
	b.do(chromedp.Evaluate[chromedp.Void](`void (document.querySelector('`+input+`').value = "")`), chromedp.SendKeys(chromedp.CSS(input), text))
	return b.load(chromedp.Click(chromedp.CSS("main .actions button")))
}

// backToForm presses Back. A page that comes from memory fires no load event, so it is watched for.
func (b *browser) backToForm() {
	b.do(chromedp.Evaluate[chromedp.Void](`history.back()`))
	for there := false; !there && b.ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		there, _ = chromedp.Run(b.ctx, chromedp.Evaluate[bool](`document.readyState === "complete" && !!document.querySelector("main.page-form")`))
	}
}

func doEverydayJobs(b *browser, w *world) {
	key := w.customer("acme", "prepaid", "Backend")
	w.pay("acme", "order-1", 10*apikey.Money, time.Time{})
	site := w.serve(map[string]admin.Caller{"/acme/": admin.User("acme").Person("Ada"), "/operator/": admin.Operator("grace")}, payHere)
	visit := func(path string) { b.load(chromedp.Navigate(site + path)) }
	nodes := w.nodes()
	spend := func(node int, tokens int64, want apikey.Reason) {
		b.t.Helper()
		on := nodes[node%len(nodes)]
		if got := w.call(on, key, map[string]int64{"large/output": tokens}); got != want {
			b.t.Fatalf("%d tokens get %q, want %q", tokens, got, want)
		}
		w.check(on.Flush(b.t.Context()))
	}

	// A customer sees what they spent on both nodes, and why they are refused.
	spend(0, 400_000, "")
	spend(1, 500_000, "")
	spend(1, 200_000, apikey.ReasonAllowanceSpent)
	for range nodes {
		visit("/acme/")
		b.wantText(".trouble", "only $1.00 left")
		b.wantText("#costs", "$9.00")
	}

	// An operator mends that with credit that expires, goes back, and types it again.
	visit("/operator/account?user=acme")
	b.press("Add credit")
	b.do(chromedp.Evaluate[chromedp.Void](`void (document.getElementById("expiresAt").value = "2030-03-01")`))
	b.enter("amount", "50")
	b.wantText("#balance", "$51.00")
	b.backToForm()
	b.load(chromedp.Evaluate[chromedp.Void](`document.getElementById("amount").value = "50.00"; document.querySelector("main .actions button").click()`))
	// The browser either kept the form, which is known as a repeat, or fetched a new one.
	visit("/operator/account/add-credit?user=acme")
	b.enter("amount", "50")
	b.wantText("#warnings", "was made already")
	b.press("Cancel")
	b.wantText("#balance", "$51.00")
	if strings.Contains(b.text("main"), "being refused") {
		b.t.Error("the page still says that requests are refused")
	}

	// They negotiate a price, and refund what is left of the purchase.
	b.press("Prices")
	b.press("Negotiate large/output")
	b.enter("amount", "8")
	b.wantText(".rows", "$8.00 for 1,000,000")
	b.press("Credit")
	b.wantText("#expiring", "1 Mar 2030")
	b.press("Refund order-1")
	b.press("Take back credit")
	b.wantText(".banner", "Less was left")
	visit("/operator/revenue")
	b.wantText("#by-tier", "Pay as you go")
	b.wantText("#by-customer", "$9.00")

	// The customer sets a spend limit while a colleague sets a cap.
	visit("/acme/")
	b.press("Set a limit")
	_, err := w.SetAccountCaps(b.t.Context(), "acme", apikey.Caps{PerDay: 500})
	w.check(err)
	if status := b.enter("caps.named.USD.perMonth", "11.10"); status != 409 {
		b.t.Errorf("saving over a colleague's change gets %d", status)
	}
	b.press("Save caps")
	b.wantText("#spend-limit", "Nearly reached")
	b.wantText("#limits", "/ 500")
	visit("/acme/activity")
	b.wantText(".trail", "by acme (Ada)")

	// Without JavaScript, reloading a new secret sends its form again.
	scripts := func(disabled bool) {
		_, err := chromedp.Call(b.ctx, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: disabled})
		b.must(err)
	}
	scripts(true)
	defer scripts(false)
	visit("/acme/" + key.ID + "/rotate")
	b.press("Rotate key")
	secret := b.text("#secret")
	b.load(chromedp.Reload())
	b.wantText(".banner", "no further secret was issued")
	b.wantText(".facts", secret[len(secret)-4:])
}
