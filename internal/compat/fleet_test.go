package compat

import (
	"database/sql"
	"fmt"
	"maps"
	"net/http"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/compat/node"
	"github.com/apikey/apikey/internal/testserver"
)

const (
	callers = 8

	// quietKeys is more than a flush needs before it uses the journal.
	quietKeys = 110

	aiCost = 3 // of a request to /ai
)

// fleet is a released node and a new one, on one database.
type fleet struct {
	cfg               node.Config
	redis             *testserver.Redis // nil if each node has its cache in memory
	db                *sql.DB
	released, current *remote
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
	f := &fleet{cfg: cfg, redis: redis, released: startReleased(t, program, cfg)}
	f.db = must(sql.Open(cfg.Driver, cfg.Source))
	f.db.SetMaxOpenConns(1)
	t.Cleanup(func() { check(t, f.db.Close()) })
	if cfg.Driver == "sqlite" {
		must(f.db.ExecContext(t.Context(), "PRAGMA busy_timeout = 60000"))
	}

	written := f.writeAsReleased(t)
	f.migrateUnderTraffic(t)
	t.Run("what was written opens whole", func(t *testing.T) { f.opensWhole(t, written) })
	if redis != nil {
		t.Run("counters in Redis carry over", f.countersCarryOver)
		t.Run("one limit is exact", f.oneLimitIsExact)
	}
	t.Run("a stopped secret stops on both", f.stoppedSecretsSpread)
	t.Run("quiet keys are not put off", f.quietKeysAreNotPutOff)
	t.Run("an idle released node wakes up", f.idleNodeWakesUp)
	t.Run("rewriting keeps what is new in usage", f.rewritingKeepsUsage)
	t.Run("SetAccount takes back keys", f.setAccountTakesBackKeys)
}

func (f *fleet) both() []*remote { return []*remote{f.released, f.current} }

func (f *fleet) flush(t *testing.T) {
	t.Helper()
	f.released.do(t, "Flush")
	f.current.do(t, "Flush")
}

func keyRequest(tier string) apikey.CreateRequest {
	return apikey.CreateRequest{Name: "Für " + tier, Tier: tier, Environment: apikey.Live, Permissions: []apikey.Permission{"work"}}
}

func (r *remote) create(t *testing.T, userID, tier string) apikey.IssuedKey {
	t.Helper()
	return ask[apikey.IssuedKey](t, r, "CreateKey", userID, keyRequest(tier))
}

func (r *remote) expect(t *testing.T, status int, path, secret string) {
	t.Helper()
	if got := r.get(path, secret); got != status {
		t.Fatalf("%s answered %s with %d, want %d", r.name, path, got, status)
	}
}

// expectSoon checks that a change which was just made holds within a second.
func (r *remote) expectSoon(t *testing.T, status int, secret string) {
	t.Helper()
	for changed := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		late := time.Since(changed) > time.Second
		got := r.get("/work", secret)
		if got == status {
			return
		}
		if late {
			t.Fatalf("a second after the change %s answers %d, want %d", r.name, got, status)
		}
	}
}

// expectStored checks the requests of a user's keys, in their totals and in a report.
func (r *remote) expectStored(t *testing.T, userID string, each int64) {
	t.Helper()
	keys := ask[apikey.Page[apikey.Key]](t, r, "ListKeys", apikey.KeyQuery{UserID: userID, Limit: 1000}).Items
	if len(keys) == 0 {
		t.Fatalf("%s finds no key of %s", r.name, userID)
	}
	for _, key := range keys {
		if key.TotalRequests != each {
			t.Fatalf("%s reads a total of %d requests, want %d", r.name, key.TotalRequests, each)
		}
	}
	report := ask[apikey.UserKeyStats](t, r, "UserKeyStats", userID, apikey.UsageQuery{})
	if want := each * int64(len(keys)); report.TotalRequests != want {
		t.Errorf("%s reports %d requests, want %d", r.name, report.TotalRequests, want)
	}
}

