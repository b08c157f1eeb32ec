package openaiproxy_test

import (
	"cmp"
	"compress/gzip"
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/apikey/apikey/openaiproxy"
)

func TestPlainAnswers(t *testing.T) {
	for name, c := range map[string]struct {
		answer string
		tokens int64
	}{
		"usage":            {plainAnswer, 42},
		"no total":         {`{"usage":{"prompt_tokens":30,"completion_tokens":12.0},"choices":[]}`, 42},
		"spaces first":     {"\n\n  " + plainAnswer, 42},
		"embeddings":       {`{"data":[{"embedding":[0.1]},{"embedding":[0.2]}],"usage":{"total_tokens":7}}`, 7},
		"usage further in": {`{"data":{"usage":{"total_tokens":1}},"x":{"usage":{"total_tokens":2}},"usage":{"total_tokens":7}}`, 7},
		"unforeseen types": {`{"choices":"none","data":3,"usage":{"prompt_tokens":"x","total_tokens":7}}`, 7},
		"no usage":         {`{"choices":[{"message":{"content":"twelve bytes"}}]}`, 5 + 3},
		"null usage":       {`{"choices":[{"text":"twelve bytes"}],"usage":null}`, 5 + 3},
		"negative usage":   {`{"choices":[{"text":"twelve bytes"}],"usage":{"total_tokens":-1}}`, 5 + 3},
		"absurd usage":     {`{"choices":[{"text":"twelve bytes"}],"usage":{"total_tokens":1e30}}`, 5 + 3},
		"an empty error":   {`{"error":null,"choices":[{"text":"twelve bytes"}]}`, 5 + 3},
		"a response":       {`{"instructions":"not output","output":[{"type":"message","content":[{"text":"twelve bytes"}]}]}`, 5 + 3},
	} {
		t.Run(name, func(t *testing.T) {
			g := newGateway(t, func(w http.ResponseWriter, _ *http.Request) { sendJSON(w, c.answer) })
			if got := g.post(chatPath, plainChat); got.status != 200 || got.body != c.answer || got.err != nil {
				t.Errorf("got %+v", got)
			} else if told := got.header.Get(openaiproxy.ChargedHeader); told != strconv.FormatInt(c.tokens, 10) {
				t.Errorf("the client was told of %q tokens", told)
			}
			g.wantCharged(c.tokens)
		})
	}
}

func TestStreams(t *testing.T) {
	const (
		asksForUsage = `{"stream":true,"stream_options":{"include_usage":true}}`
		soFar10      = `data: {"choices":[{"delta":{"content":"a"}}],"usage":{"total_tokens":10}}` + "\n\n"
		soFar11      = `data: {"choices":[{"delta":{"content":"b"}}],"usage":{"total_tokens":11}}` + "\n\n"
		twoLines     = "event: x\ndata:{\"choices\":[{}],\ndata:\"usage\":{\"total_tokens\":9}}\n\n"
		toolCall     = `data: {"choices":[{"delta":{"tool_calls":[{"index":0,"function":{"arguments":"twelve bytes"}}]}}]}` + "\n\n"
		filters      = `data: {"choices":[],"prompt_filter_results":[]}` + "\n\n"
		promptOnly   = `data: {"choices":[{"delta":{"content":"a"}}],"usage":{"prompt_tokens":10}}` + "\n\n"
		thought      = `data: {"choices":[{"delta":{"reasoning":"twelve bytes","reasoning_content":"twelve bytes"}}]}` + "\n\n"
	)
	long := `data: {"choices":[{"text":"` + strings.Repeat("four", 50_000) + `"}]}` + "\n\n"
	for name, c := range map[string]struct {
		request, events string
		relayed         string // if it is not events
		tokens          int64
	}{
		"usage that was asked for":  {request: asksForUsage, events: word + finish + usageEvent + done, tokens: 42},
		"usage that was not":        {events: word + finish + usageEvent + done, relayed: word + finish + done, tokens: 42},
		"running totals":            {events: soFar10 + soFar11 + done, tokens: 11},
		"text after a total":        {events: soFar10 + word + word + finish, tokens: 12},
		"comments and two lines":    {events: ": ping\n\n" + filters + twoLines + done, tokens: 9},
		"CRLF":                      {events: strings.ReplaceAll(word+usageEvent+done, "\n", "\r\n"), relayed: word + done, tokens: 42},
		"no last empty line":        {events: word + strings.TrimSpace(usageEvent), relayed: word, tokens: 42},
		"no usage":                  {events: word + word + toolCall + finish + done, tokens: 5 + 2 + 3},
		"a long event":              {events: long + done, tokens: 5 + 50_000},
		"totals without the output": {events: promptOnly + promptOnly + done, tokens: 12},
		"reasoning under two names": {events: thought + done, tokens: 5 + 3},
	} {
		t.Run(name, func(t *testing.T) {
			g := newGateway(t, func(w http.ResponseWriter, _ *http.Request) { sendEvents(w, c.events) })
			if got := g.post(chatPath, cmp.Or(c.request, streamChat)); got.body != cmp.Or(c.relayed, c.events) || got.err != nil {
				t.Errorf("got %.500q and %v", got.body, got.err)
			}
			g.wantCharged(c.tokens)
		})
	}
}

