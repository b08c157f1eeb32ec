package apikey

import (
	"context"
	"encoding/csv"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/store"
)

// StatementExportQuery selects the final statements to export. Fields left empty do
// not filter.
type StatementExportQuery struct {
	UserID string

	// From and To bound the end of the cycle. From is included and To is not.
	From, To time.Time
}

// ExportStatements writes final statements as [Statement.WriteCSV] does, under one
// header, in the order in which they became final. It holds only a few at a time.
// The columns for prices are there if a tier has rates, or one of the first 1,000
// statements needs them. After an error, what was written is incomplete.
func (s *Service) ExportStatements(ctx context.Context, w io.Writer, q StatementExportQuery) error {
	var m fieldErrors
	filter := store.StatementFilter{UserID: m.filterText("UserID", q.UserID), Rising: true, Limit: maxPageLimit}
	m.checkRange(q.From, q.To)
	if err := m.err(); err != nil {
		return err
	}
	table := csv.NewWriter(w)
	var header []string
	for {
		found, err := s.readStatements(ctx, filter)
		if err != nil {
			return err
		}
		statements := make([]*Statement, len(found))
		for i := range found {
			statements[i] = statementOf(&found[i])
		}
		var rows [][]string
		if header == nil {
			header = statementHeader(len(s.catalog.Rates) > 0 || slices.ContainsFunc(statements, (*Statement).hasPrices))
			rows = append(rows, header)
		}
		for i, st := range statements {
			beforeEnd := q.To.IsZero() || st.To.Before(q.To)
			if !st.To.Before(q.From) && beforeEnd {
				rows = append(rows, st.rows(header)...)
			}
			filter.After = found[i].Seq
		}
		if err := table.WriteAll(rows); err != nil || len(found) < filter.Limit {
			return fault.In("write the export", err)
		}
	}
}

// WriteCSV writes a header and one row for each meter, by name. A text that a
// spreadsheet would take for a formula gets an apostrophe in front.
//
// A statement with money or expired credit has four more columns: credit_expired, and
// the currency, sum and rates of the meter's charges. Money is in millionths.
func (st *Statement) WriteCSV(w io.Writer) error {
	header := statementHeader(st.hasPrices())
	rows := append([][]string{header}, st.rows(header)...)
	return fault.In("write the statement", csv.NewWriter(w).WriteAll(rows))
}

var plainColumns = []string{
	"statement_id", "user_id", "tier", "from", "to", "final", "meter",
	"used", "included", "from_credit", "overage", "late", "allowance", "credit_carried", "credit_added", "credit_left",
}

func statementHeader(withPrices bool) []string {
	if !withPrices {
		return plainColumns
	}
	return slices.Concat(plainColumns, []string{"credit_expired", "currency", "charged_millionths", "rates"})
}

func (st *Statement) hasPrices() bool {
	for _, l := range st.Meters {
		if l.Money || l.CreditExpired != 0 {
			return true
		}
	}
	return false
}

func (st *Statement) rows(header []string) [][]string {
	charges := map[string][]Charge{}
	for _, c := range st.Charges {
		charges[c.Meter] = append(charges[c.Meter], c)
	}
	var rows [][]string
	for _, meter := range slices.Sorted(maps.Keys(st.Meters)) {
		l := st.Meters[meter]
		row := []string{
			st.ID, text.Cell(st.UserID), text.Cell(st.Tier), st.From.Format(time.RFC3339), st.To.Format(time.RFC3339),
			strconv.FormatBool(st.Final), text.Cell(meter),
		}
		for _, n := range []int64{l.Used, l.Included, l.FromCredit, l.Overage, l.Late, l.Allowance, l.CreditCarried, l.CreditAdded, l.CreditLeft, l.CreditExpired} {
			row = append(row, strconv.FormatInt(n, 10))
		}
		if l.Allowance == Unlimited {
			row[slices.Index(header, "allowance")] = "unlimited"
		}
		if l.Money {
			row = append(row, meter, "", "")
		} else {
			row = append(row, chargeCells(charges[meter])...)
		}
		rows = append(rows, row[:len(header)])
	}
	return rows
}

// chargeCells returns the currency, the sum and the rates of one meter's charges. Amounts
// in two currencies have no sum, so it leaves that out if the currency has changed.
func chargeCells(charges []Charge) []string {
	var sum int64
	for _, c := range charges {
		sum += min(c.Amount, Unlimited-sum)
	}
	rates := text.Cell(strings.Join(collect.Map(charges, func(c Charge) string {
		return strconv.FormatInt(c.Units, 10) + " at " + c.Rate.String()
	}), "; "))
	currencies := collect.Distinct(collect.Map(charges, func(c Charge) string { return c.Rate.Currency }))
	if len(currencies) != 1 {
		return []string{"", "", rates}
	}
	return []string{currencies[0], strconv.FormatInt(sum, 10), rates}
}
