package postgres

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"
	"github.com/lib/pq/pqerror"

	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/store"
)

// byIndexOnly keeps a write's cost in step with the rows that it names. The
// planner would rather hash a whole table than look up 500 rows that it takes
// to be on disk. A scan that cannot be avoided now looks costly enough to
// compile, hence the last setting.
const byIndexOnly = "SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off; " +
	"SET LOCAL enable_mergejoin = off; SET LOCAL jit = off"

// database implements sqlstore.DB.
type database struct {
	pool *sqlx.DB

	// begin starts a transaction and sets it up, in one round trip.
	begin string

	// atomicQueries says that the driver sends a query together with its
	// parameters. If it sends them apart, a pooler may give the two halves to
	// different servers unless a transaction holds them together.
	atomicQueries bool
}

func newDatabase(pool *sql.DB, cfg config) *database {
	return &database{
		pool: sqlx.NewDb(pool, "postgres"),
		// At a stricter level, a statement would not see what was committed
		// while the one before it waited for a lock.
		begin: fmt.Sprintf("BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = %d",
			cfg.idleTimeout.Milliseconds()),
	}
}

func (db *database) Select(ctx context.Context, dest any, query string, args ...any) error {
	if len(args) > 0 && !db.atomicQueries {
		return db.transact(ctx, db.begin, func(tx sqlstore.Tx) error {
			return tx.Select(ctx, dest, query, args...)
		})
	}
	s := newSession(ctx, db.pool)
	defer s.close()
	return s.first(ctx, func(c *sqlx.Conn) error { return selectInto(ctx, c, dest, query, args) })
}

// Transact makes every commit as durable as the server's settings do.
func (db *database) Transact(ctx context.Context, _ sqlstore.Durability, fn func(sqlstore.Tx) error) error {
	return db.transact(ctx, db.begin+"; "+byIndexOnly, fn)
}

func (db *database) transact(ctx context.Context, begin string, fn func(sqlstore.Tx) error) error {
	s := newSession(ctx, db.pool)
	defer s.close()
	if err := s.begin(ctx, begin); err != nil {
		return err
	}
	if err := fn(transaction{s}); err != nil {
		return err
	}
	return s.commit(ctx)
}

func selectInto(ctx context.Context, c *sqlx.Conn, dest any, query string, args []any) error {
	return c.SelectContext(ctx, dest, rebind(query, args), args...)
}

// rebind numbers the parameters. It leaves a migration's script as it is.
func rebind(query string, args []any) string {
	if len(args) == 0 {
		return query
	}
	return sqlx.Rebind(sqlx.DOLLAR, query)
}

// explain turns a driver's error into the one that callers test for.
func explain(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	if e, ok := errors.AsType[*pq.Error](err); ok && e.Code == pqerror.UniqueViolation && strings.HasPrefix(e.Table, "apikey_") {
		return store.ErrDuplicate
	}
	return err
}

func (db *database) Urgent() sqlstore.Querier { return db }
