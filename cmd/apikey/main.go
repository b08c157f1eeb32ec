// Command apikey manages the API keys of an application that uses
// github.com/apikey/apikey, in its SQLite or PostgreSQL database.
//
//	go install github.com/apikey/apikey/cmd/apikey@latest
//	apikey help
//
// The manual is docs/command-line.md.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	_ "time/tzdata" // for --time-zone on machines that have no zone files

	"github.com/redis/go-redis/v9/logging"
)

func main() {
	logging.Disable() // A fault of Redis is reported once, in the command's own words.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.

	a := &app{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv}
	os.Exit(a.run(ctx, os.Args[1:]))
}
