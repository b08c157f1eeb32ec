package admin

import (
	"context"

	"github.com/apikey/apikey"
)

// WithBillingFailures shows operators, on their overview, the statements that have not
// reached the payment system, and its other work that is overdue. The function is
// called for each view of that page, and for nobody else. The Failures method of
// stripebilling's Connector is such a function.
func WithBillingFailures(list func(context.Context) ([]apikey.BillingFailure, error)) Option {
	return func(s *settings) { s.failures = list }
}
