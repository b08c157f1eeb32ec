package main

import (
	"context"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
	"github.com/apikey/apikey/internal/price"
)

const limitUsage = "`NAME=N` in place of the tier's minute, hour, day, week, month, total, burst, concurrent, " +
	`or a named limit's window such as tokens:minute; 0 lifts it, and "tier" restores it`

// limitSetting is one NAME=N of a --limit flag.
type limitSetting struct {
	named  string // empty for the limits on requests
	window string
	n      *int64 // nil to restore the tier's
}

var (
	namedWindows  = []string{"minute", "hour", "day", "week", "month", "total"}
	requestLimits = append(slices.Clone(namedWindows), "burst", "concurrent")
)

func readLimit(setting string, money currencies) (limitSetting, error) {
	name, value, _ := strings.Cut(strings.TrimSpace(setting), "=")
	s := limitSetting{window: name}
	// The name of a limit may itself hold a colon.
	if colon := strings.LastIndex(name, ":"); colon > 0 {
		s.named = name[:colon]
		s.window = name[colon+1:]
	}
	if s.named == "" && !slices.Contains(requestLimits, s.window) {
		return s, failure(exitInvalid, "--limit: %q is not minute, hour, day, week, month, total, burst or concurrent; write it as hour=5000 or tokens:minute=90000", name)
	}
	if s.named != "" && !slices.Contains(namedWindows, s.window) {
		return s, failure(exitInvalid, "--limit: %q is not minute, hour, day, week, month or total; write it as tokens:minute=90000", s.window)
	}
	if value == "tier" {
		return s, nil
	}
	if money[s.named] {
		n, err := price.Parse(value)
		if err != nil {
			return s, failure(exitInvalid, "--limit: %s %w", name, err)
		}
		s.n = &n
		return s, nil
	}
	n, err := strconv.ParseInt(value, 10, 64)
	if err != nil || n < 0 {
		return s, failure(exitInvalid, `--limit: %s must be a whole number or "tier", not %q`, name, value)
	}
	s.n = &n
	return s, nil
}

// setLimits applies settings such as "hour=5000" to o, which overrides tier.
func setLimits(o *apikey.Overrides, settings []string, tier apikey.Limits, money currencies) error {
	fields := map[string]**int64{
		"minute": &o.PerMinute, "hour": &o.PerHour, "day": &o.PerDay, "week": &o.PerWeek, "month": &o.PerMonth,
		"total": &o.Total, "burst": &o.Burst, "concurrent": &o.Concurrent,
	}
	for _, setting := range settings {
		s, err := readLimit(setting, money)
		switch {
		case err != nil:
			return err
		case s.named == "":
			*fields[s.window] = s.n
		default:
			o.Named = s.applyNamed(o.Named, tier.Named[s.named])
		}
	}
	return nil
}

// applyNamed returns a copy of named with one window changed. A named quota is
// overridden whole, so its other windows start from the tier's.
func (s limitSetting) applyNamed(named map[string]apikey.Quota, ofTier apikey.Quota) map[string]apikey.Quota {
	quota, overridden := named[s.named]
	if !overridden {
		quota = ofTier
	}
	if s.n != nil {
		*windowOf(&quota, s.window) = *s.n
	} else {
		*windowOf(&quota, s.window) = *windowOf(&ofTier, s.window)
	}
	changed := map[string]apikey.Quota{}
	maps.Copy(changed, named)
	changed[s.named] = quota
	if quota == ofTier && (overridden || s.n == nil) {
		delete(changed, s.named)
	}
	return changed
}

func windowOf(q *apikey.Quota, window string) *int64 {
	return map[string]*int64{
		"minute": &q.PerMinute, "hour": &q.PerHour, "day": &q.PerDay, "week": &q.PerWeek, "month": &q.PerMonth, "total": &q.Total,
	}[window]
}

// tierNamed returns the zero Tier if there is no such tier.
func tierNamed(tiers []apikey.Tier, name string) apikey.Tier {
	for _, t := range tiers {
		if t.Name == name {
			return t
		}
	}
	return apikey.Tier{}
}

