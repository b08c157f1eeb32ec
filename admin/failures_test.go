package admin_test

import (
	"context"
	"errors"
	"fmt"
	"html"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

func TestOperatorsAloneSeeWhatHasNotReachedThePaymentSystem(t *testing.T) {
	f := newFixture(t, sellTokens)
	f.subscriber("a&b", "pro")
	statement, err := f.Statement(t.Context(), "a&b", time.Time{})
	f.check(err)
	var failures []apikey.BillingFailure
	var unreadable error
	asked := 0
	hook := admin.WithBillingFailures(func(context.Context) ([]apikey.BillingFailure, error) {
		asked++
		return failures, unreadable
	})
	f.as(operator).get("/").want(200).lacks("payment system")
	f.as(admin.User("a&b"), hook).get("/").want(200).lacks("payment system")
	if asked > 0 {
		t.Error("the list was read for a customer")
	}

	c := f.as(operator, hook, admin.WithLogger(slog.New(slog.DiscardHandler)))
	c.get("/").want(200, "No statement is overdue", "Nothing needs you now")

	for i := range 502 {
		failures = append(failures, apikey.BillingFailure{Object: fmt.Sprint("cus_", i), Since: f.Now()})
	}
	oldest := apikey.BillingFailure{UserID: "a&b", StatementID: statement.ID, Since: f.Now().Add(-3 * time.Hour), Message: "<b>declined</b>"}
	failures = append(failures, oldest)
	page := c.get("/").want(200, "503 waiting", "3 hours ago", "&lt;b&gt;declined", "Show 494 more", "A further 3").lacks("Nothing needs you now")
	link := html.UnescapeString(page.find(`Not invoiced</strong> · <a href="([^"]+)"`))
	c.get(strings.TrimPrefix(link, ".")).want(200)

	unreadable = errors.New("a private detail")
	c.get("/").want(200, "This list is not available").lacks("a private detail", "No statement is overdue", "Nothing needs you now")
}
