package browsertest

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
	"github.com/apikey/apikey/apikeytest"
)

func TestAUserCreatesUsesRotatesAndRevokesAKey(t *testing.T) {
	b := newBrowser(t)
	svc := apikeytest.New(t, func(cfg *apikey.Config) { cfg.Usage.FlushInterval = time.Minute })
	dashboard, err := admin.New(svc.Service, func(*http.Request) (admin.Caller, error) {
		return admin.User("ada").Allow(admin.Choices{Tiers: []string{"free", "pro"}, Permissions: []apikey.Permission{"*"}}), nil
	})
	if err != nil {
		t.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/account/keys/", http.StripPrefix("/account/keys", admin.RequireToken("open-sesame", dashboard)))
	mux.Handle("GET /search", apikey.Middleware(svc.Service, apikey.Require("search:read"))(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
	server := httptest.NewServer(mux)
	defer server.Close()
	use := func(secret string, want int) {
		t.Helper()
		r, w := httptest.NewRequest(http.MethodGet, "/search", nil), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+secret)
		if mux.ServeHTTP(w, r); w.Code != want {
			t.Fatalf("a request with the key got %d, want %d", w.Code, want)
		}
	}

	b.load(chromedp.Navigate(server.URL + "/account/keys/?token=open-sesame"))
	if at := run(b, chromedp.Location()); at != server.URL+"/account/keys/" {
		t.Fatalf("the link led to %s", at)
	}
	b.wantText("main", "No keys yet")

	const name = `<script>document.title="owned"</script>`
	b.press("Create your first key")
	offered := chromedp.Evaluate[bool](`!document.querySelector('[value="search:advanced"]').disabled`)
	if run(b, offered) {
		t.Error("a permission of pro can be checked on free")
	}
	if b.do(chromedp.Click(chromedp.CSS(`[value="pro"]`))); !run(b, offered) {
		t.Error("a permission of pro cannot be checked on pro")
	}
	b.do(chromedp.Click(chromedp.CSS(`[value="search:read"]`)), chromedp.SendKeys(chromedp.ID("name"), name))
	b.load(chromedp.KeyEvent(kb.Enter))
	first := b.text("#secret")

	for _, permission := range []string{"clipboard-read", "clipboard-write"} {
		if _, err := chromedp.CallBrowser(b.ctx, cdpbrowser.SetPermission, cdpbrowser.SetPermissionParams{
			Permission: &cdpbrowser.PermissionDescriptor{Name: permission}, Setting: cdpbrowser.PermissionSettingGranted,
		}); err != nil {
			t.Fatal(err)
		}
	}
	b.do(chromedp.Click(chromedp.ID("copy")))
	run(b, chromedp.Poll[bool](`document.getElementById("copy").textContent === "Copied"`))
	if copied := run(b, chromedp.Evaluate[string](`navigator.clipboard.readText()`, chromedp.EvalAwaitPromise)); copied != first {
		t.Error("the button did not copy the secret")
	}

	for range 3 {
		use(first, http.StatusOK)
	}
	b.press("I have saved it")
	if got := b.text("h1"); got != name || !strings.HasPrefix(run(b, chromedp.Title()), name) {
		t.Errorf("the name shows as %q", got)
	}
	for tries := 0; tries < 3 && strings.Contains(b.text("main"), "not been used"); tries++ {
		b.load(chromedp.Reload()) // On a loaded machine the page may give up waiting for the flush.
	}
	if got := b.text(".tiles .figure"); got != "3" {
		t.Errorf("the page counts %s requests, want 3", got)
	}
	b.wantText(".ranks", "/search")
	b.wantText(".gauges", "3 / 10,000")

	b.press("Rotate")
	use(first, http.StatusOK) // Nothing happens before it is confirmed.
	b.press("Rotate key")
	second := b.text("#secret")
	b.load(chromedp.Reload()) // which must not rotate it again
	if strings.Contains(b.text("body"), second) {
		t.Error("reloading shows the secret again")
	}
	use(first, http.StatusUnauthorized)
	use(second, http.StatusOK)

	page := run(b, chromedp.Location())
	b.press("Rotate")
	b.press("Rotate key")
	third := b.text("#secret")
	b.load(chromedp.Click(chromedp.CSS(".top nav a:last-child")))
	// A page that comes back from memory fires no load event, so its main part
	// is watched for. A script that is running as the page changes fails.
	b.do(chromedp.Evaluate[chromedp.Void](`history.back()`))
	var shown string
	for shown == "" && b.ctx.Err() == nil {
		shown, _ = chromedp.Run(b.ctx, chromedp.Evaluate[string](`document.querySelector("main:not(.page-activity)")?.textContent ?? ""`))
	}
	if strings.Contains(shown, third) {
		t.Error("the back button shows the secret again")
	}

	b.load(chromedp.Navigate(page))
	b.press("Revoke")
	use(third, http.StatusOK)
	b.press("Revoke key")
	use(third, http.StatusUnauthorized)
	b.wantText(".banner", "This key is revoked")
	b.wantText(".trail", "Key revoked by ada")

	b.press("← All keys")
	b.wantText(".rows", name)
}
