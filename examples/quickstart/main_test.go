package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/cookiejar"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/testserver"
)

type printed chan string

func (p printed) Write(b []byte) (int, error) {
	p <- string(b)
	return len(b), nil
}

type session struct {
	t                    *testing.T
	key, base, dashboard string
	stop                 func()
}

func start(t *testing.T, dir string) *session { return startOn(t, dir, "") }

func startOn(t *testing.T, dir, dsn string) *session {
	ctx, cancel := context.WithCancel(t.Context())
	out, ended := make(printed), make(chan error)
	go func() { ended <- run(ctx, "127.0.0.1:0", dir, dsn, out) }()
	var text string
	select {
	case text = <-out:
	case err := <-ended:
		t.Fatal(err)
	}
	found := regexp.MustCompile(`(?s)Bearer (\w+)' (\S+)/search.*Dashboard: (\S+)`).FindStringSubmatch(text)
	return &session{t, found[1], found[2], found[3], func() {
		cancel()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	}}
}

func (s *session) send(method, url, key string) (status int, header http.Header, body string) {
	return s.sendBody(method, url, key, nil)
}

func (s *session) sendBody(method, url, key string, sent io.Reader) (status int, header http.Header, body string) {
	req, _ := http.NewRequestWithContext(s.t.Context(), method, url, sent)
	if key != "" {
		req.Header.Set("Authorization", "Bearer "+key)
	}
	if strings.Contains(url, "/api/") {
		req.Header.Set("Content-Type", "application/json")
	}
	jar, _ := cookiejar.New(nil)
	res, err := (&http.Client{Jar: jar}).Do(req)
	if err != nil {
		s.t.Fatal(err)
	}
	text, _ := io.ReadAll(res.Body)
	_ = res.Body.Close()
	return res.StatusCode, res.Header, string(text)
}

func (s *session) want(status int, method, path, key string) http.Header {
	s.t.Helper()
	got, header, body := s.send(method, s.base+path, key)
	if got != status {
		s.t.Fatalf("%s %s = %d %s, want %d", method, path, got, body, status)
	}
	return header
}

func TestThePrintedCommandsWorkAcrossARestart(t *testing.T) {
	dir, hour := t.TempDir(), time.Now().Truncate(time.Hour)
	first := start(t, dir)
	first.want(http.StatusUnauthorized, "GET", "/search", "")
	first.want(http.StatusForbidden, "POST", "/databases", first.key)
	admitted := 0
	for status := http.StatusOK; status != http.StatusTooManyRequests; admitted++ {
		if status, _, _ = first.send("GET", first.base+"/search", first.key); admitted > 50 {
			t.Fatalf("no 429, and the last status is %d", status)
		}
	}
	if _, _, page := first.send("GET", strings.Replace(first.dashboard, "/?", "/keys?", 1), ""); !strings.Contains(page, "Quickstart") {
		t.Errorf("the dashboard does not list the key:\n%s", page)
	}
	first.stop()

	second := start(t, dir)
	defer second.stop()
	remaining := second.want(http.StatusOK, "GET", "/search", first.key).Get("X-RateLimit-Remaining")
	if second.key != first.key {
		t.Error("the key changed")
	}
	if want := strconv.Itoa(100 - admitted); remaining != want && time.Since(hour) < time.Hour {
		t.Errorf("remaining = %s, want %s", remaining, want)
	}
}

func TestWordsAreSoldAcrossARestart(t *testing.T) {
	dir := t.TempDir()
	shout := func(s *session, text string, status int, want string) {
		t.Helper()
		got, _, body := s.sendBody("POST", s.base+"/shout", s.key, strings.NewReader(text))
		if got != status || !strings.Contains(body, want) {
			t.Errorf("got %d %q, want %d with %q", got, body, status, want)
		}
	}
	first := start(t, dir)
	shout(first, "pay per word", 200, "PAY PER WORD\nWords left: 97\n")
	shout(first, strings.Repeat("a ", 501), 413, "at most")
	first.stop()

	second := start(t, dir)
	defer second.stop()
	shout(second, strings.Repeat("a ", 96), 200, "Words left: 1\n")
	shout(second, "last", 200, "Words left: 0\n")
	shout(second, "more", 402, "allowance_spent")

	_, token, _ := strings.Cut(second.dashboard, "token=")
	topUp := strings.NewReader(`{"meter": "USD", "amount": 5000000, "reference": "order-1"}`)
	if status, _, body := second.sendBody("POST", second.base+"/dashboard/api/v1/accounts/user-1/credit", token, topUp); status >= 300 {
		t.Fatalf("the top-up got %d %s", status, body)
	}
	shout(second, "two more", 200, "Words left: 498\n")
}

func TestARequestInFlightFinishesAtShutdown(t *testing.T) {
	s := start(t, t.TempDir())
	address := strings.TrimPrefix(s.base, "http://")
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close() //nolint:errcheck // The test has its answer by then.
	_, _ = io.WriteString(conn, "POST /shout HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 4\r\nX-API-Key: "+s.key+"\r\n\r\n")
	answer := bufio.NewReader(conn)
	if line, _ := answer.ReadString('\n'); !strings.Contains(line, "100") { // the handler is reading
		t.Fatalf("got %q", line)
	}

	var stopping sync.WaitGroup
	stopping.Go(s.stop)
	defer stopping.Wait()
	for { // until the server has stopped listening
		probe, err := net.Dial("tcp", address)
		if err != nil {
			break
		}
		_ = probe.Close()
		time.Sleep(time.Millisecond)
	}
	_, _ = io.WriteString(conn, "late")
	if rest, _ := io.ReadAll(answer); !strings.Contains(string(rest), "LATE") {
		t.Errorf("got %q", rest)
	}
}

func TestTwoOnPostgreSQLShareAnAllowance(t *testing.T) {
	testserver.Slow(t)
	dir, dsn := t.TempDir(), testserver.NewPostgres(t, testserver.PostgresOptions{}).DSN()
	first, second := startOn(t, dir, dsn), startOn(t, dir, dsn)
	defer second.stop()
	shout := func(s *session, words int) int {
		status, _, _ := s.sendBody(http.MethodPost, s.base+"/shout", first.key, strings.NewReader(strings.Repeat("a ", words)))
		return status
	}
	var got [3]int
	got[0] = shout(first, 99)
	first.stop() // which tells PostgreSQL at once what the request spent
	got[1] = shout(second, 1)
	got[2] = shout(second, 1)
	if want := [3]int{200, 200, 402}; got != want {
		t.Errorf("statuses = %v, want %v", got, want)
	}
}
