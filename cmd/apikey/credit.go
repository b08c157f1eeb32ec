package main

import (
	"context"
	"fmt"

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
it again with the same reference changes nothing. Money is written as 2.50.`,
		Example: `  apikey credit add acme --meter tokens --amount 1000000 --reference order-1042
  apikey credit add acme --meter tokens --amount -1000000 --reference refund-7 --refunds order-1042
  apikey credit add acme --meter USD --amount 5.00 --reference trial --expires 14d`,
		Args: userID(0),
	}
	var req apikey.CreditRequest
	cmd.Flags().StringVar(&req.Meter, "meter", "", "`name` of the meter")
	// An integer flag would read 0100 as octal.
	amount := cmd.Flags().String("amount", "", "`number` of units, or money such as 5.00")
	expires := cmd.Flags().String("expires", "", "when what is left of it expires: a `date`, or how long from now")
	cmd.Flags().StringVar(&req.Refunds, "refunds", "", "take a negative amount only from the purchase with this `reference`")
	cmd.Flags().StringVar(&req.Reference, "reference", "", "`text` that tells this entry from all others of the account, such as an order's number")
	reason := addReasonFlag(cmd)
	require(cmd, "meter", "amount", "reference")
	cmd.RunE = a.action(func(ctx context.Context, args []string) (err error) {
		req.Reason = *reason
		for _, name := range []string{"expires", "refunds"} {
			// An unset shell variable must not pass for "never" or "any".
			if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
				return failure(exitInvalid, "--%s is empty", name)
			}
		}
		req.ExpiresAt, err = a.readTime("expires", *expires, hence)
		if err != nil {
			return err
		}
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		money, err := currenciesFor(ctx, svc.Service, args[0])
		if err != nil {
			return err
		}
		req.Amount, err = money.parse(req.Meter, *amount)
		switch {
		case err != nil && money[req.Meter]:
			return failure(exitInvalid, "--amount: %w, not %q", err, *amount)
		case err != nil:
			return failure(exitInvalid, "--amount: must be a whole number of at most 10^15, not %q", *amount)
		}
		result, err := svc.AddCredit(ctx, args[0], req)
		if err != nil {
			return err
		}
		return say(a, result, a.describeCredit(result, money))
	})
	return cmd
}

func (a *app) describeCredit(r *apikey.CreditResult, money currencies) string {
	left := money.format(r.Meter, r.CreditLeft)
	switch {
	case r.Repeated:
		return fmt.Sprintf("Nothing changed: %q was already entered at %s.", r.Reference, a.when(r.Time))
	case r.Amount < 0:
		return fmt.Sprintf("Took back %s of %q. The credit is now %s.", money.format(r.Meter, -r.Applied), r.Meter, left)
	default:
		return fmt.Sprintf("Added %s of %q. The credit is now %s.", money.format(r.Meter, r.Applied), r.Meter, left)
	}
}

func (a *app) creditListCommand() *cobra.Command {
	money := currencies{}
	read := func(ctx context.Context, svc *apikey.Service, userID, cursor string, limit int) (_ *apikey.Page[apikey.CreditEntry], err error) {
		money, err = currenciesFor(ctx, svc, userID)
		if err != nil {
			return nil, err
		}
		return svc.CreditEntries(ctx, userID, apikey.CreditQuery{Cursor: cursor, Limit: limit})
	}
	table := func(entries []apikey.CreditEntry) *display.Table {
		table := display.NewTable("TIME", "METER", "CHANGE", "LEFT AFTER", "REFERENCE", "ACTOR", "REASON", "EXPIRES", "REFUNDS")
		for _, e := range entries {
			change, left := money.format(e.Meter, e.Applied), money.format(e.Meter, e.CreditLeft)
			table.Row(a.when(e.Time), e.Meter, change, left, e.Reference, e.Actor, e.Reason, a.when(e.ExpiresAt), e.Refunds)
		}
		return table
	}
	return userList[apikey.CreditEntry]{things: "entries of credit", read: read, table: table}.command(a)
}
