package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
)

// The ways in which a database's schema can differ from the one in the code.
var (
	ErrSchemaTooOld = errors.New("the database's schema is older than this program needs")
	ErrSchemaTooNew = errors.New("the database's schema is newer than this program knows")
)

// Schema is a database's chain of migrations.
type Schema struct {
	Dialect *Dialect

	// Files holds migrations/0001_name.sql and so on, numbered without gaps.
	// Once released, a file never changes.
	Files fs.FS
}

// Check reports whether the schema is the one that this program uses. It only
// reads.
func (s Schema) Check(ctx context.Context, db DB) error {
	_, err := s.pending(ctx, db)
	return s.Dialect.wrap("check schema", err)
}

// Migrate brings the schema up to date, in one transaction. If it is already,
// Migrate only reads, so it then needs neither the right to create tables nor
// a turn among the writers.
func (s Schema) Migrate(ctx context.Context, db DB) error {
	_, behind := s.pending(ctx, db)
	if !errors.Is(behind, ErrSchemaTooOld) {
		return s.Dialect.wrap("check schema", behind)
	}
	err := db.Transact(ctx, Durable, func(tx Tx) error {
		if err := tx.Lock(ctx, "schema"); err != nil {
			return err
		}
		// Another process may have done the work while this one waited.
		steps, err := s.pending(ctx, tx)
		if !errors.Is(err, ErrSchemaTooOld) {
			return err
		}
		for _, step := range steps {
			if err := s.apply(ctx, tx, step); err != nil {
				return fmt.Errorf("%w; %s failed: %w", behind, path.Base(step.file), err)
			}
		}
		if steps[0].version == 1 {
			return nil // No other program has used a new database.
		}
		return noteUpgrade(ctx, tx, s.Dialect)
	})
	return s.Dialect.wrap("migrate", err)
}

// migration is one file of a Schema.
type migration struct {
	version int64
	file    string
}

// pending returns the migrations that the database lacks. If there are any, it
// also returns ErrSchemaTooOld.
func (s Schema) pending(ctx context.Context, q Querier) ([]migration, error) {
	all, err := s.migrations()
	if err != nil {
		return nil, err
	}
	have, err := s.version(ctx, q)
	switch want := len(all); {
	case err != nil:
		return nil, err
	case have > want:
		return nil, fmt.Errorf("%w (version %d, not %d): upgrade the program", ErrSchemaTooNew, have, want)
	case have < want:
		return all[have:], fmt.Errorf("%w (version %d, not %d)", ErrSchemaTooOld, have, want)
	}
	return nil, nil
}

// migrations lists the files in order, and checks their numbers.
func (s Schema) migrations() ([]migration, error) {
	files, err := fs.Glob(s.Files, "migrations/*.sql")
	if err != nil {
		return nil, err
	}
	all := make([]migration, len(files))
	for i, file := range files {
		if !strings.HasPrefix(path.Base(file), fmt.Sprintf("%04d_", i+1)) {
			return nil, fmt.Errorf("%s should have the number %d", file, i+1)
		}
		all[i] = migration{int64(i + 1), file}
	}
	return all, nil
}

// version returns the number of the last migration applied, or zero.
func (s Schema) version(ctx context.Context, q Querier) (int, error) {
	tables, err := SelectOne[int](ctx, q, s.Dialect.CountVersionTables)
	if err != nil || tables == 0 {
		return 0, err
	}
	return SelectOne[int](ctx, q, "SELECT coalesce(max(version), 0) FROM apikey_migrations")
}

func (s Schema) apply(ctx context.Context, tx Tx, m migration) error {
	script, err := fs.ReadFile(s.Files, m.file)
	if err != nil {
		return err
	}
	if _, err := tx.Exec(ctx, string(script)); err != nil {
		return err
	}
	_, err = tx.Exec(ctx, "INSERT INTO apikey_migrations (version, applied_at) VALUES (?, "+s.Dialect.Now+")", m.version)
	return err
}
