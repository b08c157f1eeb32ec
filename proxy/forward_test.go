package proxy_test

import (
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
	"github.com/apikey/apikey/internal/testserver"
	"github.com/apikey/apikey/proxy"
)

// checker is forward auth, with a customer whose key has "docs:read".
type checker struct {
	client
	svc *apikeytest.Service
	key *apikey.IssuedKey
}

func newChecker(t *testing.T, form proxy.Form, trusted ...netip.Prefix) *checker {
	c := &checker{svc: newService(t)}
	c.svc.Subscribe("pro")
	c.key = c.svc.Key("docs:read")
	handler := must(proxy.ForwardAuth(c.svc.Service, form, proxy.Config{Routes: routes, TrustProxies: trusted}))
	if form == proxy.Envoy {
		handler = http.StripPrefix("/check", handler)
	}
	c.client = serve(t, handler)
	return c
}

func (c *checker) allowOnly(addr string) {
	must(c.svc.UpdateKey(c.t.Context(), c.key.ID, apikey.UpdateRequest{AllowedIPs: &[]string{addr}}))
}

// recipe returns a block of the manual, with the test's addresses.
func recipe(language, check, upstream string) string {
	_, block, _ := strings.Cut(string(must(os.ReadFile("../docs/forward-auth.md"))), "```"+language+"\n")
	block, _, _ = strings.Cut(block, "```")
	return strings.NewReplacer(
		"127.0.0.1:8080", check, "127.0.0.1:8000", upstream, "listen 80;", "listen $ADDR;", "api.example.com", "http://$ADDR",
	).Replace(block)
}

var realProxies = map[proxy.Form]func(t *testing.T, check, upstream string) *testserver.Process{
	proxy.Nginx: func(t *testing.T, check, upstream string) *testserver.Process {
		return testserver.NewNginxWith(t, recipe("nginx", check, upstream))
	},
	proxy.Caddy: func(t *testing.T, check, upstream string) *testserver.Process {
		const global = "{\n\tadmin off\n\tdefault_bind 127.0.0.1\n}\n"
		return testserver.NewProgram(t, testserver.Program{
			Name: "caddy", Args: []string{"run", "--config", "Caddyfile"}, Ready: "serving initial configuration",
			Files: map[string]string{"Caddyfile": global + recipe("caddyfile", check, upstream)},
		})
	},
	proxy.Traefik: func(t *testing.T, check, upstream string) *testserver.Process {
		testserver.Slow(t)
		return testserver.NewProgram(t, testserver.Program{
			Name: "traefik", Ready: "Starting provider *file.Provider",
			Args: []string{
				"--entryPoints.web.address=$ADDR", "--providers.file.filename=$DIR/routes.yml", "--log.level=INFO",
				"--global.checkNewVersion=false", "--global.sendAnonymousUsage=false",
			},
			Files: map[string]string{"routes.yml": recipe("yaml", check, upstream)},
		})
	},
}

// behind runs a test in front of each real proxy.
func behind(t *testing.T, test func(*testing.T, client, *checker)) {
	t.Parallel()
	for form, start := range realProxies {
		t.Run(string(form), func(t *testing.T) {
			t.Parallel()
			c := newChecker(t, form)
			front := client{t, start(t, c.addr, serve(t, http.HandlerFunc(echo)).addr).Addr()}
			// Traefik listens before it has read its routes.
			for began := time.Now(); front.send("GET /").StatusCode == http.StatusNotFound && time.Since(began) < time.Minute; {
				time.Sleep(20 * time.Millisecond)
			}
			test(t, front, c)
		})
	}
}

func TestBehindARealProxyClientsGetTheRefusalsOfMiddleware(t *testing.T) {
	behind(t, func(t *testing.T, front client, c *checker) {
		twin := newService(t)
		twin.Subscribe("pro")
		twinKey := twin.Key("docs:read")
		mux := http.NewServeMux()
		for path, options := range map[string][]apikey.Option{
			"/admin":  {apikey.Require("docs:admin")},
			"/book":   {apikey.Meter("pages", 60)},
			"/search": {apikey.NamedLimits("search"), apikey.Cost(2)},
		} {
			mux.Handle(path, apikey.Middleware(twin.Service, options...)(http.HandlerFunc(echo)))
		}
		direct := serve(t, mux)

		for _, step := range []struct {
			path, prefix string // the prefix spoils the secret
			status       int
		}{{"/book", "x-", 401}, {"/admin", "", 403}, {"/book", "", 200}, {"/book", "", 402}, {"/search", "", 200}, {"/search", "", 429}} {
			got := front.sendBody("POST "+step.path, "hi", bearer(step.prefix+c.key.Secret), "Content-Length: 2").want(step.status)
			want := direct.send("POST "+step.path, bearer(step.prefix+twinKey.Secret)).want(step.status)
			if step.status == http.StatusOK {
				equal(t, "the request's body", got.seen().Body, "hi")
				continue
			}
			equal(t, "the body", got.body, want.body)
			for _, name := range []string{
				"Content-Type", "Cache-Control", "WWW-Authenticate", "Retry-After", "X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset",
			} {
				equal(t, fmt.Sprint(name, " of ", step.status), fmt.Sprint(got.Header.Values(name)), fmt.Sprint(want.Header.Values(name)))
			}
		}
		equal(t, "pages", c.svc.Used("pages"), 60)
	})
}

