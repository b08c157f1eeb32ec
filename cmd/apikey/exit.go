package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/config"
)

// Scripts rely on these, so they must not change.
const (
	exitOK          = 0
	exitFailed      = 1
	exitInvalid     = 2
	exitNotFound    = 3
	exitRefused     = 4
	exitPartial     = 5
	exitAtRisk      = 6
	exitInterrupted = 130
)

func exitCodesTopic() *cobra.Command {
	return &cobra.Command{
		Use:   "exit-codes",
		Short: "What the exit codes mean",
		Long: `  0    done
  1    a fault, such as a database that cannot be reached
  2    the command line, the configuration or the file to import is not valid
  3    there is no such key, account, statement or alert
  4    refused: the secret does not verify, or a key's status, a cap on keys, a
       reference that was used before or your answer rules the change out
  5    an import refused some rows
  6    doctor found a guarantee at risk, or could not examine a server
  130  interrupted`,
	}
}

// exitError is an error with a code of its own.
type exitError struct {
	code int
	err  error
}

func (e *exitError) Error() string { return e.err.Error() }
func (e *exitError) Unwrap() error { return e.err }

// failure returns an error that ends the command with the code.
func failure(code int, format string, args ...any) error {
	return &exitError{code, fmt.Errorf(format, args...)}
}

// exit reports err, and returns its exit code.
func (a *app) exit(ctx context.Context, cmd *cobra.Command, err error) int {
	if err == nil {
		return exitOK
	}
	message := describe(cmd, err)
	code := codeOf(err)
	switch {
	case !a.started:
		message = strings.NewReplacer("\n\n", "\n", "\n\t", " ").Replace(message) // around cobra's suggestions
		message = fmt.Sprintf("%s\nSee \"%s --help\".", strings.TrimSpace(message), cmd.CommandPath())
		code = exitInvalid
	case ctx.Err() != nil && !is[*apikey.UnwrittenError](err):
		message = strings.Replace(message, context.Canceled.Error(), "interrupted", 1)
		code = exitInterrupted
	}
	a.note("apikey: " + message)
	return code
}

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

func codeOf(err error) int {
	if e, ok := errors.AsType[*exitError](err); ok {
		return e.code
	}
	switch {
	case errors.Is(err, apikey.ErrNotFound), errors.Is(err, apikey.ErrNoAlert),
		errors.Is(err, apikey.ErrNoAccount), errors.Is(err, apikey.ErrNoStatement):
		return exitNotFound
	case is[*apikey.ValidationError](err), is[*config.Error](err), errors.Is(err, apikey.ErrDecrypt):
		return exitInvalid
	case is[*apikey.StateError](err), is[*apikey.KeyLimitError](err), is[*apikey.DisabledError](err),
		is[*apikey.ReferenceConflictError](err), is[*apikey.AccountTierError](err):
		return exitRefused
	}
	return exitFailed
}

// flagOf has the flags that are not named after their field.
var flagOf = map[string]string{
	"UserID": "user", "KeyID": "key", "Environment": "env", "Permissions": "permission", "Roles": "role", "Kinds": "kind",
	"ExpiresAt": "expires", "AllowedIPs": "allow-ip", "Overrides": "limit", "TopEndpoints": "limit",
	"Caps": "limit", "Allowances": "allowance", "Rates": "rate", "CycleStart": "cycle-start", "EventTime": "event-time",
	"UserIDPrefix": "prefix", "MinShare": "min-share",
}

var allowanceFlags = map[string]string{"Included": "allowance", "Overage": "overage", "Test": "test-allowance"}

// describe words an error of the library for someone who typed flags.
func describe(cmd *cobra.Command, err error) string {
	if invalid, ok := errors.AsType[*apikey.ValidationError](err); ok {
		lines := make([]string, len(invalid.Fields))
		for i, f := range invalid.Fields {
			lines[i] = nameField(cmd, f.Field) + ": " + f.Message
		}
		if len(lines) == 1 {
			return lines[0]
		}
		return "the request is not valid:\n" + strings.Join(lines, "\n")
	}
	return commandWords.Replace(err.Error())
}

// commandWords turns the library's names for things into the command's.
var commandWords = strings.NewReplacer(
	"apikey: ", "",
	"SetAccount", `"apikey account set"`,
	"Reference: ", "--reference: ",
	"regenerate it", "rotate it",
	"by Config.Disable.Rotation", `by "disable.rotation"`,
	"by Config.Disable.AllowLists", `by "disable.allowLists"`,
)

// nameField returns the flag that sets a field of a request, or else its path.
func nameField(cmd *cobra.Command, path string) string {
	field, inner, nested := strings.Cut(path, ".")
	field, _, _ = strings.Cut(field, "[")
	flag := cmp.Or(flagOf[field], strings.ToLower(field))
	if whole := strings.ToLower(field); (field == "Overrides" || field == "Rates") && cmd.Flags().Changed(whole) {
		flag = whole
	}
	if ofAllowance := allowanceFlags[inner]; field == "Allowances" && ofAllowance != "" {
		return "--" + ofAllowance
	}
	switch {
	case cmd.Flag(flag) == nil:
		return path
	case nested:
		return "--" + flag + ": " + inner
	}
	return "--" + flag
}
