package browsertest

import (
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

// The parts share one browser and one service, as both are slow to start.
func TestBilling(t *testing.T) {
	b, w := newBrowser(t), newBillingWorld(t)
	choices := admin.Choices{Tiers: []string{"team"}, Permissions: []apikey.Permission{"*"}}
	links := admin.WithBillingLinks(func(*apikey.Account) admin.BillingLinks {
		return admin.BillingLinks{Upgrade: "/plans", BuyCredit: "/credit?for=" + markup}
	})
	site := w.serve(map[string]admin.Caller{
		"/acme/":     admin.User("acme").Allow(choices),
		"/globex/":   admin.User("globex"),
		"/hooli/":    admin.User("hooli"),
		"/newco/":    admin.User("newco"),
		"/awkward/":  admin.User(awkwardUser),
		"/operator/": admin.Operator("grace"),
	}, links, admin.WithTitle("Quill API"))
	part := func(name string, test func(*browser)) {
		t.Run(name, func(t *testing.T) { test(&browser{t, b.ctx}) })
	}
	part("Pages", func(b *browser) { inspectBillingPages(b, w, site) })
	part("CustomerByKeyboard", func(b *browser) { capAKeyByKeyboard(b, w, site) })
	part("OperatorByKeyboard", func(b *browser) { manageAnAccountByKeyboard(b, w, site) })
}

func inspectBillingPages(b *browser, w *world, site string) {
	awkward := "?user=" + url.QueryEscape(awkwardUser)
	search := func(text string) func() int { return func() int { return b.search(text) } }
	b.inspect(site, []page{
		{"customer", "/acme/", nil, 200},
		{"customer-running-out", "/globex/", nil, 200},
		{"customer-new", "/newco/", nil, 200},
		{"customer-closed", "/hooli/", nil, 200},
		{"customer-markup", "/awkward/", nil, 200},
		{"customer-operator", "/operator/account" + awkward, nil, 200},
		{"credit", "/operator/account/credit" + awkward, nil, 200},
		{"statements", "/acme/account/statements", nil, 200},
		{"statement", "/acme/", func() int { return b.press("6 Mar – 6 Apr 2030") }, 200},
		{"statement-markup", "/awkward/account/statement", nil, 200},
		{"key-of-account", "/acme/" + w.busy, nil, 200},
		{"caps", "/awkward/" + w.awkward + "/caps", nil, 200},
		{"key-reset", "/operator/" + w.awkward + "/reset", nil, 200},
		{"overview", "/operator/", nil, 200},
		{"customers", "/operator/customers", nil, 200},
		{"alerts", "/operator/alerts", nil, 200},
		{"account-activity", "/operator/activity" + awkward + "&show=changes", nil, 200},
		{"search", "/operator/search", search(markup), 200},
		{"account-tier", "/operator/account/tier" + awkward, nil, 200},
		{"account-allowance", "/operator/account/allowance" + awkward, nil, 200},
		{"account-credit", "/operator/account/add-credit" + awkward, b.submit, 422},
		{"account-reset", "/operator/account/reset" + awkward, nil, 200},
		{"account-close", "/operator/account/close" + awkward, nil, 200},
		{"account-not-found", "/globex/account?user=acme", nil, 404},
	})
}

// tabTo presses Tab until the focus is on what has this label or name, and checks
// that the focus shows there.
func (b *browser) tabTo(label string) {
	b.t.Helper()
	arrived := chromedp.Evaluate[bool](`(e => [e.name, e.ariaLabel, e.innerText].includes(` + strconv.Quote(label) + `))(document.activeElement)`)
	for range 80 {
		b.do(chromedp.KeyEvent(kb.Tab))
		if !run(b, arrived) {
			continue
		}
		if run(b, chromedp.Evaluate[string](`getComputedStyle(document.activeElement).outlineStyle`)) == "none" {
			b.t.Errorf("the focus does not show on %q", label)
		}
		return
	}
	b.t.Fatalf("Tab does not reach %q", label)
}

// follow reaches a link or a button by keyboard, and presses it.
func (b *browser) follow(label string) {
	b.t.Helper()
	b.tabTo(label)
	b.load(chromedp.KeyEvent(kb.Enter))
}

// fillIn reaches an input by keyboard, types in it, and submits its form.
func (b *browser) fillIn(name, text string) int {
	b.t.Helper()
	b.tabTo(name)
	b.do(chromedp.KeyEvent(text))
	return b.load(chromedp.KeyEvent(kb.Enter))
}

func (b *browser) search(text string) int { return b.fillIn("text", text) }

func capAKeyByKeyboard(b *browser, w *world, site string) {
	b.load(chromedp.Navigate(site + "/acme/"))
	b.wantText("h1", "Team plan")
	b.wantText("#by-key h2", "Tokens by key") // the fuller meter
	b.follow("Images")
	b.wantText("#by-key h2", "Images by key")
	b.tabTo("CSV of 6 Mar – 6 Apr 2030")

	b.load(chromedp.Navigate(site + "/acme/" + w.busy))
	b.follow("Set caps")
	b.fillIn("caps.named.tokens.perDay", "250,000")
	b.wantText(".banner", "The caps were saved.")
	b.wantText(".details", "250,000 tokens a day")
}

func manageAnAccountByKeyboard(b *browser, w *world, site string) {
	key, err := w.CreateKey(b.t.Context(), "umbrella", apikey.CreateRequest{Name: "Pasted", Environment: apikey.Live, Permissions: []apikey.Permission{"text:write"}})
	w.check(err)
	b.load(chromedp.Navigate(site + "/operator/"))
	b.search(key.Secret)
	b.wantText(".rows", "Pasted")
	whole := run(b, chromedp.Evaluate[string](`location.href + document.documentElement.outerHTML + document.getElementById("search").value`))
	if strings.Contains(whole, key.Secret) {
		b.t.Error("the secret is in the address or the page")
	}

	b.follow("umbrella")
	b.follow("Change credit")
	b.tabTo("meter")
	b.do(chromedp.KeyEvent(kb.ArrowDown)) // from images to tokens
	b.tabTo("amount")
	b.do(chromedp.KeyEvent("900,000"))
	// The entry is made already, as it is when the answer to a form is lost.
	reference := run(b, chromedp.Evaluate[string](`document.querySelector("[name=reference]").value`))
	_, err = w.AddCredit(b.t.Context(), "umbrella", apikey.CreditRequest{Meter: "tokens", Amount: 900_000, Reference: reference})
	w.check(err)
	b.load(chromedp.KeyEvent(kb.Enter))
	b.wantText(".banner", "done only once")
	b.wantText(".summaries", "+ 900,000 credit")

	b.follow("Change tier")
	b.fillIn("tier", kb.ArrowDown)
	b.wantText(".titled", "team")
	b.follow("Negotiated allowance")
	b.fillIn("allowances.tokens.included", "8,000,000")
	b.wantText(".summaries", "of 8,000,000")
	b.follow("Reset counters")
	b.follow("Reset counters")
	b.wantText(".banner", "The counters were reset.")
	b.follow("Close account")
	b.follow("Close account")
	b.wantText(".banner", "This account is closed.")
}
