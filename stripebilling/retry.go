package stripebilling

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"
)

// A task that failed waits for as long as it has been failing, within these bounds.
const (
	shortestWait = time.Minute
	longestWait  = time.Hour
)

// Failure is work that the job retries until it succeeds, at first after a minute and
// in the end every hour.
type Failure struct {
	// UserID and StatementID are set if a statement could not be invoiced. Otherwise a
	// tier or credit may be out of date, and Object is the ID of Stripe's customer or
	// charge.
	UserID      string
	StatementID string
	Object      string

	Since   time.Time
	Message string // of the last attempt
}

// Failures is the error of a run that left work to retry.
type Failures []Failure //nolint:errname // It is a list first.

func (f Failures) Error() string {
	if len(f) == 0 {
		return "no failures"
	}
	oldest := f[0]
	return fmt.Sprintf("%d to retry, the oldest since %s for %s: %s",
		len(f), oldest.Since.UTC().Format(time.RFC3339), cmp.Or(oldest.StatementID, oldest.Object, oldest.UserID), oldest.Message)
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
	r.Tried = now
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

func (r *retry) failure() Failure {
	return Failure{
		UserID:      cmp.Or(r.User, r.FormerUser),
		StatementID: r.Statement,
		Object:      cmp.Or(r.Customer, r.Charge),
		Since:       r.Since,
		Message:     r.Message,
	}
}

func (j *job) failures() error {
	if len(j.memory.Retries) == 0 {
		return nil
	}
	var failures Failures
	for _, r := range j.memory.Retries {
		failures = append(failures, r.failure())
	}
	return failures
}
