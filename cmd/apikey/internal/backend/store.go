package backend

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/config"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

// Schema says what may be done about a database that is not set up.
type Schema int

const (
	// Existing refuses it, since its name is more likely a typo.
	Existing Schema = iota

	// CreateFile makes a SQLite file that is missing.
	CreateFile

	// PretendFile uses an empty database in place of a missing SQLite file.
	PretendFile

	// Migrate sets up or upgrades any database.
	Migrate
)

type closingStore interface {
	apikey.Store
	io.Closer
}

var (
	postgresDSN = regexp.MustCompile(`^postgres(ql)?://|(^|\s)(host|hostaddr|port|dbname|user|password|service)\s*=`)

	// otherDSN is never taken for a file name, which errors would repeat.
	otherDSN = regexp.MustCompile(`://|^(file|sqlite3?):|:[^\\/]*@|(?i)password=`)
)

const connectTimeout = 15 * time.Second

// location is where a database is.
type location struct {
	name     string // a file name or a DSN
	postgres bool
}

// locate finds the database in the flags, the environment or the configuration.
func locate(opts Options) (_ location, err error) {
	name, inFile := opts.Database, false
	if name == "" {
		if name, inFile, err = opts.Settings.Text("APIKEY_DB", "database", opts.Settings.Database); err != nil {
			return location{}, err
		}
	}
	switch {
	case name == "":
		return location{}, config.Errorf(`name a SQLite file or a PostgreSQL URL with --db, APIKEY_DB or "database" in the configuration`)
	case postgresDSN.MatchString(name):
		return location{name: name, postgres: true}, nil
	case otherDSN.MatchString(name), name == ":memory:":
		return location{}, config.Errorf("the database must be the plain name of a SQLite file, or a URL that starts with postgres://")
	case inFile && opts.Settings.Database.Env == "":
		name = opts.Settings.Path(name)
	}
	return location{name: name}, nil
}

func openStore(ctx context.Context, opts Options) (closingStore, error) {
	db, err := locate(opts)
	if err != nil {
		return nil, err
	}
	if db.postgres {
		return openPostgres(ctx, db.name, opts.Schema)
	}
	return openSQLite(ctx, db.name, opts)
}

// openPostgres migrates only when asked to, because a schema that a newer
// command has upgraded stops older servers from starting.
func openPostgres(ctx context.Context, dsn string, schema Schema) (closingStore, error) {
	if schema == Migrate {
		return postgres.Open(ctx, dsn)
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	db, err := postgres.Open(ctx, dsn, postgres.WithoutMigration())
	if errors.Is(err, postgres.ErrSchemaTooOld) {
		err = config.Errorf(`%w; if this is the right database, run "apikey migrate"`, err)
	}
	return db, err
}

func openSQLite(ctx context.Context, path string, opts Options) (closingStore, error) {
	info, err := os.Stat(path)
	missing := errors.Is(err, fs.ErrNotExist)
	switch {
	case missing && opts.Schema == Existing:
		return nil, config.Errorf(`there is no database at %s; check the name, or create it with "apikey migrate"`, path)
	case missing && opts.Schema == PretendFile:
		opts.Warn("there is no database at " + path + " yet; going on as if it were empty")
		return sqlite.Open(ctx, ":memory:")
	case err == nil && !info.IsDir() && opts.Schema != Migrate:
		if err := checkSetUp(ctx, path); err != nil {
			return nil, err
		}
	}
	db, err := sqlite.Open(ctx, path)
	if err == nil && missing && opts.Schema != Migrate {
		opts.Warn("created a new database at " + path)
	}
	return db, err
}

// checkSetUp keeps sqlite.Open from adding tables to some other program's file.
func checkSetUp(ctx context.Context, path string) error {
	abs, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	uri := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(abs), "/"), RawQuery: "mode=rw&_pragma=busy_timeout(5000)"}
	db, err := sql.Open("sqlite", uri.String())
	if err != nil {
		return err
	}
	var setUp bool
	err = db.QueryRowContext(ctx, `SELECT count(*) > 0 FROM sqlite_schema WHERE name = 'apikey_keys'`).Scan(&setUp)
	if err := errors.Join(err, db.Close()); err != nil {
		return fmt.Errorf("open %s: %w", path, err)
	}
	if !setUp {
		return config.Errorf(`%s has no tables for API keys; check the name, or add them with "apikey migrate"`, path)
	}
	return nil
}
