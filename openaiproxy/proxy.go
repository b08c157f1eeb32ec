// Package openaiproxy sells the tokens of an OpenAI-compatible upstream. A
// [Proxy] forwards chat completions, completions and embeddings, and spends what
// each answer used on a meter.
//
//	guard := apikey.Middleware(svc,
//		apikey.MeterFunc("tokens", proxy.Estimate),
//		apikey.OnRefusal(openaiproxy.Refuse),
//	)
//	mux.Handle("/v1/", guard(proxy))
//
// An answer is charged the usage that the upstream reports. If there is none, as
// when the client hangs up, it is charged an estimate of the prompt and of the
// text that was sent. A request that gets no answer is free.
package openaiproxy

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/apikey/apikey"
)

// Config describes the upstream, and how its use is metered.
type Config struct {
	// Upstream is the base URL, such as "https://api.openai.com/v1". Required.
	Upstream string

	// UpstreamKey is sent to the upstream as a bearer token, unless it is empty.
	UpstreamKey string

	// Meter is what tokens are spent on. Required. The proxy's route must have it.
	Meter string

	// Models lists the models that clients may ask for. By default they may ask
	// for any that the upstream has, however dear.
	Models []string

	// DefaultOutput is how many tokens are held for an answer whose request sets no
	// maximum. It does not limit the answer. Default 1,024.
	DefaultOutput int64

	// MaxRequestBytes limits a request's body, which is kept in memory. Default
	// 16 MiB.
	MaxRequestBytes int64

	// Transport reaches the upstream. Default http.DefaultTransport.
	Transport http.RoundTripper

	// Logger hears of the upstream's failures. Default slog.Default().
	Logger *slog.Logger
}

// Proxy is the handler that goes behind [apikey.Middleware]. It is safe for
// concurrent use.
//
// It serves POST on paths that end in /chat/completions, /completions or
// /embeddings, and answers 404 to all else. Only the request's body goes
// upstream, and none of its headers or its query, so a customer's key never does.
type Proxy struct {
	cfg      Config
	upstream *url.URL
}

// New returns a Proxy, or an error that names the field at fault.
func New(cfg Config) (*Proxy, error) {
	upstream, err := url.Parse(cfg.Upstream)
	switch {
	case err != nil, upstream.Host == "", upstream.Scheme != "http" && upstream.Scheme != "https":
		return nil, errors.New(`openaiproxy: Upstream must be a URL such as "https://api.openai.com/v1"`)
	case cfg.Meter == "":
		return nil, errors.New("openaiproxy: Meter is required")
	case cfg.DefaultOutput < 0, cfg.DefaultOutput > maxOutput:
		return nil, errors.New("openaiproxy: DefaultOutput must be from 0 to 10^9")
	case cfg.MaxRequestBytes < 0, cfg.MaxRequestBytes > 1<<30:
		return nil, errors.New("openaiproxy: MaxRequestBytes must be from 0 to 1 GiB")
	}
	cfg.Models = slices.Clone(cfg.Models)
	cfg.DefaultOutput = cmp.Or(cfg.DefaultOutput, 1024)
	cfg.MaxRequestBytes = cmp.Or(cfg.MaxRequestBytes, 16<<20)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	if cfg.Transport == nil {
		cfg.Transport = http.DefaultTransport
	}
	return &Proxy{cfg: cfg, upstream: upstream}, nil
}

// Estimate is the function for [apikey.MeterFunc]. It gives a token for every
// four bytes of the prompt's text, plus the most that the request lets the model
// write. It gives 0 for a request that the proxy is going to reject.
func (p *Proxy) Estimate(r *http.Request) int64 {
	req, rejection := p.readRequest(r)
	if rejection != nil {
		return 0
	}
	return req.promptTokens + req.outputTokens
}

// ServeHTTP forwards a request, relays the answer as it arrives, and spends its
// tokens.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// Spending 0 keeps the estimate from being charged. It also finds a route that
	// lacks the meter, before anything is given away.
	if err := apikey.Spend(r.Context(), p.cfg.Meter, 0); err != nil {
		p.cfg.Logger.Error("openaiproxy: a request cannot be metered", "error", err)
		notMetered.write(w)
		return
	}
	req, rejection := p.readRequest(r)
	if rejection != nil {
		rejection.write(w)
		return
	}

	a := &answer{cfg: &p.cfg, request: req, client: w}
	a.spend = func(tokens int64) error { return apikey.Spend(r.Context(), p.cfg.Meter, tokens) }
	ctx, cancel := upstreamContext(r.Context(), a)
	defer cancel()

	res, err := p.send(ctx, req)
	if err != nil {
		p.failure(r.Context(), err).write(w)
		return
	}
	defer res.Body.Close() //nolint:errcheck // It was only read.
	p.relay(r.Context(), a, res)
}

