package openaiproxy_test

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/openaiproxy"
)

const (
	chatPath        = "/v1/chat/completions"
	responsesPath   = "/v1/responses"
	completionsPath = "/v1/completions"
	embeddingsPath  = "/v1/embeddings"

	// Both have a prompt of 20 bytes, which is estimated at 5 tokens.
	plainChat  = `{"model":"m","messages":[{"role":"user","content":"sixteen letters."}]}`
	streamChat = `{"model":"m","messages":[{"role":"user","content":"sixteen letters."}],"stream":true}`

	word       = `data: {"choices":[{"delta":{"content":" word"},"finish_reason":null}],"usage":null}` + "\n\n"
	finish     = `data: {"choices":[{"delta":{},"finish_reason":"stop"}],"usage":null}` + "\n\n"
	usageEvent = `data: {"choices":[],"usage":{"prompt_tokens":30,"completion_tokens":12,"total_tokens":42}}` + "\n\n"
	done       = "data: [DONE]\n\n"

	plainAnswer = `{"choices":[{"message":{"content":"twelve bytes"}}],"usage":{"total_tokens":42}}` + "\n"
)

// gateway is a guarded Proxy and its upstream, both on loopback.
type gateway struct {
	*apikeytest.Service
	t       testing.TB
	proxy   *openaiproxy.Proxy
	guarded http.Handler
	spent   atomic.Int64 // since the last call of charged
	key     *apikey.IssuedKey
	url     string
	left    chan struct{} // gets a value when a request's context ends
	ended   chan struct{} // gets a value when a request has been settled
}

// plenty is an allowance that no test uses up.
const plenty = 1_000_000_000_000

func including(tokens int64) apikey.Tier {
	return apikey.Tier{
		Name: "plan", Permissions: []apikey.Permission{"chat:write"},
		Meters: map[string]apikey.Allowance{"tokens": {Included: tokens}},
	}
}

func hardLimit(cfg *openaiproxy.Config) { cfg.HardLimit = true }

func newGateway(t testing.TB, upstream http.HandlerFunc, configure ...func(*openaiproxy.Config)) *gateway {
	return newGatewayOn(t, including(plenty), upstream, configure...)
}

func newGatewayOn(t testing.TB, tier apikey.Tier, upstream http.HandlerFunc, configure ...func(*openaiproxy.Config)) *gateway {
	svc := apikeytest.New(t, func(cfg *apikey.Config) { cfg.Tiers = []apikey.Tier{tier} })
	behind := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // a server notices a hang-up only after this
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		upstream(w, r)
	}))
	t.Cleanup(behind.Close)

	cfg := openaiproxy.Config{
		Upstream: behind.URL + "/base?version=1", UpstreamKey: "sellers-key", Meter: "tokens",
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}
	for _, change := range configure {
		change(&cfg)
	}
	proxy, err := openaiproxy.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	estimates := apikey.MeterFunc("tokens", proxy.Estimate)
	if cfg.ByModel {
		estimates = apikey.Estimates(proxy.Estimates)
	}
	guarded := apikey.Middleware(svc.Service, estimates, apikey.OnRefusal(openaiproxy.Refuse))(proxy)

	g := &gateway{Service: svc, t: t, key: svc.Subscribe("plan"), left: make(chan struct{}, 100), ended: make(chan struct{}, 100)}
	g.proxy = proxy
	g.guarded = guarded
	t.Cleanup(svc.ObserveUnits(func(o apikey.UnitsObservation) { g.spent.Add(o.Units) }))
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { g.ended <- struct{}{} }()
		go func() {
			<-r.Context().Done()
			g.left <- struct{}{}
		}()
		guarded.ServeHTTP(w, r)
	}))
	t.Cleanup(front.Close)
	g.url = front.URL
	return g
}

func (g *gateway) request(path, body string) *http.Request {
	req, err := http.NewRequestWithContext(g.t.Context(), http.MethodPost, g.url+path, strings.NewReader(body))
	if err != nil {
		g.t.Fatal(err)
	}
	req.Header.Set("Authorization", "Bearer "+g.key.Secret)
	return req
}

// open starts a chat, and returns the answer's body.
func (g *gateway) open(body string) io.ReadCloser {
	g.t.Helper()
	res, err := http.DefaultClient.Do(g.request(chatPath, body))
	if err != nil {
		g.t.Fatal(err)
	}
	g.t.Cleanup(func() { _ = res.Body.Close() })
	return res.Body
}

// reply is a whole answer. Its err is set if it broke off.
type reply struct {
	status  int
	header  http.Header
	trailer http.Header
	body    string
	err     error
}

func (g *gateway) post(path, body string) reply { return do(g.request(path, body)) }

func do(req *http.Request) reply {
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return reply{err: err}
	}
	defer res.Body.Close() //nolint:errcheck // It was only read.
	body, err := io.ReadAll(res.Body)
	return reply{res.StatusCode, res.Header, res.Trailer, string(body), err}
}

// serve makes a request in process, with a context that ends as a server's does.
func (g *gateway) serve(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	g.guarded.ServeHTTP(w, r.WithContext(ctx))
}

// charged waits for one request to end, and returns what was spent since the last call.
func (g *gateway) charged() int64 {
	g.t.Helper()
	await(g.t, g.ended)
	return g.spent.Swap(0)
}

// wantCharged waits for one request to end, and checks the account's total.
func (g *gateway) wantCharged(want int64) {
	g.t.Helper()
	await(g.t, g.ended)
	if got := g.Used("tokens"); got != want {
		g.t.Errorf("charged %d tokens, want %d", got, want)
	}
	if held := g.held(); held != 0 {
		g.t.Errorf("%d tokens are still held", held)
	}
}

func (g *gateway) held() int64 {
	g.t.Helper()
	balance, err := g.Balance(g.t.Context(), apikeytest.UserID, apikey.Live)
	if err != nil {
		g.t.Fatal(err)
	}
	return balance.Meters["tokens"].Held
}

func await(t testing.TB, signal <-chan struct{}) {
	t.Helper()
	select {
	case <-signal:
	case <-time.After(20 * time.Second):
		t.Fatal("the signal did not come")
	}
}

func wantToRead(t testing.TB, body io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(body, got); err != nil || string(got) != want {
		t.Fatalf("read %q and %v, want %q", got, err, want)
	}
}

func errorCode(body string) string {
	var parsed struct{ Error struct{ Code string } }
	body = strings.TrimPrefix(body, "event: error\n")
	_ = json.Unmarshal([]byte(strings.TrimPrefix(body, "data: ")), &parsed) // the code is then empty
	return parsed.Error.Code
}

func sendEvents(w http.ResponseWriter, events string) {
	w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
	_, _ = io.WriteString(w, events)
	w.(http.Flusher).Flush()
}

func sendJSON(w http.ResponseWriter, body string) {
	w.Header().Set("Content-Type", "application/json")
	_, _ = io.WriteString(w, body)
}
