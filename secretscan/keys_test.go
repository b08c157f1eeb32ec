package secretscan_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/secretscan"
)

var p384 = signer{"p384", must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))}

func listOf(signers ...signer) string {
	var keys []string
	for _, s := range signers {
		keys = append(keys, fmt.Sprintf(`{"key_identifier":%q,"key":%q,"is_current":false}`, s.identifier, s.pem()))
	}
	return `{"public_keys":[` + strings.Join(keys, ",") + "]}"
}

func TestStaticKeysMustBeP256(t *testing.T) {
	for want, pems := range map[string]map[string]string{
		"at least one":                   nil,
		`"a": not a PEM block`:           {"a": "MFkwEwYHKoZIzj0"},
		`"b": not an ECDSA key on P-256`: {"b": p384.pem()},
	} {
		if _, err := secretscan.StaticKeys(pems); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestUnknownIdentifiersCauseOneFetch(t *testing.T) {
	var fetches atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		if got := r.Header.Get("Authorization"); got != "Bearer hush" {
			t.Errorf("Authorization is %q", got)
		}
		_, _ = io.WriteString(w, listOf(p384, github))
	}))
	defer server.Close()
	keys := must(secretscan.GitHubKeys(secretscan.WithURL(server.URL), secretscan.WithToken("hush\n")))

	var wg sync.WaitGroup
	for i := range 20 {
		wg.Go(func() {
			for j := range 20 {
				if _, err := keys.PublicKey(t.Context(), strconv.Itoa(i*20+j)); !errors.Is(err, secretscan.ErrUnknownKey) {
					t.Errorf("got %v", err)
				}
			}
		})
	}
	wg.Wait()
	if key, err := keys.PublicKey(t.Context(), github.identifier); err != nil || !key.Equal(github.key.Public()) || fetches.Load() != 1 {
		t.Errorf("got %v after %d fetches", err, fetches.Load())
	}
	if text := fmt.Sprintf("%v %+v %#v", keys, keys, keys); strings.Contains(text, "hush") {
		t.Errorf("the token shows in %s", text)
	}
}

func TestABadListIsAFaultAndNotAnUnknownKey(t *testing.T) {
	for _, c := range []struct {
		status     int
		body, want string
	}{
		{403, "", "answered 403"},
		{302, "", "answered 302"},
		{200, "<html>", "not a JSON list"},
		{200, strings.Repeat(" ", 1<<20) + listOf(github), "within 1 MiB"},
		{200, listOf(p384), "no P-256 key"},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(c.status)
			_, _ = io.WriteString(w, c.body)
		}))
		_, err := must(secretscan.GitHubKeys(secretscan.WithURL(server.URL))).PublicKey(t.Context(), github.identifier)
		server.Close()
		if err == nil || errors.Is(err, secretscan.ErrUnknownKey) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func TestTheListMustComeOverTLSOrLoopback(t *testing.T) {
	for url, ok := range map[string]bool{
		"https://example.com/keys": true, "http://127.0.0.1:8080": true, "http://[::1]/": true,
		"http://example.com/keys": false, "http://192.0.2.1": false, "example.com": false, "": false,
	} {
		if _, err := secretscan.GitHubKeys(secretscan.WithURL(url)); (err == nil) != ok { // this fetches nothing
			t.Errorf("%q: %v", url, err)
		}
	}
}

// publisher serves a list without a network, so that it runs on synctest's
// clock. It takes a second to answer, and never does while the list is empty.
type publisher struct {
	list    string
	fetches int
}

func (p *publisher) RoundTrip(r *http.Request) (*http.Response, error) {
	p.fetches++
	if p.list == "" {
		<-r.Context().Done()
	}
	select {
	case <-r.Context().Done():
		return nil, r.Context().Err()
	case <-time.After(time.Second):
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(p.list))}, nil
	}
}

func (p *publisher) source() secretscan.KeySource {
	return must(secretscan.GitHubKeys(secretscan.WithURL("http://127.0.0.1/keys"), secretscan.WithTransport(p)))
}

func TestTheListFollowsGitHub(t *testing.T) {
	a, b := newSigner("a"), newSigner("b")
	unknown, fault := secretscan.ErrUnknownKey, context.DeadlineExceeded
	synctest.Test(t, func(t *testing.T) {
		p := new(publisher)
		keys := p.source()
		for i, step := range []struct {
			after      time.Duration
			list, asks string
			want       error
			fetches    int
		}{
			{0, "", "a", fault, 1},
			{59 * time.Second, listOf(a), "a", fault, 1},
			{time.Second, listOf(a), "a", nil, 2},
			{59 * time.Second, listOf(a, b), "b", unknown, 2},
			{time.Second, listOf(a, b), "b", nil, 3},
			{59 * time.Minute, listOf(b), "a", nil, 3},
			{time.Minute, listOf(b), "a", unknown, 4},
			{23 * time.Hour, "", "b", nil, 5},
			{0, "", "c", fault, 5},
			{time.Hour, "", "b", fault, 6},
			{time.Minute, listOf(b), "b", nil, 7},
		} {
			time.Sleep(step.after)
			p.list = step.list
			if _, err := keys.PublicKey(t.Context(), step.asks); !errors.Is(err, step.want) || p.fetches != step.fetches {
				t.Fatalf("step %d: %v after %d fetches, want %v after %d", i, err, p.fetches, step.want, step.fetches)
			}
		}
	})
}

func TestACallerWhoHangsUpDoesNotSpoilTheFetch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &publisher{list: listOf(github)}
		keys := p.source()
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := keys.PublicKey(ctx, "other"); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
		if _, err := keys.PublicKey(t.Context(), github.identifier); err != nil || p.fetches != 1 {
			t.Errorf("got %v after %d fetches", err, p.fetches)
		}
	})
}
