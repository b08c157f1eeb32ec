package pgcache_test

import (
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/apikey/apikey/cache/cachetest"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
)

func (f *fleet) conform(store *postgres.Store, options ...pgcache.Option) {
	options = append(options, pgcache.WithDeadline(patience), pgcache.WithPolicy(pgcache.Refuse))
	newNode := func(*testing.T) cachetest.Cache { return pgcache.New(store, options...) }
	f.Run("Charges", func(t *testing.T) { cachetest.Run(t, newNode) })
	f.Run("Clocks", func(t *testing.T) { cachetest.RunClocks(t, newNode) })
	f.Run("Meters", func(t *testing.T) { cachetest.RunMeters(t, newNode) })
	f.Run("Forgetter", func(t *testing.T) { cachetest.RunForgetter(t, newNode) })
	f.Run("Refiller", func(t *testing.T) { cachetest.RunRefiller(t, newNode) })
}

func TestConformance(t *testing.T) {
	f := newFleet(t)
	f.conform(f.open(f.dsn))
}

func TestConformanceBehindPgBouncer(t *testing.T) {
	testserver.Slow(t)
	f := newFleet(t).pooled()
	f.conform(f.open(f.dsn))
}

func TestConformanceOnTheCallersPool(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	t.Run("lib/pq behind PgBouncer", func(t *testing.T) {
		f := newFleet(t).pooled()
		store, err := postgres.New(t.Context(), f.pool("postgres"))
		f.must(err)
		f.conform(store)
	})
	t.Run("pgx without reservations", func(t *testing.T) {
		f := newFleet(t)
		store, err := postgres.New(t.Context(), f.pool("pgx"))
		f.must(err)
		f.conform(store, pgcache.WithoutReservations())
	})
}
