package tests

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

// roundTrip sends a request with the key in X-API-Key, and reads the answer.
func roundTrip(t *testing.T, r *http.Request, secret string) (status int, header http.Header, closed bool) {
	t.Helper()
	r.Header.Set("X-API-Key", secret)
	res, err := http.DefaultClient.Do(r)
	check(t, err)
	must(io.Copy(io.Discard, res.Body))
	check(t, res.Body.Close())
	return res.StatusCode, res.Header, res.Close
}

func proxyTo(t *testing.T, upstream http.HandlerFunc) http.Handler {
	server := httptest.NewServer(upstream)
	t.Cleanup(server.Close)
	proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(server.URL)))
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	return proxy
}

// onlyRecord returns the status and response size of a key's one request.
func (n *node) onlyRecord(id string) string {
	n.tb.Helper()
	check(n.tb, n.Flush(n.tb.Context()))
	logged := soleItem(n.tb, must(n.RequestLog(n.tb.Context(), id, apikey.RequestQuery{})).Items)
	return fmt.Sprint(logged.Status, " ", logged.ResponseBytes)
}

func TestNginxServesOneKeysResponseToNobodyElse(t *testing.T) {
	t.Parallel()
	n, mux := newNode(t), http.NewServeMux()
	cacheable := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = io.WriteString(w, "the key's own")
	})
	mux.Handle("/private", apikey.Middleware(n.Service)(cacheable))
	mux.Handle("/shared", apikey.Middleware(n.Service, apikey.KeepCacheControl())(cacheable))
	origin := httptest.NewServer(mux)
	defer origin.Close()
	front := "http://" + testserver.NewNginx(t, origin.URL).Addr()

	key := n.key()
	for path, stranger := range map[string]int{"/private": http.StatusUnauthorized, "/shared": http.StatusOK} {
		equal(t, path+" with the key", fetch(t.Context(), http.MethodGet, front+path, key.Secret, nil), http.StatusOK)
		equal(t, path+" without", fetch(t.Context(), http.MethodGet, front+path, "", nil), stranger)
	}
}

func TestAnAdmittedResponseIsPrivateUnlessItsHandlerDecides(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key, guard := n.key(), apikey.Middleware(n.Service)
	endings := map[string]func(http.ResponseWriter){
		"return":      func(http.ResponseWriter) {},
		"WriteHeader": func(w http.ResponseWriter) { w.WriteHeader(http.StatusNotFound) },
		"Write":       func(w http.ResponseWriter) { _, _ = w.Write([]byte("x")) },
		"Flush":       func(w http.ResponseWriter) { w.(http.Flusher).Flush() },
		"ReadFrom":    func(w http.ResponseWriter) { _, _ = io.Copy(w, io.LimitReader(strings.NewReader("x"), 1)) },
	}
	for given, want := range map[string]string{
		"":                         "private",
		"max-age=60":               "max-age=60, private",
		"max-age=60|no-transform":  "max-age=60, no-transform, private",
		"Public, max-age=60":       "Public, max-age=60",
		"max-age=1|s-maxage=60":    "max-age=1|s-maxage=60",
		"no-store":                 "no-store",
		"max-age=60,private":       "max-age=60,private",
		`private="Set-Cookie"`:     `private="Set-Cookie", private`,
		`no-cache="a, public, b"`:  `no-cache="a, public, b", private`,
		`no-cache="a", s-maxage=1`: `no-cache="a", s-maxage=1`,
	} {
		for name, end := range endings {
			h := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				equal(t, "before the handler", w.Header().Get("Cache-Control"), "")
				if given != "" {
					w.Header()["Cache-Control"] = strings.Split(given, "|")
				}
				end(w)
			})
			sent := serve(guard(guard(h)), request(key.Secret)).Result()
			equal(t, given+" by "+name, strings.Join(sent.Header["Cache-Control"], "|"), want)
		}
	}
	inner := apikey.Middleware(n.Service, apikey.KeepCacheControl())
	equal(t, "with an inner option", serve(guard(inner(okHandler)), request(key.Secret)).Header().Get("Cache-Control"), "")
	own := apikey.OnRefusal(func(w http.ResponseWriter, _ *http.Request, _ *apikey.Result) { w.WriteHeader(http.StatusGone) })
	equal(t, "a refusal of one's own", n.get("", own).Header().Get("Cache-Control"), "no-store")
}

