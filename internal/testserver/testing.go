package testserver

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path"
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
func NewPgBouncer(tb testing.TB, pg *Postgres, settings ...string) *PgBouncer {
	tb.Helper()
	return during(tb, func() (*PgBouncer, error) { return StartPgBouncer(pg, settings...) })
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
		// Autovacuum visits every database once in this time, and tests leave hundreds.
		pg, err = StartPostgres(PostgresOptions{Settings: []string{"autovacuum_naptime=1h"}})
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

// Template returns a function like [Database] whose databases are copies of one that
// fill has prepared, which is quicker than migrating each. It calls fill on first
// use, and fill must close its connections.
func Template(fill func(dsn string) error) func(testing.TB) string {
	name := sync.OnceValues(func() (string, error) {
		pg, err := shared()
		if err != nil {
			return "", err
		}
		dsn, err := pg.CreateDatabase()
		if err != nil {
			return "", err
		}
		u, err := url.Parse(dsn)
		if err != nil {
			return "", err
		}
		return path.Base(u.Path), fill(dsn)
	})
	return func(tb testing.TB) string {
		tb.Helper()
		SharedPostgres(tb) // which says what is missing
		template, err := name()
		Require(tb, err)
		return Database(tb, "TEMPLATE", template)
	}
}
