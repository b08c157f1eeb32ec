package main

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
	"github.com/apikey/apikey/store/sqlite"
)

// asCommand, in the environment, makes the test binary the command itself.
const asCommand = "APIKEY_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	os.Exit(testserver.Main(m))
}

// shell runs the command with an environment, a folder and a clock of its own.
type shell struct {
	*testing.T
	env   map[string]string
	dir   string
	clock *apikeytest.Clock
	stdin string
}

// newShell has a SQLite database that does not exist yet.
func newShell(t *testing.T) *shell {
	dir := t.TempDir()
	return &shell{
		T: t, dir: dir, clock: apikeytest.NewClock(time.Date(2030, 1, 15, 12, 0, 0, 0, time.UTC)),
		env: map[string]string{"APIKEY_DB": filepath.Join(dir, "keys.db"), "APIKEY_ACTOR": "ada"},
	}
}

func onEachDatabase(t *testing.T, test func(*shell)) {
	t.Parallel()
	for _, name := range []string{"sqlite", "postgres"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShell(t)
			if name == "postgres" {
				s.env["APIKEY_DB"] = testserver.Database(t)
			}
			s.ok("migrate")
			test(s)
		})
	}
}

func (s *shell) write(name, content string) (path string) {
	s.Helper()
	path = filepath.Join(s.dir, name)
	s.check(os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (s *shell) configure(settings string) { s.env["APIKEY_CONFIG"] = s.write("apikey.json", settings) }

func (s *shell) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *shell) app(stdout, stderr io.Writer) *app {
	return &app{stdin: strings.NewReader(s.stdin), stdout: stdout, stderr: stderr, clock: s.clock, getenv: func(name string) string { return s.env[name] }}
}

type output struct {
	t              *testing.T
	stdout, stderr string
}

// exits runs the command, and ends the test unless it gives the code.
func (s *shell) exits(code int, args ...string) output {
	s.Helper()
	var stdout, stderr strings.Builder
	if got := s.app(&stdout, &stderr).run(s.Context(), args); got != code {
		s.Fatalf("%q: exit code %d, want %d\n%s%s", args, got, code, &stdout, &stderr)
	}
	return output{s.T, stdout.String(), stderr.String()}
}

func (s *shell) ok(args ...string) output {
	s.Helper()
	return s.exits(exitOK, args...)
}

// has and lacks look at both streams, with runs of white space made single.
func (o output) has(texts ...string) output   { o.t.Helper(); return o.expect(true, texts) }
func (o output) lacks(texts ...string) output { o.t.Helper(); return o.expect(false, texts) }

func (o output) expect(present bool, texts []string) output {
	o.t.Helper()
	all := strings.Join(strings.Fields(o.stdout+o.stderr), " ")
	for _, text := range texts {
		if strings.Contains(all, text) != present {
			o.t.Errorf("%q should be present: %v, in\n%s%s", text, present, o.stdout, o.stderr)
		}
	}
	return o
}

func decode[T any](o output) (v T) {
	o.t.Helper()
	if err := json.Unmarshal([]byte(o.stdout), &v); err != nil {
		o.t.Fatalf("%v, in\n%s", err, o.stdout)
	}
	return v
}

var createArgs = []string{"create", "--json", "--user", "u1", "--name", "CI deploys", "--tier", "pro"}

func createWith(more ...string) []string {
	return append(createArgs[:len(createArgs):len(createArgs)], more...)
}

func (s *shell) create(more ...string) apikey.IssuedKey {
	s.Helper()
	return decode[apikey.IssuedKey](s.ok(createWith(append([]string{"--permission", "search:read"}, more...)...)...))
}

func (s *shell) verify(code int, secret string, args ...string) output {
	s.Helper()
	s.stdin = secret + "\n"
	return s.exits(code, append([]string{"verify"}, args...)...).lacks(secret)
}

// server starts the application's own Service on the database.
func (s *shell) server(cfg apikey.Config) *apikey.Service {
	s.Helper()
	var db interface {
		apikey.Store
		io.Closer
	}
	var err error
	if name := s.env["APIKEY_DB"]; strings.HasPrefix(name, "postgres") {
		db, err = postgres.Open(s.Context(), name)
	} else {
		db, err = sqlite.Open(s.Context(), name)
	}
	s.check(err)
	s.Cleanup(func() { s.check(db.Close()) })
	if cfg.Cache == nil {
		cfg.Cache = memory.New()
	}
	cfg.Store, cfg.Clock, cfg.Logger = db, s.clock, slog.New(slog.NewTextHandler(s.Output(), nil))
	svc, err := apikey.New(s.Context(), cfg)
	s.check(err)
	s.Cleanup(func() { s.check(svc.Close(context.Background())) })
	return svc
}

// request makes one request to a server, and returns why it was refused.
func (s *shell) request(svc *apikey.Service, secret string, usage apikey.Usage) apikey.Reason {
	s.Helper()
	result, err := svc.ValidateKey(s.Context(), apikey.ValidateRequest{Secret: secret})
	s.check(err)
	result.Finish(usage)
	return result.Reason
}