func TestLimitHeadersBehindAProxyAreOursAlone(t *testing.T) {
	t.Parallel()
	n := newNode(t, withLimits(apikey.Limits{Total: 100}))
	proxy := proxyTo(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // which sends 100 Continue if that is expected
		w.Header().Set("X-RateLimit-Remaining", "7")
		w.Header().Set("X-RateLimit-Reset", "7")
		w.Header().Set("RateLimit", `"theirs";r=7`)
		if conn, err := websocket.Accept(w, r, nil); err == nil {
			_ = conn.CloseNow()
		}
	})
	guard := apikey.Middleware(n.Service, apikey.IETFHeaders())
	limits := func(h http.Header) string {
		return fmt.Sprint(h.Values("X-RateLimit-Remaining"), h.Values("X-RateLimit-Reset"), h.Values("RateLimit"))
	}
	const ours = `[99] [] ["total";r=99]`
	for _, h := range []http.Handler{guard(proxy), guard(guard(proxy))} {
		front, _ := listen(t, h)
		for _, expect := range []string{"", "100-continue"} {
			r := must(http.NewRequestWithContext(t.Context(), http.MethodPost, front, strings.NewReader("body")))
			if expect != "" {
				r.Header.Set("Expect", expect)
			}
			_, header, _ := roundTrip(t, r, n.key().Secret)
			equal(t, "with Expect: "+expect, limits(header), ours)
		}
		conn, res, err := websocket.Dial(t.Context(), front, &websocket.DialOptions{HTTPHeader: http.Header{"X-Api-Key": {n.key().Secret}}}) //nolint:bodyclose // The connection owns the body.
		check(t, err)
		_ = conn.CloseNow()
		equal(t, "in an upgrade", limits(res.Header), ours)
	}

	spelled := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header()["X-RateLimit-Remaining"] = []string{"7"} })
	equal(t, "another spelling", len(serve(guard(spelled), request(n.key().Secret)).Header()["X-RateLimit-Remaining"]), 0) //nolint:staticcheck // So it is here.
	kept := serve(apikey.Middleware(n.Service, apikey.KeepLimitHeaders())(proxy), request(n.key().Secret))
	equal(t, "with the option", fmt.Sprint(kept.Header().Values("X-RateLimit-Remaining")), "[99 7]")
}

func TestTheRecordSaysWhatTheClientWasSent(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	guard := apikey.Middleware(n.Service)
	var hangUp context.CancelFunc
	leave := func(r *http.Request) {
		hangUp()
		<-r.Context().Done()
	}
	begin := func(w http.ResponseWriter) {
		_, _ = io.WriteString(w, "data: 1\n")
		w.(http.Flusher).Flush()
	}
	late := func(answer http.HandlerFunc) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			leave(r)
			answer(w, r)
		})
	}
	hello := func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "hello") }
	for _, test := range []struct {
		name, method string
		handler      http.Handler
		want         string
	}{
		{"left, no answer", "GET", late(okHandler), "499 0"},
		{"left, then an answer", "GET", late(hello), "499 0"},
		{"left, then a panic", "GET", late(func(http.ResponseWriter, *http.Request) { panic("broken") }), "499 0"},
		{"left after a status that was not sent", "GET", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.WriteHeader(http.StatusOK)
			late(hello).ServeHTTP(w, r)
		}), "499 0"},
		{"left before the upstream answered", "GET", proxyTo(t, late(okHandler).ServeHTTP), "499 0"},
		{"the upstream broke off", "GET", proxyTo(t, func(w http.ResponseWriter, _ *http.Request) {
			begin(w)
			panic(http.ErrAbortHandler)
		}), "200 8"},
		{"a panic with the answer in the buffer", "GET", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			hello(w, r)
			panic("broken")
		}), "500 0"},
		{"HEAD", "HEAD", http.HandlerFunc(hello), "200 0"},
	} {
		key := n.key()
		client, cancel := context.WithCancel(t.Context())
		hangUp = cancel
		front, ended := listen(t, guard(test.handler))
		fetch(client, test.method, front, key.Secret, nil)
		awaitValue(t, test.name, ended)
		cancel()
		equal(t, test.name, n.onlyRecord(key.ID), test.want)
	}

	key := n.key()
	front, ended := listen(t, guard(proxyTo(t, func(w http.ResponseWriter, r *http.Request) {
		begin(w)
		<-r.Context().Done()
	})))
	t.Run("in mid-stream", func(t *testing.T) { openStream(t, front, key.Secret) }) // and hangs up
	awaitValue(t, "the proxy's end", ended)
	equal(t, "left in mid-stream", n.onlyRecord(key.ID), "200 8")
}

