package main

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/internal/checkup"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

func TestTheCommandFindsTheCacheInPostgreSQL(t *testing.T) {
	t.Parallel()
	s, dsn := newShell(t), testserver.Database(t)
	s.env["APIKEY_DB"] = dsn
	s.ok("migrate")
	key := s.create()
	s.ok("show", key.ID).lacks("burst")

	store, err := postgres.Open(t.Context(), dsn)
	s.check(err)
	t.Cleanup(func() { s.check(store.Close()) })
	server := s.server(apikey.Config{
		Cache: pgcache.New(store, pgcache.WithoutReservations(), pgcache.WithDeadline(time.Minute)),
		Usage: apikey.UsageConfig{FlushInterval: time.Minute},
	})
	s.request(server, key.Secret, apikey.Usage{})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for name := ""; name == ""; time.Sleep(5 * time.Millisecond) {
		name, err = checkup.CacheInUse(ctx, store)
		s.check(err)
	}
	s.ok("show", key.ID).has("hour 1 9,999", "burst").lacks("warning")

	s.ok("doctor").lacks("pgcache_")
	db, err := sql.Open("postgres", dsn)
	s.check(err)
	t.Cleanup(func() { s.check(db.Close()) })
	_, err = db.ExecContext(ctx, "ALTER TABLE apikeycache_signals SET LOGGED")
	s.check(err)
	s.ok("doctor").has("Advice: pgcache_logged")
}

func TestDoctorFindsNodesThatDoNotShareLimits(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.ok("migrate")
	store, err := sqlite.Open(t.Context(), s.env["APIKEY_DB"])
	s.check(err)
	t.Cleanup(func() { s.check(store.Close()) })
	var nodes []*checkup.Sharing
	for _, cache := range []string{"one", "another"} {
		nodes = append(nodes, checkup.NewSharing(store, func() string { return cache }, s.clock.Now))
	}
	for turn := range 6 {
		s.clock.Advance(5 * time.Second)
		_, err := nodes[turn%2].Examine(t.Context())
		s.check(err)
	}
	s.exits(exitAtRisk, "doctor").has("AT RISK: limits_not_shared", "pgcache.New")
	s.clock.Advance(time.Minute)
	s.ok("doctor").lacks("limits_not_shared")
}
