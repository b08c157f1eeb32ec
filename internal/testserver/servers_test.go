package testserver

import (
	"context"
	"database/sql"
	"errors"
	"io/fs"
	"os"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openDB(t *testing.T, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open("postgres", dsn)
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// waitsFor checks that call blocks until release.
func waitsFor(t *testing.T, call func() error, release func()) {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- call() }()
	select {
	case err := <-done:
		t.Fatalf("the call did not wait, and gave %v", err)
	case <-time.After(100 * time.Millisecond):
	}
	release()
	must(t, <-done)
}

func TestPostgresFaults(t *testing.T) {
	Slow(t)
	t.Parallel()
	pg := NewPostgres(t, PostgresOptions{})
	db := openDB(t, pg.DSN())
	_, err := db.Exec("CREATE TABLE kept ()")
	must(t, err)

	must(t, pg.Pause())
	waitsFor(t, db.Ping, func() { must(t, pg.Resume()) })

	must(t, pg.Kill())
	if db.Ping() == nil {
		t.Error("a killed server answers")
	}
	must(t, pg.Restart())
	_, err = db.Exec("TABLE kept")
	must(t, err)

	must(t, pg.Pause())
	must(t, pg.Stop())
	if _, err := os.Stat(pg.dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the folder after Stop: %v", err)
	}
}

func TestDatabasesAreSeparateBehindPgBouncer(t *testing.T) {
	t.Parallel()
	bouncer := NewPgBouncer(t, SharedPostgres(t))
	for range 2 {
		_, err := openDB(t, Via(Database(t), bouncer.Addr())).Exec("CREATE TABLE once ()")
		must(t, err)
	}
}

func TestATemplateIsFilledOnceAndItsCopiesAreSeparate(t *testing.T) {
	t.Parallel()
	var fills int
	database := Template(func(dsn string) error {
		fills++
		db := openDB(t, dsn)
		_, err := db.Exec("CREATE TABLE filled ()")
		return errors.Join(err, db.Close())
	})
	for range 2 {
		_, err := openDB(t, database(t)).Exec("DROP TABLE filled")
		must(t, err)
	}
	if fills != 1 {
		t.Errorf("the template was filled %d times", fills)
	}
}

func TestRedisRestart(t *testing.T) {
	t.Parallel()
	for persist, want := range map[bool]int64{false: 1, true: 2} {
		r := NewRedis(t, RedisOptions{Persist: persist})
		_, err := r.Do("INCR", "n")
		must(t, err)
		must(t, r.Restart())
		if got, err := r.Do("INCR", "n"); got != want {
			t.Errorf("Persist %v: got %v, %v; want %d", persist, got, err, want)
		}
	}
}

func TestClusterSpreadsKeys(t *testing.T) {
	Slow(t)
	t.Parallel()
	c := NewCluster(t)
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: c.Addrs()})
	defer func() { _ = client.Close() }()
	for _, key := range []string{"a", "b", "c"} {
		must(t, client.Incr(t.Context(), key).Err())
	}
	for i, node := range c.Nodes {
		if n, err := node.Do("DBSIZE"); n != int64(1) {
			t.Errorf("node %d has %v keys, %v; want 1", i, n, err)
		}
	}
}

func TestSentinelFailover(t *testing.T) {
	Slow(t)
	t.Parallel()
	s := NewSentinel(t)
	must(t, s.Primary.Kill())
	must(t, s.Failover())
	client := redis.NewFailoverClient(&redis.FailoverOptions{MasterName: MasterName, SentinelAddrs: s.Addrs()})
	defer func() { _ = client.Close() }()
	must(t, client.Set(context.Background(), "k", "v", 0).Err())
	if got, err := s.Primary.Do("GET", "k"); got != "v" {
		t.Errorf("the new primary has %v, %v", got, err)
	}
}

func TestMissingProgram(t *testing.T) {
	if _, err := newProcess("no-such-server", false); !errors.Is(err, ErrNotInstalled) {
		t.Errorf("got %v, want ErrNotInstalled", err)
	}
}
