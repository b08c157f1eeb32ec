package openaiproxy

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/apikey/apikey"
)

// ChargedHeader tells a client how many tokens its request was charged. It is a
// trailer of a stream and of an answer over 64 KiB, and a header of other answers.
const ChargedHeader = "X-Tokens-Charged"

// Proxy is the handler that goes behind [apikey.Middleware]. It is safe for
// concurrent use.
//
// It serves POST on paths that end in /chat/completions, /responses, /completions
// or /embeddings, and GET on those that end in /models. It answers 404 to all else.
// Only the request's body goes upstream, and none of its headers or its query, so
// a customer's key never does.
type Proxy struct {
	cfg      Config
	upstream *url.URL
	buffered atomic.Int64 // bytes of request bodies in memory
}

// New returns a Proxy, or an error that names the field at fault.
func New(cfg Config) (*Proxy, error) {
	upstream, err := url.Parse(cfg.Upstream)
	if err != nil || upstream.Host == "" || (upstream.Scheme != "http" && upstream.Scheme != "https") {
		return nil, errors.New(`openaiproxy: Upstream must be a URL such as "https://api.openai.com/v1"`)
	}
	cfg = cfg.withDefaults()
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	return &Proxy{cfg: cfg, upstream: upstream}, nil
}

// Estimate is the function for [apikey.MeterFunc]. It gives the prompt's tokens,
// plus the most that the request lets the model write. It gives 0 for a request
// that the proxy is going to reject.
//
// It replaces r.Body, and sets r.GetBody so that the proxy finds what was parsed.
func (p *Proxy) Estimate(r *http.Request) int64 {
	b := p.bodyOf(r)
	b.putBack(r)
	if b.rejection != nil {
		return 0
	}
	maximum := b.request.maximum
	switch {
	case maximum > 0:
	case p.cfg.HardLimit:
		maximum = b.request.endpoint.leastMaximum // limitAndForward raises the hold
	default:
		maximum = p.cfg.DefaultOutput
	}
	return b.request.hold(maximum).total()
}

// ServeHTTP forwards a request, relays the answer, and spends its tokens.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// Spending 0 keeps the estimate from being charged. It also finds a route that
	// lacks the meter, before anything is given away.
	unmetered := apikey.Spend(r.Context(), p.cfg.Meter, 0)
	if r.Method == http.MethodGet && strings.HasSuffix(r.URL.Path, "/models") {
		p.listModels(w)
		return
	}
	if unmetered != nil {
		p.cfg.Logger.Error("openaiproxy: a request cannot be metered", "error", unmetered)
		notMetered.write(w)
		return
	}

	b := p.bodyOf(r)
	defer b.drop()
	switch {
	case b.rejection != nil:
		b.rejection.write(w)
	case p.cfg.HardLimit && b.request.unbounded():
		p.limitAndForward(w, r, b)
	default:
		p.forward(r.Context(), w, b)
	}
}

// limitAndForward gives a request the largest maximum that its caller can pay for.
func (p *Proxy) limitAndForward(w http.ResponseWriter, r *http.Request, b *body) {
	req := b.request
	req.maximum = p.cfg.DefaultOutput
	// If the cache cannot say what is left, the guard's outage policy decides.
	if left, err := apikey.Remaining(r.Context(), p.cfg.Meter); err == nil && left != apikey.Unlimited {
		affordable := (left - req.hold(0).total()) / req.written
		req.maximum = min(req.maximum, affordable)
	}
	req.maximum = max(req.maximum, req.endpoint.leastMaximum)

	// Requests that race may all have seen the same tokens left. An inner guard
	// raises the hold in one atomic step, so only one of them gets those tokens.
	guard := apikey.Middleware(p.cfg.Service, apikey.Meter(p.cfg.Meter, req.hold(req.maximum).total()))
	inner := r.WithContext(r.Context())
	inner.Header = http.Header{} // or the guard could find a second key there, and charge that
	guard(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.forward(r.Context(), w, b)
	})).ServeHTTP(w, inner)
}

// listModels does not ask the upstream, whose list has the seller's private models.
func (p *Proxy) listModels(w http.ResponseWriter) {
	type model struct {
		ID      string `json:"id"`
		Object  string `json:"object"`
		Created int64  `json:"created"`
		OwnedBy string `json:"owned_by"`
	}
	list := struct {
		Object string  `json:"object"`
		Data   []model `json:"data"`
	}{Object: "list", Data: []model{}}
	for _, name := range p.cfg.Models {
		list.Data = append(list.Data, model{ID: name, Object: "model", OwnedBy: "system"})
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(list) // fails only if the client has gone
}
