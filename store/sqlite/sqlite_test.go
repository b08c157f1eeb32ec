package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func open(tb testing.TB, path string) *Store {
	tb.Helper()
	s, err := Open(tb.Context(), path)
	must(tb, err)
	tb.Cleanup(func() { must(tb, s.Close()) })
	return s
}

func tempFile(tb testing.TB) string { return filepath.Join(tb.TempDir(), "keys.db") }

// addKey inserts a key that is named for the number of keys before it, so that
// two edits that overlap collide.
func addKey(ctx context.Context, s *Store) error {
	return s.EditKeys(ctx, []string{"u"}, func(r store.KeyReader) ([]store.KeyWrite, error) {
		n, err := r.CountKeys(ctx, store.KeyFilter{})
		id := fmt.Sprint("k", n)
		return []store.KeyWrite{{Key: store.Key{ID: id, UserID: "u"}, Audit: store.AuditEntry{ID: id}}}, err
	})
}

func wantKeys(t *testing.T, s *Store, want int) {
	t.Helper()
	if n, err := s.CountKeys(t.Context(), store.KeyFilter{}); n != want || err != nil {
		t.Fatalf("counted %d keys, with error %v; want %d", n, err, want)
	}
}

// duringFlush calls fn while s is in the middle of a usage edit.
func duringFlush(t *testing.T, s *Store, fn func()) {
	t.Helper()
	must(t, s.EditUsage(t.Context(), store.UsageScope{Writer: "w", Batch: 1}, func([]store.Totals, []store.Bucket) (store.UsageWrite, error) {
		fn()
		return store.UsageWrite{}, nil
	}))
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) *Store { return open(t, tempFile(t)) })
}

func TestProcessesShareAFile(t *testing.T) {
	const processes, keysEach, variable = 3, 20, "APIKEY_TEST_SQLITE_FILE"
	if path := os.Getenv(variable); path != "" {
		s := open(t, path)
		for range keysEach {
			must(t, addKey(t.Context(), s))
		}
		return
	}
	path := tempFile(t)
	var children errgroup.Group
	for range processes {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"="+path)
		children.Go(func() error {
			if out, err := child.CombinedOutput(); err != nil {
				return fmt.Errorf("%w: %s", err, out)
			}
			return nil
		})
	}
	must(t, children.Wait())
	wantKeys(t, open(t, path), processes*keysEach)
}

func TestHandlesOpenANewFileAtOnce(t *testing.T) {
	path := tempFile(t)
	var handles errgroup.Group
	for range 10 {
		handles.Go(func() error {
			s, err := Open(t.Context(), path)
			if err != nil {
				return err
			}
			return errors.Join(addKey(t.Context(), s), s.Close())
		})
	}
	must(t, handles.Wait())
	wantKeys(t, open(t, path), 10)
}

func TestFeedCrossesHandles(t *testing.T) {
	path := tempFile(t)
	a, b := open(t, path), open(t, path)
	start, err := a.Changes(t.Context(), "")
	must(t, err)
	must(t, addKey(t.Context(), b))
	if got, err := a.Changes(t.Context(), start.Cursor); err != nil || got.Reset || fmt.Sprint(got.KeyIDs) != "[k0]" {
		t.Errorf("got %+v, %v; want a change to k0", got, err)
	}
}

func TestReadsDoNotWaitForAFlush(t *testing.T) {
	for _, path := range []string{tempFile(t), ":memory:"} {
		s := open(t, path)
		must(t, addKey(t.Context(), s))
		duringFlush(t, s, func() {
			wantKeys(t, s, 1)
			_, err := s.Changes(t.Context(), "")
			must(t, err)
			open(t, path)
		})
	}
}

func TestWaitForAnotherHandleEndsWithTheContext(t *testing.T) {
	path := tempFile(t)
	a, b := open(t, path), open(t, path)
	duringFlush(t, a, func() {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		began := time.Now()
		if err := addKey(ctx, b); !errors.Is(err, context.DeadlineExceeded) || time.Since(began) > 5*time.Second {
			t.Errorf("got %v after %v, want a prompt DeadlineExceeded", err, time.Since(began))
		}
	})
	must(t, addKey(t.Context(), b))
}

func TestCancelledEditsLeaveTheWriterUsable(t *testing.T) {
	s := open(t, ":memory:")
	for i := range 300 {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*3*time.Microsecond)
		if err := addKey(ctx, s); err != nil && !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
		cancel()
		must(t, addKey(t.Context(), s))
	}
}

func TestPanicInAnEditFreesTheWriter(t *testing.T) {
	s := open(t, ":memory:")
	func() {
		defer func() { _ = recover() }()
		_ = s.EditKeys(t.Context(), nil, func(store.KeyReader) ([]store.KeyWrite, error) { panic("in edit") })
	}()
	must(t, addKey(t.Context(), s))
}

func TestNewerSchemaIsRefused(t *testing.T) {
	path := tempFile(t)
	must(t, open(t, path).Close())
	db, err := sql.Open("sqlite", path)
	must(t, err)
	_, err = db.Exec("INSERT INTO apikey_migrations VALUES (99, 0)")
	must(t, errors.Join(err, db.Close()))

	_, err = Open(t.Context(), path)
	if !errors.Is(err, ErrSchemaTooNew) || !strings.Contains(err.Error(), "upgrade the program") {
		t.Errorf("got %v, want ErrSchemaTooNew and what to do", err)
	}
}

func TestOddPathsAreFileNames(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has neither these names nor file modes")
	}
	for _, name := range []string{"a b.db", "a?mode=memory", "a#b", "100%25.db", "file:keys.db", "ключи.db", "it's"} {
		dir := t.TempDir()
		t.Chdir(dir)
		s := open(t, name)
		t.Chdir(t.TempDir())
		must(t, addKey(t.Context(), s))
		wantKeys(t, s, 1)
		for _, suffix := range []string{"", "-wal", "-shm"} {
			info, err := os.Stat(filepath.Join(dir, name+suffix))
			must(t, err)
			if mode := info.Mode().Perm(); mode != 0o600 {
				t.Errorf("%s has the mode %v, want 0600", info.Name(), mode)
			}
		}
	}
}

func TestBadPathsSayWhatIsWrong(t *testing.T) {
	notes := tempFile(t)
	must(t, os.WriteFile(notes, []byte(strings.Repeat("some notes\n", 100)), 0o600))
	for path, want := range map[string]string{
		"":          "the path is empty",
		t.TempDir(): "it is a folder",
		notes:       "something other than a SQLite database",
		filepath.Join(t.TempDir(), "missing", "keys.db"): "its folder does not exist",
	} {
		if _, err := Open(t.Context(), path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Open(%q) gave %v, want %q", path, err, want)
		}
	}
}

func TestMemoryIsPrivateAndLeavesNothing(t *testing.T) {
	a, b := open(t, ":memory:"), open(t, ":memory:")
	must(t, addKey(t.Context(), a))
	wantKeys(t, a, 1)
	wantKeys(t, b, 0)
	must(t, a.Close())
	if _, err := os.Stat(a.tempDir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the temporary folder after Close: %v", err)
	}
	if addKey(t.Context(), a) == nil {
		t.Error("a closed store took a write")
	}
}
