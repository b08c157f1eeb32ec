package openaiproxy_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"testing"

	"github.com/apikey/apikey/openaiproxy"
)

func unreachable(t *testing.T) http.HandlerFunc {
	return func(http.ResponseWriter, *http.Request) { t.Error("the request reached the upstream") }
}

func TestNeitherSideSeesTheOthersAccount(t *testing.T) {
	seen := make(chan string, 1)
	g := newGateway(t, func(w http.ResponseWriter, r *http.Request) {
		dump, _ := httputil.DumpRequest(r, true)
		seen <- string(dump)
		for _, name := range []string{"Openai-Organization", "Set-Cookie", "X-Ratelimit-Remaining-Tokens"} {
			w.Header().Set(name, "sellers")
		}
		w.Header().Set("X-Request-Id", "req-1")
		sendJSON(w, plainAnswer)
	})
	req := g.request(chatPath+"?key="+g.key.Secret, plainChat)
	for _, name := range []string{"X-Api-Key", "Api-Key", "Cookie", "Openai-Project"} {
		req.Header.Set(name, g.key.Secret)
	}
	got := do(req)
	if strings.Contains(fmt.Sprint(got.header), "sellers") || got.header.Get("X-Request-Id") != "req-1" {
		t.Errorf("the client got %v", got.header)
	}
	dump := <-seen
	if strings.Contains(dump, g.key.Secret) || !strings.Contains(dump, "Authorization: Bearer sellers-key") ||
		!strings.HasPrefix(dump, "POST /base/chat/completions?version=1 ") {
		t.Errorf("the upstream got:\n%s", dump)
	}
}

func TestWhatTheUpstreamIsAsked(t *testing.T) {
	seen := make(chan string, 1)
	g := newGateway(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		seen <- string(body)
		sendJSON(w, plainAnswer)
	})
	for _, c := range []struct{ sent, want string }{
		{`{"seed":9007199254740993,"new":{"a":[1.50]}}`, `{"new":{"a":[1.50]},"seed":9007199254740993}`},
		{`{"stream":true,"stream_options":null}`, `{"stream":true,"stream_options":{"include_usage":true}}`},
		{`{"stream":true,"stream_options":{"include_usage":false,"x":1}}`, `{"stream":true,"stream_options":{"include_usage":true,"x":1}}`},
		{`{"max_tokens":9999,"max_tokens":1}`, `{"max_tokens":1}`},
	} {
		if got := g.post(chatPath, c.sent); got.status != 200 {
			t.Fatalf("%s: got %+v", c.sent, got)
		}
		if got := <-seen; got != c.want {
			t.Errorf("%s became %s, want %s", c.sent, got, c.want)
		}
	}
}

func TestEstimate(t *testing.T) {
	proxy, err := openaiproxy.New(openaiproxy.Config{Upstream: "http://127.0.0.1/v1", Meter: "tokens", DefaultOutput: 100})
	if err != nil {
		t.Fatal(err)
	}
	picture := `{"messages":[{"content":[{"image_url":{"url":"` + strings.Repeat("A", 1<<20) + `"}}]}]}`
	for _, c := range []struct {
		path, body string
		want       int64
	}{
		{chatPath, plainChat, 5 + 100},
		{chatPath, `{"max_tokens":10,"n":3}`, 30},
		{chatPath, `{"max_completion_tokens":10,"MAX_COMPLETION_TOKENS":1}`, 10},
		{chatPath, `{"max_tokens":-1,"n":null}`, 100},
		{chatPath, `{"max_tokens":9223372036854775807,"n":9223372036854775807}`, 1e13},
		{chatPath, picture, 100},
		{chatPath, `not JSON`, 0},
		{"/v1/completions", `{"prompt":"twelve bytes"}`, 3 + 100},
		{"/v1/embeddings", `{"input":[[1,2,3],[4]]}`, 4},
	} {
		r := httptest.NewRequest(http.MethodPost, c.path, strings.NewReader(c.body))
		if got := proxy.Estimate(r); got != c.want {
			t.Errorf("%.80s: got %d, want %d", c.body, got, c.want)
		}
		if again, _ := io.ReadAll(r.Body); string(again) != c.body {
			t.Errorf("%.80s: the body is now %.80s", c.body, again)
		}
	}
}

func TestRejectionsAndRefusals(t *testing.T) {
	g := newGateway(t, unreachable(t), func(cfg *openaiproxy.Config) {
		cfg.MaxRequestBytes = 100
		cfg.Models = []string{"m"}
	})
	for _, c := range []struct {
		path, body string
		status     int
		code, text string
	}{
		{"/v1/files", plainChat, 404, "unknown_url", "embeddings"},
		{chatPath, ``, 400, "invalid_json", "JSON object"},
		{chatPath, `null`, 400, "invalid_json", "JSON object"},
		{chatPath, `{"stream":"true"}`, 400, "invalid_type", `"param":"stream"`},
		{chatPath, `{"model":"dear"}`, 404, "model_not_found", "one of: m."},
		{chatPath, strings.Repeat(" ", 99) + "{}", 413, "request_too_large", "100 bytes"},
		{chatPath, `{"model":"m","max_tokens":5001}`, 429, "rate_limited", `"type":"rate_limit_error"`},
		{chatPath, `{"model":"m","max_tokens":10001}`, 402, "allowance_spent", "10000 tokens left"},
	} {
		got := g.post(c.path, c.body)
		if got.status != c.status || errorCode(got.body) != c.code || !strings.Contains(got.body, c.text) {
			t.Errorf("%+v: got %+v", c, got)
		}
		if c.status == 429 && got.header.Get("X-Should-Retry") != "false" {
			t.Errorf("a request that can never fit would be retried: %v", got.header)
		}
		g.wantCharged(0)
	}
}

func TestNewNamesTheFieldAtFault(t *testing.T) {
	const upstream = "http://127.0.0.1/v1"
	for _, c := range []struct {
		field string
		cfg   openaiproxy.Config
	}{
		{"Upstream", openaiproxy.Config{Upstream: "127.0.0.1:80/v1", Meter: "m"}},
		{"Upstream", openaiproxy.Config{Meter: "m"}},
		{"Meter", openaiproxy.Config{Upstream: upstream}},
		{"DefaultOutput", openaiproxy.Config{Upstream: upstream, Meter: "m", DefaultOutput: -1}},
		{"MaxRequestBytes", openaiproxy.Config{Upstream: upstream, Meter: "m", MaxRequestBytes: -1}},
	} {
		if _, err := openaiproxy.New(c.cfg); err == nil || !strings.Contains(err.Error(), c.field) {
			t.Errorf("%+v: got %v", c.cfg, err)
		}
	}
}
