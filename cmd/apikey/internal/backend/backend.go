// Package backend gives the command a Service on an application's database.
package backend

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/cache/pgcache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/cmd/apikey/internal/config"
	"github.com/apikey/apikey/internal/checkup"
	"github.com/apikey/apikey/store/postgres"
)

// Options describes a Backend.
type Options struct {
	Settings *config.File

	// Database and Redis, if set, win over the environment and the Settings.
	Database, Redis string

	Schema Schema

	// Lenient turns settings that do not fit the stored keys from an error into
	// a warning. It is for reading, and for stopping a key in a hurry.
	Lenient bool

	// Serving makes the command the application itself. Its tiers are then the true
	// ones, it does the background work, and it enforces limits.
	Serving bool

	Clock  apikey.Clock
	Logger *slog.Logger
	Warn   func(message string)
}

// Backend is a Service with the connections that it uses.
type Backend struct {
	*apikey.Service

	// Live says that limits are read from the application's cache. Otherwise
	// they are worked out from stored usage.
	Live bool

	connections []io.Closer
}

// Open returns a Backend, which must be closed.
func Open(ctx context.Context, opts Options) (*Backend, error) {
	b := new(Backend)
	if err := b.open(ctx, opts); err != nil {
		_ = b.Close(ctx) // The first error is the one that explains.
		return nil, err
	}
	return b, nil
}

func (b *Backend) open(ctx context.Context, opts Options) error {
	cfg, err := opts.Settings.Service()
	if err != nil {
		return err
	}
	cfg.Clock = opts.Clock
	cfg.Logger = opts.Logger
	if opts.Serving {
		cfg.Billing.Durable = opts.Settings.Proxy != nil && opts.Settings.Proxy.Durable
		cfg.Alerts.Handler, err = opts.Settings.AlertHandler()
		if err != nil {
			return err
		}
	} else {
		cfg.Disable.Examination = true // That is for the command doctor, and not a warning from every other.
		cfg.Disable.Maintenance = true // It would delete by the default retention, not the application's.
	}
	cfg.Cache, err = b.openRedis(ctx, opts)
	if err != nil {
		return err
	}
	db, err := openStore(ctx, opts)
	if err != nil {
		return err
	}
	cfg.Store = db
	b.connections = append(b.connections, db)
	if cfg.Cache == nil {
		cfg.Cache, err = b.cacheWithoutRedis(ctx, db, opts)
		if err != nil {
			return err
		}
	}

	var misfits []string
	if !opts.Serving || len(cfg.Tiers) == 0 { // To leave the tiers out is not to edit them.
		misfits, err = adoptAllowances(ctx, &cfg)
		if err != nil {
			return fmt.Errorf("read the tiers' allowances: %w", err)
		}
	}
	b.Service, err = apikey.New(ctx, cfg)
	if err != nil || opts.Schema == Migrate {
		return opts.Settings.Locate("", err)
	}
	return checkFit(ctx, &cfg, opts, misfits)
}

// cacheTimeout allows for an operator's machine, which may be much further from the
// cache than the servers are.
const cacheTimeout = 2 * time.Second

// cacheWithoutRedis returns the cache in PostgreSQL if the application uses that. A
// command that serves always does, since it may be one of several.
func (b *Backend) cacheWithoutRedis(ctx context.Context, db apikey.Store, opts Options) (apikey.Cache, error) {
	store, onPostgres := db.(*postgres.Store)
	if !onPostgres {
		return memory.New(), nil
	}
	if opts.Serving {
		b.Live = true
		return pgcache.New(store), nil
	}
	inUse, err := usesPgcache(ctx, store)
	if err != nil || !inUse {
		return memory.New(), err
	}
	b.Live = true
	return pgcache.New(store, pgcache.WithDeadline(cacheTimeout), pgcache.WithoutReservations()), nil
}

// usesPgcache reports whether the last node to say so counted in the database.
func usesPgcache(ctx context.Context, db *postgres.Store) (bool, error) {
	name, err := checkup.CacheInUse(ctx, db)
	return name == "pgcache", err
}

// openRedis returns nil if opts name no Redis. It goes without one that is down, so
// that keys can still be revoked.
func (b *Backend) openRedis(ctx context.Context, opts Options) (apikey.Cache, error) {
	client, err := redisOf(opts)
	if client == nil || err != nil {
		return nil, err
	}
	b.connections = append(b.connections, client)
	if opts.Serving { // The cache itself copes with an outage, and with its end.
		b.Live = true
		return rediscache.New(client, redisOptions(opts)...), nil
	}

	ctx, cancel := context.WithTimeout(ctx, cacheTimeout)
	defer cancel()
	if err := client.Ping(ctx).Err(); err != nil {
		opts.Warn(fmt.Sprintf("going on without Redis: %v", err))
		return memory.New(), nil
	}
	b.Live = true
	return rediscache.New(client, redisOptions(opts)...), nil
}

// redisOf returns a client of the Redis that opts name, or nil if they name none.
func redisOf(opts Options) (_ redis.UniversalClient, err error) {
	address := opts.Redis
	if address == "" {
		address, _, err = opts.Settings.Text("APIKEY_REDIS", "redis.url", opts.Settings.Redis.URL)
	}
	if address == "" || err != nil {
		return nil, err
	}
	return redisClient(address, opts.Settings.Redis.Mode)
}

func redisOptions(opts Options) []rediscache.Option {
	var options []rediscache.Option
	if !opts.Serving {
		options = append(options, rediscache.WithDeadline(cacheTimeout), rediscache.WithoutReservations())
	}
	if prefix := opts.Settings.Redis.Prefix; prefix != "" {
		options = append(options, rediscache.WithPrefix(prefix))
	}
	return options
}

func redisClient(address, mode string) (redis.UniversalClient, error) {
	switch mode {
	case "", "standalone":
		if o, err := redis.ParseURL(address); err == nil {
			o.ContextTimeoutEnabled = true
			return redis.NewClient(o), nil
		}
	case "cluster":
		if o, err := redis.ParseClusterURL(address); err == nil {
			o.ContextTimeoutEnabled = true
			return redis.NewClusterClient(o), nil
		}
	case "sentinel":
		if o, err := redis.ParseFailoverURL(address); err == nil && o.MasterName != "" {
			o.ContextTimeoutEnabled = true
			return redis.NewFailoverClient(o), nil
		}
	default:
		return nil, config.Errorf(`redis.mode must be "standalone", "cluster" or "sentinel"`)
	}
	// The parser's own error would repeat the password.
	return nil, config.Errorf("the Redis URL is not valid; write it as redis://user:password@host:6379/0, with ?master_name=NAME for Sentinel")
}

// Close closes the Service and its connections.
func (b *Backend) Close(ctx context.Context) error {
	var err error
	if b.Service != nil {
		err = b.Service.Close(ctx)
	}
	for _, c := range b.connections {
		err = errors.Join(err, c.Close())
	}
	return err
}
