package tests

import (
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/internal/testserver"
)

func TestTheBillingProgramRunsAsWritten(t *testing.T) {
	t.Parallel()
	built := buildManualProgram(t, fencedBlocks("docs/billing.md", "go")[0])

	// The program has a fixed address, so the nodes of its fleet take turns.
	play := func(t *testing.T, dir string, openStore func() apikey.Store, env ...string) {
		program := built
		program.t = t
		complete := func(secret, prompt string) int {
			return fetch(t.Context(), http.MethodPost, "http://"+program.addr+"/complete?prompt="+prompt, secret, nil)
		}
		var secret string
		for range 2 {
			run := program.start(dir, env...)
			if secret == "" {
				secret = run.find(`ak_live_\w+`)
			}
			equal(t, "status", complete(secret, "one+two+three"), http.StatusOK)
			equal(t, "status without a prompt", complete(secret, ""), http.StatusBadRequest)
			equal(t, "status of the statement", fetch(t.Context(), http.MethodGet, "http://"+program.addr+"/statement", secret, nil), http.StatusOK)
			equal(t, "further output", run.interrupt(), "")
		}

		n := newNode(t, withStore(openStore()), func(c *apikey.Config) { c.Clock = apikeytest.NewClock(time.Now()) })
		line := must(n.Statement(t.Context(), "acme", n.Now())).Meters["tokens"]
		equal(t, "split", booksSplitOf(line), booksSplit{6, 6, 0, 0, 1_000_000})
	}
	t.Run("sqlite", func(t *testing.T) {
		dir := t.TempDir()
		play(t, dir, func() apikey.Store { return openSQLite(t, filepath.Join(dir, "keys.db")) }, "DATABASE_URL=")
	})
	t.Run("fleet", func(t *testing.T) {
		dsn := testserver.Database(t)
		play(t, t.TempDir(), func() apikey.Store { return openPostgres(t, dsn) }, "DATABASE_URL="+dsn)
	})
}
