package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/config"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

// accountFlags are the flags of "account set".
type accountFlags struct {
	*pflag.FlagSet
	tier, cycleStart, overrides, rates    string
	eventTime                             *string
	trial, fromCycleStart                 bool
	included, overage, test, limits, rate []string
}

func (a *app) accountSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set USER",
		Short: "Create an account, change it, or open it again",
		Long: `Create an account, change it, or open it again. All of the user's keys move to its
tier. What is not named stays as it is, and repeating a command changes nothing.

A --cycle-start that is not on the account's present schedule ends the open cycle
now, and starts one with a whole allowance.

A negotiated allowance starts from the tier's. It outlasts a change of tier, and so
does a negotiated rate. Money is written as 2.50.`,
		Example: `  apikey account set acme --tier team --cycle-start 2030-01-15
  apikey account set acme --allowance tokens=8000000 --overage tokens=unlimited
  apikey account set acme --rate pages=0.003,large/input=2.00/1000000 --overage USD=900.00
  apikey account set acme --limit tokens:minute=200000
  apikey account set acme --allowance tokens=tier`,
		Args: userID(0),
	}
	f := &accountFlags{FlagSet: cmd.Flags(), eventTime: addEventTimeFlag(cmd)}
	f.StringVar(&f.tier, "tier", "", "`name` of its tier; required for a new account")
	f.StringVar(&f.cycleStart, "cycle-start", "", "a `date` on which it renews, or how long from now; for a new account the default is now")
	f.BoolVar(&f.trial, "trial", false, "make all the time until --cycle-start one cycle, with one allowance")
	f.BoolVar(&f.fromCycleStart, "from-cycle-start", false, "let the change hold from the start of the open cycle, as for a downgrade at renewal")
	f.StringSliceVar(&f.included, "allowance", nil, "`METER=N` included in each cycle; N may be \"unlimited\", or \"tier\" to end the meter's negotiated allowance")
	f.StringSliceVar(&f.overage, "overage", nil, "`METER=N` that may be used beyond the allowance and credit")
	f.StringSliceVar(&f.test, "test-allowance", nil, "`METER=N` for test keys")
	f.StringSliceVar(&f.rate, "rate", nil, "`METER=PRICE` for each unit, or PRICE/N for N units, in the account's currency; \"tier\" ends the meter's negotiated rate")
	f.StringVar(&f.rates, "rates", "", "all negotiated rates, as the `JSON` of a tier's rates in the configuration file")
	f.StringSliceVar(&f.limits, "limit", nil, limitUsage)
	f.StringVar(&f.overrides, "overrides", "", "all limits that differ from the tier, as the `JSON` of an apikey.Overrides")
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		before, err := svc.GetAccount(ctx, args[0])
		if errors.Is(err, apikey.ErrNoAccount) {
			before = new(apikey.Account)
		} else if err != nil {
			return err
		}
		req, err := f.read(a, before, svc.Tiers())
		if err != nil {
			return err
		}
		account, err := svc.SetAccount(ctx, args[0], req)
		if err != nil {
			return err
		}
		return show(a, account, a.accountTable(svc, account))
	})
	return cmd
}

// accountTable shows the fields that the flags set, and the account's credit.
func (a *app) accountTable(svc *backend.Backend, account *apikey.Account) *display.Table {
	money := currenciesOf(svc.Tiers(), account.Currency)
	t := display.NewTable("User", account.UserID)
	t.Field("Status", string(account.Status))
	t.Field("Tier", account.Tier)
	if open := account.Statement; open != nil {
		t.Field("Cycle began", a.when(open.From))
		t.Field("Renews", a.when(open.To))
	}
	for _, meter := range slices.Sorted(maps.Keys(account.Meters)) {
		allowance := account.Meters[meter]
		terms := fmt.Sprintf("%s included, %s overage, %s for test keys",
			money.format(meter, allowance.Included), money.format(meter, allowance.Overage), money.format(meter, allowance.Test))
		if _, own := account.Allowances[meter]; own {
			terms += " (negotiated)"
		}
		t.Field("Allowance of "+meter, terms)
	}
	for _, meter := range slices.Sorted(maps.Keys(account.Rates)) {
		t.Field("Rate of "+meter, account.Rates[meter].String()+" (negotiated)")
	}
	for _, meter := range slices.Sorted(maps.Keys(account.Credit)) {
		t.Field("Credit of "+meter, money.format(meter, account.Credit[meter]))
	}
	for _, e := range account.Expiring {
		t.Field("Expires "+a.when(e.ExpiresAt), fmt.Sprintf("%s of %s (%s)", money.format(e.Meter, e.Left), e.Meter, e.Reference))
	}
	t.Field("Overrides", compact(account.Overrides))
	t.Field("Caps", compact(account.Caps))
	t.Field("Spend limit", money.inWords(account.Caps.Named))
	t.Field("Created", a.when(account.CreatedAt))
	t.Field("Closed", a.when(account.ClosedAt))
	return t
}