func TestATimeoutHandlerOutsideIsRecordedAsTheClientSawIt(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	for _, body := range []string{"", "too late"} {
		key, answered, ended := n.key(), make(chan struct{}), make(chan struct{})
		guarded := apikey.Middleware(n.Service)(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			<-answered
			if body != "" {
				_, _ = io.WriteString(w, body)
			}
		}))
		h := http.TimeoutHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			defer close(ended)
			guarded.ServeHTTP(w, r)
		}), time.Millisecond, "")
		equal(t, "status", serve(h, request(key.Secret)).Code, http.StatusServiceUnavailable)
		close(answered)
		awaitValue(t, "the handler's end", ended)
		equal(t, "record", n.onlyRecord(key.ID), "503 0")
	}
}

func TestMiddlewareOutsideSeesWhatTheMuxAndTheHandlerDid(t *testing.T) {
	t.Parallel()
	n, mux := newNode(t), http.NewServeMux()
	mux.HandleFunc("GET /cards/{id}/{rest...}", func(_ http.ResponseWriter, r *http.Request) { check(t, r.ParseForm()) })
	guard := apikey.Middleware(n.Service)
	for name, h := range map[string]http.Handler{"without": mux, "guarded": guard(mux), "twice": guard(guard(mux))} {
		r := request(n.key().Secret)
		r.URL = must(url.Parse("/cards/7/a/b?q=1"))
		serve(h, r).want(t, "")
		equal(t, name, fmt.Sprint(r.Pattern, " ", r.PathValue("id"), " ", r.PathValue("rest"), " ", r.Form), "GET /cards/{id}/{rest...} 7 a/b map[q:[1]]")
	}
}

func TestABodyThatOverflowsClosesTheConnectionAsWithoutTheMiddleware(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	key, guard := n.key(), apikey.Middleware(n.Service)
	readAll := func(status int) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			if _, err := io.ReadAll(r.Body); err != nil {
				w.WriteHeader(status)
			}
		}
	}
	limited := func(limit int64, next http.Handler) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			r.Body = http.MaxBytesReader(w, r.Body, limit)
			next.ServeHTTP(w, r)
		}
	}
	for name, test := range map[string]struct {
		handler http.Handler
		closes  bool
	}{
		"413":             {limited(10, readAll(http.StatusRequestEntityTooLarge)), true},
		"by one byte":     {limited(99, readAll(http.StatusRequestEntityTooLarge)), true},
		"ignored":         {limited(10, readAll(http.StatusOK)), true},
		"MaxBytesHandler": {http.MaxBytesHandler(readAll(http.StatusBadRequest), 10), true},
		"within it":       {limited(100, readAll(http.StatusBadRequest)), false},
		"unread":          {limited(10, http.NotFoundHandler()), false},
	} {
		for _, h := range []http.Handler{test.handler, guard(test.handler)} {
			server, _ := listen(t, h)
			r := must(http.NewRequestWithContext(t.Context(), http.MethodPost, server, strings.NewReader(strings.Repeat("x", 100))))
			_, _, closed := roundTrip(t, r, key.Secret)
			equal(t, name+": closed", closed, test.closes)
		}
	}
}

func TestAHandlersContextBehavesAsItsParent(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	cause := fmt.Errorf("the host's own: %w", context.Canceled)
	parent, cancel := context.WithCancelCause(t.Context())
	key := n.key()
	serve(apikey.Middleware(n.Service)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		child, stop := context.WithCancel(r.Context())
		defer stop()
		cancel(cause)
		equal(t, "at once", child.Err(), context.Canceled)
		equal(t, "cause", context.Cause(r.Context()), cause)
		_, _ = io.WriteString(w, "hello")
	})), request(key.Secret).WithContext(parent))
	equal(t, "a client that is still there", n.onlyRecord(key.ID), "200 5")
}
