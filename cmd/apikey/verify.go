package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
)

func (a *app) verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Say whether a secret from standard input works, and whose it is",
		Long: `Say whether a secret from standard input works, and whose it is. Nothing is
charged or recorded. The exit code is 0 if a server would admit it, and 4 if not.
Whether its user is active is the application's to say, and is not checked.`,
		Example: `  apikey verify --require search:read --ip 192.0.2.7 < secret.txt`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return errors.New("give the secret on standard input, which keeps it out of the shell's history")
			}
			return nil
		},
	}
	required := cmd.Flags().StringSlice("require", nil, "permissions that it must have")
	environment := cmd.Flags().String("env", "", "live or test, if it must be one")
	ip := cmd.Flags().String("ip", "", "the client's `address`, for a key with an allow-list")
	cmd.RunE = a.action(func(ctx context.Context, _ []string) (err error) {
		req := apikey.ValidateRequest{Require: convert[apikey.Permission](*required), Environment: apikey.Environment(*environment), DryRun: true}
		if *ip != "" {
			req.ClientIP, err = netip.ParseAddr(*ip)
			if err != nil {
				return failure(exitInvalid, "--ip: %q is not an IP address", *ip)
			}
		}
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		req.Secret, err = a.readSecret(ctx)
		if err != nil {
			return err
		}
		result, err := svc.ValidateKey(ctx, req)
		if err != nil {
			return err
		}
		if err := a.showVerdict(result); err != nil || result.Allowed {
			return err
		}
		return failure(exitRefused, "refused: %s%s", result.Reason, a.advice(result, req))
	})
	return cmd
}

func (a *app) showVerdict(r *apikey.Result) error {
	verdict := display.NewTable("Allowed", yesOrNo(r.Allowed))
	verdict.Field("Reason", string(r.Reason))
	verdict.Field("May do", join(r.Permissions))
	verdict.Field("Missing", join(r.Missing))
	verdict.Field("Needs tier", r.RequiredTier)
	verdict.Field("Limit exceeded", r.RateLimit.Exceeded)
	if r.Key == nil {
		return show(a, r, verdict)
	}
	return show(a, r, verdict, a.keyTable(r.Key))
}

// advice covers the refusals that may be the operator's doing, not the key's.
func (a *app) advice(r *apikey.Result, req apikey.ValidateRequest) string {
	switch {
	case r.Reason == apikey.ReasonIPNotAllowed && !req.ClientIP.IsValid():
		return "; the key has an allow-list, so give an address with --ip"
	case r.Reason == apikey.ReasonMalformedKey && len(a.settings.ImportedPrefixes) == 0:
		return `; it has a typo, or is an imported key and needs "importedPrefixes" in the configuration`
	}
	return ""
}

const maxSecretInput = 4 << 10

// readSecret reads standard input, without echo if that is a terminal.
func (a *app) readSecret(ctx context.Context) (string, error) {
	// Windows PowerShell writes files with a byte-order mark, or in UTF-16.
	read := func() ([]byte, error) {
		return io.ReadAll(io.LimitReader(transform.NewReader(a.stdin, unicode.BOMOverride(transform.Nop)), maxSecretInput))
	}
	if fd, ok := display.Terminal(a.stdin); ok {
		state, err := term.GetState(fd)
		if err != nil {
			return "", err
		}
		defer func() { // An interrupt would leave the echo off.
			_ = term.Restore(fd, state)
			a.note("")
		}()
		_, _ = fmt.Fprint(a.stderr, "Secret: ")
		read = func() ([]byte, error) { return term.ReadPassword(fd) }
	}
	input, err := interruptibly(ctx, read)
	if err != nil {
		return "", fmt.Errorf("read the secret: %w", err)
	}
	words := strings.Fields(string(input))
	if len(words) == 2 && strings.EqualFold(words[0], "Bearer") {
		words = words[1:]
	}
	if len(words) != 1 {
		return "", failure(exitInvalid, "standard input must hold one secret and nothing else")
	}
	return words[0], nil
}
