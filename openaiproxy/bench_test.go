package openaiproxy_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/openaiproxy"
)

// Each benchmark measures a guarded Proxy that prices by model, and a bare httputil.ReverseProxy in turns,
// so that a change in the machine's load reaches both, and reports their ratio.

var (
	benchPrompt = `{"model":"large","max_tokens":500,"messages":[{"role":"user","content":"` + strings.Repeat("four", 250) + `"}]`
	benchChat   = benchPrompt + `}`
	benchStream = benchPrompt + `,"stream":true}`
	benchAnswer = `{"id":"chatcmpl-1","object":"chat.completion","created":1,"model":"m","choices":[{"index":0,"message":{"role":"assistant","content":"` +
		strings.Repeat("four", 250) + `"},"finish_reason":"stop"}],"usage":{"prompt_tokens":250,"completion_tokens":250,"total_tokens":500}}`
)

// rivals are the two proxies, in front of one upstream.
type rivals struct {
	b                    *testing.B
	ours, bare, upstream string // URLs
	secret               string
	client               *http.Transport
}

// network is loopback, or pipes.
type network struct {
	listen func(http.Handler) (url string)
	dial   func(ctx context.Context, network, address string) (net.Conn, error)
}

func loopback(b *testing.B) network {
	return network{listen: func(handler http.Handler) string {
		server := httptest.NewServer(handler)
		b.Cleanup(server.Close)
		return server.URL
	}}
}

func newRivals(b *testing.B, n network, upstream http.HandlerFunc) *rivals {
	newTransport := func() *http.Transport {
		transport := &http.Transport{DialContext: n.dial, MaxIdleConnsPerHost: 100}
		b.Cleanup(transport.CloseIdleConnections)
		return transport
	}
	behind := n.listen(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		upstream(w, r)
	}))
	svc := apikeytest.New(b, func(cfg *apikey.Config) { cfg.Tiers = []apikey.Tier{priced(plenty)} })
	proxy, err := openaiproxy.New(openaiproxy.Config{Upstream: behind + "/v1", ByModel: true, Transport: newTransport()})
	if err != nil {
		b.Fatal(err)
	}
	target, _ := url.Parse(behind) // New has parsed it
	bare := &httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(target) },
		Transport: newTransport(),
		ErrorLog:  log.New(io.Discard, "", 0),
	}
	return &rivals{
		b:    b,
		ours: n.listen(apikey.Middleware(svc.Service, apikey.Estimates(proxy.Estimates))(proxy)),
		bare: n.listen(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			// Otherwise the server closes the body at the first event, which can break the stream.
			_ = http.NewResponseController(w).EnableFullDuplex()
			bare.ServeHTTP(w, r)
		})),
		upstream: behind,
		secret:   svc.Subscribe("plan").Secret,
		client:   newTransport(),
	}
}

func (r *rivals) request(ctx context.Context, base, body string) *http.Request {
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, base+chatPath, strings.NewReader(body)) // the URL is valid
	req.Header.Set("Authorization", "Bearer "+r.secret)
	return req
}

// call returns the time to the answer's first line, and reads the rest.
func (r *rivals) call(base, body string) time.Duration {
	start := time.Now()
	res, err := r.client.RoundTrip(r.request(r.b.Context(), base, body))
	if err != nil {
		r.b.Error(err)
		return 0
	}
	defer res.Body.Close() //nolint:errcheck // It was only read.
	_, _ = bufio.NewReaderSize(res.Body, 128).ReadSlice('\n')
	first := time.Since(start)
	if _, err := io.Copy(io.Discard, res.Body); err != nil || res.StatusCode != http.StatusOK {
		r.b.Errorf("got %s and %v", res.Status, err)
	}
	return first
}

func BenchmarkPlainRequests(b *testing.B) {
	const clients, each = 16, 25
	r := newRivals(b, loopback(b), func(w http.ResponseWriter, _ *http.Request) { sendJSON(w, benchAnswer) })
	round := func(base string) time.Duration {
		start := time.Now()
		var running sync.WaitGroup
		for range clients {
			running.Go(func() {
				for range each {
					r.call(base, benchChat)
				}
			})
		}
		running.Wait()
		return time.Since(start)
	}
	var ours, bare time.Duration
	for b.Loop() {
		ours += round(r.ours)
		bare += round(r.bare)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N*clients*each)/ours.Seconds(), "req/s")
	b.ReportMetric(bare.Seconds()/ours.Seconds(), "x-bare")
}

func BenchmarkFirstEvent(b *testing.B) {
	r := newRivals(b, loopback(b), func(w http.ResponseWriter, _ *http.Request) {
		sendEvents(w, word)
		sendEvents(w, finish+usageEvent+done)
	})
	var ours, bare []time.Duration
	for b.Loop() {
		ours = append(ours, r.call(r.ours, benchStream))
		bare = append(bare, r.call(r.bare, benchStream))
	}
	median := func(times []time.Duration) float64 {
		return slices.Sorted(slices.Values(times))[len(times)/2].Seconds()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ours)*1e6, "median-µs")
	b.ReportMetric(median(ours)/median(bare), "x-bare")
}

// BenchmarkOpenStreams reports the heap and stacks that a proxy adds to a stream,
// with both of its connections. The connections are pipes, since 5,000 streams
// would need 20,000 sockets in one process.
func BenchmarkOpenStreams(b *testing.B) {
	const streams = 5000
	r := newRivals(b, pipes(b), twoWordsThenSilence)
	perStream := func(base string) float64 {
		before := memoryInUse()
		ctx, hangUp := context.WithCancel(b.Context())
		goroutines := runtime.NumGoroutine()
		for range streams {
			res, err := r.client.RoundTrip(r.request(ctx, base, benchStream)) //nolint:bodyclose // hangUp closes it.
			if err != nil {
				b.Fatal(err)
			}
			wantToRead(b, res.Body, word+word)
		}
		used := memoryInUse() - before
		hangUp()
		for deadline := time.Now().Add(time.Minute); runtime.NumGoroutine() > goroutines+10 && time.Now().Before(deadline); {
			time.Sleep(10 * time.Millisecond)
		}
		return used / streams
	}
	var ours, bare float64
	for b.Loop() {
		ends := perStream(r.upstream) // the client's and the upstream's own
		ours = perStream(r.ours) - ends
		bare = perStream(r.bare) - ends
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ours/1000, "KB/stream")
	b.ReportMetric(ours/bare, "x-bare")
}

// pipes returns a network in memory.
func pipes(b *testing.B) network {
	listeners := map[string]pipeListener{}
	listen := func(handler http.Handler) string {
		host := fmt.Sprintf("pipe%d.invalid:80", len(listeners))
		l := make(pipeListener)
		listeners[host] = l
		server := &http.Server{Handler: handler}
		go func() { _ = server.Serve(l) }()
		b.Cleanup(func() { _ = server.Close() })
		return "http://" + host
	}
	dial := func(_ context.Context, _, host string) (net.Conn, error) {
		near, far := net.Pipe()
		listeners[host] <- far
		return near, nil
	}
	return network{listen, dial}
}

type pipeListener chan net.Conn

func (l pipeListener) Accept() (net.Conn, error) {
	if conn, open := <-l; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l pipeListener) Close() error {
	close(l)
	return nil
}

func (l pipeListener) Addr() net.Addr { return &net.TCPAddr{} }
