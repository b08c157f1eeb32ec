package stripebilling

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/apikey/apikey"
)

const (
	// overdueAfter is how long the job may go without finishing a run before that is a failure.
	overdueAfter = 15 * time.Minute

	// maxWaiting bounds the statements that are read to see what waits for an overdue job.
	maxWaiting = 1000
)

// Failures returns what the job is retrying, on whichever node. If no run has finished
// for 15 minutes, it also says that, and lists the next statements that are waiting.
// It suits admin.WithBillingFailures, and neither calls Stripe nor waits for the job.
func (c *Connector) Failures(ctx context.Context) ([]apikey.BillingFailure, error) {
	var memory jobMemory
	data, err := c.svc.ReadNote(ctx, c.noteName("job"))
	if err == nil {
		err = load(data, &memory)
	}
	if err != nil {
		return nil, labelled(err)
	}
	if memory.Began.IsZero() {
		return []apikey.BillingFailure{{Message: "The Stripe job has never run. Call Connector.Run on a node."}}, nil
	}

	var failures []apikey.BillingFailure
	for _, r := range memory.Retries {
		failures = append(failures, r.failure())
	}
	since := cmp.Or(memory.Finished, memory.Began)
	if c.svc.Now().Sub(since) < overdueAfter {
		return failures, nil
	}
	cause := cmp.Or(memory.Stopped, "it is busy, or no node is running it")
	failures = append(failures, apikey.BillingFailure{Since: since, Message: fmt.Sprintf("The Stripe job is overdue: %s.", cause)})

	waiting, err := c.svc.FinalStatements(ctx, apikey.StatementQuery{Cursor: memory.Statements, Limit: maxWaiting})
	if err != nil {
		return nil, labelled(err)
	}
	for _, st := range waiting.Statements {
		if memory.mayInvoice(&st) {
			failures = append(failures, apikey.BillingFailure{UserID: st.UserID, StatementID: st.ID, Since: st.To, Message: "It waits for the Stripe job."})
		}
	}
	if waiting.More {
		failures = append(failures, apikey.BillingFailure{Since: since, Message: "More statements wait for the Stripe job than are listed."})
	}
	return failures, nil
}