// usageWait is how long the upstream has to report the usage of a finished answer
// whose client has left. It is less than apikey.Service.Close gives a stream.
const usageWait = 500 * time.Millisecond

// upstreamContext ends when the client's does, so that the model stops writing.
// If the model has already finished, it lasts a little longer: some clients hang
// up on the last word, and the true usage comes after that.
func upstreamContext(client context.Context, a *answer) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(client))
	stop := context.AfterFunc(client, func() {
		if a.finished.Load() {
			time.AfterFunc(usageWait, cancel)
		} else {
			cancel()
		}
	})
	return ctx, func() {
		stop()
		cancel()
	}
}

// send follows no redirect. It leaves Accept-Encoding to the transport, which
// then asks for gzip and also decodes it.
func (p *Proxy) send(ctx context.Context, req *request) (*http.Response, error) {
	body, err := req.upstreamBody()
	if err != nil {
		return nil, err
	}
	target := p.upstream.JoinPath(req.endpoint).String()
	out, err := http.NewRequestWithContext(ctx, http.MethodPost, target, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	out.Header.Set("Content-Type", "application/json")
	if p.cfg.UpstreamKey != "" {
		out.Header.Set("Authorization", "Bearer "+p.cfg.UpstreamKey)
	}
	return p.cfg.Transport.RoundTrip(out)
}

// relay answers the client. Few of the upstream's headers are passed on, since
// the others describe the seller's account there.
func (p *Proxy) relay(ctx context.Context, a *answer, res *http.Response) {
	w := a.client
	copyHeader(w, res, "X-Request-Id")
	contentType := res.Header.Get("Content-Type")
	mediaType, _, _ := mime.ParseMediaType(contentType) // empty if it is malformed
	encoding := cmp.Or(res.Header.Get("Content-Encoding"), "identity")

	switch {
	case encoding != "identity":
		p.failure(ctx, errors.New("the answer has the encoding "+encoding)).write(w)
	case res.StatusCode != http.StatusOK:
		p.relayError(ctx, w, res)
	case mediaType == "text/event-stream":
		w.Header().Set("Content-Type", contentType)
		w.Header().Set("X-Accel-Buffering", "no") // or nginx would hold the events back
		if err := a.relayEvents(res.Body); err != nil {
			p.failure(ctx, err).writeEvent(w)
		}
	case mediaType == "application/json":
		w.Header().Set("Content-Type", contentType)
		if err := a.relayJSON(ctx, res.Body); err != nil {
			p.logFailure(ctx, err)
			panic(http.ErrAbortHandler) // so that the client cannot take a part for the whole
		}
	default:
		p.failure(ctx, errors.New("the answer has the type "+contentType)).write(w)
	}
}

// maxErrorBytes limits the body of an upstream's error.
const maxErrorBytes = 1 << 20

// relayError passes on the errors that a client can mend. The others are the
// seller's business, and may quote the seller's key or organization.
func (p *Proxy) relayError(ctx context.Context, w http.ResponseWriter, res *http.Response) {
	switch res.StatusCode {
	case http.StatusBadRequest, http.StatusNotFound, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity:
		copyHeader(w, res, "Content-Type")
		w.WriteHeader(res.StatusCode)
		_, _ = io.Copy(w, io.LimitReader(res.Body, maxErrorBytes)) // the status says enough if this fails
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		p.logFailure(ctx, errors.New(res.Status))
		copyHeader(w, res, "Retry-After")
		upstreamBusy.write(w)
	default:
		p.failure(ctx, errors.New(res.Status)).write(w)
	}
}

func copyHeader(w http.ResponseWriter, res *http.Response, name string) {
	if value := res.Header.Get(name); value != "" {
		w.Header().Set(name, value)
	}
}

// failure logs why an answer broke off, and returns what the client is told.
func (p *Proxy) failure(ctx context.Context, err error) *apiError {
	p.logFailure(ctx, err)
	cause := context.Cause(ctx)
	if stopped, ok := errors.AsType[*apikey.StoppedError](cause); ok {
		return refusal(&apikey.Result{Access: apikey.Access{Reason: stopped.Reason}})
	}
	if errors.Is(cause, apikey.ErrClosed) {
		return shuttingDown
	}
	return upstreamFailed
}

func (p *Proxy) logFailure(ctx context.Context, err error) {
	if ctx.Err() == nil { // otherwise the request ended first, and the upstream is not to blame
		p.cfg.Logger.Error("openaiproxy: the upstream failed", "error", err)
	}
}
