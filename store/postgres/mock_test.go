package postgres

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/DATA-DOG/go-sqlmock"
	"github.com/lib/pq"

	"github.com/apikey/apikey/store"
)

var errDriver = errors.New("the driver failed")

// mocked returns a store on a scripted driver, which has passed its schema check.
func mocked(t *testing.T) (*Store, sqlmock.Sqlmock) {
	t.Helper()
	db, mock, err := sqlmock.New()
	must(t, err)
	t.Cleanup(func() {
		must(t, mock.ExpectationsWereMet())
		_ = db.Close() // The script does not expect it.
	})
	files, err := migrations.ReadDir("migrations")
	must(t, err)
	mock.ExpectQuery("pg_is_in_recovery").WillReturnRows(
		sqlmock.NewRows([]string{"standby", "server_encoding", "client_encoding"}).AddRow(false, "UTF8", "UTF8"))
	mock.ExpectQuery("FROM pg_class").WillReturnRows(sqlmock.NewRows([]string{"n"}).AddRow(1))
	mock.ExpectQuery("FROM apikey_migrations").WillReturnRows(sqlmock.NewRows([]string{"n"}).AddRow(len(files)))
	s, err := New(t.Context(), db)
	must(t, err)
	return s, mock
}

func expect(mock sqlmock.Sqlmock, statements ...string) {
	for _, statement := range statements {
		mock.ExpectExec(statement).WillReturnResult(sqlmock.NewResult(0, 1))
	}
}

var insertSteps = []string{
	"BEGIN ISOLATION LEVEL READ COMMITTED", "pg_advisory_xact_lock", "INSERT INTO apikey_keys", "INSERT INTO apikey_totals",
	"INSERT INTO apikey_audit", "INSERT INTO apikey_changes", "COMMIT",
}

func TestFailureAtAnyStepRollsBack(t *testing.T) {
	for i, step := range insertSteps {
		t.Run(step, func(t *testing.T) {
			s, mock := mocked(t)
			expect(mock, insertSteps[:i]...)
			mock.ExpectExec(step).WillReturnError(errDriver)
			expect(mock, "ROLLBACK")
			if err := addKey(t.Context(), s, "k"); !errors.Is(err, errDriver) {
				t.Errorf("got %v, want the driver's error", err)
			}
		})
	}
}

func TestBulkEditTakesNoMoreStatements(t *testing.T) {
	s, mock := mocked(t)
	expect(mock, insertSteps...)
	var users []string
	var writes []store.KeyWrite
	for i := range 1000 {
		users = append(users, string(rune('A'+i)))
		writes = append(writes, newKey(users[i])...)
	}
	must(t, s.EditKeys(t.Context(), users, func(store.KeyReader) ([]store.KeyWrite, error) { return writes, nil }))
}

func TestFailedRollbackClosesTheConnection(t *testing.T) {
	s, mock := mocked(t)
	expect(mock, insertSteps[:2]...)
	mock.ExpectExec("INSERT").WillReturnError(&pq.Error{Code: "23505", Message: `violates unique constraint "apikey_keys_id_key"`})
	mock.ExpectExec("ROLLBACK").WillReturnError(errDriver)
	mock.ExpectClose()
	if err := addKey(t.Context(), s, "k"); !errors.Is(err, store.ErrDuplicate) {
		t.Errorf("got %v, want ErrDuplicate", err)
	}
}

func TestEditThatIgnoresAFailedReadDoesNotCommit(t *testing.T) {
	s, mock := mocked(t)
	expect(mock, insertSteps[:2]...)
	mock.ExpectQuery("SELECT count").WillReturnError(errDriver)
	expect(mock, "ROLLBACK")
	err := s.EditKeys(t.Context(), []string{"k"}, func(r store.KeyReader) ([]store.KeyWrite, error) {
		_, _ = r.CountKeys(t.Context(), store.KeyFilter{})
		return newKey("k"), nil
	})
	if !errors.Is(err, errDriver) {
		t.Errorf("got %v, want the driver's error", err)
	}
}

func TestPanicInAnEditRollsBack(t *testing.T) {
	s, mock := mocked(t)
	expect(mock, insertSteps[0], insertSteps[1], "ROLLBACK")
	defer func() {
		if got := recover(); got != "in edit" {
			t.Errorf("recovered %v", got)
		}
	}()
	_ = s.EditKeys(t.Context(), []string{"u"}, func(store.KeyReader) ([]store.KeyWrite, error) { panic("in edit") })
}

func TestBrokenResultIsNotAShortOne(t *testing.T) {
	s, mock := mocked(t)
	mock.ExpectQuery("FROM apikey_keys").WillReturnRows(sqlmock.NewRows([]string{"id"}).AddRow("a").AddRow("b").RowError(1, errDriver))
	if keys, err := s.Keys(t.Context(), store.KeyFilter{}); !errors.Is(err, errDriver) || keys != nil {
		t.Errorf("got %v, %v; want only the driver's error", keys, err)
	}
}

func TestBadArgumentsSayWhatToChange(t *testing.T) {
	ctx := t.Context()
	db, _, err := sqlmock.New()
	must(t, err)
	defer func() { _ = db.Close() }()
	for want, call := range map[string]func() (*Store, error){
		"the DSN is empty":           func() (*Store, error) { return Open(ctx, "") },
		"percent-encoded":            func() (*Store, error) { return Open(ctx, "postgres://u:%zz@") },
		"WithMaxConns needs":         func() (*Store, error) { return Open(ctx, "", WithMaxConns(0)) },
		"WithIdleTransactionTimeout": func() (*Store, error) { return New(ctx, db, WithIdleTransactionTimeout(time.Microsecond)) },
		"SetMaxOpenConns":            func() (*Store, error) { return New(ctx, db, WithMaxConns(1)) },
		"is nil":                     func() (*Store, error) { return New(ctx, nil) },
	} {
		if _, err := call(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
