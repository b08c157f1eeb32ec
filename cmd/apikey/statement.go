package main

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) statementCommand() *cobra.Command {
	return parentCommand("statement", "Show and export what accounts used in each cycle",
		a.statementShowCommand(), a.statementListCommand(), a.statementFinalCommand(), a.statementExportCommand())
}

func (a *app) statementShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show USER [STATEMENT]",
		Short: "Show one statement, by default the open cycle's",
		Example: `  apikey statement show acme
  apikey statement show acme --at 2030-01-20 --csv`,
	}
	at := cmd.Flags().String("at", "", "show the cycle that holds this `date`, or this time ago")
	asCSV := cmd.Flags().Bool("csv", false, "print CSV, a row for each meter")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) > 1 && *at != "" {
			return errors.New("give either the ID of a statement or --at")
		}
		if *asCSV && a.json {
			return errors.New("give either --csv or --json")
		}
		return userID(1)(cmd, args)
	}
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		when, err := a.readTime("at", *at, ago)
		if err != nil {
			return err
		}
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		var statement *apikey.Statement
		if len(args) > 1 {
			statement, err = svc.GetStatement(ctx, args[0], args[1])
		} else {
			statement, err = svc.Statement(ctx, args[0], when)
		}
		if err != nil {
			return err
		}
		if *asCSV {
			return a.writeOutput("-", statement.WriteCSV)
		}
		return a.showStatement(statement)
	})
	return cmd
}

func (a *app) showStatement(st *apikey.Statement) error {
	head := display.NewTable("ID", st.ID)
	head.Field("User", st.UserID)
	head.Field("Tier", st.Tier)
	head.Field("From", a.when(st.From))
	head.Field("To", a.when(st.To))
	head.Field("Final", yesOrNo(st.Final))
	head.Field("Requests", count(st.Requests))

	meters := display.NewTable("METER", "ALLOWANCE", "USED", "INCLUDED", "FROM CREDIT", "OVERAGE", "LATE", "CREDIT LEFT", "EXPIRED")
	money := currenciesIn(st)
	keys := display.NewTable("METER", "KEY", "USED")
	for _, meter := range slices.Sorted(maps.Keys(st.Meters)) {
		l := st.Meters[meter]
		meters.Row(money.row(meter, l.Allowance, l.Used, l.Included, l.FromCredit, l.Overage, l.Late, l.CreditLeft, l.CreditExpired)...)
		for _, key := range l.Keys {
			keys.Row(meter, key.KeyID, money.format(meter, key.Units))
		}
	}
	charges := display.NewTable("METER", "CHARGED UNITS", "AMOUNT", "RATE", "TIER", "FROM", "TO")
	for _, c := range st.Charges {
		charges.Row(c.Meter, count(c.Units), money.format(c.Rate.Currency, c.Amount), c.Rate.String(), c.Tier, a.when(c.From), a.when(c.To))
	}
	return show(a, st, head, meters, charges, keys)
}

// statementTable has a row for each statement and meter.
func (a *app) statementTable(statements []apikey.Statement) *display.Table {
	table := display.NewTable("ID", "USER", "FROM", "TO", "FINAL", "METER", "USED", "FROM CREDIT", "OVERAGE")
	for _, st := range statements {
		cycle := []string{st.ID, st.UserID, a.when(st.From), a.when(st.To), yesOrNo(st.Final)}
		money := currenciesIn(&st)
		if len(st.Meters) == 0 {
			table.Row(slices.Concat(cycle, []string{"", "", "", ""})...)
		}
		for _, meter := range slices.Sorted(maps.Keys(st.Meters)) {
			l := st.Meters[meter]
			table.Row(slices.Concat(cycle, money.row(meter, l.Used, l.FromCredit, l.Overage))...)
		}
	}
	return table
}

func (a *app) statementListCommand() *cobra.Command {
	read := func(ctx context.Context, svc *apikey.Service, userID, cursor string, limit int) (*apikey.Page[apikey.Statement], error) {
		return svc.ListStatements(ctx, userID, apikey.StatementQuery{Cursor: cursor, Limit: limit})
	}
	return userList[apikey.Statement]{things: "statements", read: read, table: a.statementTable}.command(a)
}

func (a *app) statementFinalCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "final",
		Short: "List all accounts' final statements from a cursor, for a billing job",
		Long: `List the statements of all accounts in the order in which they became final. Store
the cursor once they have been billed, and give it next time to get each once.
A running server makes statements final; this command does not.`,
		Example: `  apikey statement final --json --cursor "$(cat cursor.txt)"`,
		Args:    cobra.NoArgs,
	}
	var q apikey.StatementQuery
	cmd.Flags().StringVar(&q.Cursor, "cursor", "", "go on after the statements of an earlier run")
	cmd.Flags().IntVar(&q.Limit, "limit", 50, "the most to print, up to 1000")
	cmd.RunE = a.action(func(ctx context.Context, _ []string) error {
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		batch, err := svc.FinalStatements(ctx, q)
		if err != nil {
			return err
		}
		if err := show(a, batch, a.statementTable(batch.Statements)); err != nil || a.json {
			return err
		}
		switch {
		case len(batch.Statements) == 0:
			a.note("No further statement is final.")
		case batch.More:
			a.note("There are more: use --cursor=" + batch.Cursor)
		default:
			a.note("Next time, use --cursor=" + batch.Cursor)
		}
		return nil
	})
	return cmd
}

func (a *app) statementExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "export",
		Short:   "Write final statements as CSV, a row for each statement and meter",
		Long:    "Write final statements as CSV. --from and --to bound the end of their cycles.",
		Example: "  apikey statement export --from 2030-02-01 --to 2030-03-01 --output february.csv",
	}
	var q apikey.StatementExportQuery
	var bounds rangeFlags
	cmd.Flags().StringVar(&q.UserID, "user", "", "only those of the user with this `ID`")
	path := addOutputFlag(cmd)
	bounds.register(cmd)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if a.json {
			return errors.New(`this writes only CSV; "apikey statement final --json" gives JSON`)
		}
		return cobra.NoArgs(cmd, args)
	}
	cmd.RunE = a.action(func(ctx context.Context, _ []string) (err error) {
		q.From, q.To, err = bounds.read(a)
		if err != nil {
			return err
		}
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		return a.writeOutput(*path, func(w io.Writer) error { return svc.ExportStatements(ctx, w, q) })
	})
	return cmd
}
