package tests

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/apikey/apikey"
)

// listen serves h on loopback, and signals each time that it has returned.
func listen(t *testing.T, h http.Handler) (url string, ended <-chan struct{}) {
	done := make(chan struct{}, 16)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { done <- struct{}{} }()
		h.ServeHTTP(w, r)
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Start()
	t.Cleanup(server.Close)
	return server.URL, done
}

// fetch returns the status of a request, or zero if there was no response.
func fetch(ctx context.Context, method, url, secret string, body io.Reader) int {
	r := must(http.NewRequestWithContext(ctx, method, url, body))
	r.Header.Set("X-API-Key", secret)
	res, err := http.DefaultClient.Do(r)
	if err != nil {
		return 0
	}
	_, _ = io.Copy(io.Discard, res.Body)
	_ = res.Body.Close()
	return res.StatusCode
}

func TestASlotComesBackHoweverTheRequestEnds(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{Concurrent: 1}))
	key, mux := n.key(), http.NewServeMux()
	client, hangUp := context.WithCancel(t.Context())
	stuck := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-t.Context().Done() })
	mux.HandleFunc("/panic", func(http.ResponseWriter, *http.Request) { panic("broken") })
	mux.Handle("/timeout", http.TimeoutHandler(apikey.Middleware(n.Service)(stuck), time.Millisecond, ""))
	mux.HandleFunc("/hangup", func(_ http.ResponseWriter, r *http.Request) {
		hangUp()
		<-r.Context().Done()
	})
	mux.Handle("/ok", okHandler)
	url, ended := listen(t, apikey.Middleware(n.Service)(mux))

	for _, step := range []struct {
		path   string
		status int
	}{{"/panic", 0}, {"/timeout", http.StatusServiceUnavailable}, {"/hangup", 0}} {
		equal(t, step.path, fetch(client, http.MethodPost, url+step.path, key.Secret, nil), step.status)
		<-ended
		equal(t, "after "+step.path, fetch(t.Context(), http.MethodPost, url+"/ok", key.Secret, nil), http.StatusOK)
		<-ended
	}
	stats := n.stats(key.ID)
	equal(t, "requests", stats.TotalRequests, 6)
	equal(t, "errors", fmt.Sprint(stats.Errors), "[{499 1 false} {500 1 false} {503 1 false}]")
}

func TestAPanicPassesThroughUnchanged(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	defer func() { equal(t, "panic", recover(), any(http.ErrAbortHandler)) }()
	serve(apikey.Middleware(n.Service)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })), request(n.key().Secret))
}

func TestEventsStreamAndResponseControllerWorks(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key, read := n.key(), make(chan struct{})
	url, ended := listen(t, apikey.Middleware(n.Service)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		control, later := http.NewResponseController(w), time.Now().Add(time.Minute)
		equal(t, "controller", fmt.Sprint(control.SetWriteDeadline(later), control.SetReadDeadline(later), control.EnableFullDuplex()), "<nil> <nil> <nil>")
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = io.WriteString(w, "data: 1\n")
		w.(http.Flusher).Flush()
		<-read
	})))
	r := must(http.NewRequestWithContext(t.Context(), http.MethodPost, url, io.MultiReader(strings.NewReader("chunked"))))
	r.Header.Set("X-API-Key", key.Secret)
	res, err := http.DefaultClient.Do(r)
	check(t, err)
	equal(t, "event", must(bufio.NewReader(res.Body).ReadString('\n')), "data: 1\n")
	close(read)
	<-ended
	check(t, res.Body.Close())
	stats := n.stats(key.ID)
	equal(t, "bytes", fmt.Sprint(stats.RequestBytes, stats.ResponseBytes), "7 8")
}

func TestWebSocketsWork(t *testing.T) {
	t.Parallel()
	n, ctx := newNode(t), t.Context()
	key := n.key()
	url, ended := listen(t, apikey.Middleware(n.Service, apikey.FromQuery("key"))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn := must(websocket.Accept(w, r, nil))
		key, _ := apikey.FromContext(r.Context())
		equal(t, "write", conn.Write(ctx, websocket.MessageText, []byte(key.ID)), nil)
		_, _, _ = conn.Read(ctx) // until the client closes
	})))
	conn, _, err := websocket.Dial(ctx, url+"/ws?key="+key.Secret, nil) //nolint:bodyclose // The connection owns the body.
	check(t, err)
	_, message, err := conn.Read(ctx)
	check(t, err)
	equal(t, "message", string(message), key.ID)
	check(t, conn.Close(websocket.StatusNormalClosure, ""))
	<-ended
	check(t, n.Flush(ctx))
	logged := must(n.RequestLog(ctx, key.ID, apikey.RequestQuery{})).Items[0]
	equal(t, "record", fmt.Sprint(logged.Status, " ", logged.Endpoint), "101 GET /ws")
}