func TestCompressedAnswersAreRead(t *testing.T) {
	for contentType, answer := range map[string]string{"application/json": plainAnswer, "text/event-stream": word + usageEvent} {
		g := newGateway(t, func(w http.ResponseWriter, r *http.Request) {
			if accepted := r.Header.Get("Accept-Encoding"); accepted != "gzip" {
				t.Errorf("the upstream was offered %q", accepted)
			}
			w.Header().Set("Content-Type", contentType)
			w.Header().Set("Content-Encoding", "gzip")
			packed := gzip.NewWriter(w)
			_, _ = io.WriteString(packed, answer)
			_ = packed.Close()
		})
		req := g.request(chatPath, `{"stream":true,"stream_options":{"include_usage":true}}`)
		req.Header.Set("Accept-Encoding", "br, gzip")
		if got := do(req); got.body != answer || got.header.Get("Content-Encoding") != "" {
			t.Errorf("got %+v", got)
		}
		g.wantCharged(42)
	}
}

// twoWordsThenSilence ends only when the proxy hangs up on it.
func twoWordsThenSilence(w http.ResponseWriter, r *http.Request) {
	sendEvents(w, word+word)
	<-r.Context().Done()
}

func TestAClientThatHangsUpPaysForWhatItWasSent(t *testing.T) {
	g := newGateway(t, twoWordsThenSilence)
	body := g.open(streamChat)
	wantToRead(t, body, word+word)
	if held := g.held(); held != 5+1024 {
		t.Errorf("%d tokens are held", held)
	}
	_ = body.Close()
	g.wantCharged(5 + 2)
}

func TestHangingUpOnTheLastWordPaysTheTrueUsage(t *testing.T) {
	var g *gateway
	g = newGateway(t, func(w http.ResponseWriter, _ *http.Request) {
		sendEvents(w, word+finish)
		<-g.left
		sendEvents(w, usageEvent+done)
	})
	body := g.open(streamChat)
	wantToRead(t, body, word+finish)
	_ = body.Close()
	g.wantCharged(42)
}

func TestTheWaitForUsageEnds(t *testing.T) {
	g := newGateway(t, func(w http.ResponseWriter, r *http.Request) {
		sendEvents(w, word+finish)
		<-r.Context().Done()
	})
	body := g.open(streamChat)
	wantToRead(t, body, word+finish)
	_ = body.Close()
	g.wantCharged(5 + 1)
}

func TestHangingUpBeforeAnAnswerIsFree(t *testing.T) {
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	g := newGateway(t, func(_ http.ResponseWriter, r *http.Request) {
		hangUp()
		<-r.Context().Done()
	})
	do(g.request(chatPath, plainChat).WithContext(ctx))
	g.wantCharged(0)
}

func TestALongPlainAnswerIsNotHeldBack(t *testing.T) {
	head := `{"data":[` + strings.Repeat("[0.25],", 10_000)
	var g *gateway
	g = newGateway(t, func(w http.ResponseWriter, _ *http.Request) {
		sendJSON(w, head)
		w.(http.Flusher).Flush()
		<-g.left
		sendJSON(w, `[0]],"usage":{"total_tokens":42}}`)
	})
	body := g.open(plainChat)
	wantToRead(t, body, head[:len(head)/2])
	_ = body.Close()
	g.wantCharged(42)
}

