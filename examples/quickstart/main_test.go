package main

import (
	"context"
	"io"
	"net/http"
	"net/http/cookiejar"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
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

func start(t *testing.T, dir string) *session {
	ctx, cancel := context.WithCancel(t.Context())
	out, ended := make(printed), make(chan error)
	go func() { ended <- run(ctx, "127.0.0.1:0", dir, out) }()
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
	req, _ := http.NewRequestWithContext(s.t.Context(), method, url, nil)
	if key != "" {
		req.Header.Set("Authorization", "Bearer "+key)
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
	if _, _, page := first.send("GET", first.dashboard, ""); !strings.Contains(page, "Quickstart") {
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
