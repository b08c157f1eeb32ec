package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cmd/apikey/internal/backend"
	"github.com/apikey/apikey/metrics"
)

const proxyHelp = `Check keys, enforce limits and bill for a service in any language. The routes are
in the configuration file:

  "proxy": {
    "upstream": "http://127.0.0.1:8000",
    "routes": [
      {"pattern": "GET /status", "public": true},
      {"pattern": "POST /read", "permissions": ["docs:read"], "meters": {"pages": 10}},
      {"pattern": "/account/", "permissions": ["account:manage"], "serve": "dashboard"}
    ]
  }

A route may also have "namedLimits", "cost" and "keepStreamsOpen". With "serve":
"tokens", holders of keys mint short-lived tokens there. A path that no route
covers is refused.

The upstream finds the caller in the headers Apikey-User, Apikey-Key, Apikey-Tier
and Apikey-Environment, and reports units with "Apikey-Spend: pages=3".

With "forwardAuth" in place of "upstream", the command answers the checks of another
proxy: "nginx", "caddy", "traefik", "envoy" (under /check), or "json". Beside them
go "trustProxies", "origins" for CORS, "webhook" with a "url" and a "secret", and
"durable", which stores a request's units before its answer is whole.

The second address serves /healthz, /metrics, and what "apikey serve" does.`

// proxyFlags is the command line of "apikey proxy".
type proxyFlags struct {
	listen, adminListen string
	drain               time.Duration
}

func (a *app) proxyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "proxy", Short: "Guard and bill a service, as its reverse proxy", Long: proxyHelp, Args: cobra.NoArgs}
	var f proxyFlags
	cmd.Flags().StringVar(&f.listen, "listen", "127.0.0.1:8080", "`host:port` for clients; port 0 picks a free one")
	cmd.Flags().StringVar(&f.adminListen, "admin-listen", "127.0.0.1:8484", "`host:port` for health, metrics and the dashboard")
	cmd.Flags().DurationVar(&f.drain, "drain", 20*time.Second, "how long requests have to finish after a signal to stop")
	cmd.RunE = a.action(func(ctx context.Context, _ []string) error { return a.runProxy(ctx, f) })
	return cmd
}

func (a *app) runProxy(ctx context.Context, f proxyFlags) error {
	if err := errors.Join(checkAddress("listen", f.listen), checkAddress("admin-listen", f.adminListen)); err != nil {
		return err
	}
	token, made, err := a.token()
	if err != nil {
		return err
	}
	cfg, err := a.settings.ProxyConfig()
	if err != nil {
		return err
	}
	svc, err := a.open(ctx, backend.Options{Schema: backend.CreateFile, Serving: true})
	if err != nil {
		return err
	}
	guard, err := a.proxyHandler(svc.Service, cfg)
	if err != nil {
		return err
	}
	operations, err := a.operationsHandler(ctx, svc.Service, token)
	if err != nil {
		return err
	}

	clients, err := listen(ctx, "listen", f.listen)
	if err != nil {
		return err
	}
	defer clients.Close() //nolint:errcheck // Its server closes it, if it gets that far.
	operators, err := listen(ctx, "admin-listen", f.adminListen)
	if err != nil {
		return err
	}
	defer operators.Close() //nolint:errcheck // Likewise.
	address := "http://" + clients.Addr().String()
	link := a.dashboardLink(operators.Addr(), token, made)
	if err := say(a, map[string]string{"url": address, "dashboard": link}, fmt.Sprintf("Listening on %s. Dashboard: %s", address, link)); err != nil {
		return err
	}

	// The second address outlasts the first, so that jobs can still report their units.
	servers, running := errgroup.WithContext(ctx)
	draining, drained := context.WithCancel(context.WithoutCancel(ctx))
	servers.Go(func() error {
		defer drained()
		return serve(running, a.server(guard), clients, f.drain)
	})
	servers.Go(func() error { return serve(draining, a.dashboardServer(operations), operators, shutdownTimeout) })
	err = servers.Wait()

	// Usage that could not be written must show in the exit code.
	return errors.Join(err, svc.Service.Close(ctx))
}

// operationsHandler serves the second address. The node is stopping once ctx ends.
func (a *app) operationsHandler(ctx context.Context, svc *apikey.Service, token string) (http.Handler, error) {
	dashboard, err := a.operatorDashboard(svc, token)
	if err != nil {
		return nil, err
	}
	collector, err := metrics.New(svc)
	if err != nil {
		return nil, err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	mux.Handle("/", dashboard)
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { writeHealth(w, svc.Health(), ctx.Err() != nil) })
	return mux, nil
}

// writeHealth fails only a node that is stopping. An outage of a server degrades all
// nodes at once, and they go on serving. The messages need the token, so it omits them.
func writeHealth(w http.ResponseWriter, health apikey.Health, stopping bool) {
	report := struct {
		Stopping bool          `json:"stopping"`
		Degraded []apikey.Part `json:"degraded"`
	}{stopping, []apikey.Part{}}
	for _, d := range health.Degraded {
		report.Degraded = append(report.Degraded, d.Part)
	}
	w.Header().Set("Content-Type", "application/json")
	if stopping {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(report) // fails only if the client has gone
}
