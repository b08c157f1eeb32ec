package openaiproxy_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/openaiproxy"
)

func TestAllThatARequestCanCostIsHeld(t *testing.T) {
	g := newGateway(t, unreachable(t))
	hundred := func(prompt string) string { return "[" + strings.Repeat(prompt+",", 99) + prompt + "]" }
	long := `"` + strings.Repeat("four", 50_000) + `"`
	for _, c := range []struct {
		name, path, fields string
		least              int64
	}{
		{"100 prompts", completionsPath, `"prompt":` + hundred(`"a"`), 100 * 4000},
		{"100 prompts of token IDs", completionsPath, `"n":2,"prompt":` + hundred(`[1,2]`), 200 * 4000},
		{"one prompt of token IDs", completionsPath, `"prompt":` + hundred(`7`), 100 + 4000},
		{"a suffix for each", completionsPath, `"suffix":` + long + `,"prompt":` + hundred(`"a"`), 100 * 54_000},
		{"best_of", completionsPath, `"n":2,"best_of":20`, 20 * 4000},
		{"a prediction", chatPath, `"n":2,"prediction":{"type":"content","content":` + long + `}`, 2 * 54_000},
	} {
		got := g.proxy.Estimate(g.request(c.path, `{"max_tokens":4000,`+c.fields+`}`))
		if got < c.least || got > c.least*101/100 {
			t.Errorf("%s: %d tokens are held, want about %d", c.name, got, c.least)
		}
	}
}

func TestAnAttachmentIsNoText(t *testing.T) {
	g := newGateway(t, unreachable(t), func(cfg *openaiproxy.Config) { cfg.Allow = []string{"document", "source"} })
	data := `"data:application/pdf;base64,` + strings.Repeat("A", 200_000) + `"`
	for _, part := range []string{
		`{"type":"document_url","document_url":%s}`,
		`{"type":"image_url","image_url":{"url":%s,"detail":"high"}}`,
		`{"video_url":{"url":%s},"type":"video_url"}`,
		`{"type":"input_audio","input_audio":{"data":%s,"format":"wav"}}`,
		`{"type":"file","file":{"file_data":%s,"filename":"a.pdf"}}`,
		`{"type":"input_file","file_data":%s}`,
		`{"type":"input_image","image_url":%s}`,
		`{"type":"document","source":{"data":%s}}`,
	} {
		body := `{"max_tokens":1,"messages":[{"role":"user","content":[` + fmt.Sprintf(part, data) + `]}]}`
		if got := g.proxy.Estimate(g.request(chatPath, body)); got < 2000 || got > 2020 {
			t.Errorf("%s: %d tokens are held", part, got)
		}
	}
}

// writesTheMaximum is an upstream whose prompts have 10 tokens. It calls pause first.
func writesTheMaximum(pause func()) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		req := struct {
			N        int64 `json:"n"`
			Chat     int64 `json:"max_completion_tokens"`
			Response int64 `json:"max_output_tokens"`
			Legacy   int64 `json:"max_tokens"`
		}{N: 1}
		_ = json.NewDecoder(r.Body).Decode(&req) // there is then no maximum
		output := req.N * max(req.Chat, req.Response, req.Legacy)
		if output == 0 {
			output = 1_000_000
		}
		pause()
		sendJSON(w, fmt.Sprintf(`{"usage":{"prompt_tokens":10,"completion_tokens":%d}}`, output))
	}
}

const hi = `{"messages":[{"role":"user","content":"hi"}]}`

func TestHardLimitLowersTheMaximumToWhatIsLeft(t *testing.T) {
	for _, c := range []struct{ path, body string }{
		{chatPath, hi},
		{chatPath, `{"n":3,"max_tokens":-1,"messages":[{"role":"user","content":"hi"}]}`},
		{responsesPath, `{"input":"good morning"}`},
		{completionsPath, `{"prompt":"good morning"}`},
	} {
		g := newGatewayOn(t, including(1000), writesTheMaximum(func() {}), hardLimit)
		if got := g.post(c.path, c.body); got.status != 200 {
			t.Fatalf("%s: got %+v", c.body, got)
		}
		if charged := g.charged(); charged < 980 || charged > 1000 {
			t.Errorf("%s: charged %d tokens", c.body, charged)
		}
		if got := g.post(c.path, c.body); got.status != 402 || errorCode(got.body) != "allowance_spent" {
			t.Errorf("%s, again: got %+v", c.body, got)
		}
	}
}

func TestHardLimitHoldsWhenRequestsRace(t *testing.T) {
	const clients = 20
	// No answer is given until every request has been refused or has gone upstream.
	var decided, ended sync.WaitGroup
	decided.Add(clients)
	g := newGatewayOn(t, including(2500), writesTheMaximum(func() {
		decided.Done()
		decided.Wait()
	}), hardLimit)
	for range clients {
		ended.Go(func() {
			got := g.post(chatPath, hi)
			if got.status != 200 {
				decided.Done()
			}
			if got.status != 200 && errorCode(got.body) != "rate_limited" {
				t.Errorf("got %+v", got)
			}
		})
	}
	ended.Wait()
	if used := g.Used("tokens"); used < 1024 || used > 2500 {
		t.Errorf("%d tokens of 2,500 were used", used)
	}
}

func TestHardLimitHoldsATokenForEachByte(t *testing.T) {
	g := newGatewayOn(t, including(1000), unreachable(t), hardLimit)
	if got := g.post(embeddingsPath, `{"input":"`+strings.Repeat("1,", 500)+`"}`); got.status != 402 {
		t.Errorf("got %+v", got)
	}
}

func TestHardLimitKeepsTheMaximumThatWasHeldWhenMiddlewareReadsTheBody(t *testing.T) {
	g := newGatewayOn(t, including(1000), writesTheMaximum(func() {}), hardLimit)
	guard := apikey.Middleware(g.Service.Service, apikey.Estimates(g.proxy.Estimates))
	readBody := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		g.proxy.ServeHTTP(w, r)
	})
	guard(readBody).ServeHTTP(httptest.NewRecorder(), g.request(chatPath, hi))
	if used := g.Used("tokens"); used < 980 || used > 1000 {
		t.Errorf("charged %d tokens", used)
	}
}

func TestHardLimitKeepsAnEstimateWithinTheHold(t *testing.T) {
	const longWord = `data: {"choices":[{"delta":{"content":" international"}}]}` + "\n\n"
	g := newGateway(t, func(w http.ResponseWriter, _ *http.Request) { sendEvents(w, strings.Repeat(longWord, 10)+done) }, hardLimit)
	for maximum, want := range map[int]int64{100: 30, 12: 12, 1: 10} { // the upstream ignores the last
		g.post(chatPath, fmt.Sprintf(`{"stream":true,"max_tokens":%d}`, maximum))
		if got := g.charged(); got != want {
			t.Errorf("with a maximum of %d, charged %d tokens, want %d", maximum, got, want)
		}
	}
}

func TestLegacyMaxTokensRenamesTheMaximum(t *testing.T) {
	seen := make(chan string, 1)
	g := newGateway(t, recordRequests(seen), hardLimit, func(cfg *openaiproxy.Config) { cfg.LegacyMaxTokens = true })
	for sent, want := range map[string]string{`{}`: `{"max_tokens":1024}`, `{"max_completion_tokens":7}`: `{"max_tokens":7}`} {
		if got := g.post(chatPath, sent); got.status != 200 {
			t.Fatalf("got %+v", got)
		}
		if got := <-seen; got != want {
			t.Errorf("%s became %s, want %s", sent, got, want)
		}
	}
}
