package main

import (
	"context"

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
		defer notePage(a, page, "keys")
		return show(a, page, a.keyList(page.Items))
	})
	return cmd
}

func (a *app) showCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "show ID",
		Short: "Show a key, and what is left of its limits",
		Long: `Show a key, and what is left of its limits. Without the servers' cache, in
PostgreSQL or Redis, quotas are worked out from stored usage, which is a few
seconds behind, and burst and concurrency are left out.`,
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
		limits = knownLimits(svc, state)
	}
	return show(a, struct {
		*apikey.Key
		Limits []apikey.LimitState `json:"limits"`
	}{key, limits}, a.keyTable(key), a.limitTable(limits, currenciesOf(svc.Tiers())))
}

func (a *app) searchCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "search TEXT",
		Short: "Find users and keys by an ID, a name or a hint",
		Long: `Find the users who have keys by the start of their ID, and keys by their ID, the
start of their name, or their hint. To find the key of a secret, use
"apikey verify", which keeps the secret out of the shell's history.`,
		Example: "  apikey search acme",
		Args:    cobra.ExactArgs(1),
		RunE:    a.action(a.search),
	}
}

func (a *app) search(ctx context.Context, args []string) error {
	svc, err := a.open(ctx, lenient)
	if err != nil {
		return err
	}
	found, err := svc.Search(ctx, args[0])
	if err != nil {
		return err
	}
	if found.Secret {
		a.warn(`that looks like a secret, and may now be in the shell's history; "apikey verify" reads one from standard input`)
	}
	if len(found.UserIDs)+len(found.Keys) == 0 && !a.json {
		a.note("Nothing matches.")
	}
	users := display.NewTable("USER")
	for _, id := range found.UserIDs {
		users.Row(id)
	}
	return show(a, found, users, a.keyList(found.Keys))
}

func (a *app) keyList(keys []apikey.Key) *display.Table {
	table := display.NewTable("ID", "USER", "HINT", "TIER", "STATUS", "LAST USED", "NAME")
	for _, k := range keys {
		table.Row(k.ID, k.UserID, k.Hint, k.Tier, string(k.Status), a.when(k.LastUsedAt), k.Name)
	}
	return table
}
