package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) accountCommand() *cobra.Command {
	return parentCommand("account", "Put users on a tier, and see what they have left",
		a.accountListCommand(), a.accountShowCommand(), a.accountSetCommand(), a.accountCapCommand(),
		a.accountResetCommand(), a.accountCloseCommand(), a.accountDeleteCommand())
}

// userID accepts the ID of a user, and up to extra further arguments.
func userID(extra int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 || args[0] == "" {
			return errors.New(`give the ID of a user; "apikey account list" shows them`)
		}
		return cobra.MaximumNArgs(1+extra)(cmd, args)
	}
}

func (a *app) accountListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List accounts",
		Long: `List accounts. SHARE is the highest share that any meter has used of its
allowance and credit in the open cycle.`,
		Example: `  apikey account list --tier team
  apikey account list --order share --min-share 0.8`,
		Args: cobra.NoArgs,
	}
	var q apikey.AccountQuery
	var pages pageFlags
	cmd.Flags().StringVar(&q.UserIDPrefix, "prefix", "", "only users whose ID begins with this `text`")
	cmd.Flags().StringVar(&q.Tier, "tier", "", "only those on the tier with this `name`")
	cmd.Flags().StringVar((*string)(&q.Status), "status", "", "open or closed")
	cmd.Flags().Float64Var(&q.MinShare, "min-share", 0, "only those that have used this `share` of a meter, such as 0.8")
	cmd.Flags().StringVar((*string)(&q.Order), "order", "user", "by user, requests or share")
	pages.register(cmd)
	completeWith(cmd, "status", "open", "closed")
	cmd.RunE = a.action(func(ctx context.Context, _ []string) error {
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		page, err := readPages(pages, func(cursor string, limit int) (*apikey.Page[apikey.Account], error) {
			q.Cursor, q.Limit = cursor, limit
			return svc.ListAccounts(ctx, q)
		})
		if err != nil {
			return err
		}
		table := display.NewTable("USER", "TIER", "STATUS", "REQUESTS", "SHARE", "RENEWS")
		for _, account := range page.Items {
			row := []string{account.UserID, account.Tier, string(account.Status), "", "", ""}
			if open := account.Statement; open != nil {
				row = append(row[:3], count(open.Requests), percent(open.Share), a.when(open.To))
			}
			table.Row(row...)
		}
		defer notePage(a, page, "accounts")
		return show(a, page, table)
	})
	return cmd
}

func (a *app) accountShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show USER",
		Short: "Show an account, and what is left of its meters and limits",
		Long: `Show an account, and what is left of its meters and limits. Without the servers'
cache, in PostgreSQL or Redis, these are worked out from stored usage, which is a
few seconds behind, and burst and concurrency are left out.`,
		Args: userID(0),
	}
	environment := cmd.Flags().String("env", "live", "show what is left for live keys, or for test keys")
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		if !slices.Contains(choices["env"], *environment) {
			return failure(exitInvalid, "--env: must be live or test")
		}
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		account, err := svc.GetAccount(ctx, args[0])
		if err != nil {
			return err
		}
		return a.showAccount(ctx, svc, account, apikey.Environment(*environment))
	})
	return cmd
}

// accountState is the JSON of "account show".
type accountState struct {
	*apikey.Account
	Balance *apikey.Balance     `json:"balance,omitempty"`
	Limits  []apikey.LimitState `json:"limits"`
}

// showAccount shows the account even if its counters cannot be read.
func (a *app) showAccount(ctx context.Context, svc *backend.Backend, account *apikey.Account, environment apikey.Environment) error {
	state := accountState{Account: account, Limits: []apikey.LimitState{}}
	money := currenciesOf(svc.Tiers(), account.Currency)
	meters := display.NewTable("METER", "USED", "HELD", "ALLOWANCE", "CREDIT", "LEFT")
	if account.Status == apikey.AccountOpen {
		balance, balanceErr := svc.Balance(ctx, account.UserID, environment)
		limits, limitsErr := svc.CheckAccountRateLimit(ctx, account.UserID, environment)
		if err := cmp.Or(balanceErr, limitsErr); err != nil {
			a.warn("the counters cannot be read: " + err.Error())
		} else {
			state.Balance = balance
			state.Limits = knownLimits(svc, limits)
			for _, meter := range slices.Sorted(maps.Keys(balance.Meters)) {
				b := balance.Meters[meter]
				meters.Row(money.row(meter, b.Used, b.Held, b.Allowance, b.CreditLeft, b.Remaining)...)
			}
		}
	}
	return show(a, state, a.accountTable(svc, account), meters, a.limitTable(state.Limits, money))
}

