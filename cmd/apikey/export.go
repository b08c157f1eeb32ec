package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "export",
		Short:   "Write usage as CSV or JSON Lines, a row for each key and day",
		Example: "  apikey export --from 2030-01-01 --to 2030-02-01 --output january.csv",
		Args:    cobra.NoArgs,
	}
	var q apikey.ExportQuery
	var bounds rangeFlags
	cmd.Flags().StringVar(&q.KeyID, "key", "", "only the key with this `ID`")
	cmd.Flags().StringVar(&q.UserID, "user", "", "only the keys of the user with this `ID`")
	cmd.Flags().StringVar((*string)(&q.Format), "format", "", "csv or jsonl (default csv, or jsonl with --json or a file that is named so)")
	cmd.Flags().BoolVar(&q.Units, "units", false, "add each day's cost and units by meter")
	path := cmd.Flags().StringP("output", "o", "-", "`file` to write, which appears only once it is complete")
	bounds.register(cmd)
	cmd.RunE = a.action(func(ctx context.Context, _ []string) (err error) {
		q.Location = a.zone.get()
		q.From, q.To, err = bounds.read(a)
		if err != nil {
			return err
		}
		if ext := strings.ToLower(filepath.Ext(*path)); q.Format == "" && (a.json || ext == ".jsonl" || ext == ".ndjson") {
			q.Format = apikey.JSONLines
		}
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		if _, onScreen := display.Terminal(a.stdout); onScreen && *path == "-" {
			screen := display.Filter(a.stdout)
			return errors.Join(svc.ExportUsage(ctx, screen, q), screen.Close())
		}
		progress := display.NewProgress(a.stderr, time.Now)
		defer progress.Done()
		q.Progress = func(keys int) { progress.Report("Exported " + plural(keys, "key")) }
		if *path == "-" {
			return svc.ExportUsage(ctx, a.stdout, q)
		}
		return writeWhole(*path, func(w io.Writer) error { return svc.ExportUsage(ctx, w, q) })
	})
	return cmd
}

// writeWhole replaces a file only if write succeeds, so that nobody bills on
// half an export.
func writeWhole(path string, write func(io.Writer) error) error {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return failure(exitInvalid, "--output: %s is not a plain file; redirect standard output instead", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-*")
	if cause, ok := errors.AsType[*os.PathError](err); ok {
		err = cause.Err // without the temporary name
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	if err = errors.Join(write(file), file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // The first error is the one that explains.
	}
	return err
}
