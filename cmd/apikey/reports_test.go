package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/cookiejar"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

func TestUsageAndExport(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		server, busy, idle := s.server(apikey.Config{}), s.create(), s.create("--name", "idle")
		for _, status := range []int{200, 200, 500} {
			s.request(server, busy.Secret, apikey.Usage{Endpoint: "GET /cards", Status: status, Duration: 20 * time.Millisecond})
		}
		s.check(server.Flush(s.Context()))

		s.ok("show", busy.ID).has("hour 3 9,997 10,000 2030-01-15 13:00 UTC", "3, of which 1 failed")
		s.ok("usage", busy.ID).has("Requests 3", "2030-01-15 3 1 0", "GET /cards 3 1 20.0 ms", "500 1")
		s.ok("usage", busy.ID, "--from", "2030-01-01", "--to", "2030-01-15").has("Requests 0")
		s.ok("usage", "--user", "u1").has("active 100% 3", idle.ID)
		s.ok("usage", "--by", "errors").has(busy.ID).lacks(idle.ID)
		s.ok("usage", "--by", "refusals", "--json").has("[]")
		s.exits(exitNotFound, "usage", "--user", "nobody")

		s.ok("export").has("date,key_id", "2030-01-15,"+busy.ID+",CI deploys,u1,pro,3,2,1")
		s.ok("export", "--time-zone", "Pacific/Auckland").has("2030-01-16," + busy.ID)

		path := filepath.Join(s.dir, "usage.jsonl")
		s.ok("export", "--output", path)
		s.exits(exitNotFound, "export", "--output", path, "--key", "key_typo")
		content, err := os.ReadFile(path)
		s.check(err)
		if row := decode[apikey.KeyTraffic](output{t: s.T, stdout: string(content)}); row.TotalRequests != 3 {
			s.Errorf("after a failed export the file holds %s", content)
		}
		if left, _ := filepath.Glob(filepath.Join(s.dir, ".usage*")); len(left) > 0 {
			s.Errorf("left behind: %v", left)
		}
	})
}

func TestRedisGivesLiveLimitsAndIsNeverNeeded(t *testing.T) {
	t.Parallel()
	s, cache := newShell(t), testserver.NewRedis(t, testserver.RedisOptions{})
	client := redis.NewClient(&redis.Options{Addr: cache.Addr()})
	t.Cleanup(func() { s.check(client.Close()) })
	server := s.server(apikey.Config{
		Cache: rediscache.New(client, rediscache.WithPrefix("app"), rediscache.WithoutReservations(), rediscache.WithDeadline(time.Minute)),
		Usage: apikey.UsageConfig{FlushInterval: time.Minute},
	})
	key := s.create()
	s.request(server, key.Secret, apikey.Usage{})
	s.ok("show", key.ID).has("hour 0 10,000")

	s.configure(`{"redis": {"url": "redis://` + cache.Addr() + `", "prefix": "app"}}`)
	s.ok("show", key.ID).has("hour 1 9,999", "burst").lacks("warning")

	proxy := testserver.NewProxy(t, cache.Addr())
	proxy.Cut()
	s.ok("revoke", key.ID, "--redis", "redis://"+proxy.Addr()).has("without Redis", "revoked")
}

func TestRedisAsAClusterAndUnderSentinel(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	for mode, address := range map[string]func(*testing.T) string{
		"cluster": func(t *testing.T) string { return testserver.NewCluster(t).Addrs()[0] },
		"sentinel": func(t *testing.T) string {
			return testserver.NewSentinel(t).Addrs()[0] + "?master_name=" + testserver.MasterName
		},
	} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := newShell(t)
			s.configure(`{"redis": {"mode": "` + mode + `", "url": "redis://` + address(t) + `"}}`)
			s.ok("show", s.create().ID).has("concurrent 0 10").lacks("warning")
		})
	}
}

// serve returns the link that the command prints, and stops it with the test.
func (s *shell) serve() string {
	s.Helper()
	ctx, stop := context.WithCancel(context.Background())
	printed, stdout := io.Pipe()
	code := make(chan int, 1)
	go func() {
		code <- s.app(stdout, s.Output()).run(ctx, []string{"serve", "--listen", "127.0.0.1:0", "--json"})
		_ = stdout.Close()
	}()
	s.Cleanup(func() {
		stop()
		if got := <-code; got != exitOK {
			s.Errorf("exit code %d", got)
		}
	})
	var announced struct{ URL string }
	s.check(json.NewDecoder(printed).Decode(&announced))
	return announced.URL
}

func (s *shell) get(client *http.Client, url, token string) (status int, body string) {
	s.Helper()
	req, err := http.NewRequestWithContext(s.Context(), http.MethodGet, url, nil)
	s.check(err)
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := client.Do(req)
	s.check(err)
	content, err := io.ReadAll(resp.Body)
	s.check(err)
	s.check(resp.Body.Close())
	return resp.StatusCode, string(content)
}

func TestServeMakesATokenAndPrintsItsLink(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.create()
	link := s.serve()
	bare, _, _ := strings.Cut(link, "?")
	jar, err := cookiejar.New(nil)
	s.check(err)
	browser := &http.Client{Jar: jar}
	if status, _ := s.get(browser, bare, ""); status != http.StatusUnauthorized {
		t.Errorf("without the token: %d", status)
	}
	if status, page := s.get(browser, link, ""); status != http.StatusOK || !strings.Contains(page, "CI deploys") {
		t.Errorf("by the link: %d\n%s", status, page)
	}
}

func TestServeKeepsAGivenTokenOutOfItsOutput(t *testing.T) {
	t.Parallel()
	const token = "a-token-of-some-length"
	s := newShell(t)
	s.create()
	s.env["APIKEY_TOKEN"] = "short"
	s.exits(exitInvalid, "serve", "--listen", "127.0.0.1:0").has("at least 16")
	delete(s.env, "APIKEY_TOKEN")
	s.env["APIKEY_TOKEN_FILE"] = s.write("token", "\n")
	s.exits(exitInvalid, "serve", "--listen", "127.0.0.1:0").has("APIKEY_TOKEN_FILE: it is empty")

	s.write("token", token+"\n")
	link := s.serve()
	if strings.Contains(link, token) {
		t.Errorf("the link is %s", link)
	}
	for given, want := range map[string]int{token: http.StatusOK, token + "x": http.StatusUnauthorized} {
		if status, _ := s.get(http.DefaultClient, link, given); status != want {
			t.Errorf("with %q: %d, want %d", given, status, want)
		}
	}
}