func (a *app) accountCapCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cap USER",
		Short: "Change the caps that a customer has put on their whole account",
		Long: `Change an account's caps, such as its spend limit. Caps are the customer's own, can
only lower a limit, and outlast a change of tier. A cap that is not named stays as it is.`,
		Example: `  apikey account cap acme --limit USD:month=100.00
  apikey account cap acme --clear`,
		Args: userID(0),
	}
	flags := addCapFlags(cmd)
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		account, err := svc.GetAccount(ctx, args[0])
		if err != nil {
			return err
		}
		if err := flags.apply(&account.Caps, currenciesOf(svc.Tiers(), account.Currency)); err != nil {
			return err
		}
		account, err = svc.SetAccountCaps(ctx, args[0], account.Caps)
		if err != nil {
			return err
		}
		return show(a, account, a.accountTable(svc, account))
	})
	return cmd
}

func (a *app) accountResetCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reset USER",
		Short: "Reset the rate-limit counters that an account's keys share",
		Long: `Reset the rate-limit counters that an account's keys share. It is audited, and
changes no allowance, statement or report. "apikey reset" resets one key's own.`,
		Args: userID(0),
		RunE: a.action(func(ctx context.Context, args []string) error {
			svc, err := a.openForReset(ctx)
			if err != nil {
				return err
			}
			return a.changeEach(args, "reset", func(user string) error { return svc.ResetAccountRateLimits(ctx, user) })
		}),
	}
}

func (a *app) accountCloseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "close USER",
		Short: "End an account's cycle, and stop its keys",
		Long: `End an account's cycle with a last statement. Its keys are refused until
"apikey account set" opens it again, with its credit. On a terminal it asks first.`,
		Example: `  apikey account close acme --reason "subscription cancelled"`,
		Args:    userID(0),
	}
	reason := addReasonFlag(cmd)
	eventTime := addEventTimeFlag(cmd)
	yes := addYesFlag(cmd)
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		at, err := a.readTime("event-time", *eventTime, ago)
		if err != nil {
			return err
		}
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		if a.mustAsk(*yes) {
			question := fmt.Sprintf("Close the account of %q, and stop all its keys?", args[0])
			if err := a.confirm(ctx, question, "nothing was closed"); err != nil {
				return err
			}
		}
		account, err := svc.CloseAccount(ctx, args[0], apikey.CloseAccountRequest{EventTime: at, Reason: *reason})
		if err != nil {
			return err
		}
		if account.Status != apikey.AccountClosed {
			a.warn("the account stays open, since a change with a later event time has been applied")
		}
		return show(a, account, a.accountTable(svc, account))
	})
	return cmd
}

func addEventTimeFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("event-time", "", "when it happened in the payment system: a `date`; nothing changes if a later event has been applied")
}

func (a *app) accountDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delete USER",
		Short: "Remove an account with its credit and statements, for good",
		Long: `Remove an account with its credit and all its statements, also those that have
not been billed. The user's keys stay, and work as those of a user without an
account do. On a terminal it asks first.`,
		Args: userID(0),
	}
	yes := addYesFlag(cmd)
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		if a.mustAsk(*yes) {
			question := fmt.Sprintf("Delete the account of %q, with its credit and statements? This cannot be undone.", args[0])
			if err := a.confirm(ctx, question, "nothing was deleted"); err != nil {
				return err
			}
		}
		return a.changeEach(args, "deleted", func(user string) error { return svc.DeleteAccount(ctx, user) })
	})
	return cmd
}
