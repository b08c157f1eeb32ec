package openaiproxy

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"mime"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/apikey/apikey"
)

// usageWait is how long the upstream may pause in a finished answer whose client has
// left. It is less than apikey.Service.Close gives a stream.
const usageWait = 500 * time.Millisecond

// forward sends a request upstream, and answers the client.
func (p *Proxy) forward(client context.Context, w http.ResponseWriter, b *body) {
	a := &answer{cfg: &p.cfg, request: b.request, ctx: client, client: w}
	defer a.settle() // even after a panic

	ctx, cancel := context.WithCancelCause(context.WithoutCancel(client))
	defer cancel(nil)
	upstream := newTimedReader(p.cfg.IdleTimeout, func() { cancel(errIdle) })

	// A client that leaves stops the model. If that has already finished, the answer
	// is read on: some clients hang up on the last word, and the usage comes after it.
	stop := context.AfterFunc(client, func() {
		if a.finished.Load() {
			upstream.shorten(usageWait)
		} else {
			cancel(nil)
		}
	})
	defer stop()

	res, err := p.ask(ctx, b.request)
	b.drop()
	if err != nil {
		a.settle()
		p.explain(a, err).write(w)
		return
	}
	defer res.Body.Close() //nolint:errcheck // It was only read.
	upstream.source = res.Body
	p.relay(a, res.Header, upstream)
}

// ask returns the upstream's answer if its status is 200.
func (p *Proxy) ask(ctx context.Context, req *request) (*http.Response, error) {
	askForUsage := req.stream && req.endpoint != responses
	res, err := p.post(ctx, req, askForUsage)

	// An upstream that does not know stream_options may refuse it. This is found out
	// anew each time, so that no client can switch usage off for the others.
	failure, failed := errors.AsType[*upstreamError](err)
	if askForUsage && failed && failure.blamesRequest() && bytes.Contains(failure.body, []byte("stream_options")) {
		return p.post(ctx, req, false)
	}
	return res, err
}

// maxErrorBytes is how much is read of an upstream's error.
const maxErrorBytes = 16 << 10

// post follows no redirect. It leaves Accept-Encoding to the transport, which then
// asks for gzip and also decodes it.
func (p *Proxy) post(ctx context.Context, req *request, askForUsage bool) (*http.Response, error) {
	out, err := http.NewRequestWithContext(ctx, http.MethodPost, p.upstream.JoinPath(req.endpoint.path).String(), nil)
	if err != nil {
		return nil, err
	}
	// The transport keeps out while the answer lasts. A net.Buffers lets go of what
	// has been read from it, so that does not keep the prompt.
	out.GetBody = func() (io.ReadCloser, error) {
		again := req.upstreamBody(&p.cfg, askForUsage)
		return io.NopCloser(&again), nil
	}
	parts := req.upstreamBody(&p.cfg, askForUsage)
	for _, part := range parts {
		out.ContentLength += int64(len(part))
	}
	out.Body = io.NopCloser(&parts)
	out.Header.Set("Content-Type", "application/json")
	if p.cfg.UpstreamKey != "" {
		out.Header.Set("Authorization", "Bearer "+p.cfg.UpstreamKey)
	}

	res, err := p.cfg.Transport.RoundTrip(out)
	if err != nil || res.StatusCode == http.StatusOK {
		return res, err
	}
	defer res.Body.Close()                                         //nolint:errcheck // It was only read.
	text, _ := io.ReadAll(io.LimitReader(res.Body, maxErrorBytes)) // the status says enough if this fails
	return nil, &upstreamError{cause: errors.New(res.Status), status: res.StatusCode, header: res.Header, body: text}
}

