// Package rediscache is the cache for a fleet. It keeps limits exact among any
// number of processes that share a Redis: standalone, under Sentinel, a Cluster
// or a Ring.
//
// One script decides on all of a request's limits and meters at once. Requests
// that wait together share a round trip, and a lone request is sent without
// delay. No request is counted twice, however the client retries.
//
// # Reservations
//
// For a busy subject that is far from its limits, a node takes a small part of
// them in advance and spends it without asking. For a quiet one, it keeps the
// slot of a finished request for a moment. No limit is exceeded that way, and a
// request that lacks only what other nodes have reserved calls it back and waits
// for it.
//
// The price is in what a decision reports. It counts other nodes' reservations
// as used, and one made from a reservation misses what others did in the last
// second. A node that crashes strands the unspent part of its reservation until
// the window ends. [WithoutReservations] removes both effects.
//
// # Faults
//
// When Redis fails, or is silent for the deadline, the node decides by its
// [Policy] and stops waiting for Redis until a probe succeeds. What it admitted
// meanwhile is counted then. When Redis has lost a subject's counters or gone
// back to older ones, they are rebuilt from stored usage and from what the nodes
// remember. [Cache.Examine] finds the settings of a server that cause either.
//
// The manual has two pages on this package. docs/redis.md is about setting Redis
// up. docs/redis-protocol.md explains the protocol, and numbers the invariants
// that comments here refer to.
package rediscache

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/hosts"
)

var errDetached = errors.New("rediscache: the cache is not attached to a service")

// Cache implements apikey.Cache. Several services in one process may share it
// if they share a store.
type Cache struct {
	client   redis.UniversalClient
	settings settings
	hosts    hosts.Set
	counts   counts
	node     atomic.Pointer[node] // nil while no service is attached
}

var (
	_ cache.MeterLimiter = (*Cache)(nil)
	_ cache.Refiller     = (*Cache)(nil)
	_ cache.Forgetter    = (*Cache)(nil)
	_ cache.Reporter     = (*Cache)(nil)
	_ doctor.Examiner    = (*Cache)(nil)
)

// counts outlives the nodes of a Cache.
type counts struct{ faults, fallbacks atomic.Int64 }

// New returns a Cache on client, which needs no particular settings and stays
// the caller's to close, after the Service. New does not contact Redis.
func New(client redis.UniversalClient, options ...Option) *Cache {
	r := &Cache{client: client, settings: defaults}
	for _, option := range options {
		option(&r.settings)
	}
	return r
}

// Attach implements [cache.Attacher]. The last detach returns an error if it
// could not tell Redis all that this node has spent.
func (r *Cache) Attach(host cache.Host) (detach func(context.Context) error) {
	return r.hosts.Attach(host, func() func(context.Context) error {
		n := startNode(r)
		r.node.Store(n)
		return func(ctx context.Context) error {
			r.node.Store(nil)
			return n.stop(ctx)
		}
	})
}

// Charge implements [cache.Limiter]. Once a request has been sent to Redis, it
// waits for the answer or the deadline even if ctx ends.
func (r *Cache) Charge(ctx context.Context, c *cache.Charge, d *cache.Decision) error {
	n := r.node.Load()
	if n == nil {
		return errDetached
	}
	return n.charge(ctx, c, d)
}

// ChargeMeters implements [cache.MeterLimiter]. It waits as Charge does.
func (r *Cache) ChargeMeters(ctx context.Context, c *cache.MeterCharge, d *cache.MeterDecision) error {
	n := r.node.Load()
	if n == nil {
		return errDetached
	}
	return n.chargeMeters(ctx, c, d, false)
}

// Refill implements [cache.Refiller]. Whatever the [Policy], it returns an error
// if Redis cannot be reached.
func (r *Cache) Refill(ctx context.Context, subject, scope string) error {
	n := r.node.Load()
	if n == nil {
		return errDetached
	}
	read := cache.MeterCharge{Subject: subject, Now: time.UnixMicro(0), Read: true, Scopes: []cache.Scope{{Name: scope}}}
	return n.chargeMeters(ctx, &read, new(cache.MeterDecision), true)
}

// Notify implements [cache.Notifier]. It does not wait for Redis.
func (r *Cache) Notify(context.Context) error {
	n := r.node.Load()
	if n == nil {
		return errDetached
	}
	r.hosts.Notice()
	n.noticeDue.raise()
	return nil
}

// Report implements [cache.Reporter].
func (r *Cache) Report() cache.Report {
	report := cache.Report{Err: errDetached, Faults: r.counts.faults.Load(), Fallbacks: r.counts.fallbacks.Load()}
	if n := r.node.Load(); n != nil {
		report.Err = n.breaker.err()
	}
	return report
}
