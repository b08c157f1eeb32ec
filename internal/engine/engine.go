// Package engine is what every cache of this module runs on. It keeps a node's
// subjects, and decides on their charges by the rule of package counter.
//
// Without a [Server], the counters in memory are the truth. With one, they are a view of
// the server's. A charge then waits for an exchange, unless a reservation covers it. This
// package has all that servers have in common: batching, reservations, deadlines, the
// outage policy and the repair of counters from stored usage.
//
// docs/redis-protocol.md explains the protocol, and numbers the invariants that comments
// here refer to.
package engine

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/hosts"
	"github.com/apikey/apikey/internal/released"
)

var errDetached = errors.New("the cache is not attached to a service")

// Engine is safe for concurrent use.
type Engine struct {
	settings Settings
	name     string
	hosts    hosts.Set
	node     atomic.Pointer[node] // with a server, nil while no service is attached

	faults, fallbacks atomic.Int64
}

// NewLocal returns an Engine for a single process.
func NewLocal() *Engine {
	e := &Engine{name: "memory " + rand.Text()}
	e.node.Store(newNode(e))
	return e
}

// NewShared returns an Engine whose counters a server keeps.
func NewShared(settings Settings) *Engine { return &Engine{settings: settings, name: settings.Package} }

// Name is the same for engines that can share their counters. With a server, it is the
// name of the cache's package.
func (e *Engine) Name() string { return e.name }

// Local reports whether the counters are in this process alone.
func (e *Engine) Local() bool { return e.settings.Connect == nil }

// Attach implements [cache.Attacher]. The last detach returns an error if it could not
// tell the server all that this node has spent.
func (e *Engine) Attach(host cache.Host) (detach func(context.Context) error) {
	return e.hosts.Attach(host, func() func(context.Context) error {
		if e.Local() {
			return e.node.Load().startLocal()
		}
		n := newNode(e)
		n.start()
		e.node.Store(n)
		return func(ctx context.Context) error {
			e.node.Store(nil)
			return n.stop(ctx)
		}
	})
}

// Hint is where a caller keeps the way to one subject, which spares its charges a
// look-up. The zero value is empty. It must not be copied.
type Hint struct{ subject atomic.Pointer[subject] }

// Charge implements [counter.Limiter]. Once a request has been sent to the server, it
// waits for the answer or the deadline even if ctx ends.
func (e *Engine) Charge(ctx context.Context, c *counter.Charge) error {
	return e.ChargeWith(ctx, c, nil)
}

// ChargeWith is Charge with a hint, which may be nil.
func (e *Engine) ChargeWith(ctx context.Context, c *counter.Charge, hint *Hint) error {
	n := e.node.Load()
	if n == nil {
		return errDetached
	}
	return n.charge(ctx, c, hint)
}

// Fill fills a bucket and ends its cool-off, for all nodes. Whatever the policy, it
// returns an error if the server cannot be reached.
func (e *Engine) Fill(ctx context.Context, subject, bucket string) error {
	n := e.node.Load()
	if n == nil {
		return errDetached
	}
	return n.fill(ctx, subject, bucket)
}

// Forget drops this node's memory of a subject, with all that it had yet to report.
func (e *Engine) Forget(subject string) {
	if n := e.node.Load(); n != nil {
		n.forget(subject)
	}
}

// Notify implements [cache.Notifier]. It does not wait for the server.
func (e *Engine) Notify(context.Context) error {
	n := e.node.Load()
	if n == nil {
		return errDetached
	}
	e.hosts.Notice()
	n.noticeDue.raise()
	return nil
}

// Report implements [cache.Reporter].
func (e *Engine) Report() cache.Report {
	report := cache.Report{Err: errDetached, Faults: e.faults.Load(), Fallbacks: e.fallbacks.Load()}
	if n := e.node.Load(); n != nil {
		report.Err = n.breaker.err()
	}
	return report
}

// errorf returns an error that begins with the name of the cache's package.
func (e *Engine) errorf(format string, args ...any) error {
	if e.settings.Package != "" {
		format = e.settings.Package + ": " + format
	}
	return fmt.Errorf(format, args...)
}

// Owner is embedded in a cache, and lets [Of] find its engine.
type Owner struct {
	engine *Engine
	cache  cache.Limiter
}

// Own returns the Owner for a cache that runs on e.
func (e *Engine) Own(c cache.Limiter) Owner { return Owner{engine: e, cache: c} }

func (o *Owner) owner() *Owner { return o }

// Of returns the engine of one of this module's caches, and nil for any other. That
// includes a type that embeds one of them, since it may have replaced their methods.
func Of(c cache.Limiter) *Engine {
	if embedded, ok := c.(interface{ owner() *Owner }); ok && embedded.owner().cache == c {
		return embedded.owner().engine
	}
	return nil
}

// Adapter is an Engine behind the interfaces of package cache.
type Adapter interface {
	cache.Limiter
	cache.MeterLimiter
}

// Adapter returns e's Adapter.
func (e *Engine) Adapter() Adapter { return released.Adapt(e).(Adapter) }