// read returns the request that changes the account before as the flags say.
func (f *accountFlags) read(a *app, before *apikey.Account, tiers []apikey.Tier) (apikey.AccountRequest, error) {
	req := apikey.AccountRequest{Tier: f.tier, Trial: f.trial, FromCycleStart: f.fromCycleStart}
	for _, name := range []string{"tier", "cycle-start", "event-time"} {
		// An unset shell variable must not pass for "no change".
		if f.Changed(name) && f.Lookup(name).Value.String() == "" {
			return req, failure(exitInvalid, "--%s is empty", name)
		}
	}
	tier := tierNamed(tiers, cmp.Or(f.tier, before.Tier))
	var cycleErr, eventErr, rateErr, limitErr, allowanceErr error
	req.Rates, rateErr = f.readRates(before.Rates, tier.Rates)
	money := currenciesOf(tiers, before.Currency, currencyOf(*cmp.Or(req.Rates, &before.Rates)))
	req.CycleStart, cycleErr = a.readTime("cycle-start", f.cycleStart, hence)
	req.EventTime, eventErr = a.readTime("event-time", *f.eventTime, ago)
	req.Overrides, limitErr = f.readOverrides(before.Overrides, tier.Limits, money)
	req.Allowances, allowanceErr = f.readAllowances(before.Allowances, tier.Meters, money)
	return req, cmp.Or(cycleErr, eventErr, rateErr, limitErr, allowanceErr)
}

// readOverrides returns nil if no flag changes them.
func (f *accountFlags) readOverrides(overrides apikey.Overrides, tier apikey.Limits, money currencies) (*apikey.Overrides, error) {
	if !f.Changed("overrides") && !f.Changed("limit") {
		return nil, nil
	}
	if f.Changed("overrides") {
		overrides = apikey.Overrides{}
	}
	if f.overrides != "" {
		if err := keyfile.Object(f.overrides, &overrides); err != nil {
			return nil, failure(exitInvalid, "--overrides: %w", err)
		}
	}
	return &overrides, setLimits(&overrides, f.limits, tier, money)
}

// readAllowances returns the account's own allowances as the flags change them,
// or nil if none does.
func (f *accountFlags) readAllowances(own, ofTier map[string]apikey.Allowance, money currencies) (*map[string]apikey.Allowance, error) {
	if len(f.included)+len(f.overage)+len(f.test) == 0 {
		return nil, nil
	}
	allowances := map[string]apikey.Allowance{}
	maps.Copy(allowances, own)

	apply := func(flag string, settings []string, field func(*apikey.Allowance) *int64) error {
		for _, setting := range settings {
			meter, value, _ := strings.Cut(strings.TrimSpace(setting), "=")
			allowance, negotiated := allowances[meter]
			if flag == "allowance" && value == "tier" {
				if _, sold := ofTier[meter]; !sold && !negotiated {
					return failure(exitInvalid, "--allowance: the account has no allowance of %q", meter)
				}
				delete(allowances, meter)
				continue
			}
			n, err := money.parse(meter, value)
			if err != nil {
				return failure(exitInvalid, "--%s: the amount in %q %w; write it as tokens=5000000 or USD=5.00", flag, setting, err)
			}
			if !negotiated {
				allowance = apikey.Allowance{Included: apikey.AsTier, Overage: apikey.AsTier, Test: apikey.AsTier}
			}
			*field(&allowance) = n
			allowances[meter] = allowance
		}
		return nil
	}
	return &allowances, cmp.Or(
		apply("allowance", f.included, func(a *apikey.Allowance) *int64 { return &a.Included }),
		apply("overage", f.overage, func(a *apikey.Allowance) *int64 { return &a.Overage }),
		apply("test-allowance", f.test, func(a *apikey.Allowance) *int64 { return &a.Test }),
	)
}

// readRates returns the account's own rates as the flags change them, or nil if none does.
func (f *accountFlags) readRates(own, ofTier map[string]apikey.Rate) (*map[string]apikey.Rate, error) {
	if !f.Changed("rates") && !f.Changed("rate") {
		return nil, nil
	}
	rates := map[string]apikey.Rate{}
	if f.Changed("rates") {
		text, err := config.RatesInMillionths(f.rates)
		if err := cmp.Or(err, keyfile.Object(text, &rates)); err != nil {
			return nil, failure(exitInvalid, "--rates: %w", err)
		}
	} else {
		maps.Copy(rates, own)
	}
	currency := cmp.Or(currencyOf(rates), currencyOf(ofTier))
	for _, setting := range f.rate {
		meter, value, _ := strings.Cut(strings.TrimSpace(setting), "=")
		if value == "tier" {
			if cmp.Or(rates[meter].Currency, ofTier[meter].Currency) == "" {
				return nil, failure(exitInvalid, "--rate: the account has no rate for %q", meter)
			}
			delete(rates, meter)
			continue
		}
		if currency == "" {
			return nil, failure(exitInvalid, "--rate: the account has no currency yet; give its first rate with --rates")
		}
		rate, err := readRate(value, currency)
		if err != nil {
			return nil, failure(exitInvalid, "--rate: the price in %q %w; write it as pages=0.004 or tokens=2.50/1000000", setting, err)
		}
		rates[meter] = rate
	}
	return &rates, nil
}
