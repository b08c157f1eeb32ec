package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/jmoiron/sqlx"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/store"
)

const (
	// maxReaders leaves room for key look-ups beside a few slow reports.
	maxReaders = 8

	// maxStatements bounds the memory of the queries that stay compiled.
	maxStatements = 128

	// busyTimeout is the longest wait for another process, in milliseconds. The
	// driver ends the wait sooner if the context ends.
	busyTimeout = "busy_timeout(60000)"
)

var (
	readerPragmas = []string{busyTimeout, "query_only(1)"}
	writerPragmas = []string{
		busyTimeout,
		"fullfsync(1)",        // on macOS, fsync alone does not reach the disk
		"secure_delete(fast)", // wipe deleted records where that costs no I/O
		"cache_size(-32768)",  // KiB
		// A checkpoint syncs, and at the default of 1,000 pages most usage
		// batches would end in one.
		"wal_autocheckpoint(8192)",
		"journal_size_limit(67108864)",
	}
)

// database implements sqlstore.DB. SQLite admits one writer at a time, so
// writers queue for one connection here, where they need not poll for the
// file's lock. Readers have their own pool and never wait for a writer.
type database struct {
	writer, readers *sqlx.DB
	throwaway       bool // nothing needs to survive a crash

	mu         sync.Mutex
	statements map[string]*sqlx.Stmt // of readers, by their text
}

func openDatabase(ctx context.Context, path string, throwaway bool) (*database, error) {
	writer, err := openPool(path, 1, url.Values{"_pragma": writerPragmas, "_txlock": {"immediate"}})
	if err != nil {
		return nil, err
	}
	readers, err := openPool(path, maxReaders, url.Values{"_pragma": readerPragmas})
	if err != nil {
		return nil, errors.Join(err, writer.Close())
	}
	db := &database{writer: writer, readers: readers, throwaway: throwaway, statements: make(map[string]*sqlx.Stmt)}
	if err := db.enableWAL(ctx); err != nil {
		return nil, errors.Join(err, db.close())
	}
	return db, nil
}

func openPool(path string, size int, params url.Values) (*sqlx.DB, error) {
	// The path of a file URI begins with a slash, even before a drive letter.
	path = "/" + strings.TrimPrefix(filepath.ToSlash(path), "/")
	// If the file vanishes, fail instead of starting a second, empty one.
	params.Set("mode", "rw")
	uri := url.URL{Scheme: "file", Path: path, RawQuery: params.Encode()}
	connector, err := sqlite.NewConnector(uri.String())
	if err != nil {
		return nil, err
	}
	db := sql.OpenDB(connector)
	db.SetMaxOpenConns(size)
	db.SetMaxIdleConns(size)
	return sqlx.NewDb(db, "sqlite"), nil
}

// enableWAL turns on the write-ahead log, which the file then remembers.
func (db *database) enableWAL(ctx context.Context) error {
	for {
		var mode string
		err := db.writer.GetContext(ctx, &mode, "PRAGMA journal_mode = WAL")
		switch {
		case err == nil && mode == "wal":
			return nil
		case err == nil:
			return errors.New("its file system does not support a write-ahead log")
		case resultCode(err) == sqlite3.SQLITE_NOTADB:
			return fmt.Errorf("it holds something other than a SQLite database: %w", err)
		case resultCode(err)&0xff != sqlite3.SQLITE_BUSY:
			return explain(ctx, err)
		}
		// When two processes switch at once, SQLite fails one without waiting.
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// close ends with the writer, which folds the log back into the file.
func (db *database) close() error {
	return errors.Join(db.readers.Close(), db.writer.Close())
}

func (db *database) Select(ctx context.Context, dest any, query string, args ...any) error {
	stmt, err := db.compiled(ctx, query)
	switch {
	case err != nil:
	case stmt == nil:
		err = db.readers.SelectContext(ctx, dest, query, args...)
	default:
		err = stmt.SelectContext(ctx, dest, args...)
	}
	return explain(ctx, err)
}

// compiled returns the statement for query, or nil if there is no room for
// another. Compiling a key look-up takes longer than running it.
func (db *database) compiled(ctx context.Context, query string) (*sqlx.Stmt, error) {
	db.mu.Lock()
	stmt, full := db.statements[query], len(db.statements) >= maxStatements
	db.mu.Unlock()
	if stmt != nil || full {
		return stmt, nil
	}

	stmt, err := db.readers.PreparexContext(ctx, query)
	if err != nil {
		return nil, err
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if first := db.statements[query]; first != nil {
		return first, stmt.Close()
	}
	db.statements[query] = stmt
	return stmt, nil
}

func (db *database) Transact(ctx context.Context, d sqlstore.Durability, fn func(sqlstore.Tx) error) error {
	conn, err := db.writer.Connx(ctx)
	if err != nil {
		return explain(ctx, err)
	}
	defer func() { _ = conn.Close() }()

	// The level cannot change inside a transaction.
	if _, err := conn.ExecContext(ctx, "PRAGMA synchronous = "+db.syncLevel(d)); err != nil {
		return explain(ctx, err)
	}
	tx, err := conn.BeginTxx(ctx, nil)
	if err != nil {
		return explain(ctx, err)
	}
	defer func() { _ = tx.Rollback() }()

	if err := fn(transaction{tx}); err != nil {
		return err
	}
	return explain(ctx, tx.Commit())
}

func (db *database) syncLevel(d sqlstore.Durability) string {
	switch {
	case db.throwaway:
		return "OFF"
	case d == sqlstore.Relaxed:
		return "NORMAL"
	}
	return "FULL"
}

// explain turns a driver's error into the one that callers test for.
func explain(ctx context.Context, err error) error {
	switch code := resultCode(err); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case code == sqlite3.SQLITE_CONSTRAINT_UNIQUE || code == sqlite3.SQLITE_CONSTRAINT_PRIMARYKEY:
		return store.ErrDuplicate
	}
	return err
}

func resultCode(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code()
	}
	return sqlite3.SQLITE_OK
}

func (db *database) Urgent() sqlstore.Querier { return db }
