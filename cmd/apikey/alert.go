package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) alertCommand() *cobra.Command {
	return parentCommand("alert", "List, resend and dismiss undelivered alerts",
		a.alertListCommand(), a.alertResendCommand(), a.alertDismissCommand())
}

func (a *app) alertListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List undelivered alerts, newest first",
		Example: "  apikey alert list --given-up",
		Args:    cobra.NoArgs,
	}
	var q apikey.AlertQuery
	var pages pageFlags
	cmd.Flags().BoolVar(&q.GivenUp, "given-up", false, "only those that will not be tried again")
	pages.register(cmd)
	cmd.RunE = a.action(func(ctx context.Context, _ []string) error {
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		page, err := readPages(pages, func(cursor string, limit int) (*apikey.Page[apikey.UndeliveredAlert], error) {
			q.Cursor, q.Limit = cursor, limit
			return svc.UndeliveredAlerts(ctx, q)
		})
		if err != nil {
			return err
		}
		table := display.NewTable("ID", "RAISED", "KIND", "USER", "ATTEMPTS", "NEXT ATTEMPT", "LAST ERROR")
		for _, u := range page.Items {
			table.Row(u.Alert.ID, a.when(u.Alert.Time), string(u.Alert.Kind), u.Alert.UserID, count(u.Attempts), a.nextAttempt(&u), u.LastError)
		}
		defer notePage(a, page, "undelivered alerts")
		return show(a, page, table)
	})
	return cmd
}

func (a *app) nextAttempt(alert *apikey.UndeliveredAlert) string {
	switch {
	case alert.GivenUp:
		return "given up"
	case alert.NextAttemptAt.IsZero():
		return "at once"
	default:
		return a.when(alert.NextAttemptAt)
	}
}

func (a *app) alertResendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "resend {ALERT... | --given-up}",
		Short: "Have the application try alerts again",
		Long: `Make undelivered alerts due at once. This command delivers nothing itself: a
running server that has an alert handler does, within seconds.`,
		Example: `  apikey alert resend evt_…
  apikey alert resend --given-up`,
	}
	allGivenUp := cmd.Flags().Bool("given-up", false, "resend every alert that was given up")
	cmd.Args = func(_ *cobra.Command, ids []string) error {
		if *allGivenUp == (len(ids) > 0) {
			return errors.New("give either the IDs of alerts or --given-up")
		}
		return nil
	}
	cmd.RunE = a.action(func(ctx context.Context, ids []string) error {
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		if !*allGivenUp {
			return a.changeEach(ids, "resent", func(id string) error { return svc.ResendAlert(ctx, id) })
		}
		n, err := svc.ResendGivenUpAlerts(ctx)
		if err != nil {
			return err
		}
		return say(a, map[string]int{"resent": n}, "Resent "+plural(n, "alert")+".")
	})
	return cmd
}

func (a *app) alertDismissCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "dismiss ALERT...",
		Short: "Drop undelivered alerts for good",
		Args:  cobra.MinimumNArgs(1),
		RunE: a.action(func(ctx context.Context, ids []string) error {
			svc, err := a.open(ctx, lenient)
			if err != nil {
				return err
			}
			return a.changeEach(ids, "dismissed", func(id string) error { return svc.DismissAlert(ctx, id) })
		}),
	}
}
