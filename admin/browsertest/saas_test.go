package browsertest

import (
	"bufio"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

func TestACustomerSubscribesRunsOutTopsUpAndIsInvoiced(t *testing.T) {
	b := newBrowser(t)
	home := startSaaS(t)
	want := func(parts ...string) {
		t.Helper()
		for _, part := range parts {
			b.wantText("main", part)
		}
	}
	b.load(chromedp.Navigate(home))
	want("on the free plan")

	b.press("Subscribe to Pro")
	b.press("Pay 29.00 USD")
	want("on the pro plan")

	b.press("Make a key")
	b.do(chromedp.SendKeys(chromedp.ID("name"), "Reader"), chromedp.Click(chromedp.CSS(`[value="docs:read"]`)))
	b.press("Create key")
	secret := b.text("#secret")

	read := func(pages, answer string) {
		t.Helper()
		b.load(chromedp.Navigate(home))
		b.do(chromedp.SetValue(chromedp.CSS(`[name="key"]`), secret), chromedp.SetValue(chromedp.CSS(`[name="pages"]`), pages))
		b.press("Read")
		want(answer)
	}
	read("3000", "Read 3000 pages.")
	read("500", "allowance_spent")

	b.press("Top up $10")
	b.press("Pay 10.00 USD")
	read("500", "Read 500 pages.")

	b.press("Move the clock to next month")
	b.press("your invoices")
	want("pages: 2,500 at 0.01 USD each\t25.00 USD", "Paid from credit\t-10.00 USD", "Total\t15.00 USD")
	_, rest, _ := strings.Cut(b.text("main"), "(statement ")
	statementID, _, _ := strings.Cut(rest, ")")

	b.press("Back to the application")
	b.press("the operator's overview")
	b.wantText("#billing-failures", "No statement is overdue")

	b.load(chromedp.Navigate(home))
	b.press("your statements")
	b.load(chromedp.Click(chromedp.CSS(`a[href*="statement?"][href*="` + statementID + `"]`)))
	want("2,500", "$25.00", "$10.00", "$15.00")
}

// startSaaS runs examples/saas on its stand-in, and returns the link that it prints.
func startSaaS(t *testing.T) string {
	program := filepath.Join(t.TempDir(), "saas")
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-C", "../../examples/saas", "-o", program).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	cmd := exec.Command(program, "-addr", "127.0.0.1:0")
	cmd.Env = append(os.Environ(), "STRIPE_SECRET_KEY=") // a developer's own key would lead to Stripe
	cmd.Stderr = t.Output()
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := errors.Join(cmd.Process.Signal(os.Interrupt), cmd.Wait()); err != nil {
			t.Error(err)
		}
	})
	line, err := bufio.NewReader(out).ReadString('\n')
	if err != nil {
		t.Fatal("the program did not start:", err)
	}
	return strings.TrimSpace(strings.TrimPrefix(line, "Open"))
}
