package apikeytest

import (
	"sync/atomic"
	"time"
)

// Clock is an apikey.Clock that moves only when it is told to. It is safe for
// concurrent use.
type Clock struct{ nanos atomic.Int64 }

// NewClock returns a Clock that stands at t.
func NewClock(t time.Time) *Clock {
	c := new(Clock)
	c.Set(t)
	return c
}

// Now returns the clock's time, in UTC.
func (c *Clock) Now() time.Time { return time.Unix(0, c.nanos.Load()).UTC() }

// Set moves the clock to t, forwards or backwards.
func (c *Clock) Set(t time.Time) { c.nanos.Store(t.UnixNano()) }

// Advance moves the clock on by d.
func (c *Clock) Advance(d time.Duration) { c.nanos.Add(int64(d)) }
