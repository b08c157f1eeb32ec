package pages

import (
	"bytes"
	"cmp"
	"context"
	"embed"
	"html/template"
	"io/fs"
	"maps"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"
	"time"

	"github.com/apikey/apikey/admin/internal/access"
)

// view is what all pages have in common, for one request. The data of each page
// embeds it, and its exported members are for templates.
type view struct {
	Site     Site
	Session  *access.Session // nil for nobody
	Root     string          // the relative URL of the dashboard's root, with its slash
	Heading  string
	Template string // its name
	Query    url.Values

	w       http.ResponseWriter
	r       *http.Request
	ctx     context.Context
	status  int
	billing *bool // once Billing has asked the store
}

func (s Site) newView(w http.ResponseWriter, r *http.Request) *view {
	depth := strings.Count(r.URL.EscapedPath(), "/") - 1
	return &view{
		Site:    s,
		Session: access.FromContext(r.Context()),
		Root:    cmp.Or(strings.Repeat("../", depth), "./"),
		Query:   r.URL.Query(),
		w:       w,
		r:       r,
		ctx:     r.Context(),
		status:  http.StatusOK,
	}
}

// Billing reports whether there is an account to show: the user's own, or for an
// operator any. Without one, nothing leads to the pages about accounts.
func (v *view) Billing() bool {
	// A page that reports a fault does not wait for the store a second time.
	if v.status >= http.StatusInternalServerError {
		return false
	}
	if v.billing == nil {
		found, err := v.Session.SeesAccounts(v.ctx)
		v.optional(err)
		v.billing = &found
	}
	return *v.billing
}

// Section names the entry of the main menu that the page belongs to.
func (v *view) Section() string {
	switch v.Template {
	case "overview", "alerts":
		return "overview"
	case "account", "accountform", "credit", "statements", "statement", "customers":
		return "billing"
	case "activity", "search", "problem":
		return v.Template
	default:
		return "keys"
	}
}

// link returns the URL of a page, from its path below the root.
func (v *view) link(path string, query url.Values) string {
	if len(query) == 0 {
		return v.Root + path
	}
	return v.Root + path + "?" + query.Encode()
}

// UserURL returns the URL of what there is to see of a user: their account if
// the application has accounts, and otherwise their keys.
func (v *view) UserURL(userID string) string {
	query := url.Values{"user": {userID}}
	if v.Billing() {
		return v.link("account", query)
	}
	return v.link("keys", query)
}

// With returns the URL of the same page with one parameter changed. It starts
// again from the first page, unless that parameter is the cursor.
func (v *view) With(name, value string) string {
	query := maps.Clone(v.Query)
	query.Del("cursor")
	query.Del("done")
	query.Set(name, value)
	maps.DeleteFunc(query, func(_ string, values []string) bool { return values[0] == "" })
	return "?" + query.Encode()
}

// pager has the URLs of other pages of a list, where there are any.
type pager struct{ First, Next string }

// Pager returns the links to other pages of a list.
func (v *view) Pager(next string) (p pager) {
	if v.Query.Get("cursor") != "" {
		p.First = v.With("cursor", "")
	}
	if next != "" {
		p.Next = v.With("cursor", next)
	}
	return p
}

// Ago says how long ago t was.
func (v *view) Ago(t time.Time) string { return ago(t, v.Session.Now()) }

// confirmations has what a page says after a form, by the parameter "done". The
// words are never the URL's own.
var confirmations = map[string]string{
	"edit":      "Your changes were saved.",
	"caps":      "The caps were saved.",
	"tier":      "The tier was changed.",
	"open":      "The account is open.",
	"resume":    "The suspension was lifted.",
	"reset":     "The counters were reset.",
	"allowance": "The terms were saved.",
	"credit":    "The credit was changed.",
	"repeat":    "This form had been submitted before, so the credit was changed only once.",
	"resend":    "Delivery will be tried again.",
	"dismiss":   "The alert was dismissed.",
}

// Done confirms what a form has just done.
func (v *view) Done() string { return confirmations[v.Query.Get("done")] }

// optional explains why a part of a page is missing, or returns "". A report
// that fails must not keep anyone from the buttons that stop a key.
func (v *view) optional(err error) string {
	if err == nil {
		return ""
	}
	return v.Session.Explain(v.ctx, err).Detail
}

// redirect leaves a relative target as it is, which http.Redirect does not.
func (v *view) redirect(target string) {
	v.w.Header().Set("Location", target)
	v.w.WriteHeader(http.StatusSeeOther)
}

//go:embed templates assets
var files embed.FS

// templates has each page by its name, with the layout and the shared parts.
var templates = sync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("layout.html").Funcs(functions).ParseFS(files, "templates/shared/*.html"))
	names, _ := fs.Glob(files, "templates/*.html") // fails only for a bad pattern
	pages := map[string]*template.Template{}
	for _, name := range names {
		page := template.Must(shared.Clone())
		pages[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(page.ParseFS(files, name))
	}
	return pages
})

// page is the data of a template, which embeds its view.
type page interface {
	With(name, value string) string
}

// render sends all of a page or none of it.
func (v *view) render(name, heading string, data page) error {
	v.Template = name
	v.Heading = heading
	var body bytes.Buffer
	if err := templates()[name].Execute(&body, data); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(v.status)
	_, _ = body.WriteTo(v.w) // fails only if the client has gone
	return nil
}
