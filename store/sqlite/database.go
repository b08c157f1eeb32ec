package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/jmoiron/sqlx"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/store"
)

const (
	// The sizes of the pools that read. Connections open as they are needed.
	reportReaders = 8
	lookUpReaders = 8

	// tempInMemory keeps large sorts and statement journals out of the temporary
	// folder, which a hardened container may not have.
	tempInMemory = "temp_store(memory)"

	// busyTimeout is the longest wait for another process, in milliseconds. The
	// driver ends the wait sooner if the context ends.
	busyTimeout = "busy_timeout(60000)"
)

var (
	readerPragmas = []string{busyTimeout, tempInMemory, "query_only(1)"}
	writerPragmas = []string{
		busyTimeout,
		tempInMemory,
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
// file's lock. Each kind of read has a pool of its own, so that a revocation
// never queues behind reports.
type database struct {
	path      string
	file      fs.FileInfo // what path led to when it was opened
	throwaway bool        // nothing needs to survive a crash

	writer                 *sqlx.DB
	reports, lookUps, feed *readers
}

func openDatabase(ctx context.Context, path string, throwaway bool) (*database, error) {
	file, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	writer, err := openPool(path, 1, url.Values{"_pragma": writerPragmas, "_txlock": {"immediate"}})
	if err != nil {
		return nil, err
	}
	db := &database{path: path, file: file, throwaway: throwaway, writer: writer}
	if err := errors.Join(db.openReaders(), db.enableWAL(ctx)); err != nil {
		return nil, errors.Join(err, db.close())
	}
	return db, nil
}

func (db *database) openReaders() (err error) {
	db.reports, err = newReaders(db.path, reportReaders)
	if err != nil {
		return err
	}
	db.lookUps, err = newReaders(db.path, lookUpReaders)
	if err != nil {
		return err
	}
	db.feed, err = newReaders(db.path, 1)
	return err
}

// openExisting returns one connection to a database that has our tables, and
// changes nothing in it.
func openExisting(ctx context.Context, path string, params url.Values) (*sqlx.DB, error) {
	if _, err := os.Stat(path); err != nil {
		return nil, err
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	pool, err := openPool(path, 1, params)
	if err != nil {
		return nil, err
	}
	var setUp bool
	err = pool.GetContext(ctx, &setUp, dialect.CountVersionTables)
	if err == nil && !setUp {
		err = errors.New("it has no tables for API keys")
	}
	if err != nil {
		return nil, errors.Join(err, pool.Close())
	}
	return pool, nil
}

// openPool needs an absolute path. It does not connect yet.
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
	return errors.Join(db.reports.close(), db.lookUps.close(), db.feed.close(), db.writer.Close())
}

func (db *database) Select(ctx context.Context, dest any, query string, args ...any) error {
	return db.reports.Select(ctx, dest, query, args...)
}

func (db *database) Urgent() sqlstore.Querier { return db.lookUps }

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
