//go:build unix

package faultrun

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/store/postgres"
)

const (
	nodeEnv       = "APIKEY_FAULTRUN_NODE"
	flushInterval = time.Second

	// fallbackHeader marks a response that may have been decided without Redis.
	fallbackHeader = "X-Fallback"
)

// nodeConfig is passed to the test binary to make it a node.
type nodeConfig struct {
	DSN, Redis string
	Deadline   time.Duration // for Redis and, if longer than the default, the store
}

func TestMain(m *testing.M) {
	encoded := os.Getenv(nodeEnv)
	if encoded == "" {
		os.Exit(testserver.Main(m))
	}
	var cfg nodeConfig
	if err := errors.Join(json.Unmarshal([]byte(encoded), &cfg), runNode(&cfg)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runNode(cfg *nodeConfig) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // which closes when the test dies
		os.Exit(1)
	}()
	store, err := postgres.Open(ctx, cfg.DSN)
	if err != nil {
		return err
	}
	cache := rediscache.New(redis.NewClient(&redis.Options{Addr: cfg.Redis}), rediscache.WithDeadline(cfg.Deadline))
	svc, err := apikey.New(ctx, apikey.Config{
		Store: store, Cache: cache, StoreTimeout: max(2*time.Second, cfg.Deadline), MaxKeysPerUser: 100_000,
		Tiers: []apikey.Tier{{Name: "metered", Limits: apikey.Limits{Burst: 100_000, Concurrent: 20_000}, Permissions: []apikey.Permission{"work"}}},
		Usage: apikey.UsageConfig{FlushInterval: flushInterval, AggregationInterval: 20 * time.Second},
		// All clients share one address, and go on presenting replaced secrets.
		Disable: apikey.Switches{Throttle: true},
	})
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := &http.Server{Handler: routes(svc, cache), ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }()
	fmt.Println(listener.Addr())
	<-ctx.Done()
	return errors.Join(server.Shutdown(context.Background()), svc.Close(ctx))
}

func routes(svc *apikey.Service, cache *rediscache.Cache) http.Handler {
	mux := http.NewServeMux()
	work := apikey.Middleware(svc, apikey.Require("work"))(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	mux.HandleFunc("GET /work", func(w http.ResponseWriter, r *http.Request) {
		before := cache.Report().Fallbacks
		work.ServeHTTP(w, r)
		if cache.Report().Fallbacks != before {
			w.Header().Set(fallbackHeader, "1") // in time for an admitted request, which has written nothing
		}
	})
	manage := func(pattern string, do func(*http.Request) (*apikey.IssuedKey, error)) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			key, err := do(r)
			if err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
			_ = json.NewEncoder(w).Encode(key)
		})
	}
	manage("POST /create", func(r *http.Request) (*apikey.IssuedKey, error) {
		req := apikey.CreateRequest{Name: "Fault run", Tier: "metered", Environment: apikey.Live, Permissions: []apikey.Permission{"work"}}
		if err := json.NewDecoder(r.Body).Decode(&req.Overrides); err != nil {
			return nil, err
		}
		return svc.CreateKey(r.Context(), "user-1", req)
	})
	manage("POST /rotate/{id}", func(r *http.Request) (*apikey.IssuedKey, error) {
		return svc.RegenerateKey(r.Context(), r.PathValue("id"), apikey.RegenerateRequest{})
	})
	manage("POST /revoke/{id}", func(r *http.Request) (*apikey.IssuedKey, error) {
		return new(apikey.IssuedKey), svc.RevokeKey(r.Context(), r.PathValue("id"), "")
	})
	return mux
}

// process is one life of a node.
type process struct {
	cmd    *exec.Cmd
	url    string
	client *http.Client
	log    strings.Builder // read only after the process has ended
}

func startProcess(t *testing.T, cfg nodeConfig) *process {
	t.Helper()
	encoded, _ := json.Marshal(cfg)
	p := &process{
		cmd:    exec.CommandContext(t.Context(), os.Args[0]),
		client: &http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{MaxConnsPerHost: 200, MaxIdleConnsPerHost: 200}},
	}
	p.cmd.Env, p.cmd.Stderr = append(os.Environ(), nodeEnv+"="+string(encoded)), &p.log
	_, inErr := p.cmd.StdinPipe()
	out, outErr := p.cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, p.cmd.Start()); err != nil {
		t.Fatal(err)
	}
	addr, err := bufio.NewReader(out).ReadString('\n')
	if err != nil {
		t.Fatalf("a node did not start: %v\n%s", p.cmd.Wait(), &p.log)
	}
	p.url = "http://" + strings.TrimSpace(addr)
	return p
}

// end signals the process and waits for it. Only a killed one may fail.
func (p *process) end(t *testing.T, sig syscall.Signal) {
	t.Helper()
	err := errors.Join(p.cmd.Process.Signal(sig), p.cmd.Wait())
	if log := p.log.String(); err != nil && sig != syscall.SIGKILL || strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
		t.Errorf("a node failed: %v\n%s", err, log)
	}
	p.client.CloseIdleConnections()
}

// manage makes a change to a key. After an error it is not known whether it happened.
func (p *process) manage(path string, overrides apikey.Overrides) (*apikey.IssuedKey, error) {
	body, _ := json.Marshal(overrides)
	res, err := p.client.Post(p.url+path, "application/json", strings.NewReader(string(body)))
	if err != nil {
		return nil, err
	}
	defer func() { _ = res.Body.Close() }()
	if res.StatusCode != http.StatusOK {
		return nil, errors.New(res.Status)
	}
	key := new(apikey.IssuedKey)
	return key, json.NewDecoder(res.Body).Decode(key)
}

// answer is what a client saw. Its status is zero if there was no response.
type answer struct {
	status   int
	window   string // when the quota resets
	fallback bool
}

func (p *process) work(secret string) answer {
	req, _ := http.NewRequest(http.MethodGet, p.url+"/work", nil)
	req.Header.Set("X-API-Key", secret)
	res, err := p.client.Do(req)
	if err != nil {
		return answer{}
	}
	_, _ = io.Copy(io.Discard, res.Body)
	_ = res.Body.Close()
	return answer{res.StatusCode, res.Header.Get("X-RateLimit-Reset"), res.Header.Get(fallbackHeader) != ""}
}
