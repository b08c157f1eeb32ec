package backend

import (
	"context"
	"errors"
	"io/fs"

	"github.com/apikey/apikey/cmd/apikey/internal/config"
	"github.com/apikey/apikey/store/sqlite"
)

// Backup copies the SQLite database that opts name to a new file.
func Backup(ctx context.Context, opts Options, to string) error {
	db, err := locate(opts)
	if err != nil {
		return err
	}
	if db.postgres {
		return config.Errorf("this command copies SQLite files; back up PostgreSQL with: " +
			"pg_dump --format=custom --table='apikey*' --exclude-table-data='apikeycache_*' --file=keys.dump URL")
	}
	err = sqlite.Backup(ctx, db.name, to)
	switch {
	case errors.Is(err, fs.ErrExist):
		return config.Errorf("%w; a backup never replaces a file, so choose another name", err)
	case errors.Is(err, fs.ErrNotExist):
		return config.Errorf("%w", err)
	}
	return err
}
