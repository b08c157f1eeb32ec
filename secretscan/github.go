package secretscan

import (
	"context"
	"crypto/ecdsa"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"
	"golang.org/x/sync/singleflight"

	"github.com/apikey/apikey/middleware"
)

const (
	githubKeysURL = "https://api.github.com/meta/public_keys/secret_scanning"

	fetchPause   = time.Minute      // the least time between fetches
	fetchTimeout = 10 * time.Second // for all the tries of one fetch
	fetchTries   = 3
	freshFor     = time.Hour
	usableFor    = 24 * time.Hour // while fetches fail
	maxListBytes = 1 << 20
)

// FetchOption configures [GitHubKeys].
type FetchOption func(*fetchConfig) error

type fetchConfig struct {
	url, token string
	transport  http.RoundTripper
}

// WithURL sets where the list is. Whoever controls it can sign reports, so it
// must be https, or http to a loopback address. Redirects are not followed. The
// default is https://api.github.com/meta/public_keys/secret_scanning.
func WithURL(list string) FetchOption {
	return func(c *fetchConfig) error {
		u, err := url.Parse(list)
		if err != nil || !tamperProof(u) {
			return errors.New("secretscan: WithURL needs an https URL, or an http one to a loopback address such as 127.0.0.1")
		}
		c.url = list
		return nil
	}
}

// tamperProof reports whether nobody on the network can alter what u serves.
func tamperProof(u *url.URL) bool {
	if u.Scheme == "http" {
		return middleware.ParseAddr(u.Host).IsLoopback()
	}
	return u.Scheme == "https" && u.Hostname() != ""
}

// WithToken sends a GitHub token, which needs no scopes, to avoid the rate limit
// on anonymous requests. An empty token sends none. If the token fails, as one
// that has expired does, that is logged and the list is fetched without it.
func WithToken(token string) FetchOption {
	return func(c *fetchConfig) error {
		c.token = strings.TrimSpace(token)
		return nil
	}
}

// WithTransport sets what carries the requests. The default is
// [http.DefaultTransport].
func WithTransport(transport http.RoundTripper) FetchOption {
	return func(c *fetchConfig) error {
		if transport == nil {
			return errors.New("secretscan: WithTransport needs a transport, not nil")
		}
		c.transport = transport
		return nil
	}
}

// GitHubKeys returns a source of the keys that GitHub publishes.
//
// It fetches their list when it is first needed, when it is an hour old, and
// when it lacks an identifier, but never twice within a minute. A fetch tries
// up to three times after a network fault or a server's error. While fetches
// fail, a list serves until it is a day old.
func GitHubKeys(opts ...FetchOption) (KeySource, error) {
	g := &githubKeys{fetchConfig: fetchConfig{url: githubKeysURL, transport: http.DefaultTransport}}
	var err error
	for _, opt := range opts {
		err = errors.Join(err, opt(&g.fetchConfig))
	}
	if err != nil {
		return nil, err
	}
	g.list.Store(new(keyList))
	return g, nil
}

// githubKeys is a KeySource. Its list is replaced whole, by one fetch at a time.
type githubKeys struct {
	fetchConfig
	list    atomic.Pointer[keyList]
	fetches singleflight.Group
}

// keyList is the last list that arrived, and how the last fetch went.
type keyList struct {
	keys           keySet
	fetched, tried time.Time
	err            error
}

// String keeps the token out of logs.
func (g *githubKeys) String() string   { return "secretscan.GitHubKeys" }
func (g *githubKeys) GoString() string { return g.String() }

// serves reports whether the list has the key and is younger than maxAge.
func (l *keyList) serves(identifier string, maxAge time.Duration) bool {
	return l.keys[identifier] != nil && time.Since(l.fetched) < maxAge
}

func (g *githubKeys) PublicKey(ctx context.Context, identifier string) (*ecdsa.PublicKey, error) {
	if !g.list.Load().serves(identifier, freshFor) {
		refreshed := g.fetches.DoChan("", func() (any, error) {
			// A caller who hangs up must not spoil the minute's one fetch.
			g.refresh(context.WithoutCancel(ctx))
			return nil, nil
		})
		select {
		case <-refreshed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	list := g.list.Load()
	if list.err != nil && !list.serves(identifier, usableFor) {
		return nil, fmt.Errorf("secretscan: fetch GitHub's public keys: %w", list.err)
	}
	return list.keys.PublicKey(ctx, identifier)
}

// refresh fetches the list, unless that was tried within the last minute.
func (g *githubKeys) refresh(ctx context.Context) {
	list := *g.list.Load()
	if time.Since(list.tried) < fetchPause {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	keys, err := backoff.Retry(ctx, func() (keySet, error) { return g.fetch(ctx) }, backoff.WithMaxTries(fetchTries))

	list.tried = time.Now()
	list.err = err
	if err == nil {
		list.keys = keys
		list.fetched = list.tried
	}
	g.list.Store(&list)
}

// fetch asks for the list with the token and, if that fails, without it. The
// list is public, so a token that is expired, revoked, mistyped or over its rate
// limit need not cost a report.
func (g *githubKeys) fetch(ctx context.Context) (keySet, error) {
	keys, tokenErr := g.get(ctx, g.token)
	if tokenErr == nil || g.token == "" || ctx.Err() != nil {
		return keys, tokenErr
	}
	keys, err := g.get(ctx, "")

	// GitHub answers 401 only to a bad token. Any other failure may be the token's
	// if the request without it succeeds.
	if err == nil || errors.Is(tokenErr, statusError(http.StatusUnauthorized)) {
		loggerFrom(ctx).Error("secretscan: GitHub's public keys could not be fetched with the token; check that it is valid", "error", tokenErr)
	}
	return keys, err
}

// statusError is an answer other than 200.
type statusError int

func (e statusError) Error() string { return fmt.Sprintf("the server answered %d", int(e)) }

// get makes one request. An error that another try cannot mend is permanent.
func (g *githubKeys) get(ctx context.Context, token string) (keySet, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, g.url, nil)
	if err != nil {
		return nil, backoff.Permanent(err)
	}
	req.Header.Set("Accept", "application/vnd.github+json")
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := g.transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close() //nolint:errcheck // It was only read.
	switch {
	case resp.StatusCode >= 500:
		return nil, statusError(resp.StatusCode)
	case resp.StatusCode != http.StatusOK:
		return nil, backoff.Permanent(statusError(resp.StatusCode))
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxListBytes))
	if err != nil {
		return nil, err
	}
	keys, err := parseList(body)
	return keys, backoff.Permanent(err)
}

func parseList(body []byte) (keySet, error) {
	var list struct {
		Keys []struct {
			Identifier string `json:"key_identifier"`
			PEM        string `json:"key"`
		} `json:"public_keys"`
	}
	if err := json.Unmarshal(body, &list); err != nil {
		return nil, fmt.Errorf("the answer is not a JSON list of keys within 1 MiB: %w", err)
	}
	keys := make(keySet)
	for _, k := range list.Keys {
		if key, err := parseKey(k.PEM); err == nil { // a key of a new kind must not spoil the rest
			keys[k.Identifier] = key
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("the list has no P-256 key")
	}
	return keys, nil
}
