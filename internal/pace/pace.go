// Package pace sizes the steps of long work, so that each ends within its timeout
// however slow the store is.
package pace

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

const (
	// shrinkBy is steep, because each size that is too large costs a whole timeout.
	shrinkBy = 8

	// A step that took less than its timeout divided by quickShare can be doubled.
	quickShare = 16
)

// Pace is the size of the next step of one kind of work. It is safe for concurrent use.
type Pace struct {
	most    int
	timeout time.Duration
	size    atomic.Int64
}

// New returns a Pace whose steps start at a size of first, and grow to at most most.
func New(first, most int, timeout time.Duration) *Pace {
	p := &Pace{most: most, timeout: timeout}
	p.size.Store(int64(first))
	return p
}

// Size returns how many records the next step should take.
func (p *Pace) Size() int { return int(p.size.Load()) }

// Step runs work on so many records, within the timeout, and learns from how long
// it took. It reports whether the work failed because that time ran out.
func (p *Pace) Step(ctx context.Context, records int, work func(context.Context) error) (timedOut bool, err error) {
	step, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	began := time.Now()
	err = work(step)
	took := time.Since(began)

	// Drivers do not all wrap the context's error.
	late := took >= p.timeout || errors.Is(err, context.DeadlineExceeded)
	timedOut = err != nil && late && ctx.Err() == nil
	switch {
	case timedOut:
		p.size.Store(int64(max(1, records/shrinkBy)))
	case err == nil && records >= p.Size() && took < p.timeout/quickShare:
		p.size.Store(int64(min(p.most, 2*records)))
	}
	return timedOut, err
}

// Repeat runs steps until one reports that no more is left, with a rest between
// them for other writers. A step that times out is tried again, smaller.
func (p *Pace) Repeat(ctx context.Context, rest time.Duration, work func(ctx context.Context, size int) (more bool, err error)) error {
	for {
		size := p.Size()
		var more bool
		timedOut, err := p.Step(ctx, size, func(ctx context.Context) (err error) {
			more, err = work(ctx, size)
			return err
		})
		retry := timedOut && size > 1
		if !retry && (err != nil || !more) {
			return err
		}
		select {
		case <-time.After(rest):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
