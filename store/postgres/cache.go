package postgres

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/apikey/apikey/internal/sqlstore"
)

// cacheConns is the most connections that cache/pgcache uses: two for its exchanges and
// one for its signals.
const cacheConns = 3

// cacheDB implements sqlstore.CacheDB.
type cacheDB struct {
	*database
	begin string
}

// shareWithCache lets a cache use a quarter of the caller's pool. Reports take at most
// half, so neither can keep the other, or the store's writes, from a connection.
func (db *database) shareWithCache(pool *sql.DB) {
	share := cacheConns
	if size := pool.Stats().MaxOpenConnections; size > 0 {
		share = min(max(size/4, 1), cacheConns)
	}
	db.cacheConns = newCacheConnections(pool, share)
}

// newCacheConnections rations a pool for the cache, whose calls count as reports there.
func newCacheConnections(pool *sql.DB, most int) *connections {
	conns := newConnections(sqlx.NewDb(pool, "postgres"))
	conns.reports = make(chan struct{}, most)
	return conns
}

// ForCache is what sqlstore.CacheOf calls.
func (db *database) ForCache(idleTimeout time.Duration) sqlstore.CacheDB {
	return cacheDB{db, beginWith(idleTimeout)}
}

func (c cacheDB) Select(ctx context.Context, dest any, query string, args ...any) error {
	if !c.atomicQueries {
		return c.Transact(ctx, func(tx sqlstore.Querier) error { return tx.Select(ctx, dest, query, args...) })
	}
	s := newSession(ctx, c.cacheConns, forReport, "")
	defer s.close()
	return cacheSession{s}.Select(ctx, dest, query, args...)
}

func (c cacheDB) Transact(ctx context.Context, fn func(sqlstore.Querier) error) error {
	s := newSession(ctx, c.cacheConns, forReport, c.begin)
	defer s.close()
	if err := fn(cacheSession{s}); err != nil {
		return err
	}
	return s.commit(ctx)
}

// cacheSession runs the cache's statements. They hold no text, so the database's
// encoding does not concern them.
type cacheSession struct{ *session }

func (s cacheSession) Select(ctx context.Context, dest any, query string, args ...any) error {
	params := make([]any, len(args))
	for i, arg := range args {
		switch values := arg.(type) {
		case [][]byte:
			params[i] = blobArray(values)
		case []int64:
			params[i] = intArray(values)
		default:
			params[i] = arg
		}
	}
	return s.do(preferPrepared(ctx), func(ctx context.Context, c *sqlx.Conn) error {
		err := c.SelectContext(ctx, dest, query, params...)
		if sqlState(err) == featureNotSupported {
			// That is how a standby refuses an unlogged table. The session drops the
			// connection, and the next may lead to the primary.
			return errors.Join(ErrStandby, err)
		}
		return err
	})
}
