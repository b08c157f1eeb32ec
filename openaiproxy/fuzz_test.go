package openaiproxy

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"net/http/httptest"
	"strings"
	"testing"
)

// FuzzRequest compares the parser with encoding/json, which ignores letter case and
// takes the last of a repeated name, as some upstreams do.
func FuzzRequest(f *testing.F) {
	f.Add(uint8(0), `{"model":"m","n":2,"max_tokens":5,"stream":true,"stream_options":{"include_usage":true},"messages":[{"role":"user","x":1e999,"content":"a\u00e9\ud83d\ude00"}]}`)
	f.Add(uint8(0), `{"store":false,"tools":[{"type":"function","function":{"name":"f"}}],"messages":[{"content":[{"type":"image_url","image_url":{"url":"data:,"}}]}]}`)
	f.Add(uint8(1), `{"instructions":"be brief","input":[{"type":"message","id":"m","role":"user","content":"hello"}],"max_output_tokens":16,"store":false}`)
	f.Add(uint8(2), `{"prompt":["a",[1,2]],"suffix":"b","best_of":3,"max_tokens":-1}`)
	f.Add(uint8(3), `{"input":["a","b"],"dimensions":3}`)
	cfg := Config{HardLimit: true}.withDefaults()

	f.Fuzz(func(t *testing.T, which uint8, body string) {
		e := []*endpoint{chat, responses, completions, embeddings}[which%4]
		req, rejection := parseRequest(&cfg, e, []byte(body))
		if rejection != nil {
			if rejection.status != 400 || len(rejection.message) > 500 {
				t.Fatalf("got %d %s", rejection.status, rejection.message)
			}
			return
		}
		sent := bytes.Join(req.upstreamBody(&cfg, false), nil)
		if !json.Valid([]byte(body)) || !json.Valid(sent) {
			t.Fatalf("%s became %s", body, sent)
		}

		var theirs struct {
			Model, Instructions string
			Stream              bool
			Store               *bool
			N                   int64
			BestOf              int64 `json:"best_of"`
			Legacy              int64 `json:"max_tokens"`
			Chat                int64 `json:"max_completion_tokens"`
			Response            int64 `json:"max_output_tokens"`
			Messages, Input     []struct{ Content string }
			Prompt              []string
		}
		_ = json.Unmarshal(sent, &theirs) // it skips a value of another type
		prompt := len(theirs.Instructions) + len(strings.Join(theirs.Prompt, ""))
		for _, message := range append(theirs.Messages, theirs.Input...) {
			prompt += len(message.Content)
		}
		isStored := e == responses
		if theirs.Store != nil {
			isStored = *theirs.Store
		}
		sameSettings := theirs.Model == req.model && theirs.Stream == req.stream && max(theirs.Legacy, theirs.Chat, theirs.Response) == req.maximum
		covered := int64(prompt) <= req.heldInput && max(theirs.N, theirs.BestOf) <= req.written
		if !sameSettings || !covered || isStored {
			t.Fatalf("the proxy read %+v, and the upstream %+v", req, theirs)
		}

		again, rejection := parseRequest(&cfg, e, sent)
		if rejection != nil || again.hold(again.maximum) != req.hold(req.maximum) {
			t.Fatalf("%s is read in another way than %s: %v", sent, body, rejection)
		}
	})
}

func fuzzAnswer() (*answer, *httptest.ResponseRecorder) {
	cfg := Config{Logger: slog.New(slog.DiscardHandler)}.withDefaults()
	w := httptest.NewRecorder()
	req := &request{endpoint: chat, prompts: 1, n: 1, written: 1, input: 1, wantsUsage: true}
	return &answer{cfg: &cfg, request: req, ctx: context.Background(), client: w}, w
}

