package main

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

// importReport is the outcome of an import.
type importReport struct {
	importTotals

	// Rows has every row for --json. Otherwise it has only those that the tables show.
	Rows    []rowOutcome `json:"rows"`
	keepAll bool

	warned      warnedRows
	inactive    rowSet
	lastLine    int
	sharedLines bool // so that a line does not name a row
}

type importTotals struct {
	DryRun   bool     `json:"dryRun"`
	Format   string   `json:"format"`
	Warnings []string `json:"warnings,omitempty"`
	Imported int      `json:"imported"`
	Repaired int      `json:"repaired"` // of those imported
	Warned   int      `json:"warned"`   // of those imported
	Existed  int      `json:"existed"`
	Inactive int      `json:"inactive"`
	Refused  int      `json:"refused"`
}

type rowOutcome struct {
	Line     int      `json:"line"`
	Result   string   `json:"result"` // the name of the count that has it
	KeyID    string   `json:"keyId,omitempty"`
	Repairs  string   `json:"repairs,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	Error    string   `json:"error,omitempty"`
}

// maxRowsShown is the length of the tables of refused and of repaired rows.
const maxRowsShown = 100

func newImportReport(file *keyfile.File, dryRun, keepAll bool) *importReport {
	r := &importReport{keepAll: keepAll}
	r.importTotals = importTotals{DryRun: dryRun, Format: file.Format, Warnings: file.Warnings}
	if keepAll {
		r.Rows = make([]rowOutcome, 0, file.Len)
	}
	return r
}

func (r *importReport) done() int { return r.Imported + r.Existed + r.Inactive + r.Refused }

func (r *importReport) add(row keyfile.Row, result apikey.ImportResult) {
	out := rowOutcome{Line: row.Line, KeyID: result.KeyID}
	at := rowPlace{number: r.done() + 1, line: row.Line}
	r.sharedLines = r.sharedLines || row.Line == r.lastLine
	r.lastLine = row.Line
	shown := false
	switch {
	case result.Err != nil:
		out.Result = "refused"
		out.Error = rowFault(result.Err)
		r.Refused++
		shown = r.Refused <= maxRowsShown
	case row.Inactive:
		out.Result = "inactive"
		r.Inactive++
		r.inactive.add(at)
	case result.Existed:
		out.Result = "existed"
		r.Existed++
	default:
		out.Result = "imported"
		out.Repairs = strings.TrimSuffix(strings.Join(append(row.Repairs, result.Repairs), "; "), "; ")
		out.Warnings = row.Warnings
		if result.Warning != "" {
			out.Warnings = append(out.Warnings, result.Warning)
		}
		r.Imported++
	}
	if len(out.Warnings) > 0 {
		r.Warned++
		r.warned.add(at, out.Warnings)
	}
	if out.Repairs != "" {
		r.Repaired++
		shown = r.Repaired <= maxRowsShown
	}
	if shown || r.keepAll {
		r.Rows = append(r.Rows, out)
	}
}

// rowWarnings returns each warning once, with the rows that it is about.
func (r *importReport) rowWarnings() []string {
	warnings := r.warned.describe(r.sharedLines)
	if importedBefore := r.Existed > 0; importedBefore && r.Inactive > 0 {
		warnings = append(warnings, r.inactive.describe(r.sharedLines)+
			": the key is inactive in the file, but an import revokes nothing; if an earlier one brought it in, revoke it")
	}
	return warnings
}

// columnNames has the fields whose column differs by more than its first letter.
var columnNames = strings.NewReplacer("UserID", "userId", "SHA256", "sha256", "AllowedIPs", "allowedIps")

// rowFault words an error of the library for someone who has a file.
func rowFault(err error) string {
	invalid, ok := errors.AsType[*apikey.ValidationError](err)
	if !ok {
		return strings.TrimPrefix(err.Error(), "apikey: ")
	}
	faults := make([]string, len(invalid.Fields))
	for i, f := range invalid.Fields {
		field, _, _ := strings.Cut(columnNames.Replace(f.Field), "[")
		faults[i] = strings.ToLower(field[:1]) + field[1:] + ": " + keyfile.Redact(f.Message)
	}
	return strings.Join(faults, "; ")
}

func (a *app) showImport(r *importReport) error {
	var err error
	if a.json {
		err = r.writeJSON(a.stdout)
	} else {
		err = display.Tables(a.stdout, r.tables()...)
	}
	if err != nil || r.Refused == 0 {
		return err
	}
	return failure(exitPartial, "refused %s of %s", count(r.Refused), plural(r.done(), "row"))
}

func (r *importReport) tables() []*display.Table {
	repairs := display.NewTable("LINE", "WHAT IS REPAIRED")
	faults := display.NewTable("LINE", "WHY IT IS REFUSED")
	for _, row := range r.Rows {
		repairs.Field(strconv.Itoa(row.Line), row.Repairs)
		faults.Field(strconv.Itoa(row.Line), row.Error)
	}
	for table, all := range map[*display.Table]int{repairs: r.Repaired, faults: r.Refused} {
		if all > maxRowsShown {
			table.Row("…", count(all-maxRowsShown)+" more, which --json lists")
		}
	}

	imported := "Imported"
	if r.DryRun {
		imported = "Would import"
	}
	totals := display.NewTable("Format", r.Format)
	totals.Row(imported, count(r.Imported))
	if r.Repaired > 0 {
		totals.Row("Of those, repaired", count(r.Repaired))
	}
	if r.Warned > 0 {
		totals.Row("Of those, with a warning", count(r.Warned))
	}
	totals.Row("Already there", count(r.Existed))
	totals.Row("Inactive, skipped", count(r.Inactive))
	totals.Row("Refused", count(r.Refused))
	return []*display.Table{repairs, faults, totals}
}

// writeJSON writes what display.JSON would, but a row at a time. Encoding a large
// report whole takes more memory than the import did.
func (r *importReport) writeJSON(w io.Writer) error {
	var encoded bytes.Buffer
	if err := display.JSON(&encoded, r.importTotals); err != nil {
		return err
	}
	out := bufio.NewWriter(w) // Flush reports the first error.
	_, _ = out.WriteString(strings.TrimSuffix(encoded.String(), "\n}\n") + ",\n  \"rows\": [")
	for i, row := range r.Rows {
		encoded.Reset()
		if err := display.JSON(&encoded, row); err != nil {
			return err
		}
		if i > 0 {
			_ = out.WriteByte(',')
		}
		_, _ = out.WriteString(strings.ReplaceAll("\n"+strings.TrimSpace(encoded.String()), "\n", "\n    "))
	}
	_, _ = out.WriteString("\n  ]\n}\n")
	return out.Flush()
}