// relay passes on few of the upstream's headers, since the others describe the
// seller's account there.
func (p *Proxy) relay(a *answer, header http.Header, upstream *timedReader) {
	w := a.client
	copyHeader(w, header, "X-Request-Id")
	copyHeader(w, header, "Content-Type")
	contentType := header.Get("Content-Type")
	mediaType, _, _ := mime.ParseMediaType(contentType) // empty if it is malformed
	encoding := cmp.Or(header.Get("Content-Encoding"), "identity")

	var err error
	switch {
	case encoding != "identity":
		err = errors.New("the answer has the encoding " + encoding)
	case mediaType == "application/json":
		err = a.relayPlain(upstream)
	case mediaType == "text/event-stream":
		w.Header().Set("X-Accel-Buffering", "no") // or nginx would hold the events back
		err = a.relayStream(upstream)
	default:
		err = errors.New("the answer has the type " + contentType)
	}
	if err == nil {
		// The connection is used again only if the end of the body has been read.
		upstream.shorten(usageWait)
		_, _ = io.CopyN(io.Discard, upstream, 512)
		return
	}

	if !a.tally.delivered && a.ctx.Err() == nil {
		a.tally = tally{} // the failure is free, even if the upstream has reported usage
	}
	a.settle()
	failure := p.explain(a, err)
	switch {
	case !a.begun:
		failure.write(w)
	case mediaType == "text/event-stream":
		_ = a.sendEvent(failure.event(a.request.endpoint)) // fails only if the client has gone
	default:
		panic(http.ErrAbortHandler) // so that the client cannot take a part for the whole
	}
}

func copyHeader(w http.ResponseWriter, from http.Header, name string) {
	if value := from.Get(name); value != "" {
		w.Header().Set(name, value)
	}
}

// explain logs why there is no whole answer, and returns what the client is told.
func (p *Proxy) explain(a *answer, err error) *apiError {
	cause := context.Cause(a.ctx)
	if stopped, ok := errors.AsType[*apikey.StoppedError](cause); ok {
		return refusal(&apikey.Result{Access: apikey.Access{Reason: stopped.Reason}})
	}
	if errors.Is(cause, apikey.ErrClosed) {
		return shuttingDown
	}
	if cause != nil { // the request ended first, and the upstream is not to blame
		return upstreamFailed
	}

	failure, ok := errors.AsType[*upstreamError](err)
	if !ok {
		failure = &upstreamError{cause: err}
	}
	copyHeader(a.client, failure.header, "X-Request-Id")
	told := failure.forClient(a.request.endpoint)
	if told.status >= http.StatusInternalServerError {
		p.cfg.Logger.Error("openaiproxy: the upstream failed", "error", err, "answer", p.excerpt(failure.body))
	} else {
		p.cfg.Logger.Info("openaiproxy: the upstream refused a request", "error", err, "answer", p.excerpt(failure.body))
	}
	return told
}

// excerpt returns the start of an upstream's error, for the log.
func (p *Proxy) excerpt(body []byte) string {
	const most = 500
	key := p.cfg.UpstreamKey
	start := string(body[:min(len(body), most+len(key))])
	if key != "" {
		start = strings.ReplaceAll(start, key, strings.Repeat("*", len(key)))
	}
	return start[:min(len(start), most)]
}

var errIdle = errors.New("the upstream sent nothing for too long")

// timedReader limits how long each Read may take. The time between reads, in which
// the client is being written to, does not count.
type timedReader struct {
	source io.Reader

	mu      sync.Mutex
	limit   time.Duration
	timer   *time.Timer
	reading bool
}

// newTimedReader takes a function that makes a pending Read of the source fail.
func newTimedReader(limit time.Duration, interrupt func()) *timedReader {
	timer := time.AfterFunc(time.Hour, interrupt)
	timer.Stop()
	return &timedReader{limit: limit, timer: timer}
}

func (r *timedReader) Read(p []byte) (int, error) {
	r.setReading(true)
	defer r.setReading(false)
	return r.source.Read(p)
}

func (r *timedReader) setReading(reading bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reading = reading
	if reading {
		r.timer.Reset(r.limit)
	} else {
		r.timer.Stop()
	}
}

// shorten lowers the limit, also for a Read that another goroutine has begun.
func (r *timedReader) shorten(limit time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.limit = min(r.limit, limit)
	if r.reading {
		r.timer.Reset(r.limit)
	}
}
