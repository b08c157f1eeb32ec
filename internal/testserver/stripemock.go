package testserver

import (
	"go/build"
	"net"
	"os"
	"path/filepath"
	"testing"
)

// NewStripeMock starts stripe-mock for one test. It checks requests against Stripe's
// specification, and keeps no state.
func NewStripeMock(tb testing.TB) *Process {
	tb.Helper()
	return during(tb, func() (*Process, error) {
		p, err := newProcess("stripe-mock", false, os.Getenv("GOBIN"), filepath.Join(build.Default.GOPATH, "bin"))
		if err != nil {
			return nil, err
		}
		p.ready = "Listening for HTTP at"
		p.args = func() ([]string, error) {
			// Without both addresses it listens on every interface.
			return []string{"-http-addr", p.Addr(), "-https-addr", net.JoinHostPort(host, "0")}, nil
		}
		return p, p.start()
	})
}
