package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey/cmd/apikey/internal/backend"
)

func (a *app) backupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Copy a SQLite database that is in use",
		Long: `Copy a SQLite database to a new file, while servers go on using it. The copy has
every key and revocation, and the usage that servers had stored. It appears only
once it is complete, and never replaces a file.

To restore it, stop every process that uses the database, move the database and
its -wal and -shm files away, and put the copy in its place.`,
		Example: `  apikey backup --db keys.db keys-2030-01-31.db`,
		Args:    cobra.ExactArgs(1),
		RunE: a.action(func(ctx context.Context, args []string) error {
			opts, err := a.backendOptions(strict)
			if err != nil {
				return err
			}
			to := args[0]
			if err := backend.Backup(ctx, opts, to); err != nil {
				return err
			}
			return say(a, map[string]string{"file": to}, "Copied the database to "+to+".")
		}),
	}
}
