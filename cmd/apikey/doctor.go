package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) doctorCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Check how the database and Redis are set up",
		Long: `Check the database and Redis for settings that take a guarantee away, for nodes
that do not share limits, for work that is overdue, and for accounts on tiers that
the configuration lacks. Print each finding with its remedy, and each rate in words.
It harms no data, and migrates nothing.

Give it the application's own credentials, since rights are among what it checks.
It exits with 6 if a guarantee is at risk or a server cannot be examined.`,
		Example: `  apikey doctor --db keys.db
  APIKEY_DB=$DATABASE_URL APIKEY_REDIS=$REDIS_URL apikey doctor --json`,
		Args: cobra.NoArgs,
		RunE: a.action(func(ctx context.Context, _ []string) error {
			opts, err := a.backendOptions(strict)
			if err != nil {
				return err
			}
			result, err := backend.Examine(ctx, opts)
			if err != nil {
				return err
			}
			if err := a.printExamination(result); err != nil {
				return err
			}
			if result.AtRisk {
				return failure(exitAtRisk, "a guarantee is at risk")
			}
			return nil
		}),
	}
}

func (a *app) printExamination(e *backend.Examination) error {
	if a.json {
		return display.JSON(a.stdout, e)
	}
	var text strings.Builder
	for _, tier := range slices.Sorted(maps.Keys(e.Rates)) {
		fmt.Fprintf(&text, "Rates of the tier %q:\n", tier)
		for _, meter := range slices.Sorted(maps.Keys(e.Rates[tier])) {
			fmt.Fprintf(&text, "  %s: %s\n", display.Text(meter), display.Text(e.Rates[tier][meter]))
		}
		text.WriteString("\n")
	}
	for _, f := range e.Findings {
		weight := "Advice"
		if f.AtRisk {
			weight = "AT RISK"
		}
		fmt.Fprintf(&text, "%s: %s\n  %s\n  Remedy: %s\n\n", weight, f.Code, display.Text(f.Problem), display.Text(f.Remedy))
	}
	_, err := fmt.Fprintf(a.stdout, "%sExamined %s: %s.\n", &text, strings.Join(e.Examined, " and "), plural(len(e.Findings), "finding"))
	return err
}
