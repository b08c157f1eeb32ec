package routing_test

import (
	"errors"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/apikey/apikey/proxy/internal/routing"
)

var patterns = []string{
	"/", "/admin", "/private/", "POST /files", "GET /files", "HEAD /files", "/files/{name}", "/files/all",
	"/files/{name}/{rest...}", "/list", "/list/{$}", "/docs", "/docs.html", "/café", "/v1/models:predict", "/{$}",
}

func tableOf(t *testing.T, patterns ...string) *routing.Table[string] {
	table := new(routing.Table[string])
	for _, pattern := range patterns {
		if err := table.Add(pattern, pattern); err != nil {
			t.Fatal(err)
		}
	}
	return table
}

func TestAPathGetsARouteOnlyIfAllServersWouldAgree(t *testing.T) {
	const refused = "refused"
	table := tableOf(t, patterns...)
	for want, requests := range map[string][]string{
		"/":                       {"GET /other", "GET /Other/", "GET /administrator", "GET /admin/x", "PUT /files", "GET /.well-known/a", "GET /50%25off"},
		"/{$}":                    {"GET /"},
		"/admin":                  {"GET /admin", "POST /admin?a=..;b"},
		"/private/":               {"GET /private/", "GET /private/a/B.json"},
		"GET /files":              {"GET /files"},
		"HEAD /files":             {"HEAD /files"},
		"/files/{name}":           {"GET /files/A%20b.txt", "GET /files/ada%40example.com", "GET /files/allies"},
		"/files/{name}/{rest...}": {"GET /files/a/b/c"},
		"/list":                   {"GET /list"},
		"/list/{$}":               {"GET /list/"},
		"/docs.html":              {"GET /docs.html"},
		"/café":                   {"GET /caf%C3%A9"},
		"/v1/models:predict":      {"POST /v1/models:predict"},
		refused: {
			"GET /a/../admin", "GET /a/%2e%2e/admin", "GET /a/.%2E/admin", "GET /./admin", "GET /a/..", "GET /a/..%20/admin", "GET /a/.../b",
			"GET /a%2f..%2fadmin", "GET /private%2Fa", `GET /private%2Fa"`, "GET //admin", "GET /private//a", "GET /admin;a", "GET /a/..;/admin",
			"GET /admin%3Ba", `GET /a\..\admin`, "GET /a%5cb", "GET /a/%252e%252e/admin", "GET /%2561dmin", "GET /admin%00", "GET /admin%0a",
			"GET /%c0%ae", "GET /a/%EF%BC%8E%EF%BC%8E/admin", "GET /private%EF%BC%8Fa", "GET /admin#a", "GET /admin%3Fa", "GET /admin%23a",
			"GET /ADMIN", "GET /%61dmin", "GET /adm%C4%B1n", "GET /admin/", "GET /admin.json", "GET /admin.", "GET /admin%20", "GET /%20admin",
			"GET /private", "GET /Private/a", "GET /private./a", "GET /files/ALL", "GET /files/all.csv", "GET /files/all/", "POST /Files",
			"GET /cafe%CC%81", "POST /v1/models%3Apredict", "post /files", "OPTIONS *",
		},
	} {
		for _, request := range requests {
			method, uri, _ := strings.Cut(request, " ")
			target, err := url.ParseRequestURI(uri)
			if err != nil {
				t.Fatal(err)
			}
			got, err := table.Find(method, target)
			if err != nil && !errors.Is(err, routing.ErrNoRoute) {
				got = refused
			}
			if got != want {
				t.Errorf("%s: got %q (%v), want %q", request, got, err, want)
			}
		}
	}
}

func TestARouteThatIsFoundIsTheOneThatServeMuxFinds(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	words := []string{"admin", "private", "files", "all", "list", "docs", "x", ""}
	found := 0
	for range 100 {
		mux, table := http.NewServeMux(), tableOf(t)
		for _, i := range random.Perm(len(patterns))[:10] {
			mux.Handle(patterns[i], http.NotFoundHandler())
			if err := table.Add(patterns[i], patterns[i]); err != nil {
				t.Fatal(err)
			}
		}
		for range 100 {
			r := &http.Request{Method: []string{"GET", "HEAD", "POST"}[random.IntN(3)], URL: new(url.URL)}
			for range 1 + random.IntN(3) {
				r.URL.Path += "/" + words[random.IntN(len(words))]
			}
			got, err := table.Find(r.Method, r.URL)
			if err != nil {
				continue
			}
			found++
			if _, want := mux.Handler(r); got != want {
				t.Fatalf("%s %s: got %q, want %q", r.Method, r.URL, got, want)
			}
		}
	}
	if found < 3000 {
		t.Errorf("only %d of 10,000 paths got a route", found)
	}
}

func TestABadPatternIsExplained(t *testing.T) {
	for pattern, want := range map[string]string{
		"":              "invalid pattern",
		"files":         "missing /",
		"example.com/a": "begin with a slash",
		"get /b":        "capital letters",
		"/b/../c":       "only dots",
		"/b/{name":      "bad wildcard",
		"/a/{other}":    `conflicts with pattern "/a/{name}"`,
		"/{x}/b":        `both match some paths, like "/a/b"`,
	} {
		err := tableOf(t, "/a/{name}").Add(pattern, "")
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), ".go:") {
			t.Errorf("%q: got %v, want %q", pattern, err, want)
		}
	}
}
