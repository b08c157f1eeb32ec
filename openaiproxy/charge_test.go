package openaiproxy_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey/openaiproxy"
)

// dial sends a chat on a connection of its own, and reads the answer's header.
func (g *gateway) dial(body string) (*net.TCPConn, io.Reader) {
	g.t.Helper()
	req := g.request(chatPath, body)
	conn, err := net.Dial("tcp", req.URL.Host)
	if err != nil {
		g.t.Fatal(err)
	}
	g.t.Cleanup(func() { _ = conn.Close() })
	if err := req.Write(conn); err != nil {
		g.t.Fatal(err)
	}
	res, err := http.ReadResponse(bufio.NewReader(conn), req) //nolint:bodyclose // The connection is closed.
	if err != nil {
		g.t.Fatal(err)
	}
	return conn.(*net.TCPConn), res.Body
}

// manyTokens is more text than the buffers of two sockets hold.
const manyTokens = 3_000_000

func sendLongAnswer(w http.ResponseWriter, _ *http.Request) {
	sendJSON(w, `{"choices":[{"message":{"content":"`+strings.Repeat("four", manyTokens)+`"}}],"usage":{"total_tokens":3000042}}`)
}

func TestAClientThatHalfClosesAndWaitsPaysInFull(t *testing.T) {
	g := newGateway(t, sendLongAnswer)
	conn, body := g.dial(plainChat)
	_ = conn.CloseWrite()
	await(t, g.left)
	time.Sleep(700 * time.Millisecond) // longer than the proxy waits for an upstream's usage
	received, _ := io.Copy(io.Discard, body)
	// If the upstream paused for that long too, the answer was cut and estimated.
	if charged := g.charged(); charged < received/4-10 || charged > manyTokens+42 {
		t.Errorf("received %d tokens, and was charged %d", received/4, charged)
	}
}

func shortIdleTimeout(cfg *openaiproxy.Config) { cfg.IdleTimeout = 500 * time.Millisecond }

func TestAClientThatStopsReadingIsCharged(t *testing.T) {
	longEvent := `data: {"choices":[{"text":"` + strings.Repeat("four", manyTokens) + `"}]}` + "\n\n"
	for name, upstream := range map[string]http.HandlerFunc{
		"plain":  sendLongAnswer,
		"stream": func(w http.ResponseWriter, _ *http.Request) { sendEvents(w, word+longEvent) },
	} {
		t.Run(name, func(t *testing.T) {
			g := newGateway(t, upstream, shortIdleTimeout)
			_, body := g.dial(plainChat)
			charged := g.charged()
			received, _ := io.Copy(io.Discard, io.LimitReader(body, 100_000))
			if charged == 0 || charged < received/4-100 {
				t.Errorf("received at least %d tokens, and was charged %d", received/4, charged)
			}
		})
	}
}

func TestAnUpstreamThatStallsIsCutOff(t *testing.T) {
	g := newGateway(t, twoWordsThenSilence, shortIdleTimeout)
	if got := g.post(chatPath, streamChat); errorCode(strings.TrimPrefix(got.body, word+word)) != "upstream_failed" {
		t.Errorf("got %+v", got)
	}
	g.wantCharged(5 + 2)
}

func TestOutputOtherThanTextIsCharged(t *testing.T) {
	for delta, each := range map[string]int64{
		`{"audio":{"id":"a","data":"` + strings.Repeat("A", 3000) + `"}}`:            3,
		`{"audio":{"transcript":"hi"}}`:                                              1,
		`{"images":[{"image_url":{"url":"` + strings.Repeat("A", 9000) + `"}}]}`:     9,
		`{"tool_calls":[{"custom":{"input":"twelve bytes"}}]}`:                       3,
		`{"content":[{"type":"thinking","thinking":[{"text":"twelve bytes"}]}]}`:     3,
		`{"reasoning_details":[{"type":"reasoning.text","summary":"twelve bytes"}]}`: 3,
		`{"not_invented_yet":"twelve bytes"}`:                                        3,
	} {
		events := strings.Repeat(`data: {"choices":[{"delta":`+delta+`}]}`+"\n\n", 50)
		g := newGateway(t, func(w http.ResponseWriter, r *http.Request) {
			sendEvents(w, events)
			<-r.Context().Done()
		})
		body := g.open(streamChat)
		wantToRead(t, body, events)
		_ = body.Close()
		if charged := g.charged(); charged != 5+50*each {
			t.Errorf("%.60s: charged %d tokens, want %d", delta, charged, 5+50*each)
		}
	}
}

