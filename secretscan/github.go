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

	"golang.org/x/sync/singleflight"

	"github.com/apikey/apikey/middleware"
)

const (
	githubKeysURL = "https://api.github.com/meta/public_keys/secret_scanning"

	fetchPause   = time.Minute // the least time between fetches
	fetchTimeout = 10 * time.Second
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
		if err != nil || u.Hostname() == "" || u.Scheme != "https" && (u.Scheme != "http" || !middleware.ParseAddr(u.Host).IsLoopback()) {
			return errors.New("secretscan: WithURL needs an https URL, or an http one to a loopback address such as 127.0.0.1")
		}
		c.url = list
		return nil
	}
}

// WithToken sends a GitHub token, which needs no scopes, to avoid the rate limit
// on anonymous requests. An empty token sends none.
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
// when it lacks an identifier, but never twice within a minute. While fetches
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

func (g *githubKeys) PublicKey(ctx context.Context, identifier string) (*ecdsa.PublicKey, error) {
	list := g.list.Load()
	if list.keys[identifier] == nil || time.Since(list.fetched) >= freshFor {
		select {
		case <-g.fetches.DoChan("", func() (any, error) { g.refresh(); return nil, nil }):
			list = g.list.Load()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if list.err != nil && (list.keys[identifier] == nil || time.Since(list.fetched) >= usableFor) {
		return nil, fmt.Errorf("secretscan: fetch GitHub's public keys: %w", list.err)
	}
	return list.keys.PublicKey(ctx, identifier)
}

// refresh has a context of its own, so that a caller who hangs up cannot spoil
// the minute's one fetch.
func (g *githubKeys) refresh() {
	list := *g.list.Load()
	if time.Since(list.tried) < fetchPause {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
	defer cancel()
	keys, err := g.fetch(ctx)
	if list.tried, list.err = time.Now(), err; err == nil {
		list.keys, list.fetched = keys, list.tried
	}
	g.list.Store(&list)
}

func (g *githubKeys) fetch(ctx context.Context) (keySet, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, g.url, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", "application/vnd.github+json")
	if g.token != "" {
		req.Header.Set("Authorization", "Bearer "+g.token)
	}
	resp, err := g.transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close() //nolint:errcheck // It was only read.
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the server answered %d", resp.StatusCode)
	}
	var list struct {
		Keys []struct {
			Identifier string `json:"key_identifier"`
			PEM        string `json:"key"`
		} `json:"public_keys"`
	}
	if err := json.NewDecoder(io.LimitReader(resp.Body, maxListBytes)).Decode(&list); err != nil {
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
