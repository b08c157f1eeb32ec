package openaiproxy

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/apikey/apikey"
)

// meters names what each part of a request's usage is spent on. An empty name is none.
type meters struct{ input, cached, output, all string }

// units has every meter, since one that the hold leaves out cannot be spent.
func (m meters) units(u usage) map[string]int64 {
	units := make(map[string]int64, 4)
	units[m.input] += u.input
	units[m.cached] += u.cached
	units[m.output] += u.output
	units[m.all] += u.total()
	delete(units, "")
	return units
}

func (m meters) spend(ctx context.Context, u usage) (err error) {
	for meter, tokens := range m.units(u) {
		err = errors.Join(err, apikey.Spend(ctx, meter, tokens))
	}
	return err
}

// quote gives a request what depends on its caller: its meters, and its maximum under
// HardLimit. If middleware has replaced the body, estimated is the one that was held.
func (p *Proxy) quote(ctx context.Context, req, estimated *request) *apiError {
	listed := len(p.cfg.Models) == 0 || slices.Contains(p.cfg.Models, req.model)
	if !listed || !p.findMeters(ctx, req) {
		message := "The model is not available for this request."
		if models := p.modelsFor(ctx); len(models) > 0 {
			message += " The models are: " + strings.Join(models, ", ") + "."
		}
		return &apiError{status: http.StatusNotFound, code: "model_not_found", param: "model", message: message}
	}

	switch {
	case !p.cfg.HardLimit || !req.unbounded():
	case estimated != nil && estimated.maximum > 0:
		req.maximum = estimated.maximum
	default:
		req.maximum = p.affordableMaximum(ctx, req)
	}
	return nil
}

// findMeters reports whether the caller is sold all that the request can use.
func (p *Proxy) findMeters(ctx context.Context, req *request) bool {
	m := &req.meters
	m.all = p.cfg.Meter
	if !p.cfg.ByModel {
		return true
	}
	m.input = req.model + "/input"
	m.cached = req.model + "/cached"
	if !apikey.Sells(ctx, m.cached) {
		m.cached = m.input
	}
	if req.endpoint == embeddings {
		return apikey.Sells(ctx, m.input)
	}
	m.output = req.model + "/output"
	return apikey.Sells(ctx, m.input) && apikey.Sells(ctx, m.output)
}

// modelsFor returns the listed models that the caller may use.
func (p *Proxy) modelsFor(ctx context.Context) []string {
	return slices.DeleteFunc(slices.Clone(p.cfg.Models), func(model string) bool {
		return p.cfg.ByModel && !apikey.Sells(ctx, model+"/input")
	})
}

// affordableMaximum holds nothing. Requests that race may all see the same balance,
// and the guard then admits only as many as it covers.
func (p *Proxy) affordableMaximum(ctx context.Context, req *request) int64 {
	maximum := p.cfg.DefaultOutput
	prompt := req.meters.units(req.hold(0))
	for meter, perToken := range req.meters.units(usage{output: req.written}) {
		if perToken == 0 {
			continue
		}
		// If the cache cannot say what is left, the guard's outage policy decides.
		if left, err := apikey.Affordable(ctx, meter, prompt); err == nil {
			maximum = min(maximum, (left-prompt[meter])/perToken)
		}
	}
	return max(maximum, req.endpoint.leastMaximum)
}
