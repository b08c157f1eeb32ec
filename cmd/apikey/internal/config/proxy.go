package config

import (
	"context"
	"fmt"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/middleware"
	"github.com/apikey/apikey/proxy"
	"github.com/apikey/apikey/webhook"
)

// Proxy is the settings of "apikey proxy".
type Proxy struct {
	Upstream     string     `json:"upstream"`
	ForwardAuth  proxy.Form `json:"forwardAuth"`
	Durable      bool       `json:"durable"` // as [apikey.BillingConfig].Durable
	TrustProxies []string   `json:"trustProxies"`
	Origins      []string   `json:"origins"`
	Routes       []Route    `json:"routes"`
	Webhook      *Webhook   `json:"webhook"`
}

// Route is a [proxy.Route] that the command may serve itself.
type Route struct {
	proxy.Route
	Serve string `json:"serve"`
}

// Webhook says where alerts are posted.
type Webhook struct {
	URL    Source `json:"url"`
	Secret Source `json:"secret"`
}

// ProxyConfig returns the part of a proxy's Config that the file describes.
func (f *File) ProxyConfig() (cfg proxy.Config, err error) {
	p := f.Proxy
	if p == nil {
		return cfg, Errorf(`name a file that has the setting "proxy" with --config or APIKEY_CONFIG; see "apikey help proxy"`)
	}
	if (p.Upstream == "") == (p.ForwardAuth == "") {
		return cfg, f.Mistake("proxy", `must have either "upstream" or "forwardAuth"`)
	}
	cfg.Upstream = p.Upstream
	cfg.Origins = p.Origins
	for i, entry := range p.TrustProxies {
		prefix, err := middleware.ParsePrefix(entry)
		if err != nil {
			return cfg, f.Mistake(fmt.Sprintf("proxy.trustProxies[%d]", i), `must be an address, or a range such as "10.0.0.0/8"`)
		}
		cfg.TrustProxies = append(cfg.TrustProxies, prefix)
	}
	for _, route := range p.Routes {
		cfg.Routes = append(cfg.Routes, route.Route)
	}
	return cfg, nil
}

// AlertHandler returns what posts alerts to the proxy's webhook, or nil without one.
func (f *File) AlertHandler() (func(context.Context, apikey.Alert) error, error) {
	if f.Proxy == nil || f.Proxy.Webhook == nil {
		return nil, nil
	}
	endpoint, err := f.read(f.Proxy.Webhook.URL)
	if err != nil {
		return nil, f.Mistake("proxy.webhook.url", err.Error())
	}
	secret, err := f.read(f.Proxy.Webhook.Secret)
	if err != nil {
		return nil, f.Mistake("proxy.webhook.secret", err.Error())
	}
	sender, err := webhook.New(strings.TrimSpace(endpoint), strings.TrimSpace(secret))
	if err != nil {
		return nil, f.Mistake("proxy.webhook", strings.TrimPrefix(err.Error(), "webhook: "))
	}
	return sender.Send, nil
}
