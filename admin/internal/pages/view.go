package pages

import (
	"bytes"
	"cmp"
	"context"
	"embed"
	"html/template"
	"io/fs"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/apikey/apikey"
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

	// Set on a form's page.
	Form *form
	Task *task

	// Unchecked says why it is not known whether some key's requests are refused.
	Unchecked string

	w       http.ResponseWriter
	r       *http.Request
	ctx     context.Context
	status  int
	billing *bool // once Billing has asked the store

	currency string                      // of the account that the page is about
	refusals map[string][]apikey.Refusal // by key
	keyNames map[string]string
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

		refusals: map[string][]apikey.Refusal{},
		keyNames: map[string]string{},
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
	switch first, _, _ := strings.Cut(v.r.URL.Path[1:], "/"); {
	case v.Template == "overview", first == "alerts", first == "suspicious":
		return "overview"
	case v.Template == "account", first == "account", first == "customers":
		return "billing"
	case v.Template == "problem", first == "activity", first == "search", first == "revenue":
		return v.Template
	default:
		return "keys"
	}
}

// Manages reports whether the caller is an operator who may make changes.
func (v *view) Manages() bool { return v.Session.Operator && !v.Session.ReadOnly }

// TierChoices lists the tiers that a form offers. A retired one is there only for those on it.
func (v *view) TierChoices(present string) []apikey.Tier {
	retired := func(t apikey.Tier) bool { return t.Retired && t.Name != present }
	return slices.DeleteFunc(slices.Clone(v.Session.Tiers()), retired)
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

// Ago says how long ago t was.
func (v *view) Ago(t time.Time) string { return ago(t, v.Session.Now()) }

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
	forms := template.Must(template.Must(shared.Clone()).ParseFS(files, "templates/frame/form.html"))
	pages := map[string]*template.Template{}
	for pattern, frame := range map[string]*template.Template{"templates/*.html": shared, "templates/forms/*.html": forms} {
		names, _ := fs.Glob(files, pattern) // fails only for a bad pattern
		for _, name := range names {
			page := template.Must(template.Must(frame.Clone()).ParseFS(files, name))
			pages[strings.TrimSuffix(strings.TrimPrefix(name, "templates/"), ".html")] = page
		}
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
