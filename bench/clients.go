package main

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/metrics"
	"github.com/apikey/apikey/proxy"
)

// tokens compares a warm token with a warm key. It runs in memory, where nothing else
// hides the difference.
func tokens(l *lab) error {
	for _, ld := range []load{{backEnd: embedded, keys: 1, callers: callers}, {backEnd: embedded, keys: *manyKeys, callers: callers}} {
		secrets := newSecrets(ld.keys)
		byKey := bearers(secrets)
		enter := func() ([]contender, error) { return l.tokenContenders(secrets) }
		run := func(c contender) (round, error) {
			if c.bearers != nil {
				return ld.run(c, c.bearers, nil)
			}
			return ld.run(c, byKey, nil)
		}
		if err := l.race("Tokens, "+ld.String(), secrets, enter, run); err != nil {
			return err
		}
	}
	return nil
}

// tokenContenders gives each key one token with a label, which the handler reads.
func (l *lab) tokenContenders(secrets []string) ([]contender, error) {
	keys, err := l.ours(setup{name: "apikey, key", backEnd: embedded, handler: readsIdentity}, secrets)
	if err != nil {
		return nil, err
	}
	c, err := l.ours(setup{name: "apikey, token", backEnd: embedded, handler: readsIdentity}, secrets)
	if err != nil {
		return nil, err
	}
	c.versus = keys.name
	for i, plain := range secrets {
		result, err := c.svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: plain, DryRun: true})
		if err != nil {
			return nil, err
		}
		token, err := c.svc.MintToken(ctx, result.Key.ID, apikey.TokenRequest{TTL: 24 * time.Hour, Label: userName(i)})
		if err != nil {
			return nil, err
		}
		c.bearers = append(c.bearers, "Bearer "+token.Secret)
	}
	return []contender{c, keys}, nil
}

const proxiedAccounts = 1000

// proxied compares a paid route of "apikey proxy" with ReverseProxy alone. The client,
// the proxy and the upstream share the cores.
func proxied(l *lab) error {
	report := []string{fmt.Sprint(meterName, "=", spent)}
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Apikey-Spend"] = report
		_, _ = w.Write([]byte(`{"results": []}`)) // fails only if wrk has stopped
	}))
	defer upstream.Close()

	secrets := newSecrets(proxiedAccounts)
	run, err := l.wrk(secrets)
	for _, b := range []backEnd{embedded, fleet} {
		if err == nil {
			title := fmt.Sprintf("Proxy, %s, accounts: %d, connections: %d", b, len(secrets), callers)
			enter := func() ([]contender, error) { return l.proxyContenders(b, upstream.URL, secrets) }
			err = l.race(title, secrets, enter, run)
		}
	}
	return err
}

func (l *lab) proxyContenders(b backEnd, upstream string, secrets []string) ([]contender, error) {
	ours, err := l.paidProxy(b, upstream, secrets)
	if err != nil || *profile != "" {
		return []contender{ours}, err
	}
	target, err := url.Parse(upstream)
	if err != nil {
		return nil, err
	}
	// Both peers keep their connections. The second also reuses buffers, as ours does.
	transport := &http.Transport{MaxIdleConnsPerHost: 2 * callers, DisableCompression: true}
	rewrite := func(r *httputil.ProxyRequest) { r.SetURL(target) }
	plain := contender{name: "ReverseProxy", peer: true, handler: &httputil.ReverseProxy{Rewrite: rewrite, Transport: transport}}
	pooled := contender{name: "ReverseProxy + pool", peer: true, handler: &httputil.ReverseProxy{Rewrite: rewrite, Transport: transport, BufferPool: new(buffers)}}
	ours.versus = plain.name
	return []contender{ours, plain, pooled}, nil
}

// paidProxy returns the handler that the command serves, with its metrics on.
func (l *lab) paidProxy(b backEnd, upstream string, secrets []string) (contender, error) {
	db, err := l.newDatabase(b)
	if err != nil {
		return contender{}, err
	}
	db.tiers = meteredTiers()
	svc, err := l.open(db)
	if err != nil {
		return contender{}, err
	}
	if err := errors.Join(openAccounts(svc, len(secrets)), fill(svc, secrets, 1)); err != nil {
		return contender{}, err
	}
	if _, err := metrics.New(svc); err != nil {
		return contender{}, err
	}
	route := proxy.Route{Pattern: "GET /search", Permissions: []apikey.Permission{"search:read"}, Meters: map[string]int64{meterName: estimate}}
	handler, err := proxy.New(svc, proxy.Config{Upstream: upstream, Routes: []proxy.Route{route}})
	return contender{
		name:    "apikey proxy",
		handler: handler,
		settle:  func() error { return svc.Flush(ctx) },
		verify: func(least, most int64) error {
			return errors.Join(verifyStored(svc, least, most), verifyReported(svc, userName(0)))
		},
	}, err
}

// verifyReported is verifyBilled for a client that hangs up on its last requests, which
// are then billed only if the upstream had answered.
func verifyReported(svc *apikey.Service, userID string) error {
	stats, err := svc.UserKeyStats(ctx, userID, apikey.UsageQuery{})
	if err != nil {
		return err
	}
	statement, err := svc.Statement(ctx, userID, svc.Now())
	if err != nil {
		return err
	}
	least, most := spent*stats.SuccessfulRequests, spent*stats.TotalRequests
	if billed := statement.Meters[meterName].Used; billed < least || billed > most {
		return fmt.Errorf("%s spent %d to %d units, but %d are billed", userID, least, most, billed)
	}
	return nil
}

type buffer [32 << 10]byte

// buffers is an [httputil.BufferPool].
type buffers struct{ pool sync.Pool }

func (p *buffers) Get() []byte {
	if b, ok := p.pool.Get().(*buffer); ok {
		return b[:]
	}
	return new(buffer)[:]
}

func (p *buffers) Put(b []byte) { p.pool.Put((*buffer)(b)) }
