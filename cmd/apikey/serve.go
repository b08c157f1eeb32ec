package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

const (
	minTokenLen     = 16
	shutdownTimeout = 5 * time.Second
)

func (a *app) serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve the dashboard and its JSON API, behind a token",
		Long: `Serve the dashboard and its JSON API until interrupted. Whoever has the token may
do anything to any key.

The token is APIKEY_TOKEN, the content of APIKEY_TOKEN_FILE, or "token" in the
configuration. Without one, a new token is made and printed in the link.

It speaks plain HTTP, so reach it from elsewhere through an SSH tunnel or a proxy
that ends TLS.`,
		Args: cobra.NoArgs,
	}
	address := cmd.Flags().String("listen", "127.0.0.1:8484", "`host:port` to listen on; port 0 picks a free one")
	cmd.RunE = a.action(func(ctx context.Context, _ []string) error {
		if err := checkAddress("listen", *address); err != nil {
			return err
		}
		token, made, err := a.token()
		if err != nil {
			return err
		}
		svc, err := a.open(ctx, strict)
		if err != nil {
			return err
		}
		dashboard, err := a.operatorDashboard(svc.Service, token)
		if err != nil {
			return err
		}
		listener, err := listen(ctx, "listen", *address)
		if err != nil {
			return err
		}
		link := a.dashboardLink(listener.Addr(), token, made)
		if err := say(a, map[string]string{"url": link}, "Dashboard: "+link); err != nil {
			return errors.Join(err, listener.Close())
		}
		return serve(ctx, a.dashboardServer(dashboard), listener, shutdownTimeout)
	})
	return cmd
}

func checkAddress(flag, address string) error {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return failure(exitInvalid, "--%s: %q is not a host and port, such as 127.0.0.1:8484", flag, address)
	}
	return nil
}

func listen(ctx context.Context, flag, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --%s", err, flag)
	}
	return listener, nil
}

func (a *app) operatorDashboard(svc *apikey.Service, token string) (http.Handler, error) {
	operator := admin.Operator(a.operator())
	dashboard, err := admin.New(svc, func(*http.Request) (admin.Caller, error) { return operator, nil })
	if err != nil {
		return nil, err
	}
	return admin.RequireToken(token, dashboard), nil
}

func (a *app) token() (token string, made bool, err error) {
	if err := a.loadSettings(); err != nil {
		return "", false, err
	}
	token, _, err = a.settings.Text("APIKEY_TOKEN", "token", a.settings.Token)
	switch {
	case err != nil:
		return "", false, err
	case token == "":
		return rand.Text(), true, nil
	case len(token) < minTokenLen, strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }):
		return "", false, failure(exitInvalid, "the token must be at least %d printable ASCII characters, without spaces", minTokenLen)
	}
	return token, false, nil
}

// dashboardLink holds only a token that was just made, since output often ends in a log.
func (a *app) dashboardLink(addr net.Addr, token string, made bool) string {
	link := url.URL{Scheme: "http", Host: addr.String(), Path: "/"}
	if tcp, ok := addr.(*net.TCPAddr); ok && !tcp.IP.IsLoopback() {
		a.warn("other machines can reach " + link.Host + ", and the token and new secrets travel unencrypted")
		if tcp.IP.IsUnspecified() {
			link.Host = fmt.Sprint("localhost:", tcp.Port)
		}
	}
	if made {
		link.RawQuery = url.Values{"token": {token}}.Encode()
	} else {
		a.note(`Add "?token=" and your token to the link.`)
	}
	return link.String()
}

// server sets no deadline for a body, which may be an upload or a stream.
func (a *app) server(handler http.Handler) *http.Server {
	return &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(a.logger().Handler(), slog.LevelWarn),
	}
}

func (a *app) dashboardServer(handler http.Handler) *http.Server {
	server := a.server(handler)
	server.ReadTimeout = time.Minute
	return server
}

// serve takes the end of ctx as the ordinary way to stop. Requests then have the time
// of drain to finish, before their connections are closed.
func serve(ctx context.Context, server *http.Server, listener net.Listener, drain time.Duration) error {
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), drain)
	defer cancel()
	if server.Shutdown(ctx) != nil {
		return server.Close()
	}
	return nil
}