func TestBehindARealProxyAClientForgesNothing(t *testing.T) {
	behind(t, func(t *testing.T, front client, c *checker) {
		forged := []string{bearer(c.key.Secret), "X-API-Key: " + c.key.Secret, "Apikey-User: forged", "Apikey-Tier: forged", "Apikey-Label: forged"}
		for path, want := range map[string]string{"/any": identityOf(c.key), "/public": ""} {
			for _, connection := range []string{"Connection: keep-alive", "Connection: Apikey-User, Apikey-Key"} {
				got := front.send("GET "+path, append(forged, connection)...).seen("forged", c.key.Secret)
				equal(t, "identity with "+connection, identityIn(got.Header), want)
			}
		}
		token := must(c.svc.MintToken(t.Context(), c.key.ID, apikey.TokenRequest{Label: "ada"})).Secret
		equal(t, "a token's label", front.send("GET /any", bearer(token)).seen(token).Header.Get("Apikey-Label"), "ada")
		if r := front.send("GET /any", bearer(c.key.Secret), "Apikey_User: forged"); r.StatusCode != http.StatusBadRequest {
			r.seen("forged")
		}
		front.send("GET /admin", "X-Original-URI: /public", "X-Forwarded-Uri: /public", "Apikey-Status: 200").want(401)
		front.send("DELETE /doc", "X-Original-Method: GET", "X-Forwarded-Method: GET").want(401)

		// A proxy may tidy a path up first. It must then ask about what it passes on.
		for _, request := range ambiguous {
			if r := front.send(request[0], request[1:]...); r.StatusCode != http.StatusBadRequest {
				r.want(401)
			}
		}
		c.allowOnly("192.0.2.7")
		front.send("GET /any", bearer(c.key.Secret), "X-Forwarded-For: 192.0.2.7", "X-Real-IP: 192.0.2.7").want(403, "ip_not_allowed")
	})
}

func TestEachFormBelievesOnlyItsOwnHeaders(t *testing.T) {
	t.Parallel()
	nginx := []string{"X-Original-Method: GET", "X-Original-URI: /public"}
	caddy := []string{"X-Forwarded-Method: GET", "X-Forwarded-Uri: /public"}
	equal(t, "nginx's real status", newChecker(t, proxy.Nginx).send("GET /", caddy...).want(403).Header.Get("Apikey-Status"), "400")
	c := newChecker(t, proxy.Caddy)
	c.send("GET /", nginx...).want(400, "invalid_check")
	c.send("GET /", append(caddy, "X-Forwarded-Uri: /admin")...).want(400, "once each")
	public := c.send("GET /", caddy...).want(200).Header
	for _, name := range []string{"Apikey-User", "Apikey-Key", "Apikey-Tier", "Apikey-Environment", "Apikey-Label"} {
		equal(t, name+" on a public route", fmt.Sprintf("%q", public[name]), `[""]`)
	}
	newChecker(t, proxy.Caddy, netip.MustParsePrefix("192.0.2.0/24")).send("GET /", caddy...).want(403, "untrusted_proxy")

	c = newChecker(t, proxy.Envoy)
	c.send("DELETE /check/doc", append(nginx, caddy...)...).want(401)
	c.send("GET /check/x%2f..%2fadmin").want(400)
	equal(t, "identity", identityIn(c.send("POST /check/read?q=1", "X-API-Key: "+c.key.Secret).want(200).Header), identityOf(c.key))
	equal(t, "pages", c.svc.Used("pages"), 10)
}

func TestTheJSONFormAnswersCode(t *testing.T) {
	t.Parallel()
	c := newChecker(t, proxy.JSON)
	ask := func(members string) *reply {
		body := `{"key": "` + c.key.Secret + `", ` + members + `}`
		return c.sendBody("POST /check", body, fmt.Sprint("Content-Length: ", len(body)))
	}
	ask(`"method": "GET", "uri": "/book?q=1"`).want(200, `"keyId":"`+c.key.ID, `"userId":"test-user"`)
	ask(`"method": "GET", "uri": "/book"`).want(402, "allowance_spent")
	ask(`"method": "GET", "path": "/book"`).want(400, "unknown field")
	ask(`"uri": "/any"`).want(400, "needs a method")
	c.send("GET /any").want(400, "POST")

	c.allowOnly("127.0.0.1")
	ask(`"method": "GET", "uri": "/any"`).want(403, "ip_not_allowed")
	c.allowOnly("192.0.2.7")
	ask(`"method": "GET", "uri": "/any", "clientIp": "192.0.2.7"`).want(200)
}
