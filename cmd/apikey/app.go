package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os/user"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/cmd/apikey/internal/config"
	"github.com/apikey/apikey/cmd/apikey/internal/display"
	"github.com/apikey/apikey/internal/secret"
)

// app is one run of the command.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	getenv         func(string) string
	clock          apikey.Clock // nil for the system's

	// The global flags.
	configPath, database, redis, actor string
	json                               bool
	zone                               zoneFlag

	started  bool // the command line was understood
	settings *config.File
	backend  *backend.Backend
}

// run returns the exit code.
func (a *app) run(ctx context.Context, args []string) int {
	root := a.rootCommand()
	root.SetArgs(append([]string{}, args...)) // With nil, cobra would read os.Args.
	cmd, err := root.ExecuteContextC(ctx)
	if a.backend != nil {
		if err := a.backend.Close(ctx); err != nil {
			a.warn(describe(cmd, err))
		}
	}
	return a.exit(ctx, cmd, err)
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "apikey",
		Short: "Manage API keys in a SQLite or PostgreSQL database",
		Long: `Manage API keys in a SQLite or PostgreSQL database. Running servers obey each
change within a second.

An application with its own tiers, roles, prefix, hash or keyring needs a
configuration file: see "apikey help config".`,
		Example: `  export APIKEY_DB=keys.db
  apikey create --user user-1 --name "CI deploys" --tier pro --permission search:read
  apikey list`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetIn(a.stdin)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)

	flags := root.PersistentFlags()
	flags.StringVar(&a.database, "db", "", "SQLite `file` or PostgreSQL URL (or APIKEY_DB)")
	flags.StringVar(&a.configPath, "config", "", "JSON `file` with the application's settings (or APIKEY_CONFIG)")
	flags.StringVar(&a.redis, "redis", "", "`URL` of the application's Redis, for live limits (or APIKEY_REDIS)")
	flags.StringVar(&a.actor, "actor", "", "your `name` in the audit log (or APIKEY_ACTOR; default your login)")
	flags.BoolVar(&a.json, "json", false, "print JSON instead of tables")
	flags.Var(&a.zone, "time-zone", "time zone of dates read and shown, such as Europe/Paris (default UTC)")

	// group adds commands under a heading of the help.
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = title
			a.addCompletions(cmd)
			root.AddCommand(cmd)
		}
	}
	group("Keys:", a.createCommand(), a.listCommand(), a.searchCommand(), a.showCommand(), a.updateCommand(), a.rotateCommand(),
		a.suspendCommand(), a.resumeCommand(), a.revokeCommand(), a.capCommand(), a.resetCommand(), a.verifyCommand())
	group("Billing:", a.accountCommand(), a.creditCommand(), a.statementCommand())
	group("Reports:", a.usageCommand(), a.exportCommand(), a.auditCommand(), a.alertCommand(), a.serveCommand())
	group("Services in any language:", a.proxyCommand())
	group("Database:", a.migrateCommand(), a.doctorCommand(), a.backupCommand(), a.importCommand(), a.reencryptCommand())
	root.AddCommand(configTopic(), exitCodesTopic())
	return root
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// action adapts the body of a command, which gets a context that names the actor.
func (a *app) action(body func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		// An unset shell variable must not fall back on another database, or
		// widen a filter to everyone.
		for _, name := range []string{"db", "config", "user", "key"} {
			if f := cmd.Flag(name); f != nil && f.Changed && f.Value.String() == "" {
				return fmt.Errorf("--%s is empty", name)
			}
		}
		a.started = true
		return body(apikey.WithActor(cmd.Context(), "cli:"+a.operator()), args)
	}
}

// operator returns the name of the person who runs the command.
func (a *app) operator() string {
	if name := cmp.Or(a.actor, a.getenv("APIKEY_ACTOR"), a.getenv("SUDO_USER")); name != "" {
		return name
	}
	if login, err := user.Current(); err == nil {
		return login.Username
	}
	return "unknown"
}

// loadSettings reads the configuration file, once.
func (a *app) loadSettings() (err error) {
	if a.settings == nil {
		a.settings, err = config.Load(cmp.Or(a.configPath, a.getenv("APIKEY_CONFIG")), a.getenv)
	}
	return err
}

// How commands open the database. A wrong setting does no harm to one that
// reads, and must not stand in the way of stopping a key.
var (
	strict  = backend.Options{}
	lenient = backend.Options{Lenient: true}
)

// backendOptions completes opts from the flags and the configuration.
func (a *app) backendOptions(opts backend.Options) (backend.Options, error) {
	if err := a.loadSettings(); err != nil {
		return opts, err
	}
	opts.Settings = a.settings
	opts.Database = a.database
	opts.Redis = a.redis
	opts.Clock = a.clock
	opts.Warn = a.warn
	opts.Logger = a.logger()
	return opts, nil
}

func (a *app) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
}

// open returns the service, which run closes.
func (a *app) open(ctx context.Context, opts backend.Options) (*backend.Backend, error) {
	opts, err := a.backendOptions(opts)
	if err != nil {
		return nil, err
	}
	a.backend, err = backend.Open(ctx, opts)
	return a.backend, err
}

// show prints a result: v as JSON, or else the tables.
func show[T any](a *app, v T, tables ...*display.Table) error {
	if a.json {
		return display.JSON(a.stdout, v)
	}
	return display.Tables(a.stdout, tables...)
}

// say prints a result: v as JSON, or else a sentence.
func say[T any](a *app, v T, sentence string) error {
	if a.json {
		return display.JSON(a.stdout, v)
	}
	_, err := fmt.Fprintln(a.stdout, display.Text(sentence))
	return err
}

// note tells the person, and not a pipe. Lines after the first are indented,
// so that stored text cannot pass for a message of its own.
func (a *app) note(message string) {
	lines := strings.Split(secret.Redact(message), "\n")
	for i := range lines {
		lines[i] = display.Text(lines[i])
	}
	_, _ = fmt.Fprintln(a.stderr, strings.Join(lines, "\n  "))
}

func (a *app) warn(message string) { a.note("apikey: warning: " + message) }

// interruptibly runs a read that takes no context, such as one of a terminal.
// If ctx ends first, the read is left to end with the process.
func interruptibly[T any](ctx context.Context, read func() (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome, 1)
	go func() {
		value, err := read()
		done <- outcome{value, err}
	}()
	select {
	case o := <-done:
		return o.value, o.err
	case <-ctx.Done():
		return *new(T), ctx.Err()
	}
}
