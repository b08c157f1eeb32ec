package pages

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

const (
	// maxFailures keeps the page small when a fault hits every customer.
	maxFailures = 500

	failuresTimeout = 5 * time.Second
)

// billingFailures is the overview's section on what has not reached the payment system.
type billingFailures struct {
	Count        int
	Oldest, More []failureRow
	Omitted      int
	Unavailable  string // why they could not be read
}

type failureRow struct {
	apikey.BillingFailure
	Ago, UserURL, StatementURL string
}

// readBillingFailures returns nil if the application reports none. It is for operators alone.
func (v *view) readBillingFailures() *billingFailures {
	if v.Site.Failures == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(v.ctx, failuresTimeout)
	defer cancel()
	failures, err := v.Site.Failures(ctx)
	if err != nil {
		// Not wrapped, or it could be explained as a fault of the operator's request.
		return &billingFailures{Unavailable: v.optional(errors.New("list the billing failures: " + err.Error()))}
	}

	failures = slices.Clone(failures) // the list is the application's
	slices.SortStableFunc(failures, func(a, b apikey.BillingFailure) int { return a.Since.Compare(b.Since) })
	var rows []failureRow
	for _, f := range failures[:min(len(failures), maxFailures)] {
		rows = append(rows, failureRow{
			BillingFailure: f,
			Ago:            v.Ago(f.Since),
			UserURL:        v.UserURL(f.UserID),
			StatementURL:   v.link("account/statement", url.Values{"user": {f.UserID}, "id": {f.StatementID}}),
		})
	}
	shown := min(len(rows), topRows)
	return &billingFailures{Count: len(failures), Oldest: rows[:shown], More: rows[shown:], Omitted: len(failures) - len(rows)}
}

// Wanting reports whether an operator should look at the section, which may be nil.
func (b *billingFailures) Wanting() bool { return b != nil && (b.Count > 0 || b.Unavailable != "") }
