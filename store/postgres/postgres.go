// Package postgres keeps API keys, their usage and their audit log in
// PostgreSQL 13 or later, for any number of nodes to share.
//
// Its tables are named apikey_*, and those of cache/pgcache apikeycache_*. They are
// found through the connection's search_path, so they can live beside an
// application's own or in a schema apart. It keeps no state in a session, and so
// works through PgBouncer in transaction mode.
// It must reach the primary: a standby gives [ErrStandby].
//
// # Rights
//
// [Open] and [New] migrate the schema if it is behind, which is safe when many
// nodes start at once. If it is up to date they only read it. An application
// whose role may not change the schema runs [Migrate] under one that may, and
// needs only SELECT, INSERT, UPDATE and DELETE on the tables.
package postgres

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"

	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/store"
)

var errNilDB = errors.New("postgres: the *sql.DB is nil")

//go:embed migrations/*.sql
var migrations embed.FS

var schema = sqlstore.Schema{Dialect: dialect, Files: migrations}

// Store is a PostgreSQL database. It implements the interfaces of package
// store, and is safe for concurrent use.
type Store struct {
	*shared

	db *database

	// These are nil if the caller brought the connections. The second connects only
	// when cache/pgcache uses it.
	own, forCache *pool
}

var (
	_ store.TextChecker = (*Store)(nil)
	_ doctor.Examiner   = (*Store)(nil)
)

// shared lets Store have the methods of sqlstore.Store without exporting a field.
type shared = sqlstore.Store

// Open connects to a database and brings its schema up to date. The dsn is a
// URL such as "postgres://user:password@host/name", or keyword=value pairs, as
// libpq reads them. A parameter that cannot be honoured is named in an error,
// which never repeats the dsn.
func Open(ctx context.Context, dsn string, opts ...Option) (*Store, error) {
	cfg, err := configure(opts)
	if err != nil {
		return nil, err
	}
	own, err := openPool(dsn, cfg.maxConns)
	if err != nil {
		return nil, err
	}
	db := newDatabase(own.DB, cfg)
	db.atomicQueries = true
	s, err := start(ctx, db, cfg)
	if err != nil {
		_ = own.close() // The first error is the one that explains.
		return nil, err
	}
	s.own = own
	s.forCache = newPool(own.addr, cacheConns)
	db.cacheConns = newCacheConnections(s.forCache.DB, cacheConns)
	return s, nil
}

// New is like [Open], on a pool from lib/pq or pgx that stays the caller's to
// configure and to close. While a Service runs, one connection is kept out of
// the pool for the change feed, unless the pool allows fewer than four.
//
// Prefer Open where there is a choice. Its reads take one round trip instead of
// four, and it can drop a connection whose server has fallen silent. With New,
// calls return on time too, but such a connection keeps its place in the pool
// until the operating system gives up on it.
func New(ctx context.Context, db *sql.DB, opts ...Option) (*Store, error) {
	cfg, err := configure(opts)
	switch {
	case err != nil:
		return nil, err
	case db == nil:
		return nil, errNilDB
	case cfg.maxConns != 0:
		return nil, errors.New("postgres: WithMaxConns is for Open: call SetMaxOpenConns on your own *sql.DB")
	}
	borrowed := newDatabase(db, cfg)
	borrowed.shareWithCache(db)
	return start(ctx, borrowed, cfg)
}

func start(ctx context.Context, db *database, cfg config) (*Store, error) {
	if err := db.learn(ctx); err != nil {
		return nil, fmt.Errorf("postgres: connect: %w", err)
	}
	prepare := schema.Migrate
	if cfg.checkOnly {
		prepare = schema.Check
	}
	if err := prepare(ctx, db); err != nil {
		return nil, err
	}
	return &Store{shared: sqlstore.New(db, dialect), db: db}, nil
}

// CheckText implements [store.TextChecker]. It passes any text, unless the
// database's encoding is not UTF8.
func (s *Store) CheckText(text string) error { return s.db.charset.check(text) }

// Migrate brings the schema up to date, in one transaction. It is safe to run
// again, and from several processes at once.
func Migrate(ctx context.Context, db *sql.DB) error {
	_, err := New(ctx, db)
	return err
}

// Check returns [ErrSchemaTooOld] or [ErrSchemaTooNew], wrapped, unless the
// schema is the one that this package uses. It changes nothing.
func Check(ctx context.Context, db *sql.DB) error {
	_, err := New(ctx, db, WithoutMigration())
	return err
}

// Close closes the connections that [Open] made, and leaves a pool given to
// [New] alone. Close the Service that uses the store first.
func (s *Store) Close() error {
	s.db.conns.close()
	if s.own == nil {
		return nil
	}
	if err := errors.Join(s.own.close(), s.forCache.close()); err != nil {
		return fmt.Errorf("postgres: close: %w", err)
	}
	return nil
}
