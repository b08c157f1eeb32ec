package main

import (
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/apikey/apikey/internal/testserver"
)

func TestACustomerSubscribesRunsOutTopsUpAndIsInvoiced(t *testing.T) {
	b := newBrowser(t)
	home := start(t)
	b.open(home)
	b.want("on the free plan")

	b.press("Subscribe to Pro")
	b.press("Pay 29.00 USD")
	b.want("on the pro plan")

	b.press("Make a key")
	b.press("Create your first key")
	do(b, chromedp.Steps(chromedp.SendKeys(chromedp.ID("name"), "Reader"), chromedp.Click(chromedp.CSS(`[value="docs:read"]`))))
	b.press("Create key")
	secret := do(b, chromedp.Text(chromedp.ID("secret")))

	read := func(pages, want string) {
		t.Helper()
		b.open(home)
		do(b, chromedp.Steps(chromedp.SetValue(chromedp.CSS(`[name="key"]`), secret), chromedp.SetValue(chromedp.CSS(`[name="pages"]`), pages)))
		b.press("Read")
		b.want(want)
	}
	read("3000", "Read 3000 pages.")
	read("500", "allowance_spent")

	b.press("Top up $10")
	b.press("Pay 10.00 USD")
	read("500", "Read 500 pages.")

	b.press("Move the clock to next month")
	b.press("your invoices")
	b.want("pages: 2,500 at 0.01 USD each\t25.00 USD", "Paid from credit\t-10.00 USD", "Total\t15.00 USD")
	_, rest, _ := strings.Cut(b.text(), "(statement ")
	statementID, _, _ := strings.Cut(rest, ")")

	b.press("Back to the application")
	b.press("your statements")
	b.load(chromedp.Click(chromedp.CSS(`a[href$="` + statementID + `"]`)))
	b.want("2,500", "$25.00", "$10.00", "$15.00")
}

// start runs the program on the stand-in, and returns the link that it prints.
func start(t *testing.T) string {
	t.Setenv("STRIPE_SECRET_KEY", "")
	ready := make(chan string, 1)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := run(t.Context(), "127.0.0.1:0", func(link string) { ready <- link }); err != nil {
			t.Error(err)
		}
	}()
	t.Cleanup(func() { <-ended })
	select {
	case link := <-ready:
		return link
	case <-ended:
		t.FailNow()
		return ""
	}
}

type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T) *browser {
	testserver.Slow(t)
	program, err := exec.LookPath("chromium")
	if err != nil {
		testserver.Require(t, testserver.ErrNotInstalled)
	}
	options := []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(program), chromedp.UserDataDir(t.TempDir()), chromedp.WindowSize(1280, 1400),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.WSURLReadTimeout(2 * time.Minute),
	}
	for _, name := range []string{"headless", "disable-gpu", "no-first-run", "disable-background-networking", "disable-component-update", "disable-sync"} {
		options = append(options, chromedp.Flag(name, true))
	}
	ctx, endTimeout := context.WithTimeout(context.Background(), 5*time.Minute)
	ctx, endProcess := chromedp.NewExecAllocator(ctx, options...)
	ctx, _ = chromedp.NewContext(ctx)
	t.Cleanup(func() {
		_ = chromedp.Cancel(ctx) // gently, so that it stops writing to its directory
		endProcess()
		endTimeout()
	})
	if err := chromedp.Do(ctx); err != nil {
		t.Fatal(err)
	}
	return &browser{t, ctx}
}

func do[T any](b *browser, action chromedp.Action[T]) T {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, action)
	if err != nil {
		b.t.Fatal(err)
	}
	return result
}

// load runs a step that leads to another page.
func (b *browser) load(step chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, time.Minute)
	defer cancel()
	if _, err := chromedp.RunResponse(ctx, step); err != nil {
		b.t.Fatalf("%v, on a page that shows\n%s", err, b.text())
	}
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.load(chromedp.Navigate(url))
}

func (b *browser) press(label string) {
	b.t.Helper()
	b.load(chromedp.Click(chromedp.Search(`//*[self::a or self::button][normalize-space()="` + label + `"]`)))
}

func (b *browser) text() string { return do(b, chromedp.Text(chromedp.CSS("body"))) }

func (b *browser) want(parts ...string) {
	b.t.Helper()
	text := b.text()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			b.t.Fatalf("%q is not on the page:\n%s", part, text)
		}
	}
}