// knownLimits leaves out the limits that only the application's cache knows, if
// the command goes without it.
func knownLimits(svc *backend.Backend, state *apikey.RateLimit) []apikey.LimitState {
	return slices.DeleteFunc(append([]apikey.LimitState{}, state.Limits...), func(l apikey.LimitState) bool {
		name := strings.TrimPrefix(l.Name, "key:")
		return !svc.Live && (name == "burst" || name == "concurrent")
	})
}

func (a *app) limitTable(limits []apikey.LimitState, money currencies) *display.Table {
	table := display.NewTable("LIMIT", "USED", "LEFT", "OF", "RESETS")
	for _, l := range limits {
		meter, _, _ := strings.Cut(strings.TrimPrefix(l.Name, "key:"), ":")
		table.Row(l.Name, money.format(meter, l.Used), money.format(meter, l.Remaining), money.format(meter, l.Limit), a.when(l.ResetAt))
	}
	return table
}

func (a *app) capCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cap ID",
		Short: "Change the caps that a customer has put on their key",
		Long: `Change a key's caps. Caps are the customer's own, and can only lower a limit; to
raise one, use "apikey update". A cap that is not named stays as it is.`,
		Example: `  apikey cap key_… --limit day=1000,tokens:month=50000
  apikey cap key_… --clear`,
		Args: keyIDs(1, 1),
	}
	flags := addCapFlags(cmd)
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		key, err := svc.GetKey(ctx, args[0])
		if err != nil {
			return err
		}
		money, err := currenciesFor(ctx, svc.Service, key.UserID)
		if err != nil {
			return err
		}
		caps := key.Caps
		if err := flags.apply(&caps, money); err != nil {
			return err
		}
		key, err = svc.SetKeyCaps(ctx, key.ID, caps)
		if err != nil {
			return err
		}
		return show(a, key, a.keyTable(key))
	})
	return cmd
}

// capFlags are the flags that change the caps of a key or of an account.
type capFlags struct {
	limits   []string
	clearAll bool
}

func addCapFlags(cmd *cobra.Command) *capFlags {
	f := new(capFlags)
	cmd.Flags().StringSliceVar(&f.limits, "limit", nil, "`NAME=N` for minute, hour, day, week, month, total, burst, concurrent, "+
		"or a meter's window such as tokens:day or USD:month; 0 removes the cap")
	cmd.Flags().BoolVar(&f.clearAll, "clear", false, "remove all caps first")
	cmd.MarkFlagsOneRequired("limit", "clear")
	return f
}

// apply applies settings such as "hour=5000" to c. Both 0 and "tier" remove a cap.
func (f *capFlags) apply(c *apikey.Caps, money currencies) error {
	if f.clearAll {
		*c = apikey.Caps{}
	}
	fields := map[string]*int64{
		"minute": &c.PerMinute, "hour": &c.PerHour, "day": &c.PerDay, "week": &c.PerWeek, "month": &c.PerMonth,
		"total": &c.Total, "burst": &c.Burst, "concurrent": &c.Concurrent,
	}
	for _, setting := range f.limits {
		s, err := readLimit(setting, money)
		switch {
		case err != nil:
			return err
		case s.named != "":
			c.Named = s.applyNamed(c.Named, apikey.Quota{})
		case s.n == nil:
			*fields[s.window] = 0
		default:
			*fields[s.window] = *s.n
		}
	}
	return nil
}

func (a *app) resetCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reset ID...",
		Short: "Reset the rate-limit counters of keys",
		Long: `Reset the rate-limit counters of keys. It is audited, and changes no total,
allowance, statement or report. For a key in an account it resets only the key's
caps; "apikey account reset" resets the limits that the account's keys share.`,
		Args: keyIDs(1, math.MaxInt),
		RunE: a.action(func(ctx context.Context, ids []string) error {
			svc, err := a.openForReset(ctx)
			if err != nil {
				return err
			}
			return a.changeEach(ids, "reset", func(id string) error { return svc.ResetRateLimits(ctx, id) })
		}),
	}
}

func (a *app) openForReset(ctx context.Context) (*backend.Backend, error) {
	svc, err := a.open(ctx, strict)
	if err == nil && !svc.Live {
		a.note("Without the servers' cache, this leaves a server's burst limit as it is, and the last few seconds' use still counts.")
	}
	return svc, err
}
