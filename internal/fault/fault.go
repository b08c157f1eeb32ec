// Package fault labels and counts the errors of back ends.
package fault

import (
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
