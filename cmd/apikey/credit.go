package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) creditCommand() *cobra.Command {
	return parentCommand("credit", "Add an account's credit, take it back, and list its entries",
		a.creditAddCommand(), a.creditListCommand())
}

func (a *app) creditAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add USER",
		Short: "Add credit, or with a negative amount take it back",
		Long: `Add credit, or with a negative amount take it back, up to what is left. Running
it again with the same reference changes nothing.`,
		Example: `  apikey credit add acme --meter tokens --amount 1000000 --reference order-1042
  apikey credit add acme --meter tokens --amount -1000000 --reference refund-1042`,
		Args: userID(0),
	}
	var req apikey.CreditRequest
	cmd.Flags().StringVar(&req.Meter, "meter", "", "`name` of the meter")
	// An integer flag would read 0100 as octal.
	amount := cmd.Flags().String("amount", "", "`number` of units")
	cmd.Flags().StringVar(&req.Reference, "reference", "", "`text` that tells this entry from all others of the account, such as an order's number")
	reason := addReasonFlag(cmd)
	require(cmd, "meter", "amount", "reference")
	cmd.RunE = a.action(func(ctx context.Context, args []string) (err error) {
		req.Reason = *reason
		req.Amount, err = strconv.ParseInt(*amount, 10, 64)
		if err != nil {
			return failure(exitInvalid, "--amount: must be a whole number of at most 10^15, not %q", *amount)
		}
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		result, err := svc.AddCredit(ctx, args[0], req)
		if err != nil {
			return err
		}
		return say(a, result, a.describeCredit(result))
	})
	return cmd
}

func (a *app) describeCredit(r *apikey.CreditResult) string {
	switch {
	case r.Repeated:
		return fmt.Sprintf("Nothing changed: %q was already entered at %s.", r.Reference, a.when(r.Time))
	case r.Amount < 0:
		return fmt.Sprintf("Took back %s of %q. The credit is now %s.", count(-r.Applied), r.Meter, count(r.CreditLeft))
	default:
		return fmt.Sprintf("Added %s of %q. The credit is now %s.", count(r.Applied), r.Meter, count(r.CreditLeft))
	}
}

func (a *app) creditListCommand() *cobra.Command {
	read := func(ctx context.Context, svc *apikey.Service, userID, cursor string, limit int) (*apikey.Page[apikey.CreditEntry], error) {
		return svc.CreditEntries(ctx, userID, apikey.CreditQuery{Cursor: cursor, Limit: limit})
	}
	return userList[apikey.CreditEntry]{things: "entries of credit", read: read, table: a.creditTable}.command(a)
}

func (a *app) creditTable(entries []apikey.CreditEntry) *display.Table {
	table := display.NewTable("TIME", "METER", "CHANGE", "LEFT AFTER", "REFERENCE", "ACTOR", "REASON")
	for _, e := range entries {
		table.Row(a.when(e.Time), e.Meter, count(e.Applied), count(e.CreditLeft), e.Reference, e.Actor, e.Reason)
	}
	return table
}
