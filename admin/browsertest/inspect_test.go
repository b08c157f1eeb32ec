package browsertest

import (
	_ "embed"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/apikey/apikey/admin"
)

var screenshots = flag.String("screenshots", "", "a directory in which to save a picture of each page")

var only = flag.String("only", "", "inspect only the pages whose names match this regular expression")

// findFaults is a script that lists what is wrong with the page as it is shown.
//
//go:embed testdata/faults.js
var findFaults string

// serve mounts a dashboard for each caller, and returns the server's URL. If there are
// two nodes, they take turns with the pages, so no form is sent to the one that showed it.
func (w *world) serve(callers map[string]admin.Caller, options ...admin.Option) string {
	mux := http.NewServeMux()
	for mount, caller := range callers {
		var handlers []http.Handler
		for _, node := range w.nodes() {
			h, err := admin.New(node.Service, func(*http.Request) (admin.Caller, error) { return caller, nil }, options...)
			w.check(err)
			handlers = append(handlers, h)
		}
		var turn atomic.Int64
		mux.HandleFunc(mount, func(rw http.ResponseWriter, r *http.Request) {
			next := turn.Load()
			if !strings.Contains(r.URL.Path, "/assets/") {
				next = turn.Add(1)
			}
			handlers[int(next)%len(handlers)].ServeHTTP(rw, r)
		})
	}
	server := httptest.NewServer(mux)
	w.t.Cleanup(server.Close)
	return server.URL
}

// page is one to inspect. Unless then is nil, it leads on from the path to the page.
type page struct {
	name, path string
	then       func() int
	status     int
}

// submit sends the page's form as it is, even if the browser would object.
func (b *browser) submit() int {
	return b.load(chromedp.Evaluate[chromedp.Void](`document.querySelector("main form[method=post]").submit()`))
}

// inspect looks at each page wide and narrow, light and dark, and with text twice as large.
func (b *browser) inspect(site string, pages []page) {
	_, err := chromedp.Call(b.ctx, emulation.SetScrollbarsHidden, emulation.SetScrollbarsHiddenParams{Hidden: *screenshots != ""})
	b.must(err)
	for _, page := range pages {
		if !regexp.MustCompile(*only).MatchString(page.name) {
			continue
		}
		status := b.load(chromedp.Navigate(site + page.path))
		if page.then != nil {
			status = page.then()
		}
		if status != page.status {
			b.t.Errorf("%s: status %d, want %d", page.name, status, page.status)
		}
		for _, screen := range []struct {
			width        int64
			scheme, text string
		}{{360, "dark", "200%"}, {360, "light", ""}, {768, "dark", ""}, {1280, "light", ""}} {
			b.do(chromedp.EmulateViewport(screen.width, 600), chromedp.Evaluate[chromedp.Void](`void (document.documentElement.style.fontSize = "`+screen.text+`")`))
			_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
				Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.scheme}},
			})
			b.must(err)
			name := fmt.Sprintf("%s.%d.%s", page.name, screen.width, screen.scheme)
			for _, fault := range run(b, chromedp.Evaluate[[]string](findFaults)) {
				b.t.Errorf("%s: %s", name, fault)
			}
			if *screenshots != "" && screen.scheme == "light" {
				b.must(os.MkdirAll(*screenshots, 0o750))
				b.must(os.WriteFile(filepath.Join(*screenshots, name+".png"), run(b, chromedp.FullScreenshot(100)), 0o600))
			}
		}
	}
}

func (b *browser) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}
