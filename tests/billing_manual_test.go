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
		for _, readStatus := range []int{http.StatusOK, http.StatusPaymentRequired} {
			run := program.start(dir, env...)
			if secret == "" {
				secret = run.find(`ak_live_\w+`)
			}
			equal(t, "status", complete(secret, "one+two+three"), http.StatusOK)
			equal(t, "status without a prompt", complete(secret, ""), http.StatusBadRequest)
			for range 2 {
				equal(t, "status of a page", fetch(t.Context(), http.MethodPost, "http://"+program.addr+"/read", secret, nil), readStatus)
			}
			equal(t, "status of the statement", fetch(t.Context(), http.MethodGet, "http://"+program.addr+"/statement", secret, nil), http.StatusOK)
			equal(t, "further output", run.interrupt(), "")
		}

		n := newNode(t, withStore(openStore()), func(c *apikey.Config) { c.Clock = apikeytest.NewClock(time.Now()) })
		meters := must(n.Statement(t.Context(), "acme", n.Now())).Meters
		equal(t, "tokens and pages", [2]int64{meters["tokens"].Used, meters["pages"].Used}, [2]int64{6, 2})
		equal(t, "money", booksSplitOf(meters["USD"]), booksSplit{800_060, 0, 800_060, 0, 199_940})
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
