package admin_test

import (
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/apikey/apikey/admin"
)

func TestNewSaysWhatIsMissing(t *testing.T) {
	f := newFixture(t)
	anyone := func(*http.Request) (admin.Caller, error) { return operator, nil }
	_, noService := admin.New(nil, anyone)
	_, noAuthorizer := admin.New(f.Service.Service, nil)
	_, badOrigin := admin.New(f.Service.Service, anyone, admin.WithTrustedOrigins("example.com"))
	for cause, err := range map[string]error{"Service": noService, "Authorizer": noAuthorizer, "WithTrustedOrigins": badOrigin} {
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error about %s", err, cause)
		}
	}
}

var links = regexp.MustCompile(`(?:href|src|action)="([^"#]+)"`)

// crawl follows every link from a mount, as a browser would, and returns the
// paths that it reached.
func crawl(t *testing.T, h http.Handler, mount string) map[string]bool {
	t.Helper()
	seen, paths := map[string]bool{}, map[string]bool{}
	var visit func(*url.URL)
	visit = func(u *url.URL) {
		if seen[u.String()] {
			return
		}
		seen[u.String()], paths[strings.TrimPrefix(u.Path, mount)] = true, true
		if u.Host != "" || !strings.HasPrefix(u.Path, mount) {
			t.Fatalf("a link leads to %s, outside %s", u, mount)
		}
		page := client{t, h}.get(u.String()).want(200)
		if !strings.HasPrefix(page.Header().Get("Content-Type"), "text/html") {
			return
		}
		for _, link := range links.FindAllStringSubmatch(page.Body.String(), -1) {
			next, err := u.Parse(html.UnescapeString(link[1]))
			if err != nil {
				t.Fatal(err)
			}
			visit(next)
		}
	}
	visit(&url.URL{Path: mount})
	return paths
}

func TestEveryLinkWorksWhereverTheHandlerIsMounted(t *testing.T) {
	f := newFixture(t)
	key, h := f.guarded(), f.as(operator).Handler
	under := func(pattern string, h http.Handler) http.Handler {
		mux := http.NewServeMux()
		mux.Handle(pattern, h)
		return mux
	}
	proxy := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		under("/inner/", h).ServeHTTP(w, httptest.NewRequest(r.Method, strings.Replace(r.RequestURI, "/seen/outside/", "/inner/", 1), nil))
	})
	for _, mount := range []struct {
		path    string
		handler http.Handler
	}{
		{"/", h},
		{"/", under("/", h)},
		{"/keys/", under("/keys/", http.StripPrefix("/keys", h))},
		{"/keys/", under("/keys/", http.StripPrefix("/keys/", h))},
		{"/api/", under("/api/", http.StripPrefix("/api", h))}, // which its own paths also begin with
		{"/a/b/", under("/a/b/", h)},
		{"/orgs/7/keys/", under("GET example.com/orgs/{org}/keys/{rest...}", h)},
		{"/seen/outside/", proxy},
	} {
		reached := crawl(t, mount.handler, mount.path)
		for _, path := range []string{"new", "activity", key.ID + "/revoke", "assets/app.js", "api/v1/export", "api/v1/openapi.json"} {
			if !reached[path] {
				t.Errorf("under %s, no link leads to %s", mount.path, path)
			}
		}
	}
}

// wantRedirect checks where a browser would go next.
func (r reply) wantRedirect(want string) {
	r.t.Helper()
	_, target, _ := strings.Cut(r.route, " ")
	from, _ := url.ParseRequestURI(target)
	if to, err := from.Parse(r.want(303).Header().Get("Location")); err != nil || to.String() != want {
		r.t.Errorf("%s leads to %v (%v), want %s", r.route, to, err, want)
	}
}

func TestRedirectsStayUnderTheMount(t *testing.T) {
	f := newFixture(t)
	key, c := f.issue("ada"), client{t, http.StripPrefix("/account/keys", f.as(ada))}
	c.get("/account/keys?q=a").wantRedirect("/account/keys/?q=a")
	c.post("/account/keys/"+key.ID+"/revoke", nil).wantRedirect("/account/keys/" + key.ID + "?done=revoke")
}

func TestTheAuthorizerSeesTheRoutersRequest(t *testing.T) {
	f := newFixture(t)
	key := f.issue("acme")
	h, err := admin.New(f.Service.Service, func(r *http.Request) (admin.Caller, error) { return admin.User(r.PathValue("org")), nil })
	f.check(err)
	mux := http.NewServeMux()
	mux.Handle("/orgs/{org}/keys/", h)
	client{t, mux}.get("/orgs/acme/keys/").want(200, key.Name)
	client{t, mux}.get("/orgs/other/keys/" + key.ID).want(404)
}

func TestSignInRedirectsOnlyPages(t *testing.T) {
	c := newFixture(t).as(admin.Caller{}, admin.WithSignIn("/login?next=keys"), admin.WithTitle("Acme <keys>"))
	c.get("/activity").wantRedirect("/login?next=keys")
	c.post("/new", nil).want(401, "Acme &lt;keys&gt;")
	c.api("GET /keys", "").refuses(401)
	c.get("/assets/base.css").want(200)
}