// checkSent reads JSON as a client does, and returns the bytes of its text.
func checkSent(t *testing.T, data string) (size int64) {
	var sent map[string]any
	decoder := json.NewDecoder(strings.NewReader(data))
	decoder.UseNumber()
	if err := decoder.Decode(&sent); err != nil {
		t.Fatalf("the client was sent %q: %v", data, err)
	}
	if failure := sent["error"]; failure != nil && failure != "" && failure != false {
		t.Fatalf("the client was sent the error %q", data)
	}
	choices, _ := sent["choices"].([]any)
	for _, choice := range choices {
		fields, _ := choice.(map[string]any)
		for _, name := range []string{"delta", "message"} {
			message, _ := fields[name].(map[string]any)
			content, _ := message["content"].(string)
			size += int64(len(strings.ReplaceAll(content, "\ufffd", ""))) // which stands for a bad byte
		}
	}
	return size
}

func FuzzStream(f *testing.F) {
	f.Add(": ping\r\n\r\ndata: {\"choices\":[{\"delta\":{\"content\":\"twelve bytes\"},\"finish_reason\":\"stop\"}]}\n\ndata: [DONE]\n\n")
	f.Add("id: 1\ndata:{\"choices\":[],\ndata:\"x_groq\":{\"usage\":{\"prompt_tokens\":3,\"prompt_tokens_details\":{\"cached_tokens\":1},\"total_tokens\":9}}}")
	f.Add("event: x\ndata: {\"type\":\"response.output_text.delta\",\"delta\":\"a\"}\n\ndata: {\"type\":\"response.completed\",\"response\":{\"output\":[]}}\n\n")
	f.Add(": ping\rdata: {\"error\":\"x\"}\r\r")
	f.Add(": ping\rdata: {\"error\":\"x\"}\n\n")
	f.Add("data: {\"choices\":[],\"error\":{\"message\":\"x\"}}\n\n")

	f.Fuzz(func(t *testing.T, stream string) {
		a, w := fuzzAnswer()
		err := a.relayStream(strings.NewReader(stream))
		if (err == nil) != a.settled {
			t.Fatalf("got %v, and settled is %t", err, a.settled)
		}
		// A client ends a line at CR too.
		sent := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(w.Body.String())
		var least int64
		for event := range strings.SplitSeq(sent, "\n\n") {
			var data string
			for line := range strings.Lines(event) {
				if value, ok := strings.CutPrefix(line, "data:"); ok {
					data += value
				}
			}
			if data = strings.TrimSpace(data); data != "" && data != "[DONE]" {
				least += checkSent(t, data) / bytesPerToken
			}
		}
		checkDue(t, a, least)
	})
}

func FuzzPlainAnswer(f *testing.F) {
	f.Add(`{"object":"chat.completion","choices":[{"message":{"content":"twelve b\u00fftes","audio":{"data":"AAAA"}},"finish_reason":"stop"}],"error":null}`)
	f.Add(`{"data":[{"embedding":[0.1]}],"usage":{"input_tokens":3.0,"input_tokens_details":{"cached_tokens":1},"total_tokens":1e2}}`)
	f.Add(`{"choices":[{}],"\u0065rror":"x"}`)
	f.Add(`{"status":"failed","output":[{"content":[{"text":"a"}]}],"error":{"code":"x"}}`)

	f.Fuzz(func(t *testing.T, body string) {
		a, w := fuzzAnswer()
		if err := a.relayPlain(strings.NewReader(body)); err != nil {
			if a.begun && len(body) < blockBytes {
				t.Fatalf("the client was sent %q before %v", w.Body, err)
			}
			return
		}
		if w.Body.String() != body {
			t.Fatalf("the client was sent %q", w.Body)
		}
		checkDue(t, a, checkSent(t, body)/bytesPerToken)
	})
}

func checkDue(t *testing.T, a *answer, leastOutput int64) {
	due := a.tally.due(a.request, false)
	if due.input < 0 || due.cached < 0 || due.output < 0 || due.total() > 3*maxUsage {
		t.Fatalf("%+v is due", due)
	}
	if a.tally.reported.output == 0 && due.output < leastOutput {
		t.Fatalf("%+v is due for %d tokens of text", due, leastOutput)
	}
}
