package secretscan_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/secretscan"
	"github.com/apikey/apikey/store"
	"github.com/apikey/apikey/store/sqlite"
)

var github = newSigner("current")

func newHandler(svc *apikeytest.Service, opts ...secretscan.Option) http.Handler {
	keys := must(secretscan.StaticKeys(map[string]string{github.identifier: github.pem()}))
	return must(secretscan.NewHandler(svc.Service, keys, opts...))
}

func serve(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func label(token, kind string, positive bool) string {
	return fmt.Sprintf(`{"token_hash":"%x","token_type":%q,"label":"%t_positive"}`, sha256.Sum256([]byte(token)), kind, positive)
}

func expectLabels(t *testing.T, w *httptest.ResponseRecorder, labels ...string) {
	t.Helper()
	if want := "[" + strings.Join(labels, ",") + "]\n"; w.Code != http.StatusOK || w.Body.String() != want {
		t.Errorf("got %d %s\nwant 200 %s", w.Code, w.Body, want)
	}
}

func expectStatus(t *testing.T, svc *apikeytest.Service, key *apikey.IssuedKey, want apikey.Status) {
	t.Helper()
	if got := must(svc.GetKey(t.Context(), key.ID)).Status; got != want {
		t.Errorf("the key is %s, want %s", got, want)
	}
}

func TestAReportStopsItsKeysOnce(t *testing.T) {
	svc := apikeytest.New(t)
	leaked, revoked, safe, foreign := svc.Key(), svc.Key(), svc.Key(), apikeytest.New(t).Key()
	if err := svc.RevokeKey(t.Context(), revoked.ID, ""); err != nil {
		t.Fatal(err)
	}
	h := newHandler(svc)
	for range 2 {
		expectLabels(t, serve(h, github.request(reportOf(leaked.Secret, "noise", revoked.Secret, foreign.Secret, leaked.Secret, ""))),
			label(leaked.Secret, "acme_key", true), label("noise", "acme_key", false), label(revoked.Secret, "acme_key", true),
			label(foreign.Secret, "acme_key", false), label(leaked.Secret, "acme_key", true), label("", "acme_key", false))
	}
	expectLabels(t, serve(h, github.request("[]")))
	expectStatus(t, svc, leaked, apikey.StatusCompromised)
	expectStatus(t, svc, revoked, apikey.StatusRevoked)
	expectStatus(t, svc, safe, apikey.StatusActive)
	entries := must(svc.AuditLog(t.Context(), apikey.AuditQuery{Kinds: []apikey.AuditKind{apikey.AuditCompromised}})).Items
	if len(entries) != 1 || entries[0].Actor != secretscan.Actor {
		t.Errorf("the audit log has %+v", entries)
	}
}

func TestGitHubsOwnSample(t *testing.T) {
	const identifier = "bcb53661c06b4728e59d897fb6165d5c9cda0fd9cdf9d09ead458168deb7518c"
	read := func(name string) string {
		data, err := os.ReadFile("../../shared/testdata/github/" + name)
		if err != nil {
			t.Skip("GitHub's sample is absent")
		}
		return string(data)
	}
	keys := must(secretscan.StaticKeys(map[string]string{identifier: read("public-key.pem")}))
	h := must(secretscan.NewHandler(apikeytest.New(t).Service, keys))
	send := func(body string) *httptest.ResponseRecorder {
		r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		r.Header.Set(headerIdentifier, identifier)
		r.Header.Set(headerSignature, read("signature.txt"))
		return serve(h, r)
	}
	expectLabels(t, send(read("body.json")), label("some_token", "some_type", false))
	if w := send(read("body.json") + "\n"); w.Code != http.StatusUnauthorized {
		t.Errorf("an altered body got %d", w.Code)
	}
}

func TestABadRequestStopsNoKey(t *testing.T) {
	svc := apikeytest.New(t)
	key := svc.Key()
	h, report := newHandler(svc, secretscan.WithMaxBodyBytes(1000)), reportOf(key.Secret)
	edited := func(body string, edit func(*http.Request)) *http.Request {
		r := github.request(body)
		edit(r)
		return r
	}
	large := report + strings.Repeat(" ", 1001-len(report))
	for name, c := range map[string]struct {
		request *http.Request
		status  int
		reason  string
	}{
		"GET":            {edited(report, func(r *http.Request) { r.Method = http.MethodGet }), 405, "method_not_allowed"},
		"no signature":   {edited(report, func(r *http.Request) { r.Header.Del(headerSignature) }), 401, "missing_signature"},
		"no identifier":  {edited(report, func(r *http.Request) { r.Header.Del(headerIdentifier) }), 401, "missing_signature"},
		"not base64":     {edited(report, func(r *http.Request) { r.Header.Set(headerSignature, "AAAA!") }), 401, "missing_signature"},
		"not DER":        {edited(report, func(r *http.Request) { r.Header.Set(headerSignature, "AAAA") }), 401, "invalid_signature"},
		"another body":   {edited("[]", func(r *http.Request) { r.Body = io.NopCloser(strings.NewReader(report)) }), 401, "invalid_signature"},
		"another signer": {newSigner(github.identifier).request(report), 401, "invalid_signature"},
		"unknown signer": {newSigner("other").request(report), 401, "unknown_public_key"},
		"large":          {github.request(large), 413, "body_too_large"},
		"large, chunked": {edited(large, func(r *http.Request) { r.ContentLength = -1 }), 413, "body_too_large"},
		"an object":      {github.request(strings.Trim(report, "[]")), 400, "invalid_body"},
		"null":           {github.request("null"), 400, "invalid_body"},
		"cut short":      {github.request(report[:len(report)-1]), 400, "invalid_body"},
	} {
		if w := serve(h, c.request); w.Code != c.status || !strings.Contains(w.Body.String(), c.reason) {
			t.Errorf("%s: got %d %s, want %d %s", name, w.Code, w.Body, c.status, c.reason)
		}
	}
	expectStatus(t, svc, key, apikey.StatusActive)
	expectLabels(t, serve(h, github.request(large[:1000])), label(key.Secret, "acme_key", true))
}

type flakyStore struct {
	apikey.Store
	failNextLookUp atomic.Bool
}

func (s *flakyStore) Keys(ctx context.Context, filter store.KeyFilter) ([]store.Key, error) {
	if len(filter.Hashes) > 0 && s.failNextLookUp.Swap(false) {
		return nil, errors.New("disk on fire")
	}
	return s.Store.Keys(ctx, filter)
}

func TestAStoreFaultIsNotAFalsePositive(t *testing.T) {
	db := must(sqlite.Open(t.Context(), ":memory:"))
	t.Cleanup(func() { _ = db.Close() })
	flaky := &flakyStore{Store: db}
	svc := apikeytest.New(t, func(cfg *apikey.Config) { cfg.Store = flaky })
	first, second := svc.Key(), svc.Key()
	var log strings.Builder
	h, report := newHandler(svc, secretscan.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))), reportOf(first.Secret, second.Secret)

	flaky.failNextLookUp.Store(true)
	if w := serve(h, github.request(report)); w.Code != http.StatusServiceUnavailable || strings.Contains(w.Body.String(), "positive") || strings.Contains(w.Body.String(), "fire") {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
	if text := log.String(); !strings.Contains(text, "1 of 2") || !strings.Contains(text, "disk on fire") || strings.Contains(text, first.Secret) {
		t.Errorf("logged %s", text)
	}
	expectStatus(t, svc, second, apikey.StatusCompromised)

	expectLabels(t, serve(h, github.request(report)), label(first.Secret, "acme_key", true), label(second.Secret, "acme_key", true))
	expectStatus(t, svc, first, apikey.StatusCompromised)
}

