// Package memory is the cache for a single process. Limits are exact within the
// process; two processes each enforce them in full, so a fleet needs
// cache/rediscache.
//
// Memory grows with the keys in use and no further. A key's counters are
// dropped after three idle minutes, and restored from stored usage when it is
// used again, so no quota is forgotten.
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

	// A request that lacks only a slot waits this long for one.
	slotPatience = 15 * time.Millisecond
)

// Cache implements apikey.Cache. Several services in one process may share it
// if they share a store.
type Cache struct {
	hosts    hosts.Set
	accounts *xsync.Map[string, *account]
}

// New returns an empty Cache. It needs no closing.
func New() *Cache {
	return &Cache{accounts: xsync.NewMap[string, *account]()}
}

// Charge implements [cache.Limiter].
func (m *Cache) Charge(ctx context.Context, c *cache.Charge, d *cache.Decision) error {
	a := cache.LoadHint[account](c.Hint)
	for waited, pause := time.Duration(0), time.Millisecond; ; {
		for a == nil || !a.charge(m, c, d) {
			var err error
			if a, err = m.account(ctx, c.Subject); err != nil {
				return err
			}
			cache.StoreHint(c.Hint, a)
		}
		if d.Admitted || c.Cost == 0 || waited >= slotPatience || !c.LacksOnlySlot(d) || ctx.Err() != nil {
			return nil //nolint:nilerr // a cancelled request stops waiting, and its refusal stands
		}
		time.Sleep(pause)
		waited, pause = waited+pause, 2*pause
	}
}

// account returns the subject's account, restoring it if need be.
func (m *Cache) account(ctx context.Context, subject string) (*account, error) {
	if a, ok := m.accounts.Load(subject); ok {
		return a, nil
	}
	spends, err := m.hosts.Restore(ctx, subject)
	if err != nil {
		return nil, err
	}
	a, _ := m.accounts.LoadOrStore(subject, newAccount(m, subject, spends))
	return a, nil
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
		sweeper.Go(func() { m.sweep(quit) })
		return func(context.Context) error {
			close(quit)
			sweeper.Wait()
			return nil
		}
	})
}

func (m *Cache) sweep(quit <-chan struct{}) {
	tick := time.NewTicker(sweepEvery)
	defer tick.Stop()
	for {
		select {
		case <-quit:
			return
		case <-tick.C:
			m.accounts.DeleteMatching(func(_ string, a *account) (drop, stop bool) { return a.retire(sweepEvery), false })
		}
	}
}
