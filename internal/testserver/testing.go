package testserver

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"
)

// NewPostgres starts a server for one test, which is free to break it. A test
// that only needs a database is quicker with [Database].
func NewPostgres(tb testing.TB, opts PostgresOptions) *Postgres {
	tb.Helper()
	return during(tb, func() (*Postgres, error) { return StartPostgres(opts) })
}

// NewStandby is [StartStandby] for one test.
func NewStandby(tb testing.TB, primary *Postgres) *Postgres {
	tb.Helper()
	return during(tb, func() (*Postgres, error) { return StartStandby(primary) })
}

// NewPgBouncer is [StartPgBouncer] for one test.
func NewPgBouncer(tb testing.TB, pg *Postgres) *PgBouncer {
	tb.Helper()
	return during(tb, func() (*PgBouncer, error) { return StartPgBouncer(pg) })
}

// NewRedis is [StartRedis] for one test.
func NewRedis(tb testing.TB, opts RedisOptions) *Redis {
	tb.Helper()
	return during(tb, func() (*Redis, error) { return StartRedis(opts) })
}

// NewCluster is [StartCluster] for one test.
func NewCluster(tb testing.TB) *Cluster {
	tb.Helper()
	return during(tb, StartCluster)
}

// NewSentinel is [StartSentinel] for one test.
func NewSentinel(tb testing.TB) *Sentinel {
	tb.Helper()
	return during(tb, StartSentinel)
}

// NewProxy is [StartProxy] for one test.
func NewProxy(tb testing.TB, target string) *Proxy {
	tb.Helper()
	return during(tb, func() (*Proxy, error) { return StartProxy(target) })
}

func during[S interface{ Stop() error }](tb testing.TB, start func() (S, error)) S {
	tb.Helper()
	server, err := start()
	Require(tb, err)
	tb.Cleanup(func() {
		if err := server.Stop(); err != nil {
			tb.Error(err)
		}
	})
	return server
}

// Require ends the test unless err is nil. [ErrNotInstalled] skips it, except
// with CI=true, where a skip would pass unnoticed.
func Require(tb testing.TB, err error) {
	tb.Helper()
	switch {
	case errors.Is(err, ErrNotInstalled) && os.Getenv("CI") != "true":
		tb.Skipf("this test needs a real server: %v", err)
	case err != nil:
		tb.Fatal(err)
	}
}

// shared is set by Main.
var shared func() (*Postgres, error)

// Main runs a package's tests, and then stops the server that they shared.
//
//	func TestMain(m *testing.M) { os.Exit(testserver.Main(m)) }
func Main(m *testing.M) int {
	var pg *Postgres
	shared = sync.OnceValues(func() (_ *Postgres, err error) {
		pg, err = StartPostgres(PostgresOptions{})
		return pg, err
	})
	code := m.Run()
	if pg != nil {
		if err := pg.Stop(); err != nil {
			fmt.Fprintln(os.Stderr, "testserver:", err)
			return 1
		}
	}
	return code
}

// SharedPostgres returns the server that a package's tests share and must not
// break. It starts on first use, and needs [Main].
func SharedPostgres(tb testing.TB) *Postgres {
	tb.Helper()
	if shared == nil {
		tb.Fatal("testserver: a shared server needs TestMain to call testserver.Main")
	}
	pg, err := shared()
	Require(tb, err)
	return pg
}

// Database returns the URL of a new, empty database on [SharedPostgres]. The
// options are those of [Postgres.CreateDatabase].
func Database(tb testing.TB, options ...string) string {
	tb.Helper()
	dsn, err := SharedPostgres(tb).CreateDatabase(options...)
	Require(tb, err)
	return dsn
}
