// Package memory is the cache for a single process. Limits are exact within the
// process. Two processes learn of each other's use only from the store, seconds late,
// so a fleet needs cache/pgcache or cache/rediscache.
//
// Memory grows with the keys in use and no further. A key's counters are dropped
// after an idle day, or after three idle minutes while there are more than 100,000.
// They are restored from stored usage when the key is used again, so no quota is
// forgotten.
package memory

import (
	"context"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/engine"
	"github.com/apikey/apikey/internal/window"
)

// Cache implements apikey.Cache. Several services in one process may share it
// if they share a store.
type Cache struct {
	owner
	engine  *engine.Engine
	adapter engine.Adapter
}

type owner = engine.Owner

var (
	_ cache.MeterLimiter = (*Cache)(nil)
	_ cache.Forgetter    = (*Cache)(nil)
	_ cache.Refiller     = (*Cache)(nil)
)

// New returns an empty Cache. It needs no closing.
func New() *Cache {
	m := &Cache{engine: engine.NewLocal()}
	m.owner = m.engine.Own(m)
	m.adapter = m.engine.Adapter()
	return m
}

// Attach implements [cache.Attacher].
func (m *Cache) Attach(host cache.Host) (detach func(context.Context) error) {
	return m.engine.Attach(host)
}

// Charge implements [cache.Limiter].
func (m *Cache) Charge(ctx context.Context, c *cache.Charge, d *cache.Decision) error {
	return m.adapter.Charge(ctx, c, d)
}

// ChargeMeters implements [cache.MeterLimiter].
func (m *Cache) ChargeMeters(ctx context.Context, c *cache.MeterCharge, d *cache.MeterDecision) error {
	return m.adapter.ChargeMeters(ctx, c, d)
}

// Forget implements [cache.Forgetter].
func (m *Cache) Forget(_ context.Context, subjects ...string) error {
	for _, name := range subjects {
		m.engine.Forget(name)
	}
	return nil
}

// Refill implements [cache.Refiller].
func (m *Cache) Refill(ctx context.Context, subject, scope string) error {
	return m.engine.Fill(ctx, subject, window.BucketCounter(scope))
}

// Notify implements [cache.Notifier].
func (m *Cache) Notify(ctx context.Context) error { return m.engine.Notify(ctx) }
