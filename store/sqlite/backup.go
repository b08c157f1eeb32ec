package sqlite

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
)

// Backup copies the database at path to a new file. The database may be in use,
// by this process or others, and is neither held up nor migrated. The copy is
// one file, readable by its owner only, with all that had committed when Backup
// began.
//
// The copy gets its name only once it is checked and on disk. If a file has that
// name already, the error wraps [fs.ErrExist].
func Backup(ctx context.Context, path, to string) error {
	if err := backUp(ctx, path, to); err != nil {
		return fmt.Errorf("sqlite: back up %s: %w", path, explain(ctx, err))
	}
	return nil
}

// Backup is [Backup] for this store's database.
func (s *Store) Backup(ctx context.Context, to string) error { return Backup(ctx, s.db.path, to) }

func backUp(ctx context.Context, path, to string) error {
	if to == "" {
		return errors.New("the name of the copy is empty")
	}
	// SQLite would take a log that is left beside the copy for the copy's own.
	for _, name := range []string{to, to + "-wal", to + "-journal"} {
		if _, err := os.Lstat(name); err == nil {
			return fmt.Errorf("%s: %w", name, fs.ErrExist)
		}
	}
	// An absolute name cannot be mistaken for a URI.
	to, err := filepath.Abs(to)
	if err != nil {
		return err
	}
	partial, err := os.CreateTemp(filepath.Dir(to), filepath.Base(to)+".partial-")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(partial.Name()) }() // It is gone already if it was renamed.
	if err := partial.Close(); err != nil {
		return err
	}

	if err := copyInto(ctx, path, partial.Name()); err != nil {
		return err
	}
	if err := finishCopy(ctx, partial.Name()); err != nil {
		return err
	}
	return publish(partial.Name(), to)
}

// copyInto fills an empty file from one snapshot, which includes what is still
// in the write-ahead log.
func copyInto(ctx context.Context, path, empty string) error {
	source, err := openExisting(ctx, path, url.Values{"_pragma": {busyTimeout, tempInMemory}})
	if err != nil {
		return err
	}
	_, err = source.ExecContext(ctx, "VACUUM INTO ?", empty)
	return errors.Join(err, source.Close())
}

// finishCopy checks the copy and gives it an identity of its own. The numbers in
// its feed will be used again after a restore, and no cursor may take them for
// the old ones.
func finishCopy(ctx context.Context, path string) (err error) {
	db, err := openPool(path, 1, url.Values{"_pragma": {tempInMemory, "fullfsync(1)", "synchronous(FULL)"}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	var verdict string
	if err := db.GetContext(ctx, &verdict, "PRAGMA quick_check(1)"); err != nil {
		return err
	}
	if verdict != "ok" {
		return fmt.Errorf("the copy is damaged: %s", verdict)
	}
	// This commit also syncs the whole file.
	_, err = db.ExecContext(ctx, "UPDATE apikey_identity SET id = lower(hex(randomblob(16)))")
	return err
}

// publish gives the copy its name. A link, unlike a rename, cannot replace a
// file that has appeared meanwhile, but not every file system has links.
func publish(partial, to string) error {
	err := os.Link(partial, to)
	if err != nil && !errors.Is(err, fs.ErrExist) {
		err = os.Rename(partial, to)
	}
	if err != nil {
		return err
	}
	// Some systems cannot sync a folder, and the copy is whole either way.
	if folder, err := os.Open(filepath.Dir(to)); err == nil {
		_ = folder.Sync()
		_ = folder.Close()
	}
	return nil
}