func TestARevokedKeyEndsItsStreamWithTheReason(t *testing.T) {
	g := newGateway(t, twoWordsThenSilence)
	body := g.open(streamChat)
	wantToRead(t, body, word+word)
	if err := g.RevokeKey(t.Context(), g.key.ID, ""); err != nil {
		t.Fatal(err)
	}
	if rest, _ := io.ReadAll(body); errorCode(string(rest)) != "key_revoked" {
		t.Errorf("the stream ended with %q", rest)
	}
	g.wantCharged(5 + 2)
}

func TestAnUpstreamThatBreaksOff(t *testing.T) {
	t.Run("in a stream", func(t *testing.T) {
		g := newGateway(t, func(w http.ResponseWriter, _ *http.Request) {
			sendEvents(w, word+word[:30])
			panic(http.ErrAbortHandler)
		})
		if got := g.post(chatPath, streamChat); errorCode(strings.TrimPrefix(got.body, word)) != "upstream_failed" {
			t.Errorf("got %+v", got)
		}
		g.wantCharged(5 + 1)
	})
	t.Run("in a plain answer", func(t *testing.T) {
		g := newGateway(t, func(w http.ResponseWriter, _ *http.Request) { sendJSON(w, plainAnswer[:len(plainAnswer)-2]) })
		if got := g.post(chatPath, plainChat); got.status != 502 {
			t.Errorf("a part passed for the whole: %+v", got)
		}
		g.wantCharged(0)
	})
	for name, c := range map[string]struct {
		start         string
		bytesPerToken int
	}{
		"in long text":  {`{"choices":[{"message":{"content":"`, 4},
		"in long sound": {`{"choices":[{"message":{"audio":{"data":"`, 1000},
	} {
		t.Run(name, func(t *testing.T) {
			g := newGateway(t, func(w http.ResponseWriter, _ *http.Request) { sendJSON(w, c.start+strings.Repeat("four", 100_000)) })
			got := g.post(chatPath, plainChat)
			sent := int64(len(got.body) / c.bytesPerToken)
			if charged := g.charged(); got.err == nil || sent == 0 || charged < sent*95/100 || charged > sent*105/100 {
				t.Errorf("got %d tokens and %v, and was charged %d", sent, got.err, charged)
			}
		})
	}
	t.Run("before its header", func(t *testing.T) {
		g := newGateway(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
		if got := g.post(chatPath, plainChat); got.status != 502 || errorCode(got.body) != "upstream_failed" {
			t.Errorf("got %+v", got)
		}
		g.wantCharged(0)
	})
}

func TestUpstreamErrorsAreFree(t *testing.T) {
	for _, c := range []struct {
		status       int
		header, text string
		want         int
		code         string
	}{
		{400, "Content-Type", "application/json", 400, "upstream_refused"},
		{401, "Content-Type", "application/json", 502, "upstream_failed"},
		{402, "Content-Type", "application/json", 502, "upstream_failed"},
		{429, "Retry-After", "7", 503, "upstream_busy"},
		{500, "Content-Type", "text/html", 502, "upstream_failed"},
		{307, "Location", "/elsewhere", 502, "upstream_failed"},
		{200, "Content-Type", "text/html", 502, "upstream_failed"},
		{200, "Content-Encoding", "br", 502, "upstream_failed"},
	} {
		g := newGateway(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set(c.header, c.text)
			w.WriteHeader(c.status)
			_, _ = io.WriteString(w, `{"error":{"code":"theirs"}}`)
		})
		got := g.post(chatPath, plainChat)
		if got.status != c.want || errorCode(got.body) != c.code || (c.status == 429 && got.header.Get("Retry-After") != "7") {
			t.Errorf("%+v: got %+v", c, got)
		}
		g.wantCharged(0)
	}
}

func TestARouteWithoutTheMeterServesNothing(t *testing.T) {
	g := newGateway(t, unreachable(t), func(cfg *openaiproxy.Config) { cfg.Meter = "other" })
	if got := g.post(chatPath, plainChat); got.status != 500 || errorCode(got.body) != "not_metered" {
		t.Errorf("got %+v", got)
	}
}
