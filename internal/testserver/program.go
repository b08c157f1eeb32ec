package testserver

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Program describes a server that needs only some files and a command line. In both,
// "$ADDR" stands for its host and port, and "$DIR" for its folder, where it runs.
type Program struct {
	Name  string
	Args  []string
	Files map[string]string
	Ready string // what it logs once it serves

	Unprivileged bool
}

// NewProgram starts a program for one test. Besides PATH, it looks where .ci/run
// installs what Debian lacks.
func NewProgram(tb testing.TB, program Program) *Process {
	tb.Helper()
	return during(tb, func() (*Process, error) {
		home, _ := os.UserHomeDir() // Without one, nothing is found there.
		p, err := newProcess(program.Name, program.Unprivileged, "/usr/sbin", filepath.Join(home, ".cache/apikey-test/bin"))
		if err != nil {
			return nil, err
		}
		p.ready = program.Ready
		p.args = func() (args []string, err error) {
			fill := strings.NewReplacer("$ADDR", p.Addr(), "$DIR", p.dir).Replace
			for name, content := range program.Files {
				if err := p.writeFile(name, fill(content)); err != nil {
					return nil, err
				}
			}
			for _, arg := range program.Args {
				args = append(args, fill(arg))
			}
			return args, nil
		}
		return p, p.start()
	})
}
