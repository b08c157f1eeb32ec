//go:build unix

package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

// proxyProcess runs the proxy as a process of its own, on the system's clock.
func (s *shell) proxyProcess() (*exec.Cmd, addresses) {
	cmd := exec.CommandContext(s.Context(), os.Args[0], freePorts...)
	cmd.Env = []string{asCommand + "=1"}
	for name, value := range s.env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	cmd.Stderr = os.Stderr
	printed, err := cmd.StdoutPipe()
	s.check(err)
	s.check(cmd.Start())
	var at addresses
	s.check(json.NewDecoder(printed).Decode(&at))
	return cmd, at
}

func get(ctx context.Context, url, secret string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("X-API-Key", secret)
	return http.DefaultClient.Do(req)
}

// readUntilRefused counts the answers that it gets whole, until the proxy has gone.
func (s *shell) readUntilRefused(url, secret string, answers *atomic.Int64) {
	for range 10_000 {
		res, err := get(s.Context(), url, secret)
		if err != nil {
			return
		}
		body, err := io.ReadAll(res.Body)
		_ = res.Body.Close()
		if err != nil || string(body) != "u1" {
			s.Errorf("got %s, %q, %v", res.Status, body, err)
			return
		}
		answers.Add(1)
	}
}

// python starts testdata/upstream.py, and returns its URL.
func (s *shell) python() string {
	script, err := filepath.Abs("testdata/upstream.py")
	s.check(err)
	return "http://" + testserver.NewProgram(s.T, testserver.Program{Name: "python3", Args: []string{script, "$ADDR"}, Ready: "ready"}).Addr()
}

// wantBilled checks the pages and the money on the statement, by pagesTier.
func (s *shell) wantBilled(pages int64) {
	s.Helper()
	s.clock.Set(time.Now())
	meters := s.statement().Meters
	owed := max(0, pages-20) * (0.004 * apikey.Money)
	if meters["pages"].Used != pages || meters["USD"].Overage != owed {
		s.Errorf("%d pages are billed at %d, want %d at %d", meters["pages"].Used, meters["USD"].Overage, pages, owed)
	}
}

func TestAPythonServiceIsBilledExactlyThroughSIGTERM(t *testing.T) {
	testserver.Slow(t)
	for name, nodes := range map[string]int{"sqlite": 1, "postgres": 2, "postgres and redis": 2} {
		t.Run(name, func(t *testing.T) {
			s := newShell(t)
			s.clock.Set(time.Now())
			python := s.python()
			if name != "sqlite" {
				s.env["APIKEY_DB"] = testserver.Database(t)
			}
			if name == "postgres and redis" {
				s.env["APIKEY_REDIS"] = "redis://" + testserver.NewRedis(t, testserver.RedisOptions{}).Addr()
			}
			key := s.sellPages(`"upstream": "` + python + `", "routes": [{"pattern": "GET /", "meters": {"pages": 10}}]`)

			proxies, at := make([]*exec.Cmd, nodes), make([]addresses, nodes)
			streams := make([]*bufio.Reader, nodes)
			var clients sync.WaitGroup
			var answers atomic.Int64
			for i := range nodes {
				proxies[i], at[i] = s.proxyProcess()
				res, err := get(t.Context(), at[i].URL+"/stream", key.Secret)
				s.check(err)
				defer res.Body.Close() //nolint:errcheck // It is only read.
				streams[i] = bufio.NewReader(res.Body)
				_, err = streams[i].ReadString('\n') // which comes while the upstream waits
				s.check(err)
				for range 4 {
					clients.Go(func() { s.readUntilRefused(at[i].URL+"/read", key.Secret, &answers) })
				}
			}
			for answers.Load() < 300 && !t.Failed() {
				time.Sleep(10 * time.Millisecond)
			}

			for _, proxy := range proxies {
				s.check(proxy.Process.Signal(syscall.SIGTERM))
			}
			clients.Wait()
			s.call(at[0].Dashboard+"healthz", "", "").has("503", `"stopping":true`)
			s.call(python+"/release", "", "")
			for i, proxy := range proxies {
				if rest, err := io.ReadAll(streams[i]); string(rest) != "last\n" || err != nil {
					t.Errorf("the stream ends with %q, %v", rest, err)
				}
				s.check(proxy.Wait())
			}
			s.wantBilled(3*answers.Load() + 7*int64(nodes))
		})
	}
}

