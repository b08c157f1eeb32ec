// Package fault labels and counts the errors of back ends.
package fault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
)

// ErrClosed is the error of a call that a closed service cannot serve.
var ErrClosed = errors.New("apikey: the service is closed")

// In says which step err interrupted. It returns nil if err is nil.
func In(step string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("apikey: %s: %w", step, err)
}

// Counter counts failed calls. It is safe for concurrent use, and the zero value
// is ready.
type Counter struct{ n atomic.Int64 }

// Count notes the outcome of a call, and returns it. A caller who gave up is no
// fault of the back end.
func (c *Counter) Count(err error) error {
	if err != nil && !errors.Is(err, context.Canceled) {
		c.n.Add(1)
	}
	return err
}

// In counts the outcome of a call, and labels it as the function [In] does.
func (c *Counter) In(step string, err error) error { return In(step, c.Count(err)) }

// Total returns how many calls have failed.
func (c *Counter) Total() int64 { return c.n.Load() }

// Step is one piece of background work.
type Step func(context.Context) error

// Step returns a step whose failures are counted, and labelled with what it does.
func (c *Counter) Step(does string, run Step) Step {
	return func(ctx context.Context) error { return c.In(does, run(ctx)) }
}

// RunAll runs each step, even if one before it failed, and returns the first error.
func RunAll(ctx context.Context, steps ...Step) (err error) {
	for _, step := range steps {
		err = cmp.Or(err, step(ctx))
	}
	return err
}
