package compat

import (
	"database/sql"
	"net/http"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/compat/node"
	"github.com/apikey/apikey/internal/testserver"
)

// fleet is released nodes and new ones, on one database. The two kinds may have
// different layouts in Redis, so no test expects them to share a counter.
type fleet struct {
	cfg               node.Config
	redis             *testserver.Redis // nil if each node has its cache in memory
	db                *sql.DB
	released, current *remote // which flush only when they are told to

	// releasedAppender flushes by itself. It starts before the upgrade, since a
	// released node refuses a newer schema.
	releasedAppender *remote
	stopReleased     []func()
}

func TestAReleasedNodeServesBesideANewOne(t *testing.T) {
	testserver.Slow(t)
	program := buildRelease(t)
	t.Run("PostgreSQL and Redis", func(t *testing.T) {
		upgrade(t, program, node.Config{Driver: "postgres", Source: testserver.Database(t)}, testserver.NewRedis(t, testserver.RedisOptions{}))
	})
	t.Run("SQLite and Redis", func(t *testing.T) {
		upgrade(t, program, onSQLite(t), testserver.NewRedis(t, testserver.RedisOptions{}))
	})
	t.Run("SQLite alone", func(t *testing.T) { upgrade(t, program, onSQLite(t), nil) })
}

func onSQLite(t *testing.T) node.Config {
	return node.Config{Driver: "sqlite", Source: filepath.Join(t.TempDir(), sqliteFile)}
}

func upgrade(t *testing.T, program string, cfg node.Config, redis *testserver.Redis) {
	// The nodes' hour starts now, so that no window ends during the test.
	cfg.Behind = time.Since(time.Now().Truncate(time.Hour))
	if redis != nil {
		cfg.Redis = redis.Addr()
	}
	old := startReleased(t, program, cfg)
	appender := startReleased(t, program, flushingOften(cfg))
	f := &fleet{cfg: cfg, redis: redis, released: old.remote, releasedAppender: appender.remote, stopReleased: []func(){old.stop, appender.stop}}
	f.db = must(sql.Open(cfg.Driver, cfg.Source))
	f.db.SetMaxOpenConns(1)
	t.Cleanup(func() { check(t, f.db.Close()) })
	if cfg.Driver == "sqlite" {
		must(f.db.ExecContext(t.Context(), "PRAGMA busy_timeout = 60000"))
	}

	written := f.writeAsReleased(t)
	f.migrateUnderTraffic(t)
	t.Run("what was written opens whole", func(t *testing.T) { f.opensWhole(t, written) })
	t.Run("a stopped secret stops on both", f.stoppedSecretsSpread)
	t.Run("each kind admits at most what is left of a limit", f.limitHoldsForEachKind)
	t.Run("each kind admits at most what is left of an allowance", f.allowanceHoldsForEachKind)
	t.Run("each kind reads the journal of the other", f.journalIsShared)
	t.Run("rewriting a key keeps its usage", f.rewritingKeepsUsage)
	t.Run("keys stay in their account", f.keysStayInTheirAccount)
	t.Run("a reference counts once", f.referencesCountOnce)
	t.Run("new terms wait for the end of the upgrade", f.newTermsWait)
	t.Run("an idle node erases no new terms", f.idleNodeErasesNothing)
	t.Run("each statement becomes final once", f.statementsBecomeFinalOnce)
	if redis != nil {
		t.Run("counters catch up once the released nodes have closed", f.countersCatchUp)
	}
}

func (f *fleet) both() []*remote { return []*remote{f.released, f.current} }

func (f *fleet) flush(t *testing.T) {
	t.Helper()
	f.released.do(t, "Flush")
	f.current.do(t, "Flush")
}

func (f *fleet) wipe(t *testing.T) {
	t.Helper()
	if f.redis != nil {
		must(f.redis.Do("FLUSHALL"))
	}
}

