package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/keyfile"
)

// keyFlags are the fields that create and update share.
type keyFlags struct {
	*pflag.FlagSet
	name, description, expires, metadata, overrides string
	permissions, roles, allowedIPs, limits          []string
}

func addKeyFlags(cmd *cobra.Command) *keyFlags {
	f := &keyFlags{FlagSet: pflag.NewFlagSet("key", pflag.ContinueOnError)}
	f.StringVar(&f.name, "name", "", "3 to 100 characters")
	f.StringVar(&f.description, "description", "", "what the key is for")
	f.StringSliceVar(&f.permissions, "permission", nil, "what it may do; repeat, or separate with commas")
	f.StringSliceVar(&f.roles, "role", nil, "roles of the configuration")
	f.StringVar(&f.expires, "expires", "", "a `date`, a length of time such as 90d, or never")
	f.StringSliceVar(&f.allowedIPs, "allow-ip", nil, "the only addresses and CIDR ranges that may use it")
	f.StringVar(&f.metadata, "metadata", "", "a `JSON` object")
	f.StringSliceVar(&f.limits, "limit", nil, limitUsage)
	f.StringVar(&f.overrides, "overrides", "", "all that differs from the tier, as the `JSON` of an apikey.Overrides")
	cmd.Flags().AddFlagSet(f.FlagSet)
	return f
}

func (f *keyFlags) names() (names []string) {
	f.VisitAll(func(flag *pflag.Flag) { names = append(names, flag.Name) })
	return names
}

// read returns the fields as a CreateRequest, whose overrides of the tier with
// this name start from base, unless --overrides replaces it.
func (f *keyFlags) read(a *app, base apikey.Overrides, tier string) (req apikey.CreateRequest, err error) {
	req = apikey.CreateRequest{
		Name:        f.name,
		Description: f.description,
		Overrides:   base,
		Permissions: convert[apikey.Permission](f.permissions),
		Roles:       convert[string](f.roles),
		AllowedIPs:  convert[string](f.allowedIPs),
	}
	if f.Changed("expires") && f.expires == "" {
		return req, failure(exitInvalid, `--expires is empty; write "never" for a key that does not expire`)
	}
	if f.expires != "never" {
		req.ExpiresAt, err = a.readTime("expires", f.expires, hence)
		if err != nil {
			return req, err
		}
	}
	if f.metadata != "" {
		if err := keyfile.Object(f.metadata, &req.Metadata); err != nil {
			return req, failure(exitInvalid, "--metadata: %w", err)
		}
	}
	if f.Changed("overrides") {
		req.Overrides = apikey.Overrides{}
	}
	if f.overrides != "" {
		if err := keyfile.Object(f.overrides, &req.Overrides); err != nil {
			return req, failure(exitInvalid, "--overrides: %w", err)
		}
	}
	tiers := a.settings.TiersOrDefault()
	return req, setLimits(&req.Overrides, f.limits, tierNamed(tiers, tier).Limits, currenciesOf(tiers))
}

func (a *app) createCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create",
		Short: "Issue a key, and show its secret once",
		Example: `  apikey create --user user-1 --name "CI deploys" --tier pro --permission search:read --expires 90d
  apikey create --user user-2 --name Partner --tier custom --permission 'database:*' --limit hour=50000`,
		Args: cobra.NoArgs,
	}
	fields := addKeyFlags(cmd)
	user := cmd.Flags().String("user", "", "`ID` of the user who holds the key")
	tier := cmd.Flags().String("tier", "", "`name` of its tier; required unless the user has an account, whose tier it takes")
	environment := cmd.Flags().String("env", "live", "live or test")
	quiet := addQuietFlag(cmd)
	cmd.RunE = a.action(func(ctx context.Context, _ []string) error {
		if err := a.loadSettings(); err != nil {
			return err
		}
		req, err := fields.read(a, apikey.Overrides{}, *tier)
		if err != nil {
			return err
		}
		if fields.Changed("allow-ip") && len(req.AllowedIPs) == 0 {
			return failure(exitInvalid, "--allow-ip is empty; leave it out for a key that works from anywhere")
		}
		req.Tier = *tier
		req.Environment = apikey.Environment(*environment)
		svc, err := a.open(ctx, backend.Options{Schema: backend.CreateFile})
		if err != nil {
			return err
		}
		key, err := svc.CreateKey(ctx, *user, req)
		if err != nil {
			return err
		}
		return a.showIssued(key, *quiet)
	})
	require(cmd, "user", "name")
	return cmd
}

func addQuietFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().BoolP("quiet", "q", false, "print only the secret")
}

// showIssued prints a new secret. This is the only chance to, so a failure says
// what to do.
func (a *app) showIssued(key *apikey.IssuedKey, quiet bool) (err error) {
	if quiet {
		err = say(a, key.Secret, key.Secret)
	} else {
		table := a.keyTable(&key.Key)
		table.Row("Secret", key.Secret)
		err = show(a, key, table)
	}
	if err != nil {
		return fmt.Errorf("key %s has a new secret that could not be printed, so rotate it: %w", key.ID, err)
	}
	if !quiet && !a.json {
		a.note("Keep the secret now: it cannot be shown again.")
	}
	return nil
}

func (a *app) updateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "update ID",
		Short: "Change a key's fields, or its tier",
		Long: `Change a key's fields, or its tier. A field that is not named stays as it is.
A list is replaced whole, and an empty value clears a field.

A change of tier is a step of its own. It drops the permissions that the new
tier forbids, and says which.`,
		Example: `  apikey update key_… --name "Nightly build" --expires never --allow-ip ""
  apikey update key_… --limit hour=5000,burst=tier
  apikey update key_… --tier enterprise`,
		Args: keyIDs(1, 1),
	}
	fields := addKeyFlags(cmd)
	tier := cmd.Flags().String("tier", "", "`name` of the tier to move to")
	cmd.MarkFlagsOneRequired(append(fields.names(), "tier")...)
	for _, name := range fields.names() {
		cmd.MarkFlagsMutuallyExclusive("tier", name)
	}
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		if cmd.Flags().Changed("tier") {
			return a.changeTier(ctx, svc, args[0], *tier)
		}
		key, err := svc.GetKey(ctx, args[0])
		if err != nil {
			return err
		}
		req, err := fields.read(a, key.Overrides, key.Tier)
		if err != nil {
			return err
		}
		key, err = svc.UpdateKey(ctx, key.ID, apikey.UpdateRequest{
			Name:        given(fields.Changed("name"), req.Name),
			Description: given(fields.Changed("description"), req.Description),
			Permissions: given(fields.Changed("permission"), req.Permissions),
			Roles:       given(fields.Changed("role"), req.Roles),
			ExpiresAt:   given(fields.Changed("expires"), req.ExpiresAt),
			AllowedIPs:  given(fields.Changed("allow-ip"), req.AllowedIPs),
			Metadata:    given(fields.Changed("metadata"), req.Metadata),
			Overrides:   given(fields.Changed("overrides") || fields.Changed("limit"), req.Overrides),
		})
		if err != nil {
			return err
		}
		return show(a, key, a.keyTable(key))
	})
	return cmd
}

// given returns a field of an update: nil unless its flag was set.
func given[T any](set bool, value T) *T {
	if !set {
		return nil
	}
	return &value
}

func (a *app) changeTier(ctx context.Context, svc *backend.Backend, id, tier string) error {
	change, err := svc.ChangeTier(ctx, id, tier)
	if err != nil {
		return err
	}
	table := a.keyTable(change.Key)
	table.Field("Dropped", join(change.Dropped))
	return show(a, struct {
		*apikey.Key
		Dropped []apikey.Permission `json:"dropped"`
	}{change.Key, convert[apikey.Permission](change.Dropped)}, table)
}
