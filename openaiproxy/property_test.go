package openaiproxy_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/openaiproxy"
)

// token is one token of the stand-in's output. Nothing else in an answer has an @.
const token = "@@@@"

// standIn is an upstream that keeps its own count. It reads requests as loosely as
// any server does: it ignores letter case, takes the last of a repeated name, and
// takes every byte of a prompt for a token.
type standIn struct {
	random *rand.Rand
	held   func() int64
	trial  trial
}

// trial is what the stand-in knows of one request.
type trial struct {
	called        bool
	model         string
	held          int64
	input, output int64
	intact        bool // the answer is whole, and has its usage
	onlyError     bool
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func (s *standIn) RoundTrip(r *http.Request) (*http.Response, error) {
	var req struct {
		Model, Instructions string
		Stream              bool
		N                   int64
		BestOf              int64 `json:"best_of"`
		Legacy              int64 `json:"max_tokens"`
		Chat                int64 `json:"max_completion_tokens"`
		Response            int64 `json:"max_output_tokens"`
		Messages, Input     []struct{ Content string }
		Prompt              []string
	}
	if json.NewDecoder(r.Body).Decode(&req) != nil {
		s.trial = trial{called: true, model: "m", onlyError: true}
		return answerWith(400, "application/json", strings.NewReader(sellersErrors[0])), nil //nolint:nilerr // The status says it.
	}
	t := &s.trial
	*t = trial{called: true, model: req.Model, held: s.held(), intact: true}
	t.input = int64(len(req.Instructions) + len(strings.Join(req.Prompt, "")))
	for _, message := range append(req.Messages, req.Input...) {
		t.input += int64(len(message.Content))
	}
	maximum := cmp.Or(max(req.Legacy, 0), req.Chat, req.Response, 1_000_000)
	t.output = maximum * max(req.N, req.BestOf, 1) * max(int64(len(req.Prompt)), 1)

	parts := s.answer(strings.HasSuffix(r.URL.Path, "/responses"), req.Stream)
	contentType := "application/json"
	if req.Stream {
		contentType = "text/event-stream"
	}
	return answerWith(200, contentType, s.mutate(parts, req.Stream)), nil
}

// answer shows only some of the output, as if the rest were hidden reasoning.
func (s *standIn) answer(isResponse, stream bool) (parts []string) {
	t := &s.trial
	shown := int(min(t.output, 30))
	usage := fmt.Sprintf(`"usage":{"prompt_tokens":%d,"completion_tokens":%d}`, t.input, t.output)
	carrier := pick(s.random, `{"content":%q}`, `{"reasoning":%q}`, `{"audio":{"transcript":%q}}`, `{"tool_calls":[{"function":{"arguments":%q}}]}`)
	switch {
	case !stream:
		padding := strings.Repeat(" ", pick(s.random, 0, 0, 0, 70_000)) // so that a part is sent early
		message := fmt.Sprintf(carrier, strings.Repeat(token, shown))
		return []string{`{"choices":[{"message":` + message + `}],` + padding + usage + `}`}
	case isResponse:
		for range shown {
			parts = append(parts, responseEvent("output_text.delta", `"delta":"`+token+`"`))
		}
		return append(parts, responseEvent("completed", `"response":{`+usage+`}`))
	default:
		for range shown {
			parts = append(parts, event(`{"choices":[{"delta":`+fmt.Sprintf(carrier, token)+`}]}`))
		}
		last := pick(s.random, `{"choices":[],%s}`, `{"choices":[{"finish_reason":"stop"}],"x_groq":{%s}}`)
		return append(parts, event(fmt.Sprintf(last, usage)), done)
	}
}

func (s *standIn) mutate(parts []string, stream bool) io.Reader {
	t := &s.trial
	answer := strings.Join(parts, "")
	at := s.random.IntN(len(answer))
	var end io.Reader = strings.NewReader("")
	mutation := s.random.IntN(9)
	t.intact = mutation > 4
	switch mutation {
	case 0:
		answer = answer[:at]
	case 1:
		answer = answer[:at]
		end = iotest.ErrReader(errors.New("connection reset"))
	case 2:
		answer = answer[:at] + "\x01" + answer[at:]
	case 3:
		answer = strings.ReplaceAll(answer, `"usage"`, `"other"`)
	case 4:
		before := pick(s.random, 0, s.random.IntN(len(parts)))
		failure := pick(s.random, sellersErrors...)
		if stream {
			failure = event(failure)
		}
		answer = strings.Join(parts[:before], "") + failure
		t.onlyError = before == 0
	case 5:
		answer = strings.ReplaceAll(answer, "\n", "\r\n")
	case 6:
		answer = strings.ReplaceAll(answer, "\n\n", "\n\n: ping\n\n")
	}
	body := io.MultiReader(strings.NewReader(answer), end)
	if len(answer) < 10_000 && s.random.IntN(2) == 0 {
		return iotest.OneByteReader(body)
	}
	return body
}

func randomRequest(r *rand.Rand) (path, body string) {
	prompt := `"` + strings.Repeat(pick(r, "a", `\u00e9`, "中", `\n`), 1+r.IntN(200)) + `"`
	messages := `[{"role":"user",` + pick(r, ``, ``, ``, `"x":1e999,`) + `"content":` + prompt + `}]`
	type start struct{ path, prompt, maximum string }
	s := pick(r,
		start{chatPath, `"messages":` + messages, pick(r, "max_tokens", "max_completion_tokens")},
		start{responsesPath, `"instructions":` + prompt + `,"input":` + messages, "max_output_tokens"},
		start{completionsPath, `"prompt":[` + strings.Repeat(prompt+",", r.IntN(4)) + prompt + `]`, "max_tokens"},
	)
	fields := []string{`"model":"m"`, s.prompt, `"stream":` + pick(r, "true", "true", "false")}
	if r.IntN(2) == 0 {
		fields = append(fields, fmt.Sprintf(`%q:%d`, s.maximum, 1+r.IntN(50)))
	}
	if r.IntN(2) == 0 {
		fields = append(fields, pick(r, `"n":3`, `"best_of":5`, `"max_tokens":-1`, `"max_tokens":9000`, `"N":9`, `"n":1e1`,
			`"MAX_TOKENS":9000`, `"max_to\u212aens":9000`, `"Model":"dear"`, `"model":"dear"`, `"Messages":`+messages, `"Instructions":`+prompt))
	}
	r.Shuffle(len(fields), func(i, j int) { fields[i], fields[j] = fields[j], fields[i] })
	body = "{" + strings.Join(fields, ",") + "}"

	switch at := r.IntN(len(body)); r.IntN(12) {
	case 0:
		body = body[:at]
	case 1:
		body = body[:at] + body[at+1:]
	case 2:
		body = body[:at] + pick(r, "9", "-", `"`, `\`, "e", " ", ",", "}") + body[at:]
	case 3:
		body = body[:at] + strings.ToUpper(body[at:at+1]) + body[at+1:]
	}
	return s.path, body
}

// leavingClient leaves when it has received some bytes. If it only half-closes, it
// goes on receiving.
type leavingClient struct {
	*httptest.ResponseRecorder
	after     int
	halfClose bool
	leave     func()
}

func (c *leavingClient) Write(b []byte) (int, error) {
	room := max(c.after-c.Body.Len(), 0)
	if len(b) <= room {
		return c.ResponseRecorder.Write(b)
	}
	c.leave()
	if c.halfClose {
		return c.ResponseRecorder.Write(b)
	}
	_, _ = c.ResponseRecorder.Write(b[:room])
	return 0, errors.New("broken pipe")
}

func TestTheRulesHoldForMutatedRequestsAndAnswers(t *testing.T) {
	upstream := new(standIn)
	g := newGateway(t, unreachable(t), hardLimit, func(cfg *openaiproxy.Config) {
		cfg.Models = []string{"m"}
		cfg.DefaultOutput = 40
		cfg.MaxRequestBytes = 10_000
		cfg.MaxBufferedBytes = 10_000 // so that room that is never given back runs out
		cfg.Transport = upstream
		cfg.Logger = slog.New(slog.DiscardHandler)
	})
	upstream.held = g.held

	outcomes := map[string]int{}
	trials := testserver.Size(400, 2000)
	for seed := range uint64(trials) {
		random := rand.New(rand.NewPCG(seed, 0))
		upstream.random = random
		upstream.trial = trial{}
		path, body := randomRequest(random)
		ctx, leave := context.WithCancel(t.Context())
		client := &leavingClient{httptest.NewRecorder(), pick(random, 1<<30, 1<<30, random.IntN(2000)), random.IntN(2) == 0, leave}
		serveUntilAborted(g, client, g.request(path, body).WithContext(ctx))
		stayed := ctx.Err() == nil
		leave()

		count := upstream.trial
		charged := g.spent.Swap(0)
		received := int64(strings.Count(client.Body.String(), "@") / len(token))
		check := func(ok bool, rule string) {
			if !ok {
				t.Fatalf("seed %d: %s\ncharged %d, received %d, the upstream counted %+v\n%s %s\n%d %.2000s",
					seed, rule, charged, received, count, path, body, client.Code, client.Body)
			}
		}
		check(!strings.Contains(client.Body.String(), "acme"), "nothing is said of the seller")
		check(g.held() == 0, "nothing stays held")
		switch {
		case !count.called:
			outcomes["refused"]++
			check(charged == 0 && client.Code/100 == 4, "a refusal is clear and free")
			continue
		case count.onlyError:
			outcomes["failed"]++
			check(charged == 0, "an error is free")
		case count.intact && stayed:
			outcomes["whole"]++
			check(charged == count.input+count.output, "a whole answer is charged its usage")
		case received > 0:
			outcomes["cut"]++
			check(charged >= count.input/4+received, "what reached the client is charged, with its prompt")
		}
		check(count.model == "m", "the upstream reads the model that the proxy read")
		check(count.input+count.output <= count.held, "the hold covers the upstream's work")
		check(charged <= count.held, "the hold covers the charge")
	}
	for _, outcome := range []string{"refused", "failed", "whole", "cut"} {
		if outcomes[outcome] < trials/50 {
			t.Errorf("too few requests were %s: %v", outcome, outcomes)
		}
	}
}

// serveUntilAborted treats http.ErrAbortHandler as a server does.
func serveUntilAborted(g *gateway, w http.ResponseWriter, r *http.Request) {
	defer func() {
		if cause := recover(); cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // The server compares it so.
			panic(cause)
		}
	}()
	g.guarded.ServeHTTP(w, r)
}
