package main

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) listCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List keys, newest first",
		Example: "  apikey list --user user-1 --status active",
		Args:    cobra.NoArgs,
	}
	var q apikey.KeyQuery
	var pages pageFlags
	cmd.Flags().StringVar(&q.UserID, "user", "", "only those of the user with this `ID`")
	cmd.Flags().StringVar((*string)(&q.Status), "status", "", "active, suspended, compromised, revoked or expired")
	cmd.Flags().StringVar(&q.Tier, "tier", "", "only those on the tier with this `name`")
	cmd.Flags().StringVar((*string)(&q.Environment), "env", "", "live or test")
	cmd.Flags().StringVar(&q.Name, "name", "", "a part of the name, in any letter case")
	pages.register(cmd)
	cmd.RunE = a.action(func(ctx context.Context, _ []string) error {
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		page, err := readPages(pages, func(cursor string, limit int) (*apikey.Page[apikey.Key], error) {
			q.Cursor, q.Limit = cursor, limit
			return svc.ListKeys(ctx, q)
		})
		if err != nil {
			return err
		}
		table := display.NewTable("ID", "USER", "HINT", "TIER", "STATUS", "LAST USED", "NAME")
		for _, k := range page.Items {
			table.Row(k.ID, k.UserID, k.Hint, k.Tier, string(k.Status), a.when(k.LastUsedAt), k.Name)
		}
		defer notePage(a, page, "keys")
		return show(a, page, table)
	})
	return cmd
}

func (a *app) showCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "show ID",
		Short: "Show a key, and what is left of its limits",
		Long: `Show a key, and what is left of its limits. Without Redis, quotas are worked out
from stored usage, which is a few seconds behind, and burst and concurrency are
left out.`,
		Args: keyIDs(1, 1),
		RunE: a.action(a.showKey),
	}
}

func (a *app) showKey(ctx context.Context, args []string) error {
	svc, err := a.open(ctx, lenient)
	if err != nil {
		return err
	}
	key, err := svc.GetKey(ctx, args[0])
	if err != nil {
		return err
	}
	limits := []apikey.LimitState{}
	if state, err := svc.CheckRateLimit(ctx, key.ID); err != nil {
		a.warn("the limits cannot be read: " + err.Error())
	} else {
		limits = append(limits, state.Limits...)
	}
	if !svc.Live {
		limits = slices.DeleteFunc(limits, func(l apikey.LimitState) bool { return l.Name == "burst" || l.Name == "concurrent" })
	}
	table := display.NewTable("LIMIT", "USED", "LEFT", "OF", "RESETS")
	for _, l := range limits {
		table.Row(l.Name, count(l.Used), count(l.Remaining), count(l.Limit), a.when(l.ResetAt))
	}
	return show(a, struct {
		*apikey.Key
		Limits []apikey.LimitState `json:"limits"`
	}{key, limits}, a.keyTable(key), table)
}