func TestProxiesOnPostgresAloneShareOneBalance(t *testing.T) {
	testserver.Slow(t)
	s := newShell(t)
	s.clock.Set(time.Now())
	s.env["APIKEY_DB"] = testserver.Database(t)
	key := s.sellPages(`"upstream": "` + s.python() + `", "routes": [{"pattern": "GET /", "meters": {"pages": 3}}]`)
	s.ok("account", "set", "u1", "--overage", "USD=0.04") // with the 20 that are included, 30 pages
	first, here := s.proxyProcess()
	second, there := s.proxyProcess()
	for range 5 {
		s.call(here.URL+"/read", key.Secret, "").has("200 OK")
		s.call(there.URL+"/read", key.Secret, "").has("200 OK")
	}
	s.call(here.URL+"/read", key.Secret, "").has("402", `"meter":"USD"`)
	s.call(there.URL+"/read", key.Secret, "").has("402", `"meter":"USD"`)
	for _, proxy := range []*exec.Cmd{first, second} {
		s.check(proxy.Process.Signal(syscall.SIGTERM))
		s.check(proxy.Wait())
	}
	s.wantBilled(30)
}

func TestADurableProxyHasBilledWhatItAnsweredWhenItIsKilled(t *testing.T) {
	testserver.Slow(t)
	s := newShell(t)
	s.clock.Set(time.Now())
	key := s.sellPages(`"upstream": "` + s.python() + `", "durable": true, "routes": [{"pattern": "GET /", "meters": {"pages": 10}}]`)
	for _, path := range []string{"/release", "/stream"} { // 3 pages in a header, and 7 in a trailer
		proxy, at := s.proxyProcess()
		s.call(at.URL+path, key.Secret, "").has("200 OK")
		s.check(proxy.Process.Kill())
		_ = proxy.Wait() // which only reports the kill
	}
	s.wantBilled(10)
}

// TestTheProxysPageWorksAsWritten changes only the ports.
func TestTheProxysPageWorksAsWritten(t *testing.T) {
	testserver.Slow(t)
	for _, program := range []string{"python3", "curl", "bash"} {
		if _, err := exec.LookPath(program); err != nil {
			testserver.Require(t, fmt.Errorf("%s is %w", program, testserver.ErrNotInstalled))
		}
	}
	s := newShell(t)
	manual, err := os.ReadFile("../../docs/proxy.md")
	s.check(err)
	page := strings.Split(string(manual), "\n## ")[1]
	for _, port := range []string{"8000", "8080", "8484"} {
		listener, err := listen(t.Context(), "listen", "127.0.0.1:0")
		s.check(err)
		page = regexp.MustCompile(`\b`+port+`\b`).ReplaceAllString(page, fmt.Sprint(listener.Addr().(*net.TCPAddr).Port))
		s.check(listener.Close())
	}

	script := "set -eo pipefail\ntrap 'kill $(jobs -p); wait' EXIT\n"
	for _, block := range regexp.MustCompile("(?s)```(\\w+)\n(.*?)```").FindAllStringSubmatch(page, -1) {
		if file := map[string]string{"python": "reader.py", "json": "apikey.json"}[block[1]]; file != "" {
			s.write(file, block[2])
		} else {
			script += block[2]
		}
	}
	self, err := os.Executable()
	s.check(err)
	s.check(os.Symlink(self, filepath.Join(s.dir, "apikey")))
	cmd := exec.CommandContext(t.Context(), "bash", "-c", script)
	cmd.Dir = s.dir
	cmd.Env = []string{asCommand + "=1", "PATH=" + s.dir + ":" + os.Getenv("PATH")}
	printed, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, printed)
	}
	output{t: t, stdout: string(printed)}.has(
		`{"customer": "acme", "pages": 65}`, "402 Payment Required", `"meter":"USD"`, `{"customer": "acme", "pages": 5}`,
		"<title>", "pages 20 70 20 0 50", "pages 50 $1.00 $0.02 each", "USD $0.00 $1.00 $0.00 $1.00 $0.00 $0.00 $5.00",
	)
}
