package openaiproxy_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"testing"

	"github.com/apikey/apikey"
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
	g := newGateway(t, recordRequests(seen))
	const history = `[{"role":"assistant","content":null,"annotations":[],"audio":null,"tool_calls":[{"id":"c","type":"function","function":{"name":"f","arguments":"{}"}}]},` +
		`{"role":"tool","tool_call_id":"c","content":"4"}]`
	const items = `[{"type":"reasoning","id":"r","summary":[],"encrypted_content":"e"},{"type":"function_call","id":"f","call_id":"c","name":"f","arguments":"{}"},` +
		`{"type":"function_call_output","call_id":"c","output":"4"},{"type":"message","id":"m","role":"assistant","content":[{"type":"output_text","text":"4"}]}]`
	const tools = `[{"type":"function","function":{"name":"f","parameters":{"properties":{"file_id":{},"camelCase":{}}}}}]`
	for _, c := range []struct{ path, sent, want string }{
		{chatPath, `{ "seed" : 9007199254740993, "top_p":1.50, "new":null }`, `{"seed":9007199254740993,"top_p":1.50}`},
		{chatPath, `{"stream":true,"stream_options":null}`, `{"stream":true,"stream_options":{"include_usage":true}}`},
		{chatPath, `{"stream":true,"stream_options":{"include_usage":false,"x":1}}`, `{"stream":true,"stream_options":{"include_usage":true}}`},
		{chatPath, `{"max_tokens":9999,"max_completion_tokens":1}`, `{"max_tokens":1,"max_completion_tokens":1}`},
		{chatPath, `{"max_tokens":-1,"max_completion_tokens":1}`, `{"max_completion_tokens":1}`},
		{chatPath, `{"model":"a\/b","store":false,"modalities":["text"]}`, `{"model":"a/b","store":false,"modalities":["text"]}`},
		{chatPath, `{"messages":` + history + `,"tools":` + tools + `}`, `{"messages":` + history + `,"tools":` + tools + `}`},
		{responsesPath, `{"input":` + items + `,"stream":true}`, `{"input":` + items + `,"stream":true,"store":false}`},
		{responsesPath, `{"store":false,"background":false,"conversation":null}`, `{"store":false}`},
	} {
		if got := g.post(c.path, c.sent); got.status != 200 {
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
	for _, c := range []struct {
		path, body string
		want       int64
	}{
		{chatPath, plainChat, 5 + 100},
		{chatPath, `{"max_tokens":10,"n":3}`, 30},
		{chatPath, `{"max_tokens":-1,"n":null}`, 100},
		{chatPath, `{"max_tokens":1000000000,"n":10000}`, 1e13},
		{chatPath, `{"messages":[{},{},{}]}`, 3*4 + 100},
		{responsesPath, `{"instructions":"twelve bytes","input":"\u4e2d\ud83d\ude00\n","max_output_tokens":20}`, 3 + 2 + 20},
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
	tier := including(10_000)
	tier.Limits.Named = map[string]apikey.Quota{"tokens": {PerMinute: 5000}}
	g := newGatewayOn(t, tier, unreachable(t), func(cfg *openaiproxy.Config) {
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
		{chatPath, `{"model":"m"}{}`, 400, "invalid_json", "more follows"},
		{chatPath, "{\"user\":\"\xff\"}", 400, "invalid_json", "invalid UTF-8 at byte 9"},
		{chatPath, `{"max_tokens":1e3}`, 400, "invalid_type", "an integer"},
		{chatPath, `{"max_tokens":0}`, 400, "invalid_value", "from 1 to"},
		{chatPath, `{"n":9223372036854775807}`, 400, "invalid_value", "from 1 to 10000"},
		{completionsPath, `{"model":"m","prompt":["a","b"],"n":10000}`, 400, "invalid_value", "10000 choices"},
		{chatPath, `{"model":"dear"}`, 404, "model_not_found", "The models are: m."},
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
		{"MaxBufferedBytes", openaiproxy.Config{Upstream: upstream, Meter: "m", MaxBufferedBytes: 100}},
		{"AttachmentTokens", openaiproxy.Config{Upstream: upstream, Meter: "m", AttachmentTokens: -1}},
		{"IdleTimeout", openaiproxy.Config{Upstream: upstream, Meter: "m", IdleTimeout: -1}},
		{"Allow", openaiproxy.Config{Upstream: upstream, Meter: "m", Allow: []string{"STREAM"}}},
	} {
		if _, err := openaiproxy.New(c.cfg); err == nil || !strings.Contains(err.Error(), c.field) {
			t.Errorf("%+v: got %v", c.cfg, err)
		}
	}
}

func TestNoSpellingHidesAPrompt(t *testing.T) {
	prompt := `"` + strings.Repeat("four", 100_000) + `"`
	g := newGateway(t, twoWordsThenSilence)
	for name, fields := range map[string]string{
		"an odd number":            `"messages":[{"role":"user","x":1e999,"content":%s}]`,
		"a schema's property":      `"tools":[{"type":"function","function":{"parameters":{"image_url":%s}}}]`,
		"a name in a schema":       `"response_format":{"json_schema":{"schema":{"enum":[{"` + prompt[1:1001] + `":0},%s]}}}`,
		"a name twice in a schema": `"functions":[{"description":%s,"description":""}]`,
		"an attachment's name":     `"messages":[{"content":[{"type":"file","file":{"filename":%s}}]}]`,
		"text beside an image":     `"messages":[{"content":[{"type":"image_url","text":%s}]}]`,
		"text as a file's data":    `"messages":[{"content":[{"type":"text","file_data":%s}]}]`,
		"a setting":                `"reasoning_effort":%s`,
	} {
		body := g.open(`{"stream":true,` + fmt.Sprintf(fields, prompt) + `}`)
		wantToRead(t, body, word+word)
		_ = body.Close()
		if charged := g.charged(); charged < 100_000 {
			t.Errorf("%s: charged %d tokens", name, charged)
		}
	}
}

func TestANameWithTwoReadingsIsRefused(t *testing.T) {
	g := newGateway(t, unreachable(t), func(cfg *openaiproxy.Config) { cfg.Allow = []string{"*"} })
	for _, body := range []string{
		`{"STREAM":true}`,
		`{"Messages":[]}`,
		`{"ſtream":true}`,
		`{"\u0073tream":true}`,
		`{"max_tokens":9999,"max_tokens":1}`,
		`{"max_tokens":9999,"max_tokens":null}`,
		`{"messages":[{"content":"a","Content":"b"}]}`,
		`{"messages":[{"content":[{"type":"text","type":"file"}]}]}`,
		`{"messages":[{"content":[{"type":"file","file":{"FILE_ID":"f"}}]}]}`,
		`{"tools":[{"type":"web_\u0073earch"}]}`,
	} {
		if got := g.post(chatPath, body); got.status != 400 {
			t.Errorf("%s: got %+v", body, got)
		}
		g.wantCharged(0)
	}
}

func TestWhatCostsMoreOrIsTheSellersNeedsAllow(t *testing.T) {
	cases := []struct{ name, path, fields string }{
		{"models", chatPath, `"models":["dear"]`},
		{"service_tier", chatPath, `"service_tier":"priority"`},
		{"web_search_options", chatPath, `"web_search_options":{}`},
		{"store", chatPath, `"store":true`},
		{"modalities", chatPath, `"modalities":["text","audio"]`},
		{"data_sources", chatPath, `"data_sources":[{"type":"azure_search"}]`},
		{"file_id", chatPath, `"messages":[{"content":[{"type":"file","file":{"file_id":"f"}}]}]`},
		{"audio", chatPath, `"messages":[{"role":"assistant","audio":{"id":"a"}}]`},
		{"cache_control", chatPath, `"messages":[{"content":[{"type":"text","cache_control":{"ttl":"1h"}}]}]`},
		{"gs", chatPath, `"messages":[{"content":[{"type":"image_url","image_url":{"url":"gs://sellers/a"}}]}]`},
		{"google_search", chatPath, `"tools":[{"google_search":true}]`},
		{"file_id", responsesPath, `"input":[{"role":"user","content":[{"type":"input_image","file_id":"f"}]}]`},
		{"prompt", responsesPath, `"prompt":{"id":"p"}`},
		{"web_search", responsesPath, `"tools":[{"type":"web_search"}]`},
		{"file_search", responsesPath, `"tools":[{"type":"namespace","tools":[{"type":"file_search"}]}]`},
		{"max_completion_tokens", completionsPath, `"max_completion_tokens":1`},
	}
	strict := newGateway(t, unreachable(t), func(cfg *openaiproxy.Config) { cfg.Models = []string{"cheap"} })
	seen := make(chan string, 1)
	allowing := newGateway(t, recordRequests(seen), func(cfg *openaiproxy.Config) {
		for _, c := range cases {
			cfg.Allow = append(cfg.Allow, c.name)
		}
	})
	for _, c := range cases {
		body := `{"model":"cheap",` + c.fields + `}`
		if got := strict.post(c.path, body); got.status != 400 {
			t.Errorf("%s: got %+v", body, got)
		}
		if got := allowing.post(c.path, body); got.status != 200 || !strings.Contains(<-seen, c.fields) {
			t.Errorf("%s, when it is allowed: got %+v", body, got)
		}
	}
}

// recordRequests is an upstream that gives plainAnswer.
func recordRequests(bodies chan<- string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		bodies <- string(body)
		sendJSON(w, plainAnswer)
	}
}

func TestMiddlewareAfterTheGuardCanChangeTheBody(t *testing.T) {
	seen := make(chan string, 1)
	g := newGateway(t, recordRequests(seen))
	change := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(strings.NewReader(strings.Replace(string(body), "sixteen", "changed", 1)))
		g.proxy.ServeHTTP(w, r)
	})
	apikey.Middleware(g.Service.Service, apikey.MeterFunc("tokens", g.proxy.Estimate))(change).
		ServeHTTP(httptest.NewRecorder(), g.request(chatPath, plainChat))
	if got := <-seen; !strings.Contains(got, "changed letters") {
		t.Errorf("the upstream got %s", got)
	}
}

func TestModelsAreListedForFree(t *testing.T) {
	g := newGateway(t, unreachable(t), func(cfg *openaiproxy.Config) { cfg.Models = []string{"a/b"} })
	req := g.request("/v1/models", "")
	req.Method = http.MethodGet
	const want = `{"object":"list","data":[{"id":"a/b","object":"model","created":0,"owned_by":"system"}]}` + "\n"
	if got := do(req); got.status != 200 || got.body != want {
		t.Errorf("got %+v", got)
	}
	g.wantCharged(0)
}
