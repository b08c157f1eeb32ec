package postgres

import (
	"database/sql"
	"slices"
	"testing"
	"time"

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
	dsn := testserver.Database(t)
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
	dsn := testserver.Database(t)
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
	dsn := testserver.Database(t)
	s, db := open(t, dsn), connect(t, dsn)
	old, _ := parseCursor(wantReset(t, s, ""))
	must(t, addKey(t.Context(), s, "old"))
	cursor := wantChanges(t, s, old.String(), "old")

	old.readAt -= (2 * time.Hour).Microseconds()
	execute(t, db, "UPDATE apikey_changes SET written_at = written_at - 2 * 3600e6")
	must(t, addKey(t.Context(), s, "new"))
	_, err := s.Prune(t.Context(), store.Cutoffs{}, 100)
	must(t, err)

	if n := count(t, db, "apikey_changes"); n != 1 {
		t.Errorf("%d changes are left, want 1", n)
	}
	wantReset(t, s, old.String())
	wantChanges(t, s, cursor, "new")
}
