package postgres

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/apikey/apikey/doctor"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/storetest"
)

// borrowPgx is open by way of New, on a pool from pgx.
func borrowPgx(tb testing.TB, dsn string, opts ...Option) *Store {
	tb.Helper()
	db, err := sql.Open("pgx", dsn)
	must(tb, err)
	db.SetMaxOpenConns(10)
	db.SetMaxIdleConns(10)
	s, err := New(tb.Context(), db, opts...)
	must(tb, err)
	tb.Cleanup(func() { must(tb, errors.Join(s.Close(), db.Close())) })
	return s
}

var drivers = map[string]func(testing.TB, string, ...Option) *Store{"Open": open, "New": borrow, "pgx": borrowPgx}

func eachDriver(t *testing.T, test func(t *testing.T, construct func(testing.TB, string, ...Option) *Store)) {
	t.Parallel()
	for name, construct := range drivers {
		t.Run(name, func(t *testing.T) { test(t, construct) })
	}
}

func TestConformanceOnPgx(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	dsn := testserver.Database(t)
	db := connect(t, dsn)
	storetest.Run(t, func(t *testing.T) *Store {
		name := "s" + strings.ToLower(rand.Text())
		execute(t, db, "CREATE SCHEMA "+name)
		return borrowPgx(t, dsn+"&search_path="+name)
	})
}

const others = "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend'"

func TestCallsSurviveConnectionsEndedByTheAdministrator(t *testing.T) {
	eachDriver(t, func(t *testing.T, construct func(testing.TB, string, ...Option) *Store) {
		dsn := testserver.Database(t)
		s, admin := construct(t, dsn), connect(t, dsn)
		admin.SetMaxOpenConns(1)
		cursor := wantReset(t, s, "")
		for i, call := range []func(){
			func() { must(t, addKey(t.Context(), s, "k")) },
			func() { must(t, findKey(t.Context(), s, "k")) },
			func() { wantChanges(t, s, cursor, "k") },
		} {
			fillPool(t, s, fmt.Sprint(i))
			execute(t, admin, "SELECT pg_terminate_backend(pid) FROM "+others)
			awaitCount(t, admin, 0, others)
			call()
		}

		// A read is ended while it runs.
		execute(t, admin, "BEGIN; LOCK apikey_keys")
		read := make(chan error, 1)
		go func() { read <- findKey(t.Context(), s, "k") }()
		const waiting = "pg_locks WHERE NOT granted AND relation = 'apikey_keys'::regclass " +
			"AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
		awaitCount(t, admin, 1, waiting)
		execute(t, admin, "SELECT pg_terminate_backend(pid) FROM "+waiting+"; COMMIT")
		must(t, <-read)
	})
}

func TestTextThatTheEncodingLacks(t *testing.T) {
	eachDriver(t, func(t *testing.T, construct func(testing.TB, string, ...Option) *Store) {
		ctx, dsn := t.Context(), testserver.Database(t, "ENCODING 'WIN1252' TEMPLATE template0")
		s := construct(t, dsn)
		must(t, s.CheckText("José €5 ™"))
		if err := s.CheckText("Жук"); err == nil || !strings.Contains(err.Error(), "WIN1252") {
			t.Errorf("CheckText gave %v, want the encoding's name", err)
		}

		must(t, addKey(ctx, s, "José"))
		if count(t, connect(t, dsn), "apikey_keys WHERE user_id = 'José'") != 1 {
			t.Error("text that the encoding has was not stored as it is")
		}
		if keys, err := s.Keys(ctx, store.KeyFilter{NameContains: "ж"}); len(keys) != 0 || err != nil {
			t.Errorf("a search gave %v, %v; want nothing", keys, err)
		}

		endpoints := []string{"/cards/ж", "/cards/é", "/😀/\u0081", "/cards/\x1a000436"}
		var write store.UsageWrite
		for _, endpoint := range endpoints {
			write.Requests = append(write.Requests, store.Request{KeyID: "José", Endpoint: endpoint})
		}
		must(t, s.EditUsage(ctx, store.UsageScope{KeyIDs: []string{"José"}},
			func([]store.Totals, []store.Bucket) (store.UsageWrite, error) { return write, nil }))
		for _, endpoint := range endpoints {
			got, err := s.Requests(ctx, store.RequestFilter{KeyID: "José", Endpoint: endpoint})
			if err != nil || len(got) != 1 || got[0].Endpoint != endpoint {
				t.Errorf("%q came back as %+v, %v", endpoint, got, err)
			}
		}
	})
}

func TestEncodingOfSeveralBytes(t *testing.T) {
	t.Parallel()
	s := open(t, testserver.Database(t, "ENCODING 'EUC_KR' TEMPLATE template0"))
	must(t, s.CheckText("한국"))
	if s.CheckText("ก") == nil {
		t.Error("Thai passed for Korean")
	}
	must(t, addKey(t.Context(), s, "한국ก"))
	must(t, findKey(t.Context(), s, "한국ก"))
}

