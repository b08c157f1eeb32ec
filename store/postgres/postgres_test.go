package postgres

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/storetest"
)

func TestMain(m *testing.M) {
	code := testserver.Main(m)
	if err := goleak.Find(); err != nil && code == 0 {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func open(tb testing.TB, dsn string, opts ...Option) *Store {
	tb.Helper()
	s, err := Open(tb.Context(), dsn, opts...)
	must(tb, err)
	tb.Cleanup(func() { must(tb, s.Close()) })
	return s
}

// migrated returns the URL of a new database that has the schema.
var migrated = testserver.Template(func(dsn string) error {
	s, err := Open(context.Background(), dsn)
	if err != nil {
		return err
	}
	return s.Close()
})

// connect returns a pool with the driver's default settings.
func connect(tb testing.TB, dsn string) *sql.DB {
	tb.Helper()
	db, err := sql.Open("postgres", dsn)
	must(tb, err)
	tb.Cleanup(func() { must(tb, db.Close()) })
	return db
}

// borrow is open by way of New.
func borrow(tb testing.TB, dsn string, opts ...Option) *Store {
	tb.Helper()
	db := connect(tb, dsn)
	db.SetMaxOpenConns(10)
	db.SetMaxIdleConns(10)
	s, err := New(tb.Context(), db, opts...)
	must(tb, err)
	tb.Cleanup(func() { must(tb, s.Close()) })
	return s
}

var constructors = map[string]func(testing.TB, string, ...Option) *Store{"Open": open, "New": borrow}

func execute(tb testing.TB, db *sql.DB, statements string) {
	tb.Helper()
	_, err := db.Exec(statements)
	must(tb, err)
}

func count(tb testing.TB, db *sql.DB, rows string) (n int) {
	tb.Helper()
	must(tb, db.QueryRow("SELECT count(*) FROM "+rows).Scan(&n))
	return n
}

func newKey(id string) []store.KeyWrite {
	return []store.KeyWrite{{Key: store.Key{ID: id, UserID: id}, Audit: store.AuditEntry{ID: rand.Text()}}}
}

// addKey inserts a key for a user of the same name.
func addKey(ctx context.Context, s *Store, id string) error {
	return s.EditKeys(ctx, []string{id}, func(store.KeyReader) ([]store.KeyWrite, error) { return newKey(id), nil })
}

func findKey(ctx context.Context, s *Store, id string) error {
	keys, err := s.Keys(ctx, store.KeyFilter{IDs: []string{id}})
	if err == nil && len(keys) != 1 {
		return fmt.Errorf("found %d keys with the ID %s", len(keys), id)
	}
	return err
}

// The sessions' defaults are those least like what the store needs. Each store
// has a schema of its own.
func TestConformance(t *testing.T) {
	t.Parallel()
	dsn := testserver.Database(t)
	db := connect(t, dsn)
	storetest.Run(t, func(t *testing.T) *Store {
		name := "s" + strings.ToLower(rand.Text())
		execute(t, db, "CREATE SCHEMA "+name)
		return open(t, dsn+"&search_path="+name+"&default_transaction_isolation=serializable&timezone=Asia/Kathmandu")
	})
}

func TestConformanceThroughPgBouncer(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	for name, construct := range constructors {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			storetest.Run(t, func(t *testing.T) *Store {
				bouncer := testserver.NewPgBouncer(t, testserver.SharedPostgres(t))
				dsn := migrated(t)
				s := construct(t, testserver.Via(dsn, bouncer.Addr()))
				db := connect(t, dsn)
				t.Cleanup(func() {
					if t.Failed() {
						t.Log(bouncer.Log())
					}
				})
				t.Cleanup(func() { awaitCount(t, db, 0, advisoryLocks) })
				return s
			})
		})
	}
}

func TestTenNodesMigrateAtOnce(t *testing.T) {
	t.Parallel()
	pg := testserver.SharedPostgres(t)
	for _, addr := range []string{pg.Addr(), testserver.NewPgBouncer(t, pg).Addr()} {
		dsn := testserver.Via(testserver.Database(t), addr)
		var nodes errgroup.Group
		for i := range 10 {
			nodes.Go(func() error {
				s, err := Open(t.Context(), dsn)
				if err != nil {
					return err
				}
				return errors.Join(addKey(t.Context(), s, fmt.Sprint(i)), s.Close())
			})
		}
		must(t, nodes.Wait())
		if n := count(t, connect(t, dsn), `pg_class WHERE relnamespace = 'public'::regnamespace AND relname !~ '^apikey(cache)?_'`); n != 0 {
			t.Errorf("%d tables, indexes or sequences lack the prefix", n)
		}
	}
}