// scripted is a gateway whose upstream gives the answer that the test has set.
type scripted struct {
	*gateway
	next chan http.HandlerFunc
}

func newScripted(t *testing.T) scripted {
	next := make(chan http.HandlerFunc, 1)
	return scripted{newGateway(t, func(w http.ResponseWriter, r *http.Request) { (<-next)(w, r) }), next}
}

func (g scripted) streams(path, request, events string) reply {
	g.next <- func(w http.ResponseWriter, _ *http.Request) { sendEvents(w, events) }
	return g.post(path, request)
}

func (g scripted) answers(status int, answer string) reply {
	g.next <- func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, answer)
	}
	return g.post(chatPath, plainChat)
}

func event(data string) string { return "data: " + data + "\n\n" }

func TestUsageIsFoundWhereServersPutIt(t *testing.T) {
	const usage = `{"prompt_tokens":30,"completion_tokens":12,"total_tokens":42}`
	const stop = `"choices":[{"delta":{},"finish_reason":"stop"}]`
	g := newScripted(t)
	for server, events := range map[string]string{
		"OpenAI, vLLM, Ollama": word + finish + usageEvent + done,
		"Azure":                event(`{"choices":[],"prompt_filter_results":[{}]}`) + word + finish + usageEvent + done,
		"Groq":                 word + event(`{`+stop+`,"x_groq":{"id":"req","usage":`+usage+`}}`) + done,
		"Mistral":              word + event(`{`+stop+`,"usage":`+usage+`}`) + done,
		"OpenRouter":           ": OPENROUTER PROCESSING\n\n" + word + finish + event(`{"object":"chat.completion.chunk","usage":`+usage+`}`) + done,
		"Gemini": event(`{"choices":[{"delta":{"content":"a"}}],"usage":{"prompt_tokens":30,"completion_tokens":1,"total_tokens":41}}`) +
			event(`{`+stop+`,"usage":{"prompt_tokens":30,"completion_tokens":2,"total_tokens":42}}`) + done,
		"inside a choice": word + event(`{"choices":[{"finish_reason":"stop","usage":`+usage+`}]}`) + done,
	} {
		got := g.streams(chatPath, streamChat, events)
		if charged := g.charged(); charged != 42 || !strings.HasSuffix(got.body, done) {
			t.Errorf("%s: charged %d tokens for %q", server, charged, got.body)
		}
	}
}

func TestAnUpstreamThatRefusesStreamOptionsStreams(t *testing.T) {
	g := newGateway(t, func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); strings.Contains(string(body), "stream_options") {
			http.Error(w, `{"message":{"detail":[{"type":"extra_forbidden","loc":["body","stream_options"]}]}}`, http.StatusUnprocessableEntity)
			return
		}
		sendEvents(w, word+event(`{"choices":[{"finish_reason":"stop"}],"usage":{"total_tokens":42}}`)+done)
	})
	for _, request := range []string{streamChat, `{"stream":true,"stream_options":{"include_usage":true}}`} {
		got := g.post(chatPath, request)
		if charged := g.charged(); charged != 42 || !strings.HasPrefix(got.body, word) {
			t.Errorf("charged %d tokens for %+v", charged, got)
		}
	}
}