func TestStandbyIsRefused(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	ctx, primary := t.Context(), testserver.NewPostgres(t, testserver.PostgresOptions{})
	must(t, addKey(ctx, open(t, primary.DSN()), "k"))
	standby := testserver.NewStandby(t, primary)

	_, openErr := Open(ctx, standby.DSN())
	_, newErr := New(ctx, connect(t, standby.DSN()))
	if !errors.Is(openErr, ErrStandby) || !errors.Is(newErr, ErrStandby) {
		t.Errorf("got %v and %v, want ErrStandby", openErr, newErr)
	}
	findings, err := Examine(ctx, standby.DSN())
	must(t, err)
	wantFinding(t, findings, "postgres_standby", true)

	t.Run("among several hosts", func(t *testing.T) {
		cfg, err := parseDSN(primary.DSN())
		must(t, err)
		_, standbyPort, _ := strings.Cut(standby.Addr(), ":")
		s := open(t, fmt.Sprintf("host=127.0.0.1,127.0.0.1 port=%s,%d user=%s password=%s dbname=postgres sslmode=disable",
			standbyPort, cfg.driver.Port, cfg.driver.User, cfg.driver.Password))
		must(t, addKey(ctx, s, "other"))
	})

	t.Run("when the address moves", func(t *testing.T) {
		target := newMovingAddress(t, primary.DSN())
		s, err := New(ctx, target.db)
		must(t, err)
		defer func() { must(t, s.Close()) }()
		cursor := wantReset(t, s, "")

		target.moveTo(t, standby.DSN())
		must(t, primary.Restart())
		if _, err := s.Changes(ctx, cursor); !errors.Is(err, ErrStandby) {
			t.Errorf("the feed gave %v, want ErrStandby", err)
		}
		if err := findKey(ctx, s, "k"); !errors.Is(err, ErrStandby) {
			t.Errorf("a look-up gave %v, want ErrStandby", err)
		}
		if err := addKey(ctx, s, "lost"); err == nil || !strings.Contains(err.Error(), "standby") {
			t.Errorf("a write gave %v, want word of a standby", err)
		}

		target.moveTo(t, primary.DSN())
		wantReset(t, s, cursor)
		must(t, findKey(ctx, s, "k"))
		must(t, addKey(ctx, s, "back"))
	})
}

func TestHostedConnectionStrings(t *testing.T) {
	dsn := testserver.Database(t)
	for _, parameters := range []string{
		"keepalives=1&keepalives_idle=30&keepalives_interval=10&keepalives_count=5",
		"keepalives=0&tcp_user_timeout=1000",
		"channel_binding=prefer&gssencmode=disable&sslcompression=0&sslcertmode=allow",
		"pgbouncer=true&connection_limit=1&supa=base-pooler.x",
		"target_session_attrs=read-write&options=-c%20lock_timeout%3D5s",
	} {
		s, err := Open(t.Context(), dsn+"&"+parameters)
		if err != nil {
			t.Fatalf("%s: %v", parameters, err)
		}
		must(t, s.Close())
	}
	wantRefusal := func(dsn, name, remedy string) {
		t.Helper()
		_, err := Open(t.Context(), dsn)
		if err == nil || !strings.Contains(err.Error(), name) || !strings.Contains(err.Error(), remedy) {
			t.Errorf("%s: got %v, want its name and %q", name, err, remedy)
		}
	}
	for parameter, remedy := range map[string]string{
		"channel_binding=require":    "sslmode=verify-full",
		"channel_binding=Require":    "sslmode=verify-full",
		"gssencmode=require":         "postgres.New",
		"require_auth=scram-sha-256": "postgres.New",
		"sslcrl=revoked.pem":         "postgres.New",
		"ssl=true":                   "sslmode",
		"schema=app":                 "search_path",
		"keepalives_idle=soon":       "number",
		"pool_max_conns=5":           "remove it",
		"sslnegotiation=quick":       "check the value",
	} {
		name, _, _ := strings.Cut(parameter, "=")
		wantRefusal(dsn+"&"+parameter, name, remedy)
	}

	t.Setenv("PGSSLMINPROTOCOLVERSION", "TLSv1.3")
	if addr, err := parseDSN(dsn); err != nil || addr.driver.SSLMinProtocolVersion != "TLSv1.3" {
		t.Errorf("the oldest TLS version was dropped: %v", err)
	}
	t.Setenv("PGCHANNELBINDING", "require")
	wantRefusal(dsn, "PGCHANNELBINDING", "sslmode=verify-full")
}

