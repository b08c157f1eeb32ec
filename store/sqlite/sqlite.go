// Package sqlite keeps API keys, their usage and their audit log in one file.
// It needs no server and no cgo.
//
// In use, the file alone is not the whole database: copy it with [Backup].
//
// Several processes on one machine may open the same file. It must not be on a
// network file system, where SQLite's write-ahead log does not work.
//
// A change to a key is on disk before the call returns. Usage is not synced
// batch by batch, so a loss of power can undo the latest batches, each whole.
package sqlite

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/apikey/apikey/internal/sqlstore"
)

// ErrSchemaTooNew reports a file that a later version of this package migrated.
var ErrSchemaTooNew = sqlstore.ErrSchemaTooNew

//go:embed migrations/*.sql
var migrations embed.FS

var schema = sqlstore.Schema{Dialect: dialect, Files: migrations}

// Store is a database in a file. It implements the interfaces of package
// store, and is safe for concurrent use.
type Store struct {
	*shared

	db      *database
	tempDir string // to be removed by Close, if set
}

// shared lets Store have the methods of sqlstore.Store without exporting a field.
type shared = sqlstore.Store

// Open opens the database at path and brings its schema up to date. A missing
// file is created, readable by its owner only; its folder must exist. The path
// is a file name, not a URI.
//
// The path ":memory:" gives an empty, private database that lasts until Close.
// It is kept in a temporary file that is never synced, because in a database
// that is truly in memory, reads wait for writes.
func Open(ctx context.Context, path string) (*Store, error) {
	if path == "" {
		return nil, errors.New(`sqlite: the path is empty: give a file name such as "keys.db", or ":memory:"`)
	}
	s := new(Store)
	if err := s.open(ctx, path); err != nil {
		_ = s.Close() // The first error is the one that explains.
		return nil, err
	}
	return s, nil
}

func (s *Store) open(ctx context.Context, path string) (err error) {
	if path == ":memory:" {
		if s.tempDir, err = os.MkdirTemp("", "apikey-"); err != nil {
			return fmt.Errorf(`sqlite: ":memory:" needs a temporary folder; set TMPDIR, or give a file name: %w`, err)
		}
		path = filepath.Join(s.tempDir, "keys.db")
	}
	// Connections open as they are needed, perhaps after a change of directory.
	if path, err = filepath.Abs(path); err != nil {
		return fmt.Errorf("sqlite: %w", err)
	}
	if err := create(path); err != nil {
		return fmt.Errorf("sqlite: open %s: %w", path, err)
	}
	if s.db, err = openDatabase(ctx, path, s.tempDir != ""); err != nil {
		return fmt.Errorf("sqlite: open %s: %w", path, err)
	}
	s.shared = sqlstore.New(s.db, dialect)
	return schema.Migrate(ctx, s.db)
}

// Close closes the database. Close the Service that uses it first.
func (s *Store) Close() error {
	var err error
	if s.db != nil {
		err = s.db.close()
	}
	if s.tempDir != "" {
		err = errors.Join(err, os.RemoveAll(s.tempDir))
	}
	if err != nil {
		return fmt.Errorf("sqlite: close: %w", err)
	}
	return nil
}

// creating keeps one Open from reaching a file that another is still creating.
// Closing a descriptor drops every POSIX lock that the process has on its file.
var creating sync.Mutex

// create makes the file unless it exists, since SQLite would let everyone read
// it. SQLite gives its side files the same mode.
func create(path string) error {
	creating.Lock()
	defer creating.Unlock()

	// Stat, unlike O_EXCL, sees through a link to a file that is yet to be made.
	if info, err := os.Stat(path); err == nil {
		if info.IsDir() {
			return errors.New("it is a folder: give the name of a file in it")
		}
		return nil
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("its folder does not exist: %w", fs.ErrNotExist)
	}
	if err != nil {
		return err
	}
	return file.Close()
}
