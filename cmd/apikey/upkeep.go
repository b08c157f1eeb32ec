package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey/cmd/apikey/internal/backend"
)

func (a *app) migrateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "migrate",
		Short: "Create the tables, or bring them up to date",
		Long: `Create the tables, or bring them up to date. It is safe to run again, and beside
servers that are starting. No other command changes a PostgreSQL schema.`,
		Args: cobra.NoArgs,
		RunE: a.action(func(ctx context.Context, _ []string) error {
			if _, err := a.open(ctx, backend.Options{Schema: backend.Migrate}); err != nil {
				return err
			}
			return say(a, map[string]bool{"upToDate": true}, "The database is up to date.")
		}),
	}
}

func (a *app) reencryptCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reencrypt",
		Short: "Rewrite stored data under the keyring's primary key",
		Long: `Rewrite stored data under the keyring's primary key, beside live traffic. Run it
once every server has that primary. Afterwards the other keys can be dropped.`,
		Args: cobra.NoArgs,
	}
	cursor := cmd.Flags().String("cursor", "", "go on where an earlier run stopped")
	cmd.RunE = a.action(func(ctx context.Context, _ []string) error {
		if err := a.loadSettings(); err != nil {
			return err
		}
		if ring := a.settings.Keyring; ring == nil || len(ring.Keys) == 0 {
			return failure(exitInvalid, `the configuration has no "keyring"; see "apikey help config"`)
		}
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		done, err := svc.Reencrypt(ctx, *cursor)
		if err != nil && done.Cursor != *cursor {
			return fmt.Errorf("%w\n%s rewritten; go on with --cursor=%s", err, plural(done.Rewritten, "record"), done.Cursor)
		}
		if err != nil {
			return err
		}
		return say(a, done, "Rewrote "+plural(done.Rewritten, "record")+".")
	})
	return cmd
}
