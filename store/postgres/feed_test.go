package postgres

import (
	"database/sql"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/sqlstore"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
)

const advisoryLocks = "pg_locks WHERE locktype = 'advisory' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"

// awaitCount polls for what the server does in its own time.
func awaitCount(t *testing.T, db *sql.DB, want int, rows string) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); count(t, db, rows) != want; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("there are %d rows in %s, want %d", count(t, db, rows), rows, want)
		}
	}
}

func changes(t *testing.T, s *Store, cursor string) store.Changes {
	t.Helper()
	got, err := s.Changes(t.Context(), cursor)
	must(t, err)
	return got
}

func wantChanges(t *testing.T, s *Store, cursor string, want ...string) (next string) {
	t.Helper()
	got := changes(t, s, cursor)
	if got.Reset || !slices.Equal(got.KeyIDs, want) {
		t.Fatalf("got %+v, want changes to %v", got, want)
	}
	return got.Cursor
}

func wantReset(t *testing.T, s *Store, cursor string) (next string) {
	t.Helper()
	got := changes(t, s, cursor)
	if !got.Reset {
		t.Fatalf("got %+v, want Reset", got)
	}
	return got.Cursor
}

func TestFeedWaitsForASlowCommit(t *testing.T) {
	t.Parallel()
	dsn := migrated(t)
	s, db := open(t, dsn), connect(t, dsn)
	// The edit of "slow" stops after writing to the feed, until the gate opens.
	execute(t, db, `
		CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
		CREATE TRIGGER gate AFTER INSERT ON apikey_changes FOR EACH ROW WHEN (NEW.key_id = 'slow') EXECUTE FUNCTION gate()`)
	gate, err := db.BeginTx(t.Context(), nil)
	must(t, err)
	_, err = gate.Exec("SELECT pg_advisory_xact_lock(1)")
	must(t, err)

	cursor := wantReset(t, s, "")
	slow := make(chan error, 1)
	go func() { slow <- addKey(t.Context(), s, "slow") }()
	awaitCount(t, db, 1, advisoryLocks+" AND NOT granted")

	must(t, addKey(t.Context(), s, "quick"))
	cursor = wantChanges(t, s, cursor, "quick")
	cursor = wantChanges(t, s, cursor)
	newcomer := wantReset(t, s, "")

	must(t, gate.Rollback())
	must(t, <-slow)
	wantChanges(t, s, newcomer, "slow")
	wantChanges(t, s, wantChanges(t, s, cursor, "slow"))
}

func TestFeedAfterARestore(t *testing.T) {
	t.Parallel()
	dsn := migrated(t)
	s, db := open(t, dsn), connect(t, dsn)
	cursor := wantReset(t, s, "")

	// The dump comes from a server that has run far more transactions.
	execute(t, db, "TRUNCATE apikey_changes; INSERT INTO apikey_changes VALUES ('9000000000', 0, 'from the dump')")
	cursor = wantChanges(t, s, wantReset(t, s, cursor))
	must(t, addKey(t.Context(), s, "k"))
	wantChanges(t, s, cursor, "k")
}

func TestFeedIsTrimmedAndOldCursorsReset(t *testing.T) {
	t.Parallel()
	dsn := migrated(t)
	s, db := open(t, dsn), connect(t, dsn)
	old, _ := parseCursor(wantReset(t, s, ""))
	must(t, addKey(t.Context(), s, "old"))
	cursor := wantChanges(t, s, old.String(), "old")

	old.readAt -= (2 * time.Hour).Microseconds()
	execute(t, db, "UPDATE apikey_changes SET written_at = written_at - 2 * 3600e6")
	aged, _ := parseCursor(cursor)
	aged.headAt -= (2 * time.Hour).Microseconds()
	cursor = aged.String()
	must(t, addKey(t.Context(), s, "new"))
	_, err := s.Prune(t.Context(), store.Cutoffs{}, 100)
	must(t, err)

	if n := count(t, db, "apikey_changes"); n != 1 {
		t.Errorf("%d changes are left, want 1", n)
	}
	wantReset(t, s, old.String())
	wantChanges(t, s, cursor, "new")
}

