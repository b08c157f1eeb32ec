package fiberkey_test

import (
	"context"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/gofiber/fiber/v3"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/examples/frameworks/fiberkey"
	"github.com/apikey/apikey/examples/frameworks/internal/recipetest"
)

// limitedKey serves an app, and returns a way to call it with a key that works
// from 203.0.113.5 alone. Each value is a line of X-Forwarded-For.
func limitedKey(t *testing.T, cfg fiber.Config, network, address string) (status func(forwarded ...string) int) {
	svc := recipetest.NewService(t)
	key := recipetest.KeyFor(t, svc, "203.0.113.5")
	app := fiber.New(cfg)
	app.Use(func(c fiber.Ctx) error {
		c.Request().Header.Del("X-A") // which makes fasthttp reorder the lines
		return c.Next()
	})
	app.Get("/", fiberkey.Middleware(svc.Service, apikey.ValidateRequest{}), func(fiber.Ctx) error { return nil })
	listener, err := net.Listen(network, address)
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = app.Listener(listener, fiber.ListenConfig{DisableStartupMessage: true}) }()
	t.Cleanup(func() { _ = app.ShutdownWithTimeout(5 * time.Second) })

	transport := &http.Transport{DisableKeepAlives: true}
	transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, listener.Addr().String())
	}
	return func(forwarded ...string) int {
		req, _ := http.NewRequestWithContext(recipetest.Context(t), http.MethodGet, "http://localhost/", nil)
		req.Header = http.Header{"X-A": {"1"}, "X-Api-Key": {key.Secret}, "X-Forwarded-For": forwarded}
		res, err := transport.RoundTrip(req)
		if err != nil {
			t.Fatal(err)
		}
		_ = res.Body.Close()
		return res.StatusCode
	}
}

func TestAClientCannotForgeItsAddressBehindAProxy(t *testing.T) {
	for _, validates := range []bool{false, true} {
		for _, c := range []struct {
			network, address string
			trust            fiber.TrustProxyConfig
		}{
			{"tcp", "127.0.0.1:0", fiber.TrustProxyConfig{Loopback: true}},
			{"tcp", "127.0.0.1:0", fiber.TrustProxyConfig{Proxies: []string{"127.0.0.1"}}},
			{"unix", filepath.Join(shortDir(t), "s"), fiber.TrustProxyConfig{UnixSocket: true}},
		} {
			cfg := fiber.Config{TrustProxy: true, TrustProxyConfig: c.trust, ProxyHeader: "x-forwarded-for", EnableIPValidation: validates}
			status := limitedKey(t, cfg, c.network, c.address)
			for want, chains := range map[int][][]string{
				http.StatusForbidden: {
					{"203.0.113.5:80, 198.51.100.9"}, {"203.0.113.5, 198.51.100.9"}, {"::ffff:203.0.113.5%, 198.51.100.9"},
					{"203.0.113.5", "198.51.100.9"}, {"203.0.113.5, unknown"}, {},
				},
				http.StatusOK: {{"203.0.113.5"}, {"203.0.113.5:80"}, {"198.51.100.9, 203.0.113.5"}, {"198.51.100.9", "203.0.113.5"}},
			} {
				for _, chain := range chains {
					if got := status(chain...); got != want {
						t.Errorf("%+v, validation %v: %q gets %d, want %d", c.trust, validates, chain, got, want)
					}
				}
			}
		}
	}
}

func TestAnHonestChainOfProxiesIsFollowed(t *testing.T) {
	trust := fiber.TrustProxyConfig{Loopback: true, Private: true, LinkLocal: true, Proxies: []string{"192.0.2.0/24"}}
	status := limitedKey(t, fiber.Config{TrustProxy: true, TrustProxyConfig: trust, ProxyHeader: fiber.HeaderXForwardedFor}, "tcp", "127.0.0.1:0")
	if got := status("203.0.113.5, 192.0.2.1, 10.0.0.1:80, fe80::1"); got != http.StatusOK {
		t.Errorf("got %d", got)
	}
}

func TestAHeaderThatFiberDoesNotTrustIsIgnored(t *testing.T) {
	for name, cfg := range map[string]fiber.Config{
		"no TrustProxy":  {TrustProxyConfig: fiber.TrustProxyConfig{Loopback: true}, ProxyHeader: fiber.HeaderXForwardedFor},
		"no ProxyHeader": {TrustProxy: true, TrustProxyConfig: fiber.TrustProxyConfig{Loopback: true}},
		"another peer":   {TrustProxy: true, TrustProxyConfig: fiber.TrustProxyConfig{Private: true}, ProxyHeader: fiber.HeaderXForwardedFor},
	} {
		if got := limitedKey(t, cfg, "tcp", "127.0.0.1:0")("203.0.113.5"); got != http.StatusForbidden {
			t.Errorf("%s: got %d", name, got)
		}
	}
}

// shortDir is t.TempDir with a name that fits in a socket's address.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "fiber")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
