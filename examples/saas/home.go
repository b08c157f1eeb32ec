package main

import (
	"html/template"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/admin"
)

// homePage leads a customer through the example, and calls the API for them.
type homePage struct {
	svc      *apikey.Service
	api      http.Handler
	links    admin.BillingLinks
	hasClock bool
}

var homeTemplate = template.Must(template.New("").Parse(`<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width"><title>Page reader</title>
<style>body{font:16px/1.5 system-ui;max-width:44rem;margin:2rem auto;padding:0 1rem} li{margin:.8rem 0}
pre{white-space:pre-wrap;overflow-wrap:anywhere;background:#eee;padding:.5rem}</style>
<main><h1>Page reader</h1>
<p>It is {{.Now.UTC.Format "2 January 2006"}}, and you are on the {{.Tier}} plan.</p>
<ol>
<li><a href="{{.Links.Upgrade}}">Subscribe to Pro</a>. It includes 1,000 pages a month. Each further page costs a cent, up to $20.
<li><a href="/dashboard/new">Make a key</a>, and copy its secret.
<li><form method="post">Use it until you run out.<br>
<label>Key <input name="key" value="{{.Key}}" autocomplete="off" required></label>
<label>Pages <input name="pages" type="number" value="{{or .Pages "1500"}}" min="1" max="1000000" required></label>
<button>Read</button></form>
{{with .Answer}}<pre role="status">{{.Code}} {{.Body}}</pre>{{end}}
<li><a href="{{.Links.BuyCredit}}">Top up $10</a>, and read some more.
{{if .HasClock}}<li><form method="post" action="/next-month"><button>Move the clock to next month</button></form>{{end}}
<li>Once the month is over, compare <a href="/billing/portal">your invoices</a> with <a href="/dashboard/account/statements">your statements</a>.
</ol>
<p>A statement that has not reached Stripe would be on <a href="/operator/">the operator's overview</a>.</p></main>`))

func (h *homePage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	account, err := h.svc.GetAccount(r.Context(), signedIn(r))
	if err != nil {
		log.Print(err)
		http.Error(w, "The account cannot be read.", http.StatusServiceUnavailable)
		return
	}
	key := strings.TrimSpace(r.PostFormValue("key"))
	pages := r.PostFormValue("pages")
	view := map[string]any{"Now": h.svc.Now(), "Tier": account.Tier, "Links": h.links, "HasClock": h.hasClock, "Key": key, "Pages": pages}
	if r.Method == http.MethodPost {
		call := httptest.NewRequestWithContext(r.Context(), http.MethodPost, "/read?pages="+url.QueryEscape(pages), nil)
		call.RemoteAddr = r.RemoteAddr
		call.Header.Set("Authorization", "Bearer "+key)
		answer := httptest.NewRecorder()
		h.api.ServeHTTP(answer, call)
		view["Answer"] = answer
	}
	w.Header().Set("Cache-Control", "no-store") // the page may hold a key
	_ = homeTemplate.Execute(w, view)           // fails only if the client has gone
}
