//go:build unix

package tests

import (
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/internal/testserver"
)

// platformProgram edits the billing page's program as the deployment page says.
func platformProgram() string {
	_, section, _ := strings.Cut(manualPage("docs/deployment.md"), "## Run on a serverless or container platform")
	edits := blocksIn(section, "go")
	source := fencedBlocks("docs/billing.md", "go")[0]
	source = strings.Replace(source, "\tsvc := must(apikey.New", edits[0]+"\tsvc := must(apikey.New", 1)
	source = strings.Replace(source, `"syscall"`, `"syscall"; "time"`, 1)
	body, rest, _ := strings.Cut(source, "\n}\n") // the end of main
	lines := strings.Split(body, "\n")
	return strings.Join(lines[:len(lines)-4], "\n") + "\n" + edits[1] + "}\n" + rest
}

func TestThePlatformSectionLosesNoUnitToAnySignal(t *testing.T) {
	t.Parallel()
	program := buildManualProgram(t, platformProgram())
	dsn := testserver.Database(t)
	start := func() (manualRun, string) {
		instance := program
		instance.addr = freeAddr(t)
		host, port, _ := net.SplitHostPort(instance.addr)
		return instance.start(t.TempDir(), "DATABASE_URL="+dsn, "HOST="+host, "PORT="+port), instance.addr
	}
	first, _ := start()
	secret := first.find(`ak_live_\w+`)
	books := newNode(t, withStore(openPostgres(t, dsn)), func(c *apikey.Config) {
		c.Clock = apikeytest.NewClock(time.Now())
		c.Disable.Examination = true // It lacks the program's tier.
	})

	var spent int64
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP, syscall.SIGTERM} {
		run, addr := start()
		for range 3 {
			equal(t, "status", fetch(t.Context(), http.MethodPost, "http://"+addr+"/complete?prompt=one+two", secret, nil), http.StatusOK)
			spent += 2
		}
		check(t, run.cmd.Process.Signal(signal))
		equal(t, "units after "+signal.String(), must(books.Statement(t.Context(), "acme", time.Now())).Meters["tokens"].Used, spent)
		switch signal {
		case syscall.SIGTERM:
			check(t, run.cmd.Wait())
		case syscall.SIGSTOP:
			check(t, run.cmd.Process.Kill())
		default:
		}
	}
	equal(t, "further output", first.interrupt(), "")
}
