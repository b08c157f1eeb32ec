package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/webhook"
)

const (
	adminToken = "0123456789abcdef"
	pagesTier  = `{
		"name": "pro", "permissions": ["docs:read", "account:manage"], "limits": {"perHour": 100000},
		"meters": {"pages": {"included": 20}, "USD": {"overage": "unlimited"}},
		"rates": {"pages": {"currency": "USD", "amount": "0.004"}}
	}`
)

var freePorts = []string{"proxy", "--json", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"}

// addresses is what a proxy prints once it listens.
type addresses struct{ URL, Dashboard string }

// sellPages configures a proxy, and returns a key of a customer.
func (s *shell) sellPages(proxySettings string) apikey.IssuedKey {
	s.env["APIKEY_TOKEN"] = adminToken
	s.configure(`{"tiers": [` + pagesTier + `], "tokenKeys": [{"value": "` + adminToken + adminToken + `", "encoding": "text"}], "proxy": {` + proxySettings + `}}`)
	s.ok("migrate")
	s.ok("account", "set", "u1", "--tier", "pro")
	return decode[apikey.IssuedKey](s.ok(createWith("--permission", "docs:read")...))
}

// proxy runs the command until stop is called, which checks its exit code.
func (s *shell) proxy() (at addresses, stop func()) {
	ctx, cancel := context.WithCancel(s.Context())
	printed, stdout := io.Pipe()
	exited := make(chan int, 1)
	go func() {
		exited <- s.app(stdout, s.Output()).run(ctx, freePorts)
		_ = stdout.Close()
	}()
	s.check(json.NewDecoder(printed).Decode(&at))
	go func() { _, _ = io.Copy(io.Discard, printed) }()
	return at, func() {
		cancel()
		if code := <-exited; code != exitOK {
			s.Errorf("the proxy exited with %d", code)
		}
	}
}

// call returns a response's status and body as its output. A body makes it a POST.
func (s *shell) call(url, secret, body string) output {
	s.Helper()
	method := http.MethodGet
	if body != "" {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(s.Context(), method, url, strings.NewReader(body))
	s.check(err)
	req.Close = true // or an unused connection could hold up a shutdown
	req.Header.Set("Content-Type", "application/json")
	if secret != "" {
		req.Header.Set("Authorization", "Bearer "+secret)
	}
	res, err := http.DefaultClient.Do(req)
	s.check(err)
	defer res.Body.Close() //nolint:errcheck // It was only read.
	text, err := io.ReadAll(res.Body)
	s.check(err)
	return output{s.T, string(text), fmt.Sprint(" ", res.Status, " ", res.Header.Get("WWW-Authenticate"))}
}

func (s *shell) statement() apikey.Statement {
	return decode[apikey.Statement](s.ok("statement", "show", "u1", "--json"))
}

func TestTheProxyBillsAndServesCustomersAndOperators(t *testing.T) {
	t.Parallel()
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Apikey-Spend", "pages=3") }))
	defer upstream.Close()
	alerts := make(chan string, 100)
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); strings.Contains(string(body), `"userId":"u1"`) {
			alerts <- string(body)
		}
	}))
	defer receiver.Close()

	s := newShell(t)
	key := s.sellPages(`"upstream": "` + upstream.URL + `", "webhook": {"url": "` + receiver.URL + `", "secret": "` + webhook.NewSecret() + `"},
		"routes": [
			{"pattern": "GET /read", "meters": {"pages": 10}},
			{"pattern": "POST /tokens", "serve": "tokens"},
			{"pattern": "/account/", "permissions": ["account:manage"], "serve": "dashboard"}
		]`)
	owner := decode[apikey.IssuedKey](s.ok(createWith("--permission", "account:manage", "--limit", "hour=1", "--user", "u2", "--name", "Owner")...))
	tester := decode[apikey.IssuedKey](s.ok(createWith("--permission", "account:manage", "--env", "test", "--user", "u2", "--name", "Tester")...))
	at, stop := s.proxy()
	mint := func(secret string) string { return decode[apikey.Token](s.call(at.URL+"/tokens", secret, "{}")).Secret }
	s.call(at.URL+"/read", mint(key.Secret), "").has("200 OK")
	s.call(at.URL+"/metrics", key.Secret, "").has("no_route")

	signedIn := func(secret string) string {
		return strings.Replace(at.URL, "//", "//anyone:"+secret+"@", 1) + "/account/"
	}
	s.call(at.URL+"/account/", "", "").has("401 Unauthorized Basic")
	s.call(signedIn(key.Secret), "", "").has("401 Unauthorized Basic")
	s.call(signedIn(tester.Secret), "", "").has("401 Unauthorized Basic")
	s.call(signedIn(mint(owner.Secret)), "", "").has("401 Unauthorized Basic") // which also uses up the owner's hour
	s.call(signedIn(owner.Secret), "", "").has("200 OK", "Owner").lacks(key.Name)
	s.call(signedIn(owner.Secret)+"api/v1/keys/"+key.ID, "", "").has("404")

	s.call(at.Dashboard+"healthz", "", "").has("200 OK", `"stopping":false`)
	s.call(at.Dashboard+"metrics", "", "").has(`apikey_meter_units_total{environment="live",meter="pages",tier="pro"} 3`)
	const job = `{"meter": "pages", "units": 120, "reference": "job-17"}`
	s.call(at.Dashboard+"api/v1/keys/"+key.ID+"/spend", key.Secret, job).has("401")
	s.call(at.Dashboard+"api/v1/keys/"+key.ID+"/spend", adminToken, job).has("200 OK")
	output{t: t, stdout: <-alerts}.has(`"billing":`)
	stop()
	if used := s.statement().Meters["pages"].Used; used != 123 {
		t.Errorf("%d pages are billed, want 123", used)
	}

	// The proxy is the application, so its file may change what a tier includes.
	s.configure(`{"tiers": [` + strings.Replace(pagesTier, "20", "50", 1) + `], "proxy": {"forwardAuth": "envoy", "routes": [{"pattern": "/read"}]}}`)
	at, stop = s.proxy()
	s.call(at.URL+"/check/read", key.Secret, "").has("200 OK")
	s.call(at.URL+"/check/read", "", "").has("401")
	stop()
	s.ok("account", "set", "u1", "--tier", "pro").lacks("do not fit")
}