// The restored row makes a transaction that is still running look like the head.
func TestFeedAfterARestoredRowMeetsItsID(t *testing.T) {
	t.Parallel()
	for name, restoredKey := range map[string]string{"another key": "other", "the same key": "k"} {
		t.Run(name, func(t *testing.T) {
			ctx, dsn := t.Context(), migrated(t)
			s, db := open(t, dsn), connect(t, dsn)
			cursor := wantReset(t, s, "")
			must(t, s.db.Transact(ctx, sqlstore.Durable, func(tx sqlstore.Tx) error {
				xid, err := sqlstore.SelectOne[string](ctx, tx, "SELECT pg_current_xact_id()::text")
				must(t, err)
				execute(t, db, "INSERT INTO apikey_changes VALUES ('"+xid+"', 0, '"+restoredKey+"')")
				cursor = changes(t, s, cursor).Cursor
				return tx.Publish(ctx, []string{"k"})
			}))
			_, err := s.Prune(ctx, store.Cutoffs{}, 100)
			must(t, err)
			wantChanges(t, s, cursor, "k")
		})
	}
}

func TestFeedAfterADumpIsRestoredToANewServer(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	ctx, source := t.Context(), migrated(t)
	old := open(t, source)
	must(t, addKey(ctx, old, "k"))
	cursor := wantReset(t, old, "")

	pg := testserver.NewPostgres(t, testserver.PostgresOptions{})
	must(t, pg.Run("pg_dump", "--format=custom", "--table=apikey*", "--file=keys.dump", source))
	must(t, pg.Run("pg_restore", "--single-transaction", "--no-owner", "--dbname="+pg.DSN(), "keys.dump"))
	s := open(t, pg.DSN(), WithoutMigration())
	must(t, findKey(ctx, s, "k"))
	cursor = wantReset(t, s, cursor)

	must(t, addKey(ctx, s, "next"))
	if got := changes(t, s, cursor); !slices.Contains(got.KeyIDs, "next") {
		t.Errorf("got %+v, want the change after the restore", got)
	}
}

// A commit that had not reached the disk is lost, and its ID is given out again.
func TestFeedAfterABackendCrashes(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	pg := testserver.NewPostgres(t, testserver.PostgresOptions{
		Settings: []string{"synchronous_commit=off", "wal_writer_delay=10s", "autovacuum=off"},
	})
	s, db := open(t, pg.DSN()), connect(t, pg.DSN())
	db.SetMaxOpenConns(1)
	cursor := wantReset(t, s, "")
	// An idle WAL writer wakes for a commit, so some tries reach the disk in time.
	for try := 0; ; try++ {
		id := fmt.Sprint("lost", try)
		for range 3 {
			execute(t, db, "INSERT INTO apikey_changes VALUES (pg_current_xact_id(), "+now+", '"+id+"')")
		}
		cursor = changes(t, s, cursor).Cursor
		var backend int
		must(t, db.QueryRow("SELECT pg_backend_pid()").Scan(&backend))
		must(t, pg.CrashBackend(backend))
		_ = db.PingContext(t.Context()) // finds the connection dead
		if count(t, connect(t, pg.DSN()), "apikey_changes WHERE key_id = '"+id+"'") < 3 {
			break
		}
		if try == 10 {
			t.Fatal("no commit was lost")
		}
	}

	revoked := []string{"a", "b", "c", "d", "e"} // enough to pass the old head
	for _, id := range revoked {
		must(t, addKey(t.Context(), s, id))
	}
	if got := changes(t, s, cursor); !got.Reset && !slices.Equal(got.KeyIDs, revoked) {
		t.Errorf("got %+v, want Reset or all of %v", got, revoked)
	}
}