// view returns all that a node says about a user's keys, as plain JSON values.
func (r *remote) view(t *testing.T, userID string, at time.Time) any {
	span := apikey.UsageQuery{From: at.Add(-time.Hour), To: at.Add(time.Hour)}
	view := map[string]any{"stats": ask[any](t, r, "UserKeyStats", userID, span)}
	for _, key := range ask[apikey.Page[apikey.Key]](t, r, "ListKeys", apikey.KeyQuery{UserID: userID}).Items {
		view[key.ID] = map[string]any{
			"key":      ask[any](t, r, "GetKey", key.ID),
			"usage":    ask[any](t, r, "UsageStats", key.ID, span),
			"requests": ask[any](t, r, "RequestLog", key.ID, apikey.RequestQuery{}),
			"audit":    ask[any](t, r, "AuditLog", apikey.AuditQuery{KeyID: key.ID}),
		}
	}
	return view
}

// beforeUpgrade is what the released node wrote while it was alone.
type beforeUpgrade struct {
	solo, team, suspended apikey.IssuedKey
	at                    time.Time
	view                  any
	account               any
}

func (f *fleet) writeAsReleased(t *testing.T) beforeUpgrade {
	old := f.released
	w := beforeUpgrade{
		solo: old.create(t, "early", "solo"), team: old.create(t, "early", "team"), suspended: old.create(t, "early", "team"),
		at: time.Now().Add(-f.cfg.Behind),
	}
	for _, key := range []apikey.IssuedKey{w.solo, w.team, w.suspended} {
		old.expect(t, http.StatusOK, "/work", key.Secret)
		old.expect(t, http.StatusOK, "/ai", key.Secret)
	}
	old.do(t, "SuspendKey", w.suspended.ID, "unpaid")
	customer := old.subscribe(t, "subscriber")
	old.do(t, "AddCredit", "subscriber", apikey.CreditRequest{Meter: "tokens", Amount: 50, Reference: "order"})
	old.expect(t, http.StatusOK, "/complete", customer.Secret)
	old.do(t, "Flush")
	w.account = old.accountView(t, "subscriber")
	w.view = old.view(t, "early", w.at)
	return w
}

func (f *fleet) opensWhole(t *testing.T, w beforeUpgrade) {
	for _, r := range f.both() {
		compare(t, r.name, w.view, r.view(t, "early", w.at))
		compare(t, r.name, w.account, r.accountView(t, "subscriber"))
		r.expectUsed(t, w.solo.ID, 1+node.AICost, node.AICost)
		r.expectUsed(t, w.team.ID, 2*(1+node.AICost), 2*node.AICost)
	}
	f.current.expect(t, http.StatusOK, "/work", w.solo.Secret)
	f.current.expect(t, f.released.get("/work", w.suspended.Secret), "/work", w.suspended.Secret)
}

// migrateUnderTraffic starts the new node, while the released one creates keys,
// loads them, serves them and flushes.
func (f *fleet) migrateUnderTraffic(t *testing.T) {
	round := func() error {
		var key apikey.IssuedKey
		if err := f.released.try(&key, "CreateKey", "meanwhile", keyRequest("solo")); err != nil {
			return err
		}
		if status := f.released.get("/work", key.Secret); status != http.StatusOK {
			t.Errorf("the released node answered %d", status)
		}
		return f.released.try(new(any), "Flush")
	}
	var migrated atomic.Bool
	var traffic sync.WaitGroup
	check(t, round())
	for range 2 {
		traffic.Go(func() {
			for last := false; !last; time.Sleep(5 * time.Millisecond) {
				last = migrated.Load()
				if err := round(); err != nil {
					t.Errorf("around the migration: %v", err)
					return
				}
			}
		})
	}
	func() {
		defer traffic.Wait()
		defer migrated.Store(true) // also if the migration ends the test
		f.current = startCurrent(t, f.cfg)
	}()
	for _, r := range f.both() {
		r.expectStored(t, "meanwhile", 1)
	}
}

func (f *fleet) stoppedSecretsSpread(t *testing.T) {
	for i, here := range f.both() {
		there := f.both()[1-i]
		key := here.create(t, "stopped", "solo")
		there.expect(t, http.StatusOK, "/work", key.Secret)

		rotated := ask[apikey.IssuedKey](t, here, "RegenerateKey", key.ID, apikey.RegenerateRequest{})
		there.expectSoon(t, http.StatusUnauthorized, key.Secret)
		there.expect(t, http.StatusOK, "/work", rotated.Secret)

		here.do(t, "RevokeKey", key.ID, "done")
		there.expectSoon(t, http.StatusUnauthorized, rotated.Secret)
	}
}
