// Package pgcache is the cache for a fleet that has PostgreSQL and no Redis. It keeps
// limits exact among any number of processes that share a store:
//
//	store, err := postgres.Open(ctx, dsn)
//	...
//	svc, err := apikey.New(ctx, apikey.Config{Store: store, Cache: pgcache.New(store)})
//
// It needs no extension and no superuser, and works behind PgBouncer in transaction
// mode. Its tables come with the store's migrations. They are unlogged, so a crash or a
// failover empties them, and counters are then rebuilt from stored usage and from what
// the nodes remember.
//
// Requests that wait together share one statement, and a busy key or account is served
// from reservations. Those, and what happens when the server fails, are as package
// rediscache describes them. docs/deployment.md says how to run it.
package pgcache

import (
	"context"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/engine"
	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/store/postgres"
)

// Cache implements apikey.Cache. Several services in one process may share it
// if they share a store.
type Cache struct {
	owner
	settings settings
	table    *table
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

// New returns a Cache in the store's database. The store stays the caller's to close,
// after the Service. New does not contact the server.
//
// On a store from [postgres.Open], the cache has up to three connections of its own.
// On one from [postgres.New] it takes at most a quarter of the pool, and no more than
// three. The caller's own queries can then keep it waiting, so prefer Open.
func New(store *postgres.Store, options ...Option) *Cache {
	p := &Cache{settings: defaults}
	for _, option := range options {
		option(&p.settings)
	}

	// A node that freezes while it has rows locked must not make others miss their deadline.
	p.table = newTable(sqlstore.CacheOf(store, p.settings.deadline/2))
	p.engine = engine.NewShared(engine.Settings{
		Package:  "pgcache",
		Server:   "the cache in PostgreSQL",
		Connect:  p.connect,
		Deadline: p.settings.deadline,
		Lease:    p.settings.lease,
		Policy:   engine.Policy(p.settings.policy),
		Reserves: p.settings.reserve,
	})
	p.owner = p.engine.Own(p)
	p.adapter = p.engine.Adapter()
	return p
}

// Attach implements [cache.Attacher]. The last detach returns an error if it
// could not tell PostgreSQL all that this node has spent.
func (p *Cache) Attach(host cache.Host) (detach func(context.Context) error) {
	return p.engine.Attach(host)
}

// Charge implements [cache.Limiter]. Once a request has been sent to PostgreSQL, it
// waits for the answer or the deadline even if ctx ends.
func (p *Cache) Charge(ctx context.Context, c *cache.Charge, d *cache.Decision) error {
	return p.adapter.Charge(ctx, c, d)
}

// ChargeMeters implements [cache.MeterLimiter]. It waits as Charge does.
func (p *Cache) ChargeMeters(ctx context.Context, c *cache.MeterCharge, d *cache.MeterDecision) error {
	return p.adapter.ChargeMeters(ctx, c, d)
}

// Refill implements [cache.Refiller]. Whatever the [Policy], it returns an error
// if PostgreSQL cannot be reached.
func (p *Cache) Refill(ctx context.Context, subject, scope string) error {
	return p.engine.Fill(ctx, subject, window.BucketCounter(scope))
}

// Notify implements [cache.Notifier]. It does not wait for PostgreSQL.
func (p *Cache) Notify(ctx context.Context) error { return p.engine.Notify(ctx) }

// Report implements [cache.Reporter].
func (p *Cache) Report() cache.Report { return p.engine.Report() }