func TestAReportIsHandledThoughGitHubHangsUp(t *testing.T) {
	svc := apikeytest.New(t)
	key := svc.Key()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	serve(newHandler(svc), github.request(reportOf(key.Secret)).WithContext(ctx))
	expectStatus(t, svc, key, apikey.StatusCompromised)
}

type brokenSource struct{}

func (brokenSource) PublicKey(context.Context, string) (*ecdsa.PublicKey, error) {
	return nil, errors.New("no route")
}

func TestAFailingKeySourceGives503AndFloodsNoLog(t *testing.T) {
	var log strings.Builder
	h := must(secretscan.NewHandler(apikeytest.New(t).Service, brokenSource{}, secretscan.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))))
	for range 5 {
		if w := serve(h, github.request("[]")); w.Code != http.StatusServiceUnavailable {
			t.Errorf("got %d", w.Code)
		}
	}
	if strings.Count(log.String(), "no route") != 1 {
		t.Errorf("logged %s", &log)
	}
}

func TestNewHandlerNamesEveryMistake(t *testing.T) {
	_, err := secretscan.NewHandler(nil, nil, secretscan.WithMaxBodyBytes(0), secretscan.WithLogger(nil))
	for _, want := range []string{"KeySource", "WithMaxBodyBytes", "WithLogger"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestPatternFindsWholeSecrets(t *testing.T) {
	pattern := must(secretscan.Pattern("acme_sk"))
	for _, size := range []int{16, 32, 128} {
		svc := apikeytest.New(t, func(cfg *apikey.Config) { cfg.Prefix, cfg.TokenBytes = "acme_sk", size })
		for _, environment := range []apikey.Environment{apikey.Live, apikey.Test} {
			secret := must(svc.CreateKey(t.Context(), "ann", apikey.CreateRequest{
				Name: "Key", Tier: "free", Environment: environment, Permissions: []apikey.Permission{"search:read"},
			})).Secret
			for _, around := range []string{"*", `KEY="*"`, "Bearer%20*&q=1", `"a\n*\n"`, "old_*_backup"} {
				if got := pattern.FindString(strings.Replace(around, "*", secret, 1)); got != secret {
					t.Errorf("in %s: found %q, want %q", around, got, secret)
				}
			}
		}
	}
	for _, other := range []string{apikeytest.New(t).Key().Secret, "acme_sk_live_" + strings.Repeat("x", 27), "acme_sk_prod_" + strings.Repeat("x", 49)} {
		if pattern.MatchString(other) {
			t.Errorf("%s matches", other)
		}
	}
	for _, prefix := range []string{"", "a.*", strings.Repeat("a", 33)} {
		if _, err := secretscan.Pattern(prefix); err == nil {
			t.Errorf("the prefix %q was accepted", prefix)
		}
	}
}
