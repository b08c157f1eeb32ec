package testserver

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/lib/pq"
)

const superuser = "apikey"

// PostgresOptions configures a PostgreSQL server.
type PostgresOptions struct {
	// Stock keeps PostgreSQL's own settings, as a benchmark should. Otherwise
	// nothing is synced to disk; commits still survive Kill.
	Stock bool

	// Settings are more server settings, each "name=value".
	Settings []string
}

// Postgres is a PostgreSQL server.
type Postgres struct {
	*Process
	password  string
	databases atomic.Int64
}

// StartPostgres makes a new cluster of databases and serves it.
func StartPostgres(opts PostgresOptions) (*Postgres, error) {
	return startPostgres(opts, rand.Text(), (*Postgres).initdb)
}

// StartStandby starts a hot standby that streams from a primary.
func StartStandby(primary *Postgres) (*Postgres, error) {
	return startPostgres(PostgresOptions{}, primary.password, func(pg *Postgres) error {
		return pg.Run("pg_basebackup", "--dbname="+primary.DSN(), "--pgdata=data",
			"--write-recovery-conf", "--checkpoint=fast", "--no-sync")
	})
}

// startPostgres serves the data folder that fill makes.
func startPostgres(opts PostgresOptions, password string, fill func(*Postgres) error) (*Postgres, error) {
	p, err := newProcess("postgres", true, "/usr/lib/postgresql/*/bin", "/usr/pgsql-*/bin", "/opt/homebrew/opt/postgresql*/bin")
	if err != nil {
		return nil, err
	}
	pg := &Postgres{Process: p, password: password}
	if err := fill(pg); err != nil {
		return nil, errors.Join(err, p.Stop())
	}

	settings := []string{"listen_addresses=" + host, "unix_socket_directories="}
	if !opts.Stock {
		settings = append(settings, "fsync=off", "full_page_writes=off", "max_connections=300",
			"dynamic_shared_memory_type=mmap") // in the folder, where a kill cannot leak it
	}
	settings = append(settings, opts.Settings...)
	p.ready = "database system is ready to accept" // a standby's line ends differently
	p.quit = sigQuit
	p.args = func() ([]string, error) {
		args := []string{"-D", "data", "-p", strconv.Itoa(p.port)}
		for _, setting := range settings {
			args = append(args, "-c", setting)
		}
		return args, nil
	}
	if err := p.start(); err != nil {
		return nil, err
	}
	return pg, nil
}

func (pg *Postgres) initdb() error {
	if err := pg.writeFile("password", pg.password); err != nil {
		return err
	}
	return pg.Run("initdb", "--pgdata=data", "--no-sync", "--encoding=UTF8", "--locale=C",
		"--auth=scram-sha-256", "--username="+superuser, "--pwfile=password")
}

// Run runs a program that came with the server, such as pg_dump, in the
// server's folder.
func (pg *Postgres) Run(program string, args ...string) error {
	server, err := filepath.EvalSymlinks(pg.program)
	if err != nil {
		return err
	}
	out, err := pg.command(filepath.Join(filepath.Dir(server), program), args...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w\n%s", program, err, out)
	}
	return nil
}

// CrashBackend kills one of the server's own processes, whose ID is from
// pg_backend_pid, and waits until the server has recovered.
func (pg *Postgres) CrashBackend(pid int) error {
	backend, err := os.FindProcess(pid)
	if err != nil {
		return err
	}
	earlier := len(pg.Log())
	if err := backend.Kill(); err != nil {
		return err
	}
	return await("recovery", func() (bool, error) { return strings.Contains(pg.Log()[earlier:], pg.ready), nil })
}

// DSN returns the URL by which a superuser reaches the default database.
func (pg *Postgres) DSN() string { return pg.dsn("postgres") }

func (pg *Postgres) dsn(database string) string {
	u := url.URL{
		Scheme: "postgres", User: url.UserPassword(superuser, pg.password),
		Host: pg.Addr(), Path: database, RawQuery: "sslmode=disable",
	}
	return u.String()
}

// CreateDatabase adds an empty database and returns its URL. That is far
// quicker than starting another server.
//
// The options are those of CREATE DATABASE, such as "ENCODING 'WIN1252'".
func (pg *Postgres) CreateDatabase(options ...string) (dsn string, err error) {
	name := fmt.Sprint("db", pg.databases.Add(1))
	connector, err := pq.NewConnector(pg.DSN())
	if err != nil {
		return "", err
	}
	db := sql.OpenDB(connector)
	defer func() { err = errors.Join(err, db.Close()) }()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()

	var version int
	if err := db.QueryRowContext(ctx, "SHOW server_version_num").Scan(&version); err != nil {
		return "", err
	}
	statement := "CREATE DATABASE " + name + " " + strings.Join(options, " ")
	if version >= 15_00_00 {
		statement += " STRATEGY FILE_COPY" // as before version 15, and twice as quick without fsync
	}
	if _, err := db.ExecContext(ctx, statement); err != nil {
		return "", err
	}
	return pg.dsn(name), nil
}

// Via returns a URL from this package with another address, that of a [Proxy]
// or a [PgBouncer]. It panics if dsn is not a URL.
func Via(dsn, addr string) string {
	u, err := url.Parse(dsn)
	if err != nil {
		panic("testserver: Via needs a URL")
	}
	u.Host = addr
	return u.String()
}

// PgBouncer is a connection pooler in transaction mode. Reach a database
// through it with [Via].
type PgBouncer struct{ *Process }

// StartPgBouncer starts a pooler for all the databases of a server. Its pools
// are small and rotate, so a client seldom gets the same connection twice. Each
// setting is "name = value", and replaces a default.
func StartPgBouncer(pg *Postgres, settings ...string) (*PgBouncer, error) {
	p, err := newProcess("pgbouncer", true, "/usr/sbin", "/usr/local/sbin")
	if err != nil {
		return nil, err
	}
	p.ready = "process up"
	p.args = func() ([]string, error) {
		config := fmt.Sprintf(`[databases]
* = host=%[1]s port=%[2]d
[pgbouncer]
listen_addr = %[1]s
listen_port = %[3]d
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users
pool_mode = transaction
default_pool_size = 8
max_client_conn = 500
server_round_robin = 1
server_login_retry = 1
ignore_startup_parameters = extra_float_digits
%[4]s
`, host, pg.port, p.port, strings.Join(settings, "\n"))
		return []string{"pgbouncer.ini"}, errors.Join(
			p.writeFile("pgbouncer.ini", config),
			p.writeFile("users", fmt.Sprintf("%q %q\n", superuser, pg.password)))
	}
	if err := p.start(); err != nil {
		return nil, err
	}
	return &PgBouncer{p}, nil
}