// sellersErrors are the ways in which servers report an error in JSON.
var sellersErrors = []string{
	`{"error":{"message":"acme-seller is out of credit","code":"acme-seller","param":"acme-seller"}}`,
	`{"error":"acme-seller"}`,
	`{"usage":{"total_tokens":42},"error":{"message":"acme-seller"}}`,
	`{"object":"error","message":"acme-seller"}`,
	`{"type":"error","message":"acme-seller"}`,
	`{"detail":"acme-seller"}`,
	`[{"error":{"message":"acme-seller"}}]`,
	`{"choices":[{"error":{"message":"acme-seller"}}]}`,
	`{"choices":[{"delta":{"content":"acme-seller"},"finish_reason":"error"}]}`,
	`{"choices":[],"x_groq":{"error":"acme-seller"}}`,
	`{"type":"response.failed","response":{"status":"failed","error":{"message":"acme-seller"}}}`,
	`acme-seller is out of credit`,
}

func TestAnErrorIsReplacedAndFreeUnderAnyStatus(t *testing.T) {
	g := newScripted(t)
	for _, theirs := range sellersErrors {
		for status, want := range map[int]int{200: 502, 400: 400, 404: 404, 413: 413, 422: 422, 403: 502} {
			got := g.answers(status, theirs)
			if charged := g.charged(); charged != 0 || got.status != want || strings.Contains(got.body, "acme") || errorCode(got.body) == "" {
				t.Errorf("%d %s: charged %d tokens for %+v", status, theirs, charged, got)
			}
		}
	}
}

func TestAnErrorInAStreamIsReplacedAndFree(t *testing.T) {
	failures := []string{"event: error\ndata: {\"choices\":[],\"why\":\"acme-seller\"}\n\n", "error: acme-seller\n\n", sellersErrors[0]}
	for _, theirs := range sellersErrors {
		failures = append(failures, event(theirs)+done)
	}
	g := newScripted(t)
	for _, failure := range failures {
		for before, want := range map[string]int64{"": 0, event(`{"choices":[{}],"usage":{"prompt_tokens":30}}`): 0, word: 5 + 1} {
			got := g.streams(chatPath, streamChat, before+failure)
			rest := strings.TrimPrefix(got.body, before)
			if charged := g.charged(); charged != want || errorCode(rest) != "upstream_failed" || strings.Contains(rest, "acme") {
				t.Errorf("%q: charged %d tokens for %q", before+failure, charged, got.body)
			}
		}
	}
}

func TestAnErrorKeepsWhatTheClientCanMend(t *testing.T) {
	g := newScripted(t)
	for _, status := range []int{200, 400} {
		got := g.answers(status, `{"error":{"message":"acme-seller","code":"context_length_exceeded","param":"messages[0].acme"}}`)
		if got.status != 400 || errorCode(got.body) != "context_length_exceeded" ||
			!strings.Contains(got.body, `"param":"messages"`) || strings.Contains(got.body, "acme") {
			t.Errorf("got %+v", got)
		}
	}
}

func TestAStreamThatEndsInMidAnswerEndsWithAnError(t *testing.T) {
	g := newScripted(t)
	for _, c := range []struct{ request, events, cut string }{
		{streamChat, "", ""},
		{streamChat, word + word, ""},
		{streamChat, word, "event: x\ndata: "},
		{`{"stream":true,"n":2}`, word + finish, ""},
	} {
		got := g.streams(chatPath, c.request, c.events+c.cut)
		if errorCode(strings.TrimPrefix(got.body, c.events)) != "upstream_failed" {
			t.Errorf("%+v: got %q", c, got.body)
		}
	}
}

func TestTheChargeOfALongAnswerIsATrailer(t *testing.T) {
	for _, upstream := range []http.HandlerFunc{
		func(w http.ResponseWriter, _ *http.Request) { sendEvents(w, word+finish+usageEvent+done) },
		func(w http.ResponseWriter, _ *http.Request) { sendJSON(w, strings.Repeat(" ", 100_000)+plainAnswer) },
	} {
		g := newGateway(t, upstream)
		if got := g.post(chatPath, streamChat); got.trailer.Get(openaiproxy.ChargedHeader) != "42" {
			t.Errorf("got the trailer %v", got.trailer)
		}
	}
}

