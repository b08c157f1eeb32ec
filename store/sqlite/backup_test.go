package sqlite_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/sqlite"
)

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openAt(t *testing.T, path string) *sqlite.Store {
	t.Helper()
	s, err := sqlite.Open(t.Context(), path)
	noError(t, err)
	t.Cleanup(func() { noError(t, s.Close()) })
	return s
}

func insertKey(ctx context.Context, s *sqlite.Store, id string) error {
	return s.EditKeys(ctx, []string{id}, func(store.KeyReader) ([]store.KeyWrite, error) {
		return []store.KeyWrite{{Key: store.Key{ID: id, UserID: id}, Audit: store.AuditEntry{ID: rand.Text()}}}, nil
	})
}

func TestBackupOfADatabaseInUse(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	s := openAt(t, filepath.Join(dir, "keys.db"))
	for i := range 5 {
		noError(t, insertKey(ctx, s, fmt.Sprint("before", i)))
	}
	feed, err := s.Changes(ctx, "")
	noError(t, err)

	var writer errgroup.Group
	writer.Go(func() (err error) {
		for i := 0; i < 30 && err == nil; i++ {
			err = insertKey(ctx, s, fmt.Sprint("during", i))
		}
		return err
	})
	folder := t.TempDir()
	to := filepath.Join(folder, "it's a copy?.db")
	noError(t, s.Backup(ctx, to))
	noError(t, writer.Wait())

	if files, _ := os.ReadDir(folder); len(files) != 1 {
		t.Errorf("the backup left %v, want one file", files)
	}
	restored := openAt(t, to)
	keys, err := restored.CountKeys(ctx, store.KeyFilter{})
	noError(t, err)
	entries, err := restored.Audit(ctx, store.AuditFilter{})
	noError(t, err)
	if keys < 5 || keys != len(entries) {
		t.Errorf("the copy has %d keys and %d audit entries, want as many of each and at least 5", keys, len(entries))
	}
	if changes, err := restored.Changes(ctx, feed.Cursor); err != nil || !changes.Reset {
		t.Errorf("the original's cursor gave %+v, %v; want Reset", changes, err)
	}
	if hasFinding(t, restored, "sqlite_file_mode") {
		t.Error("others can read the copy")
	}
}

func TestBackupHarmsNothing(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	s := openAt(t, in("keys.db"))
	noError(t, os.WriteFile(in("old.db-wal"), nil, 0o600))
	noError(t, os.WriteFile(in("notes"), []byte("not a database, but long enough to be taken for one"), 0o600))
	before, _ := filepath.Glob(in("*"))

	for _, taken := range []string{"keys.db", "notes", "old.db"} {
		if err := s.Backup(ctx, in(taken)); !errors.Is(err, fs.ErrExist) {
			t.Errorf("to %s: got %v, want ErrExist", taken, err)
		}
	}
	if err := sqlite.Backup(ctx, in("missing.db"), in("copy.db")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("of a missing file: got %v, want ErrNotExist", err)
	}
	if sqlite.Backup(ctx, in("notes"), in("copy.db")) == nil {
		t.Error("a text file was backed up")
	}
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	if err := s.Backup(cancelled, in("copy.db")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want Canceled", err)
	}
	if after, _ := filepath.Glob(in("*")); !slices.Equal(before, after) {
		t.Errorf("the folder went from %v to %v", before, after)
	}
}

func hasFinding(t *testing.T, s *sqlite.Store, code string) bool {
	t.Helper()
	findings, err := s.Examine(t.Context())
	noError(t, err)
	return slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Code == code })
}

// unusableFolder returns a folder that looks writable, even to root, and in which
// no file can be made. From one that is plainly unusable, SQLite goes on to /tmp.
func unusableFolder(t *testing.T) string {
	if runtime.GOOS != "linux" {
		t.Skip("this test needs /proc")
	}
	folder, err := os.Open(t.TempDir())
	noError(t, err)
	t.Cleanup(func() { noError(t, folder.Close()) })
	noError(t, os.Remove(folder.Name()))
	return fmt.Sprint("/proc/self/fd/", folder.Fd())
}

func TestNoTemporaryFolderIsNeeded(t *testing.T) {
	ctx, temp := t.Context(), unusableFolder(t)
	path := filepath.Join(t.TempDir(), "keys.db")
	s := openAt(t, path)
	raw, err := sql.Open("sqlite", path)
	noError(t, err)
	defer func() { noError(t, raw.Close()) }()
	// Long IDs make few rows into a sort that outgrows the cache.
	_, err = raw.Exec(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 6000)
		INSERT INTO apikey_buckets (key_id, starts_at, daily, requests, failed, refused, micros, bytes_in, bytes_out, data)
		SELECT printf('%0600d', i % 50), i, i % 2, 1, 0, 0, 0, 0, 0, x'' FROM n`)
	noError(t, err)

	_, err = raw.Exec("PRAGMA temp_store_directory = '" + temp + "'") // for the whole process
	noError(t, err)
	defer func() {
		_, err := raw.Exec("PRAGMA temp_store_directory = ''")
		noError(t, err)
	}()

	_, err = s.RankKeys(ctx, store.RankFilter{By: store.ByRequests})
	noError(t, err)
	_, err = s.Buckets(ctx, store.BucketFilter{})
	noError(t, err)
	noError(t, s.Backup(ctx, path+".copy"))
	_, err = s.Prune(ctx, store.Cutoffs{Buckets: time.Now()}, 5000)
	noError(t, err)
}
