package admin_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/apikey/apikey/admin"
)

func behindToken(t *testing.T, token string) client {
	teapot := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) })
	return client{t, http.StripPrefix("/keys", admin.RequireToken(token, teapot))}
}

func TestRequireTokenAdmitsOnlyItsBearer(t *testing.T) {
	c := behindToken(t, "sesame")
	for header, status := range map[string]int{
		"Bearer sesame": 418, "bearer  sesame": 418,
		"": 401, "Bearer ": 401, "Bearer sesam": 401, "Bearer sesame2": 401, "Basic sesame": 401, "sesame": 401,
	} {
		c.send("GET /keys/", "", "Authorization", header).want(status).lacks("sesam")
	}
	c.get("/keys/?token=wrong").want(401)
	c.send("POST /keys/?token=sesame", "").want(401)
}

func TestRequireTokenTurnsALinkIntoACookie(t *testing.T) {
	c := behindToken(t, "sesame")
	for link, want := range map[string]string{
		"/keys/?token=sesame": "/keys/", "/keys?token=sesame": "/keys", "/keys/a/b:c?token=sesame&q=1": "/keys/a/b:c?q=1",
	} {
		c.get(link).wantRedirect(want)
	}
	for scheme, secure := range map[string]bool{"http": false, "https": true} {
		cookie, err := http.ParseSetCookie(c.get(scheme + "://example.com/keys/?token=sesame").Header().Get("Set-Cookie"))
		if err != nil {
			t.Fatal(err)
		}
		if !cookie.HttpOnly || cookie.SameSite != http.SameSiteLaxMode || cookie.Secure != secure || strings.Contains(cookie.String(), "sesame") {
			t.Errorf("over %s the cookie is %s", scheme, cookie)
		}
		sent := cookie.Name + "=" + cookie.Value
		c.send("GET /keys/", "", "Cookie", sent).want(418)
		c.send("GET /keys/", "", "Cookie", sent+"0").want(401)
		behindToken(t, "another").send("GET /keys/", "", "Cookie", sent).want(401)
	}
}

func TestAnEmptyTokenAdmitsNobody(t *testing.T) {
	c := behindToken(t, "")
	c.get("/keys/").want(401)
	c.get("/keys/?token=").want(401)
	c.send("GET /keys/", "", "Authorization", "Bearer ").want(401)
}
