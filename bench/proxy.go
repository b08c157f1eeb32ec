package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/metrics"
	"github.com/apikey/apikey/proxy"
)

const proxiedAccounts = 1000

// proxied compares a paid route of "apikey proxy" with ReverseProxy alone. The client,
// the proxy and the upstream share the cores.
//
// Each proxy is a process of its own, as it is in use. What a proxy spends on collecting
// garbage depends on the size of its heap, so they must not share one.
func proxied(l *lab) error {
	if out, err := exec.CommandContext(ctx, "go", "build", "-C", "..", "-o", l.command(), "./cmd/apikey").CombinedOutput(); err != nil {
		return fmt.Errorf("build the command: %w\n%s", err, out)
	}
	report := []string{fmt.Sprint(meterName, "=", spent)}
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Apikey-Spend"] = report
		_, _ = w.Write([]byte(`{"results": []}`)) // fails only if wrk has stopped
	}))
	defer upstream.Close()

	secrets := newSecrets(proxiedAccounts)
	run, err := l.wrk(secrets)
	for _, b := range []backEnd{embedded, fleet, alone} {
		if err == nil {
			title := fmt.Sprintf("Proxy, %s, accounts: %d, connections: %d", b, len(secrets), callers)
			enter := func() ([]contender, error) { return l.proxyContenders(b, upstream.URL, secrets) }
			err = l.race(title, secrets, enter, run)
		}
	}
	return err
}

// command is the path of the program "apikey".
func (l *lab) command() string { return filepath.Join(l.dir, "apikey") }

func (l *lab) proxyContenders(b backEnd, upstream string, secrets []string) ([]contender, error) {
	ours, err := l.paidProxy(b, upstream, secrets)
	if err != nil || *profile != "" {
		ours.command = nil // The profiler sees only this process.
		return []contender{ours}, err
	}
	// This process only reads what the command has stored. If it served the requests that
	// warm a contender, the two would count as nodes that do not share their limits.
	ours.handler = bare
	verify, unserved := ours.verify, int64(len(secrets))
	ours.verify = func(least, most int64) error { return verify(least-unserved, most-unserved) }

	self, err := os.Executable()
	ours.versus = plainPeer
	all := []contender{ours}
	for _, name := range []string{plainPeer, pooledPeer} {
		all = append(all, contender{name: name, peer: true, handler: bare, command: []string{self, asPeer, name, upstream}})
	}
	return all, err
}

// Both peers keep their connections. The second also reuses buffers, as ours does.
const (
	plainPeer  = "ReverseProxy"
	pooledPeer = "ReverseProxy + pool"

	asPeer = "serve-as-peer" // the argument that makes this program one
)

// listening is what a proxy prints once it serves.
type listening struct {
	URL string `json:"url"`
}

// servePeer serves until SIGTERM.
func servePeer(name, upstream string) error {
	target, err := url.Parse(upstream)
	if err != nil {
		return err
	}
	peer := &httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(target) },
		Transport: &http.Transport{MaxIdleConnsPerHost: 2 * callers, DisableCompression: true},
		ErrorLog:  log.New(io.Discard, "", 0), // wrk hangs up on its last requests
	}
	if name == pooledPeer {
		peer.BufferPool = new(buffers)
	}
	stopped := make(chan os.Signal, 1)
	signal.Notify(stopped, syscall.SIGTERM)
	if err := json.NewEncoder(os.Stdout).Encode(listening{httptest.NewServer(peer).URL}); err != nil {
		return err
	}
	<-stopped
	return nil
}

// startWarm starts a proxy, and sends it one request with each secret. Stop returns
// once it has stored its usage and exited.
func startWarm(command, secrets []string) (address string, stop func() error, err error) {
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Env = []string{} // APIKEY_DB would win over its file
	cmd.Stderr = os.Stderr
	printed, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return "", nil, err
	}
	stop = func() error { return errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait()) }

	var at listening
	err = json.NewDecoder(printed).Decode(&at)
	if err == nil {
		err = useEachAt(at.URL, secrets)
	}
	if err != nil {
		return "", nil, errors.Join(err, stop())
	}
	return at.URL, stop, nil
}

func useEachAt(address string, secrets []string) error {
	target, err := url.Parse(address)
	if err != nil {
		return err
	}
	transport := new(http.Transport)
	defer transport.CloseIdleConnections()
	relay := httputil.NewSingleHostReverseProxy(target)
	relay.Transport = transport
	return useEach(relay, bearers(secrets))
}

// paidProxy returns the command, and for profiles the handler that it serves.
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
	if err != nil {
		return contender{}, err
	}
	settings, err := l.writeSettings(db, upstream, route)
	return contender{
		name:    "apikey proxy",
		handler: handler,
		command: []string{l.command(), "proxy", "--json", "--config", settings, "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"},
		settle:  func() error { return svc.Flush(ctx) },
		verify: func(least, most int64) error {
			return errors.Join(verifyStored(svc, least, most), verifyReported(svc, userName(0)))
		},
	}, err
}

// writeSettings writes the command's configuration file, and returns its path.
func (l *lab) writeSettings(db database, upstream string, route proxy.Route) (string, error) {
	settings := map[string]any{
		"database":         db.source,
		"importedPrefixes": []string{"ak_"},
		"tiers":            db.tiers,
		"proxy":            map[string]any{"upstream": upstream, "routes": []proxy.Route{route}},
	}
	if db.backEnd == fleet {
		settings["redis"] = map[string]string{"url": "redis://" + l.redis.Addr()}
	}
	encoded, err := json.Marshal(settings)
	if err != nil {
		return "", err
	}
	path := filepath.Join(l.dir, "apikey.json")
	return path, os.WriteFile(path, encoded, 0o600)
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
