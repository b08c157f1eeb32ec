package tests

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

// durableShape is one way in which a handler can answer.
type durableShape struct {
	method   string
	status   int
	size     int
	declared bool // it has a Content-Length
	flushed  bool
}

func (s durableShape) serve(w http.ResponseWriter) {
	if s.declared {
		w.Header().Set("Content-Length", strconv.Itoa(s.size))
	}
	w.WriteHeader(s.status)
	_, _ = io.Copy(w, strings.NewReader(strings.Repeat("x", s.size))) // The client checks the body.
	if s.flushed {
		_ = http.NewResponseController(w).Flush()
	}
}

func TestWithDurableAWholeAnswerHasBeenBilled(t *testing.T) {
	t.Parallel()
	shapes := map[string]durableShape{
		"plain":                    {"GET", 200, 10, false, false},
		"one byte, declared":       {"GET", 200, 1, true, true},
		"declared and flushed":     {"GET", 200, 10, true, true},
		"large":                    {"GET", 200, 1 << 20, false, false},
		"large and declared":       {"GET", 200, 1 << 20, true, false},
		"empty":                    {"GET", 200, 0, false, false},
		"empty, declared, flushed": {"GET", 200, 0, true, true},
		"no content, flushed":      {"GET", 204, 0, false, true},
		"head, flushed":            {"HEAD", 200, 10, true, true},
		"head of a large body":     {"HEAD", 200, 1 << 20, false, false},
	}
	for _, protocol := range []string{"HTTP/1.1", "HTTP/2.0"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			// Each commit is slow, so that an answer which does not wait for it is seen first.
			var commits atomic.Int64
			slow := &booksStore{stored: func() {
				time.Sleep(30 * time.Millisecond)
				commits.Add(1)
			}}
			n := newBooksNode(t, "team", withStore(openSQLite(t, ":memory:")), slow.wrapsWithJournal, durable, func(c *apikey.Config) { c.StoreTimeout = time.Minute })
			var before atomic.Int64
			inner := apikey.Middleware(n.Service, apikey.Meter("tokens", 1))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				before.Store(commits.Load())
				shapes[r.URL.Path[1:]].serve(w)
			}))
			server := httptest.NewUnstartedServer(apikey.Middleware(n.Service)(inner))
			server.EnableHTTP2 = protocol == "HTTP/2.0"
			server.StartTLS()
			defer server.Close()

			var billed int64
			for name, shape := range shapes {
				req := must(http.NewRequestWithContext(t.Context(), shape.method, server.URL+"/"+name, nil))
				req.Header.Set("Authorization", "Bearer "+n.acme.Secret)
				res := must(server.Client().Do(req)) //nolint:bodyclose // It is closed below; must hides that.
				// A client that knows the size, as one that parses JSON does, waits for nothing more.
				if shape.method == "GET" {
					body := make([]byte, shape.size)
					must(io.ReadFull(res.Body, body))
					equal(t, name+": bytes", bytes.Count(body, []byte("x")), shape.size)
				}
				equal(t, name+": a commit came first", commits.Load() > before.Load(), true)
				billed++
				equal(t, name+": units", must(n.Statement(t.Context(), "acme", noon)).Meters["tokens"].Used, billed)
				equal(t, name+": further bytes", len(must(io.ReadAll(res.Body))), 0)
				check(t, res.Body.Close())
				equal(t, name+": status", res.StatusCode, shape.status)
				equal(t, name+": protocol", res.Proto, protocol)
			}
		})
	}
}

func TestWithDurableAStreamGetsAllThatIsFlushed(t *testing.T) {
	t.Parallel()
	n := newBooksNode(t, "team", durable)
	heard := make(chan struct{})
	server := httptest.NewServer(apikey.Middleware(n.Service, apikey.Meter("tokens", 1))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		must(io.WriteString(w, "data: 1\n\n"))
		w.(http.Flusher).Flush()
		check(t, apikey.Spend(r.Context(), "tokens", 5))
		<-heard
	})))
	defer server.Close()
	defer close(heard)
	req := must(http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil))
	req.Header.Set("Authorization", "Bearer "+n.acme.Secret)
	res := must(server.Client().Do(req)) //nolint:bodyclose // It is closed below; must hides that.
	defer func() { _ = res.Body.Close() }()
	must(io.ReadFull(res.Body, make([]byte, len("data: 1\n\n"))))
	eventually(t, "the open stream's units in the statement", func() bool {
		return must(n.Statement(t.Context(), "acme", noon)).Meters["tokens"].Used == 5
	})
}

func TestWithDurableAWritePastTheContentLengthFails(t *testing.T) {
	t.Parallel()
	n := newBooksNode(t, "team", durable)
	serve(apikey.Middleware(n.Service, apikey.Meter("tokens", 1))(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "2")
		_, err := io.WriteString(w, "abc")
		equal(t, "error", err, http.ErrContentLength)
	})), request(n.acme.Secret))
}

func TestWithDurableFinishReturnsOnceTheUnitsAreStored(t *testing.T) {
	t.Parallel()
	for name, wrap := range map[string]func(*booksStore, *apikey.Config){"journal": (*booksStore).wrapsWithJournal, "none": (*booksStore).wraps} {
		t.Run(name, func(t *testing.T) {
			n := newBooksNode(t, "team", withStore(openSQLite(t, ":memory:")), func(c *apikey.Config) { wrap(new(booksStore), c) }, durable)
			must(n.ValidateKey(t.Context(), apikey.ValidateRequest{Secret: n.acme.Secret, Meters: map[string]int64{"tokens": 9}})).Finish(apikey.Usage{})
			equal(t, "units", must(n.Statement(t.Context(), "acme", noon)).Meters["tokens"].Used, 9)
		})
	}
}

func TestWithDurableMeteredRequestsGet503WhileUnitsCannotBeStored(t *testing.T) {
	t.Parallel()
	failing := new(booksStore)
	n := newBooksNode(t, "team", withStore(openSQLite(t, ":memory:")), failing.wrapsWithJournal, durable, func(c *apikey.Config) { c.StoreTimeout = time.Second })
	test := n.keyOf("acme", apikey.Test)
	n.try(test.Secret, 1, 1).want(t, "")
	n.spend(1)

	failing.refuse.Store(true)
	n.spend(20) // It was admitted before anything had failed.
	n.try(n.acme.Secret, 1, 300).want(t, apikey.ReasonUnavailable)
	n.get(n.acme.Secret).want(t, "")
	n.try(test.Secret, 1, 1).want(t, "")
	wantMentions(t, "Health", n.faultsOf(apikey.PartUsage), errBooksStore.Error(), "tokens:20")

	failing.refuse.Store(false)
	eventually(t, "recovery", func() bool { return n.fits(1) })
	equal(t, "units", must(n.Statement(context.Background(), "acme", noon)).Meters["tokens"].Used, 21)
}