func TestRoleThatMayNotChangeTheSchema(t *testing.T) {
	t.Parallel()
	ctx, dsn, role := t.Context(), testserver.Database(t), "app_"+strings.ToLower(rand.Text())
	owner := connect(t, dsn)
	execute(t, owner, "REVOKE CREATE ON SCHEMA public FROM PUBLIC; CREATE ROLE "+role+" LOGIN PASSWORD 'secret'")
	app, err := url.Parse(dsn)
	must(t, err)
	app.User = url.UserPassword(role, "secret")

	if _, err := Open(ctx, app.String()); !errors.Is(err, ErrSchemaTooOld) || !strings.Contains(err.Error(), "permission denied") {
		t.Errorf("before Migrate: got %v, want ErrSchemaTooOld and why it could not migrate", err)
	}
	must(t, Migrate(ctx, owner))
	execute(t, owner, "GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO "+role)

	s := open(t, app.String())
	cursor := changes(t, s, "").Cursor
	must(t, addKey(ctx, s, "k"))
	wantChanges(t, s, cursor, "k")
	_, err = s.Prune(ctx, store.Cutoffs{}, 1)
	must(t, err)
}

func TestCheckChangesNothing(t *testing.T) {
	t.Parallel()
	ctx, dsn := t.Context(), testserver.Database(t)
	db := connect(t, dsn)
	if _, err := Open(ctx, dsn, WithoutMigration()); !errors.Is(err, ErrSchemaTooOld) {
		t.Errorf("Open without migration: got %v, want ErrSchemaTooOld", err)
	}
	if err := Check(ctx, db); !errors.Is(err, ErrSchemaTooOld) {
		t.Errorf("Check: got %v, want ErrSchemaTooOld", err)
	}
	must(t, Migrate(ctx, db))
	must(t, Check(ctx, db))

	execute(t, db, "INSERT INTO apikey_migrations VALUES (99, 0)")
	for _, err := range []error{Check(ctx, db), Migrate(ctx, db)} {
		if !errors.Is(err, ErrSchemaTooNew) {
			t.Errorf("got %v, want ErrSchemaTooNew", err)
		}
	}
}

func TestCallersPoolStaysTheCallers(t *testing.T) {
	t.Parallel()
	db := connect(t, testserver.Database(t))
	db.SetMaxOpenConns(1)
	s, err := New(t.Context(), db)
	must(t, err)
	must(t, addKey(t.Context(), s, "k"))
	if err := addKey(t.Context(), s, "k"); !errors.Is(err, store.ErrDuplicate) {
		t.Errorf("got %v, want ErrDuplicate", err)
	}
	must(t, s.Close())
	if count(t, db, "pg_settings WHERE name = 'idle_in_transaction_session_timeout' AND setting = '0'") != 1 {
		t.Error("a setting outlived its transaction")
	}
}

func TestErrorsOmitThePassword(t *testing.T) {
	t.Parallel()
	addr := testserver.SharedPostgres(t).Addr()
	host, port, _ := strings.Cut(addr, ":")
	pairs := " host=" + host + " port=" + port + " sslmode=disable"
	for _, dsn := range []string{
		"postgres://apikey:hunter2@" + addr + "/postgres?sslmode=disable",
		"postgres://apikey:hunter2%zz@" + addr + "/postgres",
		"postgres://apikey:hunter2#@" + addr + "/postgres",
		"postgres://apikey:hunter2@" + addr + "/postgres?sslmode=maybe",
		"postgress://apikey:hunter2@" + addr + "/postgres",
		"postgress://apikey:hunter2@" + addr + "/postgres?a=b" + pairs,
		"password=two hunter2" + pairs,
		"password='hunter2" + pairs,
	} {
		if _, err := Open(t.Context(), dsn); err == nil || strings.Contains(fmt.Sprintf("%v %+v", err, err), "hunter2") {
			t.Errorf("Open(%q) gave %v", dsn, err)
		}
	}
}
