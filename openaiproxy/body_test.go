package openaiproxy_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey/openaiproxy"
)

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func answerWith(status int, contentType string, body io.Reader) *http.Response {
	return &http.Response{StatusCode: status, Header: http.Header{"Content-Type": {contentType}}, Body: io.NopCloser(body)}
}

// padded returns a chat of exactly size bytes.
func padded(chat string, size int) string { return chat + strings.Repeat(" ", size-len(chat)) }

func roomFor1000Bytes(cfg *openaiproxy.Config) {
	cfg.MaxRequestBytes = 1000
	cfg.MaxBufferedBytes = 1000
}

func TestAllBodiesTogetherHaveABound(t *testing.T) {
	arrived := make(chan struct{})
	proceed := make(chan struct{})
	g := newGateway(t, func(w http.ResponseWriter, _ *http.Request) {
		arrived <- struct{}{}
		<-proceed
		sendJSON(w, plainAnswer)
	}, roomFor1000Bytes)
	first := make(chan reply)
	go func() { first <- g.post(chatPath, padded(plainChat, 600)) }()
	await(t, arrived)

	for _, length := range []int64{600, -1} {
		req := g.request(chatPath, padded(plainChat, 600))
		req.ContentLength = length
		if got := do(req); got.status != 503 || errorCode(got.body) != "overloaded" || got.header.Get("Retry-After") == "" {
			t.Errorf("with the length %d, got %+v", length, got)
		}
	}
	close(proceed)
	if got := <-first; got.status != 200 {
		t.Errorf("got %+v", got)
	}
}

func TestAnOpenStreamKeepsNoBody(t *testing.T) {
	const size = 8 << 20
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		twoWordsThenSilence(w, r)
	}))
	t.Cleanup(upstream.Close)
	g := newGateway(t, unreachable(t), func(cfg *openaiproxy.Config) {
		cfg.Upstream = upstream.URL
		cfg.MaxRequestBytes = size + 100
		cfg.MaxBufferedBytes = size + 100
	})
	chat := `{"stream":true,"messages":"` + strings.Repeat("a", size) + `"}`
	before := memoryInUse()
	for range 2 {
		wantToRead(t, g.open(chat), word)
	}
	if kept := memoryInUse() - before; kept > size/2 {
		t.Errorf("two streams keep %.0f bytes", kept)
	}
}

func TestARefusedBodyGivesItsRoomBack(t *testing.T) {
	g := newGatewayOn(t, including(1), unreachable(t), roomFor1000Bytes)
	for _, ctx := range []context.Context{t.Context(), context.Background(), t.Context()} {
		// The room comes back on another goroutine, so this polls.
		status := 0
		for deadline := time.Now().Add(10 * time.Second); status != 402 && time.Now().Before(deadline); runtime.GC() {
			w := httptest.NewRecorder()
			req := g.request(chatPath, padded(plainChat, 1000)).WithContext(ctx)
			if ctx.Done() == nil {
				g.guarded.ServeHTTP(w, req)
			} else {
				g.serve(w, req)
			}
			status = w.Code
		}
		if status != 402 {
			t.Fatalf("got %d", status)
		}
	}
}

// endless is a body without an end.
type endless struct{ read int }

func (e *endless) Read(p []byte) (int, error) {
	e.read += len(p)
	return len(p), nil
}

func TestALargeBodyIsRefusedWithoutBeingRead(t *testing.T) {
	g := newGateway(t, unreachable(t), roomFor1000Bytes)
	for length, most := range map[int64]int{1001: 0, -1: 2000} {
		body := new(endless)
		req := g.request(chatPath, "")
		req.Body = io.NopCloser(body)
		req.ContentLength = length
		w := httptest.NewRecorder()
		g.serve(w, req)
		if w.Code != 413 || body.read > most {
			t.Errorf("with the length %d, got %d after %d bytes", length, w.Code, body.read)
		}
	}
}

func memoryInUse() float64 {
	runtime.GC()
	runtime.GC() // the first only moves what pools keep
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc + m.StackInuse)
}
