package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/dates"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) rotateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rotate ID",
		Short: "Give a key a new secret",
		Long: `Give a key a new secret. Its ID, counters and history stay, and a mark of
compromise is cleared. Without --grace, the old secret stops working at once.`,
		Example: "  apikey rotate key_… --grace 24h",
		Args:    keyIDs(1, 1),
	}
	grace := cmd.Flags().String("grace", "0", "how `long` the old secret goes on working, such as 1h or 7d")
	quiet := addQuietFlag(cmd)
	cmd.RunE = a.action(func(ctx context.Context, args []string) error {
		d, err := dates.ReadDuration(*grace)
		if err != nil {
			return failure(exitInvalid, "--grace: %q %w", *grace, err)
		}
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		key, err := svc.RegenerateKey(ctx, args[0], apikey.RegenerateRequest{Grace: d})
		if err != nil {
			return err
		}
		if d > 0 && key.GraceEndsAt.IsZero() {
			a.warn("the key was compromised, so its old secret gets no grace")
		}
		return a.showIssued(key, *quiet)
	})
	return cmd
}

func (a *app) suspendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "suspend ID...",
		Short:   "Stop keys until they are resumed",
		Example: `  apikey suspend key_… --reason "invoice overdue"`,
		Args:    keyIDs(1, math.MaxInt),
	}
	reason := addReasonFlag(cmd)
	cmd.RunE = a.action(func(ctx context.Context, ids []string) error {
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		return a.changeEach(ids, "suspended", func(id string) error { return svc.SuspendKey(ctx, id, *reason) })
	})
	return cmd
}

func (a *app) resumeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "resume ID...",
		Short: "Lift the suspension of keys",
		Args:  keyIDs(1, math.MaxInt),
		RunE: a.action(func(ctx context.Context, ids []string) error {
			svc, err := a.open(ctx, strict)
			if err != nil {
				return err
			}
			return a.changeEach(ids, "resumed", func(id string) error { return svc.ResumeKey(ctx, id) })
		}),
	}
}

func (a *app) revokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revoke {ID... | --user USER}",
		Short: "End keys for good",
		Long:  "End keys for good. On a terminal it asks first.",
		Example: `  apikey revoke key_… --reason "posted in a public issue"
  apikey revoke --user user-1 --reason "account closed" --yes`,
	}
	reason := addReasonFlag(cmd)
	user := cmd.Flags().String("user", "", "revoke all the keys of the user with this `ID`")
	yes := addYesFlag(cmd)
	cmd.Args = func(cmd *cobra.Command, ids []string) error {
		if cmd.Flags().Changed("user") == (len(ids) > 0) {
			return errors.New("give either the IDs of keys or --user")
		}
		return keyIDs(0, math.MaxInt)(cmd, ids)
	}
	cmd.RunE = a.action(func(ctx context.Context, ids []string) error {
		svc, err := a.open(ctx, lenient)
		if err != nil {
			return err
		}
		if a.mustAsk(*yes) {
			if err := a.confirmRevocation(ctx, svc, ids, *user); err != nil {
				return err
			}
		}
		if len(ids) > 0 {
			return a.changeEach(ids, "revoked", func(id string) error { return svc.RevokeKey(ctx, id, *reason) })
		}
		return a.revokeUser(ctx, svc, *user, *reason)
	})
	return cmd
}

func addReasonFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("reason", "", "why, for the audit log; clients never see it")
}

func (a *app) revokeUser(ctx context.Context, svc *backend.Backend, user, reason string) error {
	n, err := svc.RevokeUserKeys(ctx, user, reason)
	if err != nil {
		return err
	}
	if n == 0 { // A mistyped user must not look like success.
		if page, err := svc.ListKeys(ctx, apikey.KeyQuery{UserID: user, Limit: 1}); err == nil && len(page.Items) == 0 {
			return failure(exitNotFound, "user %q has no keys", user)
		}
	}
	return say(a, struct {
		UserID  string `json:"userId"`
		Revoked int    `json:"revoked"`
	}{user, n}, fmt.Sprintf("Revoked %s of %q.", plural(n, "key"), user))
}

func (a *app) confirmRevocation(ctx context.Context, svc *backend.Backend, ids []string, user string) error {
	what := plural(len(ids), "key")
	if len(ids) == 0 {
		what = fmt.Sprintf("all the keys of %q", user)
	} else if key, err := svc.GetKey(ctx, ids[0]); err == nil && len(ids) == 1 {
		what = fmt.Sprintf("%q of %q", key.Name, key.UserID)
	}
	return a.confirm(ctx, "Revoke "+what+"? This cannot be undone.", "nothing was revoked")
}

// mustAsk reports whether a person is there to confirm, and has not said yes already.
func (a *app) mustAsk(yes bool) bool {
	_, interactive := display.Terminal(a.stdin)
	return interactive && !yes
}

func addYesFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().BoolP("yes", "y", false, "do not ask")
}

// confirm asks a question, and fails with the text of declined unless the answer is yes.
func (a *app) confirm(ctx context.Context, question, declined string) error {
	_, _ = fmt.Fprint(a.stderr, question+" [y/N] ")
	answer, err := interruptibly(ctx, func() (string, error) { return bufio.NewReader(a.stdin).ReadString('\n') })
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer != "y" && answer != "yes" {
		return failure(exitRefused, "%s", declined)
	}
	return nil
}

// changeEach goes on past a key that is missing or in the wrong state, so that
// one bad ID leaves no other key working. It stops at a fault.
func (a *app) changeEach(ids []string, done string, change func(id string) error) error {
	type outcome struct {
		ID     string `json:"id"`
		Result string `json:"result"`
	}
	outcomes := []outcome{}
	table := display.NewTable("ID", "RESULT")
	var errs []error
	for _, id := range ids {
		err := change(id)
		if err == nil {
			outcomes = append(outcomes, outcome{id, done})
			table.Row(id, done)
			continue
		}
		if !is[*apikey.StateError](err) { // which names the key itself
			err = fmt.Errorf("%s: %w", id, err)
		}
		if codeOf(err) == exitFailed {
			errs = append(errs, &exitError{exitFailed, err})
			break
		}
		errs = append(errs, err)
	}
	return errors.Join(append(errs, show(a, outcomes, table))...)
}
