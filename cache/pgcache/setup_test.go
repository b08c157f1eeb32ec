package pgcache_test

import (
	"context"
	"fmt"
	"net/url"
	"path"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/postgres"
)

// onEachPool runs a test on a store with a pool of eight, its own and the caller's.
func onEachPool(t *testing.T, test func(*fleet, *postgres.Store)) {
	t.Parallel()
	t.Run("Open", func(t *testing.T) {
		f := newFleet(t)
		test(f, f.open(f.dsn, postgres.WithMaxConns(8)))
	})
	t.Run("New", func(t *testing.T) {
		f := newFleet(t)
		db := f.pool("postgres")
		db.SetMaxOpenConns(8)
		s, err := postgres.New(t.Context(), db)
		f.must(err)
		test(f, s)
	})
}

// crowd locks a table, and has more callers wait for it than any pool has connections.
func (f *fleet) crowd(table string, waiting int64, call func(i int)) (release func()) {
	lock, err := f.admin.BeginTx(context.Background(), nil)
	f.must(err)
	_, err = lock.ExecContext(f.Context(), "LOCK TABLE "+table)
	f.must(err)
	var callers sync.WaitGroup
	for i := range 30 {
		callers.Go(func() { call(i) })
	}
	f.eventually("callers to wait", func() bool {
		return f.count("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'") >= waiting
	})
	return func() {
		f.must(lock.Rollback())
		callers.Wait()
	}
}

func TestSlowReportsDoNotStarveTheCache(t *testing.T) {
	onEachPool(t, func(f *fleet, s *postgres.Store) {
		n := f.nodeOn(s)
		defer f.crowd("apikey_audit", 4, func(int) { _, _ = s.Audit(f.Context(), store.AuditFilter{Limit: 1}) })()
		n.expect(limited(10), 20, 10)
	})
}

func TestAStuckCacheDoesNotStarveTheStore(t *testing.T) {
	onEachPool(t, func(f *fleet, s *postgres.Store) {
		n := f.nodeOn(s)
		defer f.crowd("apikeycache_subjects", 2, func(i int) { _ = n.Forget(f.Context(), strconv.Itoa(i)) })()
		ctx, cancel := context.WithTimeout(f.Context(), patience/2)
		defer cancel()
		_, err := s.Lease(ctx, "a write", "test", time.Second)
		f.must(err)
		_, err = s.Audit(ctx, store.AuditFilter{Limit: 1})
		f.must(err)
	})
}

const tableBytes = `SELECT sum(pg_total_relation_size(oid))::bigint FROM pg_class WHERE relkind = 'r' AND relname LIKE 'apikeycache%'`

// Without a vacuum, as between two visits of autovacuum.
func TestTablesKeepTheirSizeUnderSteadyLoad(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	const subjects, warmUp, rounds = 200, 30, 150
	f := fleetOn(t, testserver.NewPostgres(t, testserver.PostgresOptions{Settings: []string{"autovacuum=off"}}).DSN())
	nodes := []*node{f.node(pgcache.WithoutReservations()), f.node(pgcache.WithoutReservations()), f.node(pgcache.WithoutReservations())}
	var settled int64
	for round := range rounds {
		f.flood(nodes, 2*subjects, func(i int) cache.Charge {
			c := limited(1e9)
			c.Subject = strconv.Itoa((i + round) % subjects)
			return c
		})
		f.must(nodes[0].Notify(t.Context()))
		if round == warmUp {
			settled = f.count(tableBytes)
		}
	}
	size := f.count(tableBytes)
	t.Logf("%d bytes after %d requests, and %d after %d", settled, 2*subjects*warmUp, size, 2*subjects*rounds)
	if size > settled*5/4 {
		t.Error("the tables have grown")
	}
}

func TestExpiredRowsAreDeleted(t *testing.T) {
	testserver.Slow(t)
	f := newFleet(t)
	f.exec("INSERT INTO apikeycache_subjects SELECT 1, 0, 0, int4send(n), '' FROM generate_series(1, 1200) n")
	f.exec("INSERT INTO apikeycache_counters VALUES (int4send(1), '', '')")
	f.node().expect(limited(1), 1, 1)
	f.eventually("all but the new row to go", func() bool { return f.count("SELECT count(*) FROM apikeycache_subjects") == 1 })
	equal(f, "counters", f.count("SELECT count(*) FROM apikeycache_counters"), 0)
}

func (f *fleet) findings(examiners ...doctor.Examiner) string {
	findings, err := doctor.Examine(f.Context(), examiners...)
	f.must(err)
	return fmt.Sprint(collect.Map(findings, func(finding doctor.Finding) string { return finding.Code }))
}

func TestAPlainRoleIsEnoughAndExamineNamesWhatItLacks(t *testing.T) {
	f := newFleet(t)
	u, err := url.Parse(f.dsn)
	f.must(err)
	role := "app_" + path.Base(u.Path)
	f.exec("CREATE ROLE " + role + " LOGIN PASSWORD 'test'")
	f.exec("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO " + role)
	u.User = url.UserPassword(role, "test")
	n := f.nodeOn(f.open(u.String()))
	n.expect(limited(2), 3, 2)
	f.must(n.Forget(t.Context(), "key"))
	equal(f, "findings", f.findings(n), "[]")

	f.exec("REVOKE UPDATE ON apikeycache_signals FROM " + role)
	f.exec("ALTER TABLE apikeycache_subjects SET LOGGED")
	equal(f, "findings", f.findings(n), "[pgcache_rights pgcache_logged]")
}