// expectUsed checks a key's counters in every window.
func (r *remote) expectUsed(t *testing.T, keyID string, all, ai int64) {
	t.Helper()
	used := map[string]int64{}
	for _, limit := range ask[apikey.RateLimit](t, r, "CheckRateLimit", keyID).Limits {
		used[limit.Name] = limit.Used
	}
	if want := (map[string]int64{"hour": all, "day": all, "month": all, "total": all, "ai:month": ai}); !maps.Equal(used, want) {
		t.Fatalf("%s has the counters %v, want %v", r.name, used, want)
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
}

func (f *fleet) writeAsReleased(t *testing.T) beforeUpgrade {
	old := f.released
	w := beforeUpgrade{
		solo: old.create(t, "early", "solo"), team: old.create(t, "early", "team"), suspended: old.create(t, "early", "team"),
		at: f.cfg.Now(),
	}
	for _, key := range []apikey.IssuedKey{w.solo, w.team, w.suspended} {
		old.expect(t, http.StatusOK, "/work", key.Secret)
		old.expect(t, http.StatusOK, "/ai", key.Secret)
	}
	old.do(t, "SuspendKey", w.suspended.ID, "unpaid")
	old.do(t, "Flush")
	w.view = old.view(t, "early", w.at)
	return w
}

func (f *fleet) opensWhole(t *testing.T, w beforeUpgrade) {
	for _, r := range f.both() {
		compare(t, r.name, w.view, r.view(t, "early", w.at))
		r.expectUsed(t, w.solo.ID, 1+aiCost, aiCost)
		r.expectUsed(t, w.team.ID, 2*(1+aiCost), 2*aiCost)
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

// countersCarryOver flushes nothing, so that only Redis can tell the other node.
func (f *fleet) countersCarryOver(t *testing.T) {
	key := f.released.create(t, "carried", "solo")
	f.released.expect(t, http.StatusOK, "/ai", key.Secret)
	f.current.expectUsed(t, key.ID, aiCost, aiCost)
	f.current.expect(t, http.StatusOK, "/ai", key.Secret)
	f.released.expectUsed(t, key.ID, 2*aiCost, 2*aiCost)
}

// oneLimitIsExact has a limit so high that both nodes reserve, and must call back
// what the other has reserved.
func (f *fleet) oneLimitIsExact(t *testing.T) {
	const limit, eachCaller = 1500, 210
	req := keyRequest("solo")
	req.Overrides = apikey.Overrides{PerHour: new(int64(limit)), Concurrent: new(int64(100))}
	key := ask[apikey.IssuedKey](t, f.current, "CreateKey", "limited", req)

	var mu sync.Mutex
	statuses := map[int]int{}
	var group sync.WaitGroup
	for caller := range callers {
		group.Go(func() {
			for i := range eachCaller {
				status := f.both()[(caller+i)%2].get("/work", key.Secret)
				mu.Lock()
				statuses[status]++
				mu.Unlock()
			}
		})
	}
	group.Wait()
	if want := (map[int]int{http.StatusOK: limit, http.StatusTooManyRequests: callers*eachCaller - limit}); !maps.Equal(statuses, want) {
		t.Errorf("statuses = %v, want %v", statuses, want)
	}
	f.flush(t)
	f.wipe(t)
	for _, r := range f.both() {
		r.expectStored(t, "limited", limit)
		r.expect(t, http.StatusTooManyRequests, "/work", key.Secret)
	}
}

func (f *fleet) wipe(t *testing.T) {
	t.Helper()
	if f.redis != nil {
		must(f.redis.Do("FLUSHALL"))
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

func (f *fleet) createQuietKeys(t *testing.T, userID string) []apikey.IssuedKey {
	keys := make([]apikey.IssuedKey, quietKeys)
	for i := range keys {
		keys[i] = f.current.create(t, userID, "solo")
	}
	return keys
}

// useEach makes one request with each key.
func (r *remote) useEach(t *testing.T, path string, keys []apikey.IssuedKey) {
	var group errgroup.Group
	group.SetLimit(callers)
	for _, key := range keys {
		group.Go(func() error {
			if status := r.get(path, key.Secret); status != http.StatusOK {
				return fmt.Errorf("%s answered %s with %d", r.name, path, status)
			}
			return nil
		})
	}
	check(t, group.Wait())
}

// journalBlocks counts the blocks of the journal, and those not yet folded.
func (f *fleet) journalBlocks(t *testing.T) (all, pending int) {
	check(t, f.db.QueryRowContext(t.Context(), "SELECT count(*), coalesce(sum(pending), 0) FROM apikey_journal").Scan(&all, &pending))
	return all, pending
}

// awaitReported waits until a node reports so many requests of a user, or more.
func (r *remote) awaitReported(t *testing.T, userID string, want int64) {
	t.Helper()
	// This is less than the age at which the journal is folded in any case.
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		got := ask[apikey.UserKeyStats](t, r, "UserKeyStats", userID, apikey.UsageQuery{}).TotalRequests
		if got >= want {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("%s reports %d requests, want %d", r.name, got, want)
		}
	}
}

func (f *fleet) quietKeysAreNotPutOff(t *testing.T) {
	keys := f.createQuietKeys(t, "quiet")
	f.current.useEach(t, "/ai", keys)
	f.current.do(t, "Flush")
	if blocks, _ := f.journalBlocks(t); blocks > 0 {
		t.Error("the new node used the journal")
	}
	f.released.expectStored(t, "quiet", 1)
	f.wipe(t)
	for _, key := range keys {
		f.released.expectUsed(t, key.ID, aiCost, aiCost)
	}
	if log := ask[apikey.Page[apikey.LoggedRequest]](t, f.released, "RequestLog", keys[0].ID, apikey.RequestQuery{}); len(log.Items) != 1 {
		t.Errorf("the released node finds %d requests in the log, want 1", len(log.Items))
	}
}

// idleNodeWakesUp lets the released node write nothing for so long that a new one
// uses the journal. It then rewrites totals and buckets that have deltas pending.
func (f *fleet) idleNodeWakesUp(t *testing.T) {
	f.flush(t)
	keys := f.createQuietKeys(t, "idle")
	must(f.db.ExecContext(t.Context(), "UPDATE apikey_writers SET seen_at = seen_at - 7200000000")) // two hours

	// Only a flush in the background leaves deltas pending, and only if it does
	// not come in the middle of a round.
	cfg := f.cfg
	cfg.FlushInterval = time.Second
	appender := startCurrent(t, cfg)
	var rounds int64
	for pending := 0; pending == 0; _, pending = f.journalBlocks(t) {
		if rounds == 30 {
			t.Fatal("the new node does not use the journal")
		}
		rounds++
		appender.useEach(t, "/ai", keys)
		appender.awaitReported(t, "idle", rounds*quietKeys)
	}

	f.released.useEach(t, "/work", keys)
	f.released.do(t, "Flush")
	f.released.do(t, "Maintain")
	f.current.expectStored(t, "idle", rounds+1)

	// The appender now notices the released node, and folds for it.
	f.released.awaitReported(t, "idle", (rounds+1)*quietKeys)
	for _, r := range f.both() {
		r.expectStored(t, "idle", rounds+1)
	}
	if f.redis == nil {
		return // each node has counted for itself
	}
	f.wipe(t)
	for i, key := range keys {
		f.both()[i%2].expectUsed(t, key.ID, 1+rounds*aiCost, rounds*aiCost)
	}
}

// rewritingKeepsUsage has the released node rewrite a key, and a bucket that holds
// costs and units, of which it knows nothing.
func (f *fleet) rewritingKeepsUsage(t *testing.T) {
	key := f.current.create(t, "rewritten", "solo")
	f.current.expect(t, http.StatusOK, "/ai", key.Secret)
	f.current.do(t, "SpendForKey", key.ID, apikey.SpendRequest{Meter: "ai", Units: 40, Reference: "job"})
	f.current.do(t, "Flush")

	f.released.expect(t, http.StatusOK, "/work", key.Secret)
	f.released.do(t, "UpdateKey", key.ID, apikey.UpdateRequest{Name: new("renamed")})
	f.released.do(t, "Flush")
	f.released.expectUsed(t, key.ID, 1+aiCost, aiCost+40)

	f.current.expectStored(t, "rewritten", 2)
	units := ask[apikey.UsageStats](t, f.current, "UsageStats", key.ID, apikey.UsageQuery{}).Units
	if units.Cost != 1+aiCost || units.Meters["ai"] != 40 {
		t.Errorf("units = %+v, want a cost of %d and 40 of ai", units, 1+aiCost)
	}
	if name := ask[apikey.Key](t, f.current, "GetKey", key.ID).Name; name != "renamed" {
		t.Errorf("the key is called %q", name)
	}
	f.current.expect(t, http.StatusOK, "/work", key.Secret)
}

// setAccountTakesBackKeys makes an account before the upgrade has finished. A key
// that the released node creates or rewrites is then outside it, until SetAccount
// is repeated as the manual says.
func (f *fleet) setAccountTakesBackKeys(t *testing.T) {
	rewritten := f.current.create(t, "hasty", "solo")
	account := apikey.AccountRequest{Tier: "solo"}
	f.current.do(t, "SetAccount", "hasty", account)
	f.released.do(t, "UpdateKey", rewritten.ID, apikey.UpdateRequest{Name: new("renamed")})
	created := f.released.create(t, "hasty", "team")

	f.current.do(t, "SetAccount", "hasty", account)
	f.current.expect(t, http.StatusOK, "/work", rewritten.Secret)
	f.current.expect(t, http.StatusOK, "/work", created.Secret)
	f.current.expectUsed(t, rewritten.ID, 2, 0)
}