func TestAMistakeStopsTheProxyWithItsLine(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	const first = `"upstream": "http://upstream.invalid", "routes": [{"pattern": "/a", "cost": 1},` + "\n"
	for want, settings := range map[string]string{
		`line 2: proxy: must have either`:                        `"routes": []`,
		`line 3: proxy.upstream: must be a URL`:                  `"routes": [{"pattern": "/"}],` + "\n" + `"upstream": "localhost"`,
		`line 2: proxy.routes: must have a route`:                `"forwardAuth": "caddy"`,
		`line 2: proxy.forwardAuth: must be "nginx"`:             `"forwardAuth": "apache"`,
		`line 3: proxy.routes[1].pattern: pattern "/a" conflict`: first + `{"pattern": "/a"}]`,
		`line 3: proxy.routes[1].meters: "page"`:                 first + `{"pattern": "/b", "meters": {"page": 1}}]`,
		`line 3: proxy.routes[1].permissions: no tier allows`:    first + `{"pattern": "/b", "permissions": ["doc:read"]}]`,
		`line 3: proxy.routes[1].serve: must be`:                 first + `{"pattern": "/b", "serve": "files"}]`,
		`line 3: proxy.routes[1].serve: the dashboard needs`:     first + `{"pattern": "/b/", "serve": "dashboard"}]`,
		`line 3: proxy.routes[1].serve: minting needs`:           first + `{"pattern": "/b", "serve": "tokens"}]`,
		`line 3: proxy.routes.cost must be a whole number`:       first + `{"pattern": "/b", "cost": "2"}]`,
		`line 3: "name" is not a setting`:                        first + `{"pattern": "/b", "name": "b"}]`,
		`line 3: "cost" is given twice`:                          first + `{"pattern": "/b", "cost": 5, "cost": 1}]`,
		`line 3: proxy.trustProxies[0]: must be an address`:      first + `{"pattern": "/b"}], "trustProxies": ["nginx"]`,
		`line 3: proxy.webhook.secret: the environment variable`: first + `{"pattern": "/b"}], "webhook": {"url": "x", "secret": {"env": "S"}}`,
	} {
		s.configure(`{"tiers": [` + strings.Join(strings.Fields(pagesTier), " ") + "],\n" + `"proxy": {` + settings + "}}")
		s.exits(exitInvalid, freePorts...).has(want)
	}
	s.configure("{}")
	s.exits(exitInvalid, freePorts...).has(`the setting "proxy"`)
}
