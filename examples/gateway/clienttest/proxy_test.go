//go:build unix

package clienttest

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/openai/openai-go/v3"
	"github.com/openai/openai-go/v3/option"
	"github.com/openai/openai-go/v3/responses"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/openaiproxy"
)

// newClient returns a client with 2,500 tokens, at a proxy in this process.
func newClient(t *testing.T, upstream http.HandlerFunc) (*openai.Client, *apikeytest.Service) {
	svc := apikeytest.New(t, func(cfg *apikey.Config) {
		cfg.Tiers = []apikey.Tier{{
			Name: "plan", Permissions: []apikey.Permission{"chat:write"},
			Meters: map[string]apikey.Allowance{"tokens": {Included: 2500}},
		}}
	})
	behind := httptest.NewServer(upstream)
	t.Cleanup(behind.Close)
	proxy, err := openaiproxy.New(openaiproxy.Config{
		Upstream: behind.URL, Meter: "tokens", HardLimit: true,
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	if err != nil {
		t.Fatal(err)
	}
	guard := apikey.Middleware(svc.Service, apikey.MeterFunc("tokens", proxy.Estimate), apikey.OnRefusal(openaiproxy.Refuse))
	front := httptest.NewServer(guard(proxy))
	t.Cleanup(front.Close)
	client := openai.NewClient(option.WithBaseURL(front.URL), option.WithAPIKey(svc.Subscribe("plan").Secret), option.WithMaxRetries(0))
	return &client, svc
}

// streams has, for each API, a function that reads a stream to its end.
var streams = map[string]func(*testing.T, *openai.Client) error{
	"chat": func(t *testing.T, client *openai.Client) error {
		return drain(client.Chat.Completions.NewStreaming(t.Context(), ask("Hi")))
	},
	"responses": func(t *testing.T, client *openai.Client) error {
		return drain(client.Responses.NewStreaming(t.Context(), prompt("Hi")))
	},
}

func drain(stream interface {
	Next() bool
	Err() error
}) error {
	for {
		if !stream.Next() {
			return stream.Err()
		}
	}
}

func TestAClientStreamsItsLastTokensAndThenReadsA402(t *testing.T) {
	writesTheMaximum := func(w http.ResponseWriter, r *http.Request) {
		var req struct {
			Chat     int `json:"max_completion_tokens"`
			Response int `json:"max_output_tokens"`
		}
		_ = json.NewDecoder(r.Body).Decode(&req)
		usage := fmt.Sprintf(`"usage":{"input_tokens":5,"output_tokens":%d}`, cmp.Or(req.Chat, req.Response, 1_000_000))
		w.Header().Set("Content-Type", "text/event-stream")
		if req.Response > 0 {
			_, _ = io.WriteString(w, `data: {"type":"response.incomplete","response":{`+usage+"}}\n\n")
		} else {
			_, _ = io.WriteString(w, `data: {"choices":[{"finish_reason":"length"}],`+usage+"}\n\ndata: [DONE]\n\n")
		}
	}
	for api, stream := range streams {
		t.Run(api, func(t *testing.T) {
			client, svc := newClient(t, writesTheMaximum)
			var err error
			for i := 0; i < 10 && err == nil; i++ {
				err = stream(t, client)
			}
			refusal := wantRefusal(t, err, 402, "insufficient_quota", "allowance_spent")
			if used := svc.Used("tokens"); used < 2470 || used > 2500 {
				t.Errorf("after %d tokens: %s", used, refusal.Message)
			}
		})
	}
}

func TestAClientRaisesAStreamThatIsCutShort(t *testing.T) {
	client, _ := newClient(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = io.WriteString(w, ": ping\n\n")
	})
	for api, stream := range streams {
		if err := stream(t, client); err == nil || !strings.Contains(err.Error(), "upstream_failed") {
			t.Errorf("%s: got %v", api, err)
		}
	}
}

func TestAClientCanSendBackAToolCall(t *testing.T) {
	client, _ := newClient(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, `{
			"choices":[{"message":{"role":"assistant","tool_calls":[{"id":"c","type":"function","function":{"name":"f","arguments":"{}"}}]}}],
			"output":[{"type":"function_call","id":"fc","call_id":"c","name":"f","arguments":"{}","status":"completed"}]}`)
	})
	schema := map[string]any{"type": "object", "properties": map[string]any{"cityName": map[string]any{"type": "string"}}}

	chat := ask("Hi")
	chat.Tools = append(chat.Tools, openai.ChatCompletionFunctionTool(openai.FunctionDefinitionParam{Name: "f", Parameters: schema}))
	completion, err := client.Chat.Completions.New(t.Context(), chat)
	if err != nil {
		t.Fatal(err)
	}
	chat.Messages = append(chat.Messages, completion.Choices[0].Message.ToParam(), openai.ToolMessage("sunny", "c"))
	if _, err := client.Chat.Completions.New(t.Context(), chat); err != nil {
		t.Error(err)
	}

	params := prompt("Hi")
	params.Tools = append(params.Tools, responses.ToolParamOfFunction("f", schema, true))
	response, err := client.Responses.New(t.Context(), params)
	if err != nil {
		t.Fatal(err)
	}
	call := response.Output[0].AsFunctionCall().ToParam()
	params.Input = responses.ResponseNewParamsInputUnion{OfInputItemList: responses.ResponseInputParam{
		responses.ResponseInputItemParamOfMessage("Hi", responses.EasyInputMessageRoleUser),
		{OfFunctionCall: &call},
	}}
	if _, err := client.Responses.New(t.Context(), params); err != nil {
		t.Error(err)
	}
}
