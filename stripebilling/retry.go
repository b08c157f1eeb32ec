package stripebilling

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

// A task that failed waits for as long as it has been failing, within these bounds.
const (
	shortestWait = time.Minute
	longestWait  = time.Hour
)

// customerWait is how long a statement waits, at least, for its user to have a customer.
const customerWait = 35 * day

var errNoCustomer = errors.New("no customer in Stripe has the user's ID as its metadata " + userKey)

// outstanding is the error of a run that left work to retry.
type outstanding []retry

func (o outstanding) Error() string {
	oldest := o[0].failure()
	return fmt.Sprintf("%d to retry, the oldest since %s for %s: %s",
		len(o), oldest.Since.UTC().Format(time.RFC3339), cmp.Or(oldest.StatementID, oldest.Object, oldest.UserID), oldest.Message)
}

// task is to invoice a statement, or else to follow a hint.
type task struct {
	hint
	User      string `json:"user,omitempty"`
	Statement string `json:"statement,omitempty"`
}

type retry struct {
	task
	Since   time.Time `json:"since"`
	Tried   time.Time `json:"tried"`
	Message string    `json:"message"`
}

func (r *retry) isDue(now time.Time) bool {
	wait := min(max(r.Tried.Sub(r.Since), shortestWait), longestWait)
	return now.Sub(r.Tried).Abs() >= wait // so that a clock that was ahead delays nothing
}

// attempt does a task, or keeps it to retry. It fails only if the run must end.
func (j *job) attempt(ctx context.Context, t task) error {
	var err error
	if t.Statement != "" {
		err = j.invoice(ctx, t.User, t.Statement)
	} else {
		err = j.follow(ctx, t.hint)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}

	isSame := func(r retry) bool { return r.task == t }
	if err == nil {
		j.memory.Retries = slices.DeleteFunc(j.memory.Retries, isSame)
		return nil
	}
	now := j.svc.Now()
	if !slices.ContainsFunc(j.memory.Retries, isSame) {
		j.memory.Retries = append(j.memory.Retries, retry{task: t, Since: now})
	}
	r := &j.memory.Retries[slices.IndexFunc(j.memory.Retries, isSame)]
	// Only a whole reconciliation shows that Stripe has no customer that we have not heard of.
	searched := j.memory.Reconciled.After(r.Since) && j.memory.Customer == ""
	if errors.Is(err, errNoCustomer) && searched && now.Sub(r.Since) > customerWait {
		j.cfg.Logger.Error("stripebilling: a statement will never be invoiced", "user", t.User, "statement", t.Statement, "error", err)
		j.memory.Retries = slices.DeleteFunc(j.memory.Retries, isSame)
		return nil
	}
	r.Tried = now
	if r.Message == err.Error() {
		return nil // the log has it already
	}
	r.Message = err.Error()

	f := r.failure()
	j.cfg.Logger.Error("stripebilling: a task failed, and will be retried",
		"user", f.UserID, "statement", f.StatementID, "object", f.Object, "since", f.Since, "error", err)
	return nil
}

// retry makes one batch of attempts at most, so that many failures do not delay new
// work. Those that have waited longest go first.
func (j *job) retry(ctx context.Context) error {
	now := j.svc.Now()
	due := slices.DeleteFunc(slices.Clone(j.memory.Retries), func(r retry) bool { return !r.isDue(now) })
	slices.SortStableFunc(due, func(a, b retry) int { return a.Tried.Compare(b.Tried) })
	for _, r := range due[:min(len(due), batch)] {
		if err := j.attempt(ctx, r.task); err != nil {
			return err
		}
	}
	return nil
}

func (r *retry) failure() apikey.BillingFailure {
	return apikey.BillingFailure{
		UserID:      cmp.Or(r.User, r.FormerUser),
		StatementID: r.Statement,
		Object:      cmp.Or(r.Customer, r.Charge),
		Since:       r.Since,
		Message:     r.Message,
	}
}
