package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/dates"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

const importHelp = `Import keys that were issued elsewhere, from CSV or JSON Lines; "-" is standard
input. A bad row is reported and does not stop the others, and importing a file
again changes nothing. The configuration, and the application's own, must say how
the secrets begin, in "importedPrefixes".

The fields, in any order and letter case, with or without spaces and underscores:

  secret, sha256       the secret, or its SHA-256 in hex or base64
  userId               required
  tier, environment    required, unless given by a flag
  permissions, roles   one is required, unless given by a flag
  name, description, hint, allowedIps, expiresAt, createdAt
  metadata, overrides  JSON objects
  status, revoked      a key that is not active is skipped

Any other column must be renamed with --column, or left out with --ignore-column.`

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

// importReport is the outcome of an import.
type importReport struct {
	DryRun   bool         `json:"dryRun"`
	Imported int          `json:"imported"`
	Existed  int          `json:"existed"`
	Inactive int          `json:"inactive"`
	Refused  int          `json:"refused"`
	Rows     []rowOutcome `json:"rows"`
}

type rowOutcome struct {
	Line   int    `json:"line"`
	Result string `json:"result"` // the name of the count that has it
	KeyID  string `json:"keyId,omitempty"`
	Error  string `json:"error,omitempty"`
}

func (a *app) importFile(ctx context.Context, path string, f *importFlags) error {
	if err := a.loadSettings(); err != nil {
		return err
	}
	if len(a.settings.ImportedPrefixes) == 0 {
		return failure(exitInvalid, `say how the secrets begin, as in {"importedPrefixes": ["old_sk_"]}, in a file named by --config; `+
			"the application's Config.ImportedPrefixes must say the same")
	}
	rows, err := interruptibly(ctx, func() ([]keyfile.Row, error) { return a.readRows(path, f.file) })
	if err != nil {
		return &exitError{exitInvalid, err}
	}
	opts := backend.Options{Schema: backend.CreateFile}
	if f.dryRun {
		opts.Schema = backend.PretendFile
	}
	svc, err := a.open(ctx, opts)
	if err != nil {
		return err
	}

	req, tiers := apikey.ImportRequest{DryRun: f.dryRun}, svc.Tiers()
	for _, row := range rows {
		if row.Err == nil && !row.Inactive {
			req.Rows = append(req.Rows, f.complete(row.Key, tiers))
		}
	}
	progress := display.NewProgress(a.stderr, time.Now)
	req.Progress = func(done int) {
		progress.Report(fmt.Sprintf("%s of %s done", count(done), plural(len(req.Rows), "row")))
	}
	results, err := svc.ImportKeys(ctx, req)
	progress.Done()
	if err != nil {
		return fmt.Errorf("%w\nIt stopped after %s of %s. It is safe to import the file again", err, count(len(results)), plural(len(req.Rows), "row"))
	}
	return a.showImport(reportOn(rows, results, f.dryRun))
}

func (a *app) readRows(path string, opts keyfile.Options) ([]keyfile.Row, error) {
	in, name := a.stdin, "standard input"
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer func() { _ = file.Close() }()
		in, name = file, path
	}
	rows, err := keyfile.Read(in, opts)
	if err == nil && len(rows) == 0 {
		err = errors.New("there are no rows")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return rows, nil
}

// complete fills in what a row leaves out.
func (f *importFlags) complete(row apikey.ImportRow, tiers []apikey.Tier) apikey.ImportRow {
	row.Name = cmp.Or(row.Name, "Imported key")
	row.Environment = cmp.Or(row.Environment, apikey.Environment(f.environment))
	if len(row.Permissions)+len(row.Roles) == 0 {
		row.Permissions, row.Roles = convert[apikey.Permission](f.permissions), convert[string](f.roles)
	}
	row.Tier = cmp.Or(row.Tier, f.tier)
	var alike []string
	for _, t := range tiers {
		if strings.EqualFold(t.Name, row.Tier) {
			alike = append(alike, t.Name)
		}
	}
	if len(alike) == 1 {
		row.Tier = alike[0]
	}
	return row
}

// reportOn merges the rows with the results of those that reached the service.
func reportOn(rows []keyfile.Row, results []apikey.ImportResult, dryRun bool) *importReport {
	r := &importReport{DryRun: dryRun, Rows: make([]rowOutcome, len(rows))}
	for i, row := range rows {
		result := apikey.ImportResult{Err: row.Err}
		if row.Err == nil && !row.Inactive {
			result, results = results[0], results[1:]
		}
		out := rowOutcome{Line: row.Line, KeyID: result.KeyID}
		switch {
		case result.Err != nil:
			out.Result, out.Error = "refused", rowFault(result.Err)
			r.Refused++
		case row.Inactive:
			out.Result = "inactive"
			r.Inactive++
		case result.Existed:
			out.Result = "existed"
			r.Existed++
		default:
			out.Result = "imported"
			r.Imported++
		}
		r.Rows[i] = out
	}
	return r
}

func rowFault(err error) string {
	invalid, ok := errors.AsType[*apikey.ValidationError](err)
	if !ok {
		return strings.TrimPrefix(err.Error(), "apikey: ")
	}
	columns := strings.NewReplacer("UserID", "userId", "SHA256", "sha256", "AllowedIPs", "allowedIps")
	faults := make([]string, len(invalid.Fields))
	for i, f := range invalid.Fields {
		field, _, _ := strings.Cut(columns.Replace(f.Field), "[")
		faults[i] = strings.ToLower(field[:1]) + field[1:] + ": " + keyfile.Redact(f.Message)
	}
	return strings.Join(faults, "; ")
}

const maxFaultsShown = 100

func (a *app) showImport(r *importReport) error {
	faults, shown := display.NewTable("LINE", "WHY IT IS REFUSED"), 0
	for _, row := range r.Rows {
		if row.Error != "" && shown < maxFaultsShown {
			faults.Row(strconv.Itoa(row.Line), row.Error)
			shown++
		}
	}
	if shown < r.Refused {
		faults.Row("…", count(r.Refused-shown)+" more, which --json lists")
	}
	totals := display.NewTable(map[bool]string{false: "Imported", true: "Would import"}[r.DryRun], count(r.Imported))
	totals.Row("Already there", count(r.Existed))
	totals.Row("Inactive, skipped", count(r.Inactive))
	totals.Row("Refused", count(r.Refused))
	if err := show(a, r, faults, totals); err != nil || r.Refused == 0 {
		return err
	}
	return failure(exitPartial, "refused %s of %s", count(r.Refused), plural(len(r.Rows), "row"))
}
