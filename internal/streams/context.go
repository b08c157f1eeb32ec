package streams

import (
	"context"
	"sync/atomic"
	"time"
)

// Context is a request's context, which can be cancelled should the request
// become a stream. Few requests do, and context.WithCancelCause costs two
// allocations and a lock, so that is put off until someone asks for Done.
type Context struct {
	Parent context.Context
	child  atomic.Pointer[child]
}

type child struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
}

func (c *Context) cancellable() *child {
	if made := c.child.Load(); made != nil {
		return made
	}
	made := new(child)
	made.ctx, made.cancel = context.WithCancelCause(c.Parent)
	if !c.child.CompareAndSwap(nil, made) {
		made.cancel(nil) // another goroutine was quicker
	}
	return c.child.Load()
}

func (c *Context) current() context.Context {
	if made := c.child.Load(); made != nil {
		return made.ctx
	}
	return c.Parent
}

// Deadline implements [context.Context].
func (c *Context) Deadline() (time.Time, bool) { return c.Parent.Deadline() }

// Done implements [context.Context].
func (c *Context) Done() <-chan struct{} { return c.cancellable().ctx.Done() }

// Err implements [context.Context].
func (c *Context) Err() error { return c.current().Err() }

// Value implements [context.Context].
func (c *Context) Value(key any) any { return c.current().Value(key) }

// Cancel ends the context with a cause.
func (c *Context) Cancel(cause error) { c.cancellable().cancel(cause) }

// Attached reports whether the parent keeps the context in memory until one of
// them is cancelled.
func (c *Context) Attached() bool { return c.child.Load() != nil && c.Parent.Done() != nil }

// WithoutCancel is the parent without its end, as context.WithoutCancel gives
// it, but with no allocation.
func (c *Context) WithoutCancel() context.Context { return uncancelled{c} }

type uncancelled struct{ of *Context }

func (uncancelled) Deadline() (time.Time, bool) { return time.Time{}, false }
func (uncancelled) Done() <-chan struct{}       { return nil }
func (uncancelled) Err() error                  { return nil }
func (u uncancelled) Value(key any) any         { return u.of.Parent.Value(key) }
