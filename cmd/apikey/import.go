package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/dates"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

const importHelp = `Import keys that were issued elsewhere, from CSV or JSON; "-" is standard
input. A bad row is reported and does not stop the others, and importing a file
again changes nothing. The configuration, and the application's own, must say how
the secrets begin, in "importedPrefixes".

The exports of Laravel Sanctum, Kong key-auth, Django REST framework and Unkey are
recognised by their columns, and so is a JSON list inside an object. A warning
names each row whose key may do more here than it could before, so run with
--dry-run first.

The fields, in any order and letter case, with or without spaces and underscores:

  secret, sha256       the secret, or its SHA-256 in hex or base64
  userId               required
  tier, environment    required, unless given by a flag
  permissions, roles   one is required, unless given by a flag
  name, description, hint, allowedIps, expiresAt, createdAt
  metadata, overrides  JSON objects
  status, revoked      a key that is not active is skipped

Any other column must be renamed with --column, or left out with --ignore-column.`

// importFlags holds how to read the file, and what to give rows that leave it out.
type importFlags struct {
	file               keyfile.Options
	tier, environment  string
	permissions, roles []string
	dryRun             bool
}

func (a *app) importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Import keys that were issued elsewhere",
		Long:  importHelp,
		Example: `  apikey import keys.csv --dry-run
  apikey import keys.csv --tier free --env live --column Customer=userId --date-order dmy`,
		Args: cobra.ExactArgs(1),
	}
	var f importFlags
	flags := cmd.Flags()
	flags.BoolVarP(&f.dryRun, "dry-run", "n", false, "report what would happen, and change nothing")
	flags.StringVar(&f.tier, "tier", "", "`name` of the tier, for rows without one")
	flags.StringVar(&f.environment, "env", "", "live or test, for rows that say neither")
	flags.StringSliceVar(&f.permissions, "permission", nil, "for rows without permissions or roles")
	flags.StringSliceVar(&f.roles, "role", nil, "for rows without permissions or roles")
	flags.StringToStringVar(&f.file.Rename, "column", nil, "`NAME=FIELD` reads a column as a field")
	flags.Lookup("column").DefValue = ""
	ignore := flags.StringArray("ignore-column", nil, "`names` of columns to leave out")
	flags.StringVar(&f.file.Encoding, "encoding", "", "`name` of the encoding of a file that is not Unicode, such as windows-1252")
	flags.StringVar((*string)(&f.file.Dates.Order), "date-order", "", "dmy or mdy, for dates such as 01/02/2030")
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		if order := f.file.Dates.Order; order != "" && order != dates.DayFirst && order != dates.MonthFirst {
			return failure(exitInvalid, "--date-order must be dmy or mdy")
		}
		f.file.Dates.Zone = a.zone.get()
		for _, names := range *ignore { // Unlike in other lists, the empty name counts.
			f.file.Ignore = append(f.file.Ignore, strings.Split(names, ",")...)
		}
		return a.importFile(ctx, args[0], &f)
	})
	return cmd
}

func (a *app) importFile(ctx context.Context, path string, f *importFlags) error {
	if err := a.loadSettings(); err != nil {
		return err
	}
	if len(a.settings.ImportedPrefixes) == 0 {
		return failure(exitInvalid, `say how the secrets begin, as in {"importedPrefixes": ["old_sk_"]}, in a file named by --config; `+
			`[""] stands for any beginning, and the application's Config.ImportedPrefixes must say the same`)
	}
	f.file.Prefixes = a.settings.ImportedPrefixes
	f.file.Now = time.Now()
	if a.clock != nil {
		f.file.Now = a.clock.Now()
	}

	in, name := a.stdin, "standard input"
	if path != "-" {
		opened, err := os.Open(path)
		if err != nil {
			return &exitError{exitInvalid, err}
		}
		defer func() { _ = opened.Close() }()
		in, name = opened, path
	}
	file, err := interruptibly(ctx, func() (*keyfile.File, error) { return keyfile.Open(in, f.file) })
	if err == nil && file.Len == 0 {
		err = errors.New("there are no rows")
	}
	if err != nil {
		return failure(exitInvalid, "%s: %w", name, err)
	}
	for _, warning := range file.Warnings {
		a.warn(warning)
	}

	opts := backend.Options{Schema: backend.CreateFile}
	if f.dryRun {
		opts.Schema = backend.PretendFile
	}
	svc, err := a.open(ctx, opts)
	if err != nil {
		return err
	}
	importer, err := svc.NewImporter(apikey.ImportOptions{DryRun: f.dryRun})
	if err != nil {
		return err
	}
	run := &importRun{
		importer: importer,
		flags:    f,
		tiers:    svc.Tiers(),
		report:   newImportReport(file, f.dryRun, a.json),
		progress: display.NewProgress(a.stderr, time.Now),
	}
	err = run.importAll(ctx, file)
	// Keys that were imported before a fault have their warnings too, and a second
	// run would not repeat them.
	for _, warning := range run.report.rowWarnings() {
		a.warn(warning)
	}
	if err != nil {
		return fmt.Errorf("%w\nIt stopped after %s of %s. It is safe to import the file again", err, count(run.report.done()), plural(file.Len, "row"))
	}
	return a.showImport(run.report)
}

