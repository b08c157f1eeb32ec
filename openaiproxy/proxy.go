package openaiproxy

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/apikey/apikey"
)

// These tell a client what its request was charged. They are trailers of a stream and
// of an answer over 64 KiB, and headers of other answers.
const (
	// ChargedHeader has the number of tokens.
	ChargedHeader = "X-Tokens-Charged"

	// CostHeader has their [apikey.MoneySpent], such as "0.00016 USD", if they have a rate.
	CostHeader = "X-Cost-Charged"
)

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

// Estimates is the function for [apikey.Estimates]. It gives the prompt's tokens, and
// the most that the request lets the model write. It gives nothing for the list of
// models, or for a request that the proxy is going to reject.
//
// It replaces r.Body, and sets r.GetBody so that the proxy finds what was parsed.
func (p *Proxy) Estimates(r *http.Request) map[string]int64 {
	req := p.readAhead(r)
	if req == nil {
		return nil
	}
	return req.meters.units(p.held(req))
}

// Estimate is [Proxy.Estimates] for [apikey.MeterFunc] and [Config].Meter.
func (p *Proxy) Estimate(r *http.Request) int64 {
	req := p.readAhead(r)
	if req == nil {
		return 0
	}
	return p.held(req).total()
}

// readAhead returns nil if the request is not going upstream.
func (p *Proxy) readAhead(r *http.Request) *request {
	b := p.bodyOf(r)
	b.putBack(r)
	if b.rejection != nil {
		return nil
	}
	return b.request
}

func (p *Proxy) held(req *request) usage { return req.hold(cmp.Or(req.maximum, p.cfg.DefaultOutput)) }

// ServeHTTP forwards a request, relays the answer, and spends its tokens.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodGet && strings.HasSuffix(r.URL.Path, "/models") {
		_ = apikey.Spend(r.Context(), p.cfg.Meter, 0) // in case the route has a fixed estimate
		p.listModels(w, r)
		return
	}
	b := p.bodyOf(r)
	defer b.drop()
	if b.rejection != nil {
		b.rejection.write(w)
		return
	}
	// Spending 0 keeps the estimates from being charged. It also finds a route that
	// lacks a meter, before anything is given away.
	if err := b.request.meters.spend(r.Context(), usage{}); err != nil {
		p.cfg.Logger.Error("openaiproxy: a request cannot be metered", "error", err)
		notMetered.write(w)
		return
	}
	p.forward(r.Context(), w, b)
}

// listModels does not ask the upstream, whose list has the seller's private models.
func (p *Proxy) listModels(w http.ResponseWriter, r *http.Request) {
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
	for _, name := range p.modelsFor(r.Context()) {
		list.Data = append(list.Data, model{ID: name, Object: "model", OwnedBy: "system"})
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(list) // fails only if the client has gone
}
