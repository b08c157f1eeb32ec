package postgres

import (
	"context"
	"database/sql"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/apikey/apikey/internal/sqlstore"
)

// byIndexOnly keeps a write's cost in step with the rows that it names. The
// planner would rather hash a whole table than look up 500 rows that it takes
// to be on disk. A scan that cannot be avoided now looks costly enough to
// compile, hence the last setting.
const byIndexOnly = "SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off; " +
	"SET LOCAL enable_mergejoin = off; SET LOCAL jit = off"

// durably makes a commit wait for the disk where the server would not, since a
// crash could undo a revocation that was acknowledged. Stricter levels stay.
const durably = "SELECT set_config('synchronous_commit', 'local', true) WHERE current_setting('synchronous_commit') = 'off'"

// database implements sqlstore.DB. All but onStandby is fixed once learn has run.
type database struct {
	conns      *connections
	cacheConns *connections

	// begin starts a transaction and sets it up, in one round trip.
	begin string

	// atomicQueries says that the driver sends a query together with its
	// parameters. If it sends them apart, a pooler may give the two halves to
	// different servers unless a transaction holds them together.
	atomicQueries bool

	// foreignClient says that sessions speak UTF-8 only once begin has run.
	foreignClient bool

	charset   *charset    // nil if the database can hold any text
	onStandby atomic.Bool // as of the last reading of the feed
}

func newDatabase(pool *sql.DB, cfg config) *database {
	return &database{conns: newConnections(sqlx.NewDb(pool, "postgres")), begin: beginWith(cfg.idleTimeout)}
}

// beginWith starts a transaction. At a stricter level, a statement would not see what
// was committed while the one before it waited for a lock.
func beginWith(idleTimeout time.Duration) string {
	return fmt.Sprintf("BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = %d",
		idleTimeout.Milliseconds())
}

// learn asks the server for what changes how it must be spoken to.
func (db *database) learn(ctx context.Context) error {
	type facts struct {
		Standby        bool   `db:"standby"`
		ServerEncoding string `db:"server_encoding"`
		ClientEncoding string `db:"client_encoding"`
	}
	server, err := sqlstore.SelectOne[facts](ctx, db, `SELECT pg_is_in_recovery() AS standby,
		current_setting('server_encoding') AS server_encoding, current_setting('client_encoding') AS client_encoding`)
	switch {
	case err != nil:
		return err
	case server.Standby:
		return ErrStandby
	case server.ServerEncoding == "SQL_ASCII":
		return nil // It stores bytes as they come.
	}
	if server.ClientEncoding != "UTF8" {
		// pgx sends UTF-8 without saying so, and the server would store other
		// characters than it does for lib/pq.
		db.foreignClient = true
		db.begin += "; SET LOCAL client_encoding = 'UTF8'"
	}
	if server.ServerEncoding != "UTF8" {
		db.charset, err = learnCharset(ctx, db, server.ServerEncoding)
	}
	return err
}

func (db *database) Select(ctx context.Context, dest any, query string, args ...any) error {
	return db.read(ctx, forReport, len(args) > 0, db.selectStep(dest, query, args))
}

func (db *database) Urgent() sqlstore.Querier { return lookUps{db} }

// lookUps runs the reads that requests wait for.
type lookUps struct{ db *database }

func (l lookUps) Select(ctx context.Context, dest any, query string, args ...any) error {
	if l.db.onStandby.Load() {
		return ErrStandby // A key read there would be trusted as if it were current.
	}
	return l.db.read(preferPrepared(ctx), forLookUp, len(args) > 0, l.db.selectStep(dest, query, args))
}

// read runs one query, in a transaction only if it needs one.
func (db *database) read(ctx context.Context, p purpose, hasParameters bool, query step) error {
	var begin string
	sentInHalves := hasParameters && !db.atomicQueries
	if sentInHalves || db.foreignClient {
		begin = db.begin
	}
	s := newSession(ctx, db.conns, p, begin)
	defer s.close()
	return s.do(ctx, query)
}

// Transact treats every commit as durable.
func (db *database) Transact(ctx context.Context, _ sqlstore.Durability, fn func(sqlstore.Tx) error) error {
	s := newSession(ctx, db.conns, forWrite, db.begin+"; "+byIndexOnly+"; "+durably)
	defer s.close()
	if err := fn(transaction{db, s}); err != nil {
		return err
	}
	return s.commit(ctx)
}

// selectStep returns the step that scans a query's rows into dest.
func (db *database) selectStep(dest any, query string, args []any) step {
	return func(ctx context.Context, c *sqlx.Conn) error {
		if err := c.SelectContext(ctx, dest, rebind(query, args), db.charset.escapeArgs(args)...); err != nil {
			return err
		}
		db.charset.unescapeRows(dest)
		return nil
	}
}

// rebind numbers the parameters. It leaves a migration's script as it is.
func rebind(query string, args []any) string {
	if len(args) == 0 {
		return query
	}
	return sqlx.Rebind(sqlx.DOLLAR, query)
}
