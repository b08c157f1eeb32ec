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
// For a busy key or account that is far from its limits, a node takes a small part of
// them in advance and spends it without asking. For a quiet one, the end of a request
// waits a moment for the next exchange. No limit is exceeded that way, and a request
// that lacks only what other nodes have reserved calls it back and waits for it.
//
// The price is in what a decision reports. It counts other nodes' reservations
// as used, and one made from a reservation misses what others did in the last
// three seconds. A node that crashes strands the unspent part of its reservation until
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

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/engine"
	"github.com/apikey/apikey/internal/window"
)

// Cache implements apikey.Cache. Several services in one process may share it
// if they share a store.
type Cache struct {
	owner
	client   redis.UniversalClient
	settings settings
	engine   *engine.Engine
	adapter  engine.Adapter
}

type owner = engine.Owner

var (
	_ cache.MeterLimiter = (*Cache)(nil)
	_ cache.Refiller     = (*Cache)(nil)
	_ cache.Forgetter    = (*Cache)(nil)
	_ cache.Reporter     = (*Cache)(nil)
	_ doctor.Examiner    = (*Cache)(nil)
)

// New returns a Cache on client, which needs no particular settings and stays
// the caller's to close, after the Service. New does not contact Redis.
func New(client redis.UniversalClient, options ...Option) *Cache {
	r := &Cache{client: client, settings: defaults}
	for _, option := range options {
		option(&r.settings)
	}
	r.runOn(engine.NewShared(r.engineSettings()))
	return r
}

func (r *Cache) engineSettings() engine.Settings {
	return engine.Settings{
		Package:  "rediscache",
		Server:   "Redis",
		Connect:  r.connect,
		Deadline: r.settings.deadline,
		Lease:    r.settings.lease,
		Policy:   engine.Policy(r.settings.policy),
		Reserves: r.settings.reserve,
	}
}

func (r *Cache) runOn(e *engine.Engine) {
	r.engine = e
	r.owner = e.Own(r)
	r.adapter = e.Adapter()
}

// Attach implements [cache.Attacher]. The last detach returns an error if it
// could not tell Redis all that this node has spent.
func (r *Cache) Attach(host cache.Host) (detach func(context.Context) error) {
	return r.engine.Attach(host)
}

// Charge implements [cache.Limiter]. Once a request has been sent to Redis, it
// waits for the answer or the deadline even if ctx ends.
func (r *Cache) Charge(ctx context.Context, c *cache.Charge, d *cache.Decision) error {
	return r.adapter.Charge(ctx, c, d)
}

// ChargeMeters implements [cache.MeterLimiter]. It waits as Charge does.
func (r *Cache) ChargeMeters(ctx context.Context, c *cache.MeterCharge, d *cache.MeterDecision) error {
	return r.adapter.ChargeMeters(ctx, c, d)
}

// Refill implements [cache.Refiller]. Whatever the [Policy], it returns an error
// if Redis cannot be reached.
func (r *Cache) Refill(ctx context.Context, subject, scope string) error {
	return r.engine.Fill(ctx, subject, window.BucketCounter(scope))
}

// Notify implements [cache.Notifier]. It does not wait for Redis.
func (r *Cache) Notify(ctx context.Context) error { return r.engine.Notify(ctx) }

// Report implements [cache.Reporter].
func (r *Cache) Report() cache.Report { return r.engine.Report() }
