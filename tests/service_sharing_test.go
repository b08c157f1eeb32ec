package tests

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

// newPgcache keeps a busy test machine from looking like a fault.
func newPgcache(store *postgres.Store, options ...pgcache.Option) *pgcache.Cache {
	return pgcache.New(store, append(options, pgcache.WithDeadline(20*time.Second), pgcache.WithPolicy(pgcache.Refuse))...)
}

// onEachBackEnd is onEachStore. Among the slow tests it adds PostgreSQL as the cache too,
// for two seeds. The second reaches it through PgBouncer.
func onEachBackEnd(t *testing.T, seed uint64, test func(t *testing.T, backEnd setting)) {
	onEachStore(t, test)
	if seed > 1 {
		return
	}
	t.Run("pgcache", func(t *testing.T) {
		testserver.Slow(t)
		dsn := migratedDatabase(t)
		if seed == 1 {
			dsn = testserver.Via(dsn, testserver.NewPgBouncer(t, testserver.SharedPostgres(t)).Addr())
		}
		store := openPostgres(t, dsn)
		cache := newPgcache(store)
		test(t, func(c *apikey.Config) {
			c.Store = store
			c.Cache = cache
		})
	})
}

// sharingStore counts the notes that are written, and keeps the nodes' log.
type sharingStore struct {
	*sqlite.Store

	mu    sync.Mutex
	notes int
	log   strings.Builder
}

func (s *sharingStore) PutNote(ctx context.Context, name, holder string, note []byte) (bool, error) {
	s.mu.Lock()
	s.notes++
	s.mu.Unlock()
	return s.Store.PutNote(ctx, name, holder, note)
}

func (s *sharingStore) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(line)
}

// seen returns how many notes were written, and how many warnings logged.
func (s *sharingStore) seen() (notes, warnings int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.notes, strings.Count(s.log.String(), `at risk" code=limits_not_shared`)
}

// replicas runs a test on fake time, with a node that has served a request from its memory.
func replicas(t *testing.T, test func(t *testing.T, first *node, secret string, store *sharingStore)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		store := &sharingStore{Store: openSQLite(t, ":memory:")}
		first := newNode(t, withStore(store), func(c *apikey.Config) {
			c.Clock = nil
			c.Logger = slog.New(slog.NewTextHandler(store, nil))
		})
		secret := first.key().Secret
		first.get(secret).want(t, "")
		test(t, first, secret, store)
	})
}

// replica returns a peer with a cache of its own, which has served a request.
func (n *node) replica(secret string) *node {
	other := n.peer(withCache(memory.New()))
	other.get(secret).want(n.tb, "")
	return other
}

func (n *node) warnsOfUnsharedLimits() bool {
	return slices.ContainsFunc(n.Health().Degraded, func(d apikey.Degradation) bool {
		return d.Part == apikey.PartCache && strings.Contains(d.Message, "limits are not shared") && strings.Contains(d.Message, "pgcache.New")
	})
}

func TestReplicasWithMemoryCachesWarnUntilOneIsLeft(t *testing.T) {
	replicas(t, func(t *testing.T, first *node, secret string, store *sharingStore) {
		nodes := []*node{first, first.replica(secret), first.replica(secret)}
		for range 2 {
			time.Sleep(20 * time.Second)
			for _, n := range nodes {
				equal(t, "a warning in Health", n.warnsOfUnsharedLimits(), true)
			}
		}
		_, warnings := store.seen()
		equal(t, "warnings in the log", warnings, len(nodes))

		check(t, nodes[0].Close(t.Context()))
		check(t, nodes[1].Close(t.Context()))
		time.Sleep(35 * time.Second)
		equal(t, "a warning on the last node", nodes[2].warnsOfUnsharedLimits(), false)
	})
}

func TestARollingRestartGivesNoWarning(t *testing.T) {
	replicas(t, func(t *testing.T, old *node, secret string, store *sharingStore) {
		time.Sleep(3 * time.Second)
		old.replica(secret)
		time.Sleep(9 * time.Second)
		check(t, old.Close(t.Context()))
		time.Sleep(20 * time.Second)
		_, warnings := store.seen()
		equal(t, "warnings", warnings, 0)
	})
}

func TestNodesThatShareACacheOrServeNothingGiveNoWarning(t *testing.T) {
	replicas(t, func(t *testing.T, first *node, secret string, store *sharingStore) {
		time.Sleep(3 * time.Second)
		first.peer().get(secret).want(t, "")
		operator := first.peer(withCache(memory.New()))
		must(operator.CheckRateLimit(t.Context(), operator.key().ID))
		time.Sleep(20 * time.Second)
		notes, warnings := store.seen()
		equal(t, "notes written", notes, 1)
		equal(t, "warnings", warnings, 0)
	})
}
