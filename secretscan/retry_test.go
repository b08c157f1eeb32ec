package secretscan_test

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/secretscan"
)

func TestABadTokenDoesNotCostAReport(t *testing.T) {
	for name, c := range map[string]struct {
		token  string
		status int
	}{
		"expired":             {"hush", http.StatusUnauthorized},
		"over its rate limit": {"hush", http.StatusForbidden},
		"throttled":           {"hush", http.StatusTooManyRequests},
		"not fit to be sent":  {"hush\nhush", 0},
	} {
		t.Run(name, func(t *testing.T) {
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("Authorization") != "" {
					w.WriteHeader(c.status)
					return
				}
				_, _ = io.WriteString(w, listOf(github))
			}))
			defer server.Close()
			var log bytes.Buffer
			svc := apikeytest.New(t)
			keys := must(secretscan.GitHubKeys(secretscan.WithURL(server.URL), secretscan.WithToken(c.token)))
			h := must(secretscan.NewHandler(svc.Service, keys, secretscan.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))))

			leaked := svc.Key()
			expectLabels(t, serve(h, github.request(reportOf(leaked.Secret))), label(leaked.Secret, "acme_key", true))
			expectStatus(t, svc, leaked, apikey.StatusCompromised)
			if !strings.Contains(log.String(), "with the token") || strings.Contains(log.String(), "hush") {
				t.Errorf("the log has %q", log.String())
			}
		})
	}
}

// flakyList serves a list without a network, after failing as often as it is told.
type flakyList struct {
	mu       sync.Mutex
	list     string
	failures int
	requests int
}

func (l *flakyList) set(list string, failures int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.list, l.failures = list, failures
}

func (l *flakyList) RoundTrip(r *http.Request) (*http.Response, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.requests++
	l.failures--
	switch {
	case r.Context().Err() != nil:
		return nil, r.Context().Err()
	case l.failures < 0:
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(l.list))}, nil
	case l.failures%2 == 0:
		return &http.Response{StatusCode: http.StatusBadGateway, Body: http.NoBody}, nil
	default:
		return nil, io.ErrUnexpectedEOF
	}
}

// withFlakyList runs a test on synctest's clock.
func withFlakyList(t *testing.T, test func(*testing.T, *apikeytest.Service, *flakyList, http.Handler)) {
	synctest.Test(t, func(t *testing.T) {
		svc, list := apikeytest.New(t), new(flakyList)
		keys := must(secretscan.GitHubKeys(secretscan.WithURL("http://127.0.0.1/keys"), secretscan.WithTransport(list)))
		test(t, svc, list, must(secretscan.NewHandler(svc.Service, keys, secretscan.WithLogger(slog.New(slog.DiscardHandler)))))
	})
}

func expectCode(t *testing.T, w *httptest.ResponseRecorder, want int) {
	t.Helper()
	if w.Code != want {
		t.Errorf("got %d %s, want %d", w.Code, w.Body, want)
	}
}

func TestABriefFaultAndASenderWhoHangsUpDoNotCostAReport(t *testing.T) {
	withFlakyList(t, func(t *testing.T, svc *apikeytest.Service, list *flakyList, h http.Handler) {
		list.set(listOf(github), 2)
		leaked := svc.Key()
		gone, hangUp := context.WithCancel(t.Context())
		hangUp()
		expectCode(t, serve(h, github.request(reportOf(leaked.Secret)).WithContext(gone)), http.StatusOK)
		expectStatus(t, svc, leaked, apikey.StatusCompromised)
	})
}

func TestAReportOutlastsAnOutageOfTheList(t *testing.T) {
	withFlakyList(t, func(t *testing.T, svc *apikeytest.Service, list *flakyList, h http.Handler) {
		list.set("", 1000)
		leaked, safe := svc.Key(), svc.Key()
		expectCode(t, serve(h, github.request(reportOf(leaked.Secret))), http.StatusServiceUnavailable)
		expectCode(t, serve(h, newSigner(github.identifier).request(reportOf(safe.Secret))), http.StatusServiceUnavailable)
		time.Sleep(90 * time.Second)
		expectStatus(t, svc, leaked, apikey.StatusActive)

		list.set(listOf(github), 0)
		time.Sleep(2 * time.Minute)
		expectStatus(t, svc, leaked, apikey.StatusCompromised)
		expectStatus(t, svc, safe, apikey.StatusActive) // Its report had the wrong signature.
	})
}

func TestAReportSignedByAKeyNewerThanTheListIsNotLost(t *testing.T) {
	withFlakyList(t, func(t *testing.T, svc *apikeytest.Service, list *flakyList, h http.Handler) {
		list.set(listOf(github), 0)
		expectCode(t, serve(h, github.request("[]")), http.StatusOK)

		next, leaked := newSigner("next"), svc.Key()
		list.set(listOf(github, next), 0)
		expectCode(t, serve(h, next.request(reportOf(leaked.Secret))), http.StatusUnauthorized)
		time.Sleep(61 * time.Second)
		expectStatus(t, svc, leaked, apikey.StatusCompromised)
	})
}

func TestKeptReportsAreBounded(t *testing.T) {
	withFlakyList(t, func(t *testing.T, svc *apikeytest.Service, list *flakyList, h http.Handler) {
		large := func(key *apikey.IssuedKey) *http.Request {
			return github.request(reportOf(key.Secret) + strings.Repeat(" ", 7<<19)) // Four of these fit.
		}
		list.set("", 1000)
		kept, dropped := svc.Key(), svc.Key()
		for range 4 {
			serve(h, large(kept))
		}
		serve(h, large(dropped))
		list.set(listOf(github), 0)
		time.Sleep(2 * time.Minute)
		expectStatus(t, svc, kept, apikey.StatusCompromised)
		expectStatus(t, svc, dropped, apikey.StatusActive)

		// The room is free again.
		next := newSigner("next")
		list.set("", 3)
		expectCode(t, serve(h, next.request(reportOf(dropped.Secret)+strings.Repeat(" ", 7<<19))), http.StatusServiceUnavailable)
		list.set(listOf(next), 0)
		time.Sleep(61 * time.Second)
		expectStatus(t, svc, dropped, apikey.StatusCompromised)
	})
}

func TestRetriesEndWithTheService(t *testing.T) {
	withFlakyList(t, func(t *testing.T, svc *apikeytest.Service, list *flakyList, h http.Handler) {
		list.set("", 1000)
		serve(h, github.request(reportOf(svc.Key().Secret)))
		if err := svc.Close(t.Context()); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Hour)
		list.mu.Lock()
		defer list.mu.Unlock()
		if list.requests != 3 {
			t.Errorf("%d requests, want only the 3 of the first fetch", list.requests)
		}
	})
}
