package stripebilling

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v85"

	"github.com/apikey/apikey"
)

const (
	day      = 24 * time.Hour
	runEvery = time.Minute

	// reconcileEvery is less than the 30 days for which Stripe lists events, so a job
	// that has been off for too long to find them all begins to reconcile at once.
	reconcileEvery = 28 * day

	// batch is how many events or statements are handled between two saves.
	batch = 100
)

// Run calls [Connector.RunOnce] now and then once a minute, until ctx ends. It logs
// what fails. Every node may call it.
func (c *Connector) Run(ctx context.Context) {
	for {
		err := c.RunOnce(ctx)
		_, isLogged := errors.AsType[outstanding](err)
		if err != nil && !isLogged && ctx.Err() == nil {
			c.cfg.Logger.Error("stripebilling: the job failed", "error", err)
		}
		select {
		case <-time.After(runEvery):
		case <-ctx.Done():
			return
		}
	}
}

// RunOnce applies the events since the last run, invoices the statements that have
// become final, and retries what failed. After the first run, and every 28 days, runs
// also reconcile all customers, 100 in each. Nodes take turns.
//
// Statements of cycles that ended before the first run are never invoiced.
//
// One customer's failure holds up no other. It is retried, at first after a minute
// and in the end every hour. Until then each run returns an error, and
// [Connector.Failures] has the details.
func (c *Connector) RunOnce(ctx context.Context) error {
	ctx = context.WithValue(ctx, inJob{}, true)
	return labelled(c.svc.Exclusively(ctx, c.noteName("job"), func(ctx context.Context, note *apikey.Note) error {
		j := &job{Connector: c, note: note}
		if err := load(note.Data(), &j.memory); err != nil {
			return err
		}
		if err := j.run(ctx); err != nil {
			j.memory.Stopped = err.Error()
			return errors.Join(err, j.save())
		}
		j.memory.Stopped = ""
		j.memory.Finished = j.svc.Now()
		if err := j.save(); err != nil || len(j.memory.Retries) == 0 {
			return err
		}
		return outstanding(j.memory.Retries)
	}))
}

// run stops at a failure that is no one customer's. Events go first, since after a
// restore they tell which users have customers.
func (j *job) run(ctx context.Context) error {
	for _, step := range []func(context.Context) error{j.begin, j.followEvents, j.invoiceStatements, j.retry, j.reconcile} {
		if err := step(ctx); err != nil {
			return err
		}
		if err := j.save(); err != nil {
			return err
		}
	}
	return nil
}

// job is one run, while this node alone makes one.
type job struct {
	*Connector
	note   *apikey.Note
	memory jobMemory
}

// jobMemory is the job's note. A cursor passes a task only when that is done or in Retries.
type jobMemory struct {
	Began      time.Time `json:"began"`
	Events     int64     `json:"events"` // the last second whose events were followed
	Statements string    `json:"statements,omitempty"`
	Retries    []retry   `json:"retries,omitempty"`

	// Finished is when a run last got to its end, and Stopped why the last did not.
	Finished time.Time `json:"finished,omitzero"`
	Stopped  string    `json:"stopped,omitempty"`

	// Reconciled is when the last reconciliation began. While it lasts, Customer is
	// the last that it has seen.
	Reconciled time.Time `json:"reconciled,omitzero"`
	Customer   string    `json:"customer,omitempty"`
}

// mayInvoice reports whether a statement owes money, and is not of the past.
func (m *jobMemory) mayInvoice(st *apikey.Statement) bool {
	return st.To.After(m.Began) && len(billsOf(st)) > 0
}

func (j *job) save() error { return save(j.note, &j.memory) }

// begin notes the first run, and notes it again if that had a clock that was ahead.
func (j *job) begin(context.Context) error {
	now := j.svc.Now()
	if j.memory.Began.IsZero() || j.memory.Began.Sub(now) > clockTolerance {
		j.memory.Began = now
		j.memory.Events = now.Add(-clockTolerance).Unix() // the reconciliation covers the rest
	}
	return nil
}

// followEvents leaves the newest events for a later run, since more may yet appear
// with the same time. The cursor is Stripe's time, so our clock cannot move it.
func (j *job) followEvents(ctx context.Context) error {
	list := j.stripe.V1Events.List(ctx, &stripe.EventListParams{
		ListParams:   largePages(),
		Types:        stripe.StringSlice(eventTypes),
		CreatedRange: &stripe.RangeQueryParams{GreaterThan: j.memory.Events, LesserThanOrEqual: j.svc.Now().Add(-clockTolerance).Unix()},
	})
	type timedHint struct {
		hint
		created int64
	}
	var hints []timedHint
	for event, err := range list.All(ctx) {
		if err != nil {
			return fmt.Errorf("list events: %w", err)
		}
		hints = append(hints, timedHint{hintOf(event), event.Created})
	}
	slices.Reverse(hints) // oldest first

	followed := map[hint]bool{{}: true}
	for i, h := range hints {
		if !followed[h.hint] {
			followed[h.hint] = true
			if err := j.attempt(ctx, task{hint: h.hint}); err != nil {
				return err
			}
		}
		if endsSecond := i == len(hints)-1 || hints[i+1].created > h.created; endsSecond {
			j.memory.Events = h.created
		}
		if (i+1)%batch == 0 {
			if err := j.save(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (j *job) invoiceStatements(ctx context.Context) error {
	for {
		found, err := j.svc.FinalStatements(ctx, apikey.StatementQuery{Cursor: j.memory.Statements, Limit: batch})
		if err != nil {
			return err
		}
		for _, st := range found.Statements {
			if !j.memory.mayInvoice(&st) {
				continue
			}
			if err := j.attempt(ctx, task{User: st.UserID, Statement: st.ID}); err != nil {
				return err
			}
		}
		j.memory.Statements = found.Cursor
		if err := j.save(); err != nil || !found.More {
			return err
		}
	}
}

// reconcile syncs one page of Stripe's customers, if a reconciliation is due.
func (j *job) reconcile(ctx context.Context) error {
	now := j.svc.Now()
	params := &stripe.CustomerListParams{ListParams: largePages()}
	switch {
	case j.memory.Customer != "":
		params.StartingAfter = new(j.memory.Customer)
	case now.Sub(j.memory.Reconciled).Abs() < reconcileEvery:
		return nil
	}
	page := j.stripe.V1Customers.List(ctx, params)
	if err := page.Err(); err != nil {
		refusal, ok := errors.AsType[*stripe.Error](err)
		if ok && (refusal.HTTPStatusCode == http.StatusBadRequest || refusal.HTTPStatusCode == http.StatusNotFound) {
			j.memory.Customer = "" // it has been deleted, so begin again
			j.memory.Reconciled = time.Time{}
		}
		return fmt.Errorf("list customers: %w", err)
	}

	for _, customer := range page.Data() {
		if ownerOf(customer) == "" {
			continue
		}
		if err := j.attempt(ctx, task{hint: hint{Customer: customer.ID}}); err != nil {
			return err
		}
	}
	if j.memory.Customer == "" {
		j.memory.Reconciled = now
	}
	j.memory.Customer = ""
	if n := len(page.Data()); n > 0 && page.Meta().HasMore {
		j.memory.Customer = page.Data()[n-1].ID
	}
	return nil
}