func TestAURLMayListSeveralHosts(t *testing.T) {
	t.Setenv("PGPORT", "5432")
	for dsn, want := range map[string]string{
		"postgres://u:p,w@one:1,two:2/name?sslmode=disable": "p,w name one:1 two:2",
		"postgresql://u:p@[::1]:1,two/name":                 "p name ::1:1 two:5432",
		"postgres://u:p,w@one:1/name":                       "p,w name one:1",
	} {
		addr, err := parseDSN(dsn)
		must(t, err)
		cfg := addr.driver
		got := fmt.Sprintf("%s %s %s:%d", cfg.Password, cfg.Database, cfg.Host, cfg.Port)
		for _, other := range cfg.Multi {
			got += fmt.Sprintf(" %s:%d", other.Host, other.Port)
		}
		if got != want {
			t.Errorf("%s was read as %q, want %q", dsn, got, want)
		}
	}
}

func TestCommitsWaitForTheDiskWhateverTheDefault(t *testing.T) {
	t.Parallel()
	dsn := testserver.Database(t)
	s, db := open(t, dsn+"&synchronous_commit=off"), connect(t, dsn)
	execute(t, db, "ALTER TABLE apikey_keys ADD level text DEFAULT current_setting('synchronous_commit')")
	must(t, addKey(t.Context(), s, "k"))
	if count(t, db, "apikey_keys WHERE level = 'local'") != 1 {
		t.Error("the key was committed without waiting")
	}
}

func TestLookUpsArePreparedOnlyWithoutAPooler(t *testing.T) {
	t.Parallel()
	_, direct, proxied := proxied(t)
	for dsn, want := range map[string]int{direct: 1, proxied: 0} {
		s := open(t, dsn, WithMaxConns(1))
		_, err := s.Keys(t.Context(), store.KeyFilter{Hashes: [][]byte{{1}}})
		must(t, err)
		if got := count(t, s.own.DB, "pg_prepared_statements"); got != want {
			t.Errorf("%d statements are prepared, want %d", got, want)
		}
	}
}

func TestASlowLookUpIsPreparedAgain(t *testing.T) {
	t.Parallel()
	s := open(t, testserver.Database(t), WithMaxConns(1))
	must(t, addKey(t.Context(), s, "k"))
	must(t, findKey(t.Context(), s, "k"))
	only, err := s.own.Conn(t.Context())
	must(t, err)
	must(t, only.Raw(func(raw any) error {
		for _, stmt := range raw.(*conn).prepared {
			stmt.slow, stmt.preparedAt = true, time.Time{}
		}
		return nil
	}))
	must(t, only.Close())

	var before string
	must(t, s.own.QueryRow("SELECT name FROM pg_prepared_statements").Scan(&before))
	must(t, findKey(t.Context(), s, "k"))
	if count(t, s.own.DB, "pg_prepared_statements HAVING min(name) <> '"+before+"'") != 1 {
		t.Error("the statement was not replaced")
	}
}

func wantFinding(t *testing.T, findings []doctor.Finding, code string, atRisk bool) {
	t.Helper()
	i := slices.IndexFunc(findings, func(f doctor.Finding) bool { return f.Code == code })
	if i < 0 || findings[i].AtRisk != atRisk || findings[i].Remedy == "" {
		t.Errorf("got %+v, want %s with AtRisk %v and a remedy", findings, code, atRisk)
	}
}

func TestExamine(t *testing.T) {
	t.Parallel()
	ctx, dsn := t.Context(), testserver.Database(t, "ENCODING 'LATIN1' TEMPLATE template0")
	examine := func(dsn string) []doctor.Finding {
		t.Helper()
		findings, err := Examine(ctx, dsn)
		must(t, err)
		return findings
	}
	wantFinding(t, examine(dsn), "schema_too_old", false)
	db := connect(t, dsn)
	if count(t, db, "pg_tables WHERE schemaname = 'public'") != 0 {
		t.Error("the examination made tables")
	}

	findings, err := open(t, dsn, WithMaxConns(2)).Examine(ctx)
	must(t, err)
	for _, code := range []string{"postgres_encoding", "postgres_fsync", "postgres_small_pool"} {
		wantFinding(t, findings, code, false)
	}
	if len(findings) != 3 {
		t.Errorf("got %+v, want only those three", findings)
	}
	wantFinding(t, examine(dsn+"&default_transaction_read_only=on"), "postgres_read_only", true)
	wantFinding(t, examine(dsn+"&statement_timeout=4s"), "postgres_statement_timeout", false)

	role := "app_" + strings.ToLower(rand.Text())
	execute(t, db, "CREATE ROLE "+role+" LOGIN PASSWORD 'secret'; ALTER TABLE apikey_totals SET UNLOGGED;"+
		"ALTER TABLE apikey_changes ENABLE ROW LEVEL SECURITY")
	app, err := url.Parse(dsn)
	must(t, err)
	app.User = url.UserPassword(role, "secret")
	findings = examine(app.String())
	for _, code := range []string{"postgres_rights", "postgres_row_security", "postgres_unlogged"} {
		wantFinding(t, findings, code, true)
	}
}

// within returns a context that a call outlasts only if it is queueing.
func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}