func responseEvent(eventType, fields string) string {
	return fmt.Sprintf("event: %s\ndata: {\"type\":%[1]q,%s}\n\n", "response."+eventType, fields)
}

const streamResponse = `{"input":"twenty bytes of text","stream":true}`

var (
	created   = responseEvent("created", `"response":{"instructions":"not output","error":null,"output":[],"usage":null}`)
	textDelta = responseEvent("output_text.delta", `"delta":"twelve bytes"`)
	textDone  = responseEvent("output_text.done", `"text":"twelve bytes"`)
	itemDone  = responseEvent("output_item.done", `"item":{"type":"message","content":[{"text":"twelve bytes"}]}`)
	completed = responseEvent("completed", `"response":{"output":[{"content":[{"text":"twelve bytes"}]}],"usage":{"input_tokens":30,"output_tokens":12}}`)
)

func TestStreamedResponses(t *testing.T) {
	g := newScripted(t)
	for name, c := range map[string]struct {
		events string
		whole  bool
		tokens int64
	}{
		"completed":             {created + textDelta + textDone + itemDone + completed, true, 42},
		"incomplete":            {created + responseEvent("incomplete", `"response":{"usage":{"total_tokens":42}}`), true, 42},
		"no usage":              {created + textDelta + responseEvent("completed", `"response":{}`), true, 5 + 3},
		"cut before any output": {created, false, 0},
		"cut after repeats":     {created + textDelta + textDone + itemDone, false, 5 + 3},
		"items without deltas":  {created + itemDone + itemDone, false, 5 + 6},
	} {
		got := g.streams(responsesPath, streamResponse, c.events)
		rest, relayed := strings.CutPrefix(got.body, c.events)
		failed := strings.HasPrefix(rest, "event: error\n") && strings.Contains(rest, `"type":"error"`) && errorCode(rest) == "upstream_failed"
		if charged := g.charged(); charged != c.tokens || !relayed || failed == c.whole {
			t.Errorf("%s: charged %d tokens for %q", name, charged, got.body)
		}
	}
}

func TestHangingUpOnAResponsesLastWordPaysTheTrueUsage(t *testing.T) {
	var g *gateway
	g = newGateway(t, func(w http.ResponseWriter, _ *http.Request) {
		sendEvents(w, textDelta+textDone)
		<-g.left
		sendEvents(w, itemDone+completed)
	})
	res, err := http.DefaultClient.Do(g.request(responsesPath, streamResponse))
	if err != nil {
		t.Fatal(err)
	}
	wantToRead(t, res.Body, textDelta+textDone)
	_ = res.Body.Close()
	g.wantCharged(42)
}

func TestStoredStateIsRefused(t *testing.T) {
	for allow, requests := range map[string][]string{
		"*": {`{"store":true}`, `{"background":true}`, `{"previous_response_id":"resp_1"}`, `{"conversation":{"id":"conv_1"}}`},
		"nothing": {
			`{"input":[{"type":"item_reference","id":"msg_1"}]}`,
			`{"input":[{"id":"msg_1"}]}`,
			`{"input":[{"id":"msg_1","content":""}]}`,
			`{"input":[{"type":"reasoning","id":"rs_1","summary":[],"encrypted_content":null}]}`,
		},
	} {
		g := newGateway(t, unreachable(t), func(cfg *openaiproxy.Config) { cfg.Allow = []string{allow} })
		for _, request := range requests {
			if got := g.post(responsesPath, request); got.status != 400 || errorCode(got.body) != "unsupported_parameter" {
				t.Errorf("%s: got %+v", request, got)
			}
		}
	}
}
