// Package memory is the cache for a single process. Limits are exact within the
// process; two processes each enforce them in full, so a fleet needs
// cache/rediscache.
//
// Memory grows with the keys in use and no further. A key's counters are dropped
// after an idle day, or after three idle minutes while there are more than 100,000.
// They are restored from stored usage when the key is used again, so no quota is
// forgotten.
package memory

import (
	"context"
	"sync"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/hosts"
)

const (
	sweepEvery = 30 * time.Second

	// Restoring a subject costs a read of the store, so up to roomyUntil subjects
	// are kept for keepIdle. Beyond that, cache.ForgetAfter applies.
	keepIdle   = 24 * time.Hour
	roomyUntil = 100_000

	// A request that lacks only what running requests have waits this long for it.
	slotPatience = 15 * time.Millisecond
	holdPatience = 60 * time.Millisecond
)

// Cache implements apikey.Cache. Several services in one process may share it
// if they share a store.
type Cache struct {
	hosts    hosts.Set
	subjects *xsync.Map[string, *subject]
}

var (
	_ cache.MeterLimiter = (*Cache)(nil)
	_ cache.Forgetter    = (*Cache)(nil)
	_ cache.Refiller     = (*Cache)(nil)
)

// New returns an empty Cache. It needs no closing.
func New() *Cache {
	return &Cache{subjects: xsync.NewMap[string, *subject]()}
}

// Charge implements [cache.Limiter].
func (m *Cache) Charge(ctx context.Context, c *cache.Charge, d *cache.Decision) error {
	var waited time.Duration
	for {
		s, err := m.lock(ctx, c.Subject, c.Hint)
		if err != nil {
			return err
		}
		s.charge(c, d)
		s.mu.Unlock()

		final := d.Admitted || c.Cost == 0 || !c.LacksOnlySlot(d)
		if final || !pause(ctx, &waited, slotPatience) {
			return nil
		}
	}
}

// ChargeMeters implements [cache.MeterLimiter].
func (m *Cache) ChargeMeters(ctx context.Context, c *cache.MeterCharge, d *cache.MeterDecision) error {
	var waited time.Duration
	for {
		s, err := m.lock(ctx, c.Subject, c.Hint)
		if err != nil {
			return err
		}
		s.chargeMeters(c, d)
		s.mu.Unlock()

		final := d.Admitted || c.Read || !c.LacksOnlyHeld(d)
		if final || !pause(ctx, &waited, holdPatience) {
			return nil
		}
	}
}

// pause sleeps a little longer than the request has waited so far. It reports
// false at once if the request should stop waiting, so that its refusal stands.
func pause(ctx context.Context, waited *time.Duration, patience time.Duration) bool {
	if *waited >= patience || ctx.Err() != nil {
		return false
	}
	next := *waited + time.Millisecond
	time.Sleep(next)
	*waited += next
	return true
}

// lock returns the named subject, locked. It restores it if need be.
func (m *Cache) lock(ctx context.Context, name string, hint *cache.Hint) (*subject, error) {
	s := cache.LoadHint[subject](hint)
	for s == nil || !s.lock(m, name) {
		var err error
		s, err = m.find(ctx, name)
		if err != nil {
			return nil, err
		}
		cache.StoreHint(hint, s)
	}
	return s, nil
}

func (m *Cache) find(ctx context.Context, name string) (*subject, error) {
	if s, ok := m.subjects.Load(name); ok {
		return s, nil
	}
	counts, err := m.hosts.RestoreCounts(ctx, name)
	if err != nil {
		return nil, err
	}
	restored := &subject{owner: m, name: name}
	restored.counters.Restore(counts)
	s, _ := m.subjects.LoadOrStore(name, restored)
	return s, nil
}

// Forget implements [cache.Forgetter].
func (m *Cache) Forget(_ context.Context, subjects ...string) error {
	for _, name := range subjects {
		if s, ok := m.subjects.LoadAndDelete(name); ok {
			s.mu.Lock()
			s.dropped = true // hints still point to it
			s.mu.Unlock()
		}
	}
	return nil
}

// Refill implements [cache.Refiller].
func (m *Cache) Refill(_ context.Context, subject, scope string) error {
	if s, ok := m.subjects.Load(subject); ok {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.counters.Refill(scope)
	}
	return nil
}

// Notify implements [cache.Notifier].
func (m *Cache) Notify(context.Context) error {
	m.hosts.Notice()
	return nil
}

// Attach implements [cache.Attacher].
func (m *Cache) Attach(host cache.Host) (detach func(context.Context) error) {
	return m.hosts.Attach(host, func() func(context.Context) error {
		var sweeper sync.WaitGroup
		quit := make(chan struct{})
		sweeper.Go(func() { m.sweepUntil(quit) })
		return func(context.Context) error {
			close(quit)
			sweeper.Wait()
			return nil
		}
	})
}

func (m *Cache) sweepUntil(quit <-chan struct{}) {
	tick := time.NewTicker(sweepEvery)
	defer tick.Stop()
	for {
		select {
		case <-quit:
			return
		case <-tick.C:
			m.sweep()
		}
	}
}

// sweep drops the subjects that have been idle for too long.
func (m *Cache) sweep() {
	excess := m.subjects.Size() - roomyUntil
	m.subjects.DeleteMatching(func(_ string, s *subject) (drop, stop bool) {
		keep := keepIdle
		if excess > 0 {
			keep = cache.ForgetAfter
		}
		drop = s.retire(sweepEvery, keep)
		if drop {
			excess--
		}
		return drop, false
	})
}
