package main

import (
	"context"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

// choices has the values of the flags that take one of a few.
var choices = map[string][]string{
	"env":        {"live", "test"},
	"status":     {"active", "suspended", "compromised", "revoked", "expired"},
	"period":     {"hour", "day", "week", "month"},
	"by":         {"requests", "errors", "refusals", "cost"},
	"format":     {"csv", "jsonl"},
	"date-order": {"dmy", "mdy"},
	"order":      {"user", "requests", "share"},
	"kind":       convert[string](auditKinds),
}

// addCompletions completes a command's flags by their names, and its arguments
// if they are IDs.
func (a *app) addCompletions(cmd *cobra.Command) {
	for _, child := range cmd.Commands() {
		a.addCompletions(child)
	}
	completions := map[string]cobra.CompletionFunc{
		"key":        a.completeKeys,
		"tier":       a.fromSettings(func(t apikey.Tier) []string { return []string{t.Name} }),
		"permission": a.fromSettings(permissionsOf),
		"require":    a.fromSettings(permissionsOf),
		"meter":      a.fromSettings(metersOf),
		"role":       a.fromSettings(func(apikey.Tier) []string { return slices.Collect(maps.Keys(a.settings.Roles)) }),
	}
	for name, values := range choices {
		completions[name] = cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)
	}
	for name, complete := range completions {
		if cmd.Flags().Lookup(name) != nil {
			_ = cmd.RegisterFlagCompletionFunc(name, complete) // See completeWith.
		}
	}
	switch {
	case strings.Contains(cmd.Use, "ID"):
		cmd.ValidArgsFunction = a.completeKeys
	case !strings.Contains(cmd.Use, "FILE"):
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
}

// completeWith gives a flag values of its own, which win over those by its name.
func completeWith(cmd *cobra.Command, flag string, values ...string) {
	// It fails only for a flag that is missing, or has a completion already.
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
}

func metersOf(t apikey.Tier) []string {
	meters := slices.AppendSeq(slices.Collect(maps.Keys(t.Meters)), maps.Keys(t.Limits.Named))
	meters = slices.AppendSeq(meters, maps.Keys(t.Rates))
	return slices.AppendSeq(meters, maps.Keys(currenciesOf([]apikey.Tier{t})))
}

func permissionsOf(t apikey.Tier) []string { return convert[string](t.Permissions) }

// fromSettings completes with the values of all configured tiers.
func (a *app) fromSettings(values func(apikey.Tier) []string) cobra.CompletionFunc {
	return func(*cobra.Command, []string, string) ([]cobra.Completion, cobra.ShellCompDirective) {
		if a.loadSettings() != nil {
			return nil, cobra.ShellCompDirectiveError
		}
		var all []string
		for _, t := range a.settings.TiersOrDefault() {
			all = append(all, values(t)...)
		}
		slices.Sort(all)
		return slices.Compact(all), cobra.ShellCompDirectiveNoFileComp
	}
}

const completionTimeout = 2 * time.Second

// completeKeys offers the newest keys.
func (a *app) completeKeys(cmd *cobra.Command, _ []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	a.stderr = io.Discard
	svc, err := a.open(ctx, lenient)
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	page, err := svc.ListKeys(ctx, apikey.KeyQuery{Limit: maxPage})
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	var ids []cobra.Completion
	for _, k := range page.Items {
		if strings.HasPrefix(k.ID, typed) {
			ids = append(ids, cobra.CompletionWithDesc(k.ID, display.Text(k.Name+" ("+k.UserID+")")))
		}
	}
	return ids, cobra.ShellCompDirectiveNoFileComp
}
