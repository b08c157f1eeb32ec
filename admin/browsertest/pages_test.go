package browsertest

import (
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

var screenshots = flag.String("screenshots", "", "a directory in which to save a picture of each page")

func TestEveryPageFitsAPhoneAndLabelsItsInputs(t *testing.T) {
	b, w := newBrowser(t), newWorld(t)
	choices := admin.Choices{Tiers: []string{"free", "pro"}, Permissions: []apikey.Permission{"*"}, Roles: []string{"reader"}}
	mux := http.NewServeMux()
	for mount, caller := range map[string]admin.Caller{
		"/ada/": admin.User("ada").Allow(choices), "/linus/": admin.User("linus").Allow(choices), "/newcomer/": admin.User("alan").Allow(choices),
		"/operator/": admin.Operator("grace"), "/nobody/": {},
	} {
		h, err := admin.New(w.Service.Service, func(*http.Request) (admin.Caller, error) { return caller, nil })
		w.check(err)
		mux.Handle(mount, h)
	}
	server := httptest.NewServer(mux)
	defer server.Close()

	submit := func() int {
		return b.load(chromedp.Evaluate[chromedp.Void](`document.querySelector("form[method=post]").submit()`))
	}
	for _, page := range []struct {
		name, path string
		then       func() int
		status     int
	}{
		{"list", "/ada/", nil, 200},
		{"list-operator", "/operator/", nil, 200},
		{"list-suspended", "/linus/", nil, 200},
		{"list-empty", "/newcomer/", nil, 200},
		{"list-no-match", "/operator/?q=zzz", nil, 200},
		{"key", "/operator/" + w.busy, nil, 200},
		{"key-24-hours", "/ada/" + w.busy + "?period=hour", nil, 200},
		{"key-12-months", "/ada/" + w.busy + "?period=month", nil, 200},
		{"key-unused", "/ada/" + w.unused, nil, 200},
		{"key-suspended", "/operator/" + w.suspended, nil, 200},
		{"key-compromised", "/ada/" + w.compromised, nil, 200},
		{"key-revoked", "/ada/" + w.revoked, nil, 200},
		{"key-long-name", "/ada/" + w.awkward, nil, 200},
		{"key-requests", "/ada/" + w.busy + "/requests", nil, 200},
		{"key-activity", "/ada/" + w.busy + "/activity", nil, 200},
		{"activity", "/operator/activity", nil, 200},
		{"new", "/newcomer/new", nil, 200},
		{"new-refused", "/operator/new", submit, 422},
		{"edit", "/ada/" + w.busy + "/edit", nil, 200},
		{"tier", "/operator/" + w.busy + "/tier", nil, 200},
		{"rotate", "/ada/" + w.busy + "/rotate", nil, 200},
		{"secret", "/ada/" + w.unused + "/rotate", submit, 200},
		{"suspend", "/operator/" + w.busy + "/suspend", nil, 200},
		{"resume", "/operator/" + w.suspended + "/resume", nil, 200},
		{"revoke", "/ada/" + w.busy + "/revoke", nil, 200},
		{"not-found", "/newcomer/" + w.busy, nil, 404},
		{"signed-out", "/nobody/", nil, 401},
	} {
		status := b.load(chromedp.Navigate(server.URL + page.path))
		if page.then != nil {
			status = page.then()
		}
		if status != page.status {
			t.Errorf("%s: status %d, want %d", page.name, status, page.status)
		}
		if unlabelled := run(b, chromedp.Evaluate[[]string](
			`[...document.querySelectorAll("input:not([type=hidden]), select, textarea")].filter(e => !e.labels.length && !e.ariaLabel).map(e => e.name)`,
		)); len(unlabelled) > 0 {
			t.Errorf("%s: no label on %q", page.name, unlabelled)
		}
		for _, width := range []int64{1280, 768, 360} {
			b.do(chromedp.EmulateViewport(width, 600))
			if over := run(b, chromedp.Evaluate[int](`document.documentElement.scrollWidth - document.documentElement.clientWidth`)); over > 0 {
				t.Errorf("%s: %d pixels too wide at %d", page.name, over, width)
			}
			if *screenshots != "" {
				b.photograph(fmt.Sprintf("%s.%d", page.name, width))
			}
		}
	}
}

func (b *browser) photograph(name string) {
	must := func(err error) {
		if err != nil {
			b.t.Fatal(err)
		}
	}
	must(os.MkdirAll(*screenshots, 0o750))
	_, err := chromedp.Call(b.ctx, emulation.SetScrollbarsHidden, emulation.SetScrollbarsHiddenParams{Hidden: true})
	must(err)
	for _, scheme := range []string{"light", "dark"} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		})
		must(err)
		must(os.WriteFile(filepath.Join(*screenshots, name+"."+scheme+".png"), run(b, chromedp.FullScreenshot(100)), 0o600))
	}
}
