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
	path := addOutputFlag(cmd)
	bounds.register(cmd)
	cmd.RunE = a.action(func(ctx context.Context, _ []string) (err error) {
		q.Location = a.zone.get()
		q.From, q.To, err = bounds.read(a)
		if err != nil {
			return err
		}
		ext := strings.ToLower(filepath.Ext(*path))
		wantsJSON := a.json || ext == ".jsonl" || ext == ".ndjson"
		if q.Format == "" && wantsJSON {
			q.Format = apikey.JSONLines
		}
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		if !a.goesToScreen(*path) { // where progress would be mixed with the rows
			progress := display.NewProgress(a.stderr, time.Now)
			defer progress.Done()
			q.Progress = func(keys int) { progress.Report("Exported " + plural(keys, "key")) }
		}
		return a.writeOutput(*path, func(w io.Writer) error { return svc.ExportUsage(ctx, w, q) })
	})
	return cmd
}

// addOutputFlag adds the flag that names the file for writeOutput.
func addOutputFlag(cmd *cobra.Command) *string {
	return cmd.Flags().StringP("output", "o", "-", "`file` to write, which appears only once it is complete")
}

func (a *app) goesToScreen(path string) bool {
	_, terminal := display.Terminal(a.stdout)
	return terminal && path == "-"
}

// writeOutput has write fill a file, or standard output if path is "-". Only a
// terminal is spared the control characters in stored text.
func (a *app) writeOutput(path string, write func(io.Writer) error) error {
	switch {
	case a.goesToScreen(path):
		screen := display.Filter(a.stdout)
		return errors.Join(write(screen), screen.Close())
	case path == "-":
		return write(a.stdout)
	default:
		return writeWhole(path, write)
	}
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
	err = errors.Join(write(file), file.Sync(), file.Close())
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // The first error is the one that explains.
	}
	return err
}
