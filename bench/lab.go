package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

// backEnd is a pair of store and cache.
type backEnd string

const (
	embedded backEnd = "SQLite + memory"
	fleet    backEnd = "PostgreSQL + Redis"
	alone    backEnd = "PostgreSQL alone"
)

const (
	callers = 64
	ample   = 1_000_000_000 // a limit that no round reaches

	tierName    = "pro" // as among the default tiers
	keysPerUser = 10
)

var ampleLimits = apikey.Limits{PerHour: ample, PerDay: 10 * ample, PerMonth: 100 * ample, Burst: ample / 10, Concurrent: 1000}

func tiersWith(limits apikey.Limits) []apikey.Tier {
	return []apikey.Tier{{Name: tierName, Permissions: []apikey.Permission{"search:read", "database:read"}, Limits: limits}}
}

var ctx = context.Background()

// lab owns the servers and files of one suite.
type lab struct {
	dir      string
	postgres *testserver.Postgres
	redis    *testserver.Redis
	made     int
	undo     []func() error
}

func newLab() (l *lab, err error) {
	l = new(lab)
	l.dir, err = os.MkdirTemp("", "apikey-bench")
	if err != nil {
		return l, err
	}
	l.later(func() error { return os.RemoveAll(l.dir) })
	l.postgres, err = testserver.StartPostgres(testserver.PostgresOptions{Stock: true})
	if err != nil {
		return l, err
	}
	l.later(l.postgres.Stop)
	l.redis, err = testserver.StartRedis(testserver.RedisOptions{})
	if err != nil {
		return l, err
	}
	l.later(l.redis.Stop)
	return l, nil
}

func (l *lab) later(undo func() error) { l.undo = append(l.undo, undo) }

func (l *lab) close() error { return l.undoTo(0) }

func (l *lab) undoTo(mark int) (err error) {
	for _, undo := range slices.Backward(l.undo[mark:]) {
		err = errors.Join(err, undo())
	}
	l.undo = slices.Delete(l.undo, mark, len(l.undo))
	return err
}

// within closes all that fn opens.
func (l *lab) within(fn func() error) error {
	mark := len(l.undo)
	err := fn()
	return errors.Join(err, l.undoTo(mark))
}

func (l *lab) redisClient() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: l.redis.Addr(), PoolSize: callers})
	l.later(client.Close)
	return client
}

// database is a place for keys, which services can open again and again.
type database struct {
	backEnd
	source        string
	tiers         []apikey.Tier
	flushInterval time.Duration // zero for the default
	durable       bool
	cacheOptions  []rediscache.Option
}

func (l *lab) newDatabase(b backEnd) (db database, err error) {
	l.made++
	db = database{backEnd: b, source: filepath.Join(l.dir, fmt.Sprint(l.made, ".db")), tiers: tiersWith(ampleLimits)}
	if b != embedded {
		db.source, err = l.postgres.CreateDatabase()
	}
	return db, err
}

func (l *lab) connect(db database) (apikey.Store, apikey.Cache, error) {
	if db.backEnd == embedded {
		store, err := sqlite.Open(ctx, db.source)
		if err != nil {
			return nil, nil, err
		}
		l.later(store.Close)
		return store, memory.New(), nil
	}
	store, err := postgres.Open(ctx, db.source)
	if err != nil {
		return nil, nil, err
	}
	l.later(store.Close)
	if db.backEnd == alone {
		return store, pgcache.New(store), nil
	}
	return store, rediscache.New(l.redisClient(), db.cacheOptions...), nil
}

// open returns a service with default settings, apart from its tiers and the
// prefix of the keys that fill makes.
func (l *lab) open(db database) (*apikey.Service, error) {
	store, cache, err := l.connect(db)
	if err != nil {
		return nil, err
	}
	svc, err := apikey.New(ctx, apikey.Config{
		Store: store, Cache: cache, ImportedPrefixes: []string{"ak_"}, Usage: apikey.UsageConfig{FlushInterval: db.flushInterval},
		Logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})),
		Tiers:  db.tiers,

		Security: apikey.SecurityConfig{TokenKeys: [][]byte{[]byte(rand.Text() + rand.Text())}}, Billing: apikey.BillingConfig{Durable: db.durable},
	})
	if err == nil {
		l.later(func() error { return svc.Close(ctx) })
	}
	return svc, err
}

func protect(svc *apikey.Service) http.Handler { return guard(svc, bare) }

func guard(svc *apikey.Service, h http.Handler) http.Handler {
	return apikey.Middleware(svc, apikey.Require("search:read"))(h)
}

func userName(i int) string { return fmt.Sprint("user-", i) }

// fill stores keys with these secrets, so many for each user. Importing is only the
// quick way in: the secrets have the usual form, and so take the usual path.
func fill(svc *apikey.Service, secrets []string, perUser int) error {
	done := 0
	for chunk := range slices.Chunk(secrets, 10_000) {
		rows := make([]apikey.ImportRow, len(chunk))
		for i, plain := range chunk {
			rows[i] = apikey.ImportRow{UserID: userName((done + i) / perUser), Secret: plain, CreateRequest: apikey.CreateRequest{
				Name: "Benchmark", Tier: tierName, Environment: apikey.Live, Permissions: []apikey.Permission{"search:read"},
			}}
		}
		results, err := svc.ImportKeys(ctx, apikey.ImportRequest{Rows: rows})
		for _, result := range results {
			err = errors.Join(err, result.Err)
		}
		if err != nil {
			return err
		}
		done += len(chunk)
	}
	time.Sleep(time.Second) // for the service to read its own changes from the feed
	return nil
}

// storedRequests sums the lifetime totals of all keys.
func storedRequests(svc *apikey.Service) (sum int64, err error) {
	for q := (apikey.KeyQuery{Limit: 1000}); ; {
		page, err := svc.ListKeys(ctx, q)
		if err != nil {
			return 0, err
		}
		for i := range page.Items {
			sum += page.Items[i].TotalRequests
		}
		if page.NextCursor == "" {
			return sum, nil
		}
		q.Cursor = page.NextCursor
	}
}

// verifyStored checks that what was admitted is stored, and that the cache decided it.
func verifyStored(svc *apikey.Service, least, most int64) error {
	sum, err := storedRequests(svc)
	if sum < least || sum > most {
		err = errors.Join(err, fmt.Errorf("%d requests are stored, and %d to %d were admitted", sum, least, most))
	}
	if n := svc.Health().Fallbacks; n > 0 {
		err = errors.Join(err, fmt.Errorf("%d requests were decided without the cache's server", n))
	}
	return err
}