// importRun carries a file's rows to the service, a part at a time.
type importRun struct {
	importer *apikey.Importer
	flags    *importFlags
	tiers    []apikey.Tier
	report   *importReport
	progress *display.Progress
}

// A part of the file is in memory at once. It ends at the first of these limits.
const (
	rowsAtOnce  = 250
	bytesAtOnce = 1 << 20
)

// partsOf yields a file's rows, a part at a time. An error comes last.
func partsOf(file *keyfile.File) iter.Seq2[[]keyfile.Row, error] {
	return func(yield func([]keyfile.Row, error) bool) {
		var part []keyfile.Row
		var size int
		for row, err := range file.Rows() {
			if err != nil {
				yield(nil, err)
				return
			}
			part = append(part, row)
			size += row.Size
			if len(part) < rowsAtOnce && size < bytesAtOnce {
				continue
			}
			if !yield(part, nil) {
				return
			}
			part = nil
			size = 0
		}
		if len(part) > 0 {
			yield(part, nil)
		}
	}
}

func (r *importRun) importAll(ctx context.Context, file *keyfile.File) error {
	defer r.progress.Done()
	for part, err := range partsOf(file) {
		if err != nil {
			return err
		}
		if err := r.importPart(ctx, part); err != nil {
			return err
		}
		if done := r.report.done(); done < file.Len {
			r.progress.Report(fmt.Sprintf("%s of %s done", count(done), plural(file.Len, "row")))
		}
	}
	return nil
}

func (r *importRun) importPart(ctx context.Context, rows []keyfile.Row) error {
	if err := ctx.Err(); err != nil { // A part with no good row never reaches the store.
		return err
	}
	wanted := func(row keyfile.Row) bool { return row.Err == nil && !row.Inactive }
	var keys []apikey.ImportRow
	for _, row := range rows {
		if wanted(row) {
			keys = append(keys, r.complete(row.Key))
		}
	}
	results, err := r.importer.Import(ctx, keys)
	if err != nil {
		return err
	}
	for _, row := range rows {
		result := apikey.ImportResult{Err: row.Err}
		if wanted(row) {
			result, results = results[0], results[1:]
		}
		r.report.add(row, result)
	}
	return nil
}

// complete fills in what a row leaves out, and spells its tier and permissions
// as the service does.
func (r *importRun) complete(row apikey.ImportRow) apikey.ImportRow {
	row.Name = cmp.Or(row.Name, "Imported key")
	row.Environment = cmp.Or(row.Environment, apikey.Environment(r.flags.environment))
	if len(row.Permissions)+len(row.Roles) == 0 {
		row.Permissions = convert[apikey.Permission](r.flags.permissions)
		row.Roles = slices.Clone(r.flags.roles)
	}

	var names []string
	for _, t := range r.tiers {
		names = append(names, t.Name)
	}
	row.Tier = spelling(cmp.Or(row.Tier, r.flags.tier), names)
	if i := slices.Index(names, row.Tier); i >= 0 {
		allowed := r.tiers[i].Permissions
		for j, p := range row.Permissions {
			covered := slices.ContainsFunc(allowed, func(other apikey.Permission) bool { return other.Covers(p) })
			if !covered {
				row.Permissions[j] = spelling(p, allowed)
			}
		}
	}
	return row
}

// spelling returns the one known word that typed is a way to write, or else typed.
func spelling[S ~string](typed S, known []S) S {
	if slices.Contains(known, typed) {
		return typed
	}
	var alike []S
	for _, word := range known {
		if keyfile.Keyword(string(word)) == keyfile.Keyword(string(typed)) {
			alike = append(alike, word)
		}
	}
	if len(alike) != 1 {
		return typed
	}
	return alike[0]
}
