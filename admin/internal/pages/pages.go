// Package pages serves the dashboard. It works without JavaScript, of which it
// uses a little for comfort.
package pages

import (
	"bytes"
	"cmp"
	"context"
	"embed"
	"errors"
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
	"github.com/apikey/apikey/middleware"
)

// Site is one dashboard.
type Site struct{ Title string }

var routes = map[string]func(*visit) error{
	"GET /{$}":           showList,
	"GET /activity":      showActivity,
	"GET /new":           showNew,
	"POST /new":          create,
	"GET /{id}":          withKey(showOverview),
	"GET /{id}/requests": withKey(showRequests),
	"GET /{id}/activity": withKey(showKeyActivity),
	"GET /{id}/edit":     withKey(showEdit),
	"POST /{id}/edit":    withKey(edit),
	"GET /{id}/tier":     withKey(tierChange.ask),
	"POST /{id}/tier":    withKey(tierChange.perform),
	"GET /{id}/rotate":   withKey(rotation.ask),
	"POST /{id}/rotate":  withKey(rotation.perform),
	"GET /{id}/suspend":  withKey(suspension.ask),
	"POST /{id}/suspend": withKey(suspension.perform),
	"GET /{id}/resume":   withKey(resumption.ask),
	"POST /{id}/resume":  withKey(resumption.perform),
	"GET /{id}/revoke":   withKey(revocation.ask),
	"POST /{id}/revoke":  withKey(revocation.perform),
}

// Routes returns the dashboard's handlers by their patterns. Each needs a request
// whose context has a session.
func (s Site) Routes() map[string]http.Handler {
	handlers := map[string]http.Handler{}
	for pattern, serve := range routes {
		handlers[pattern] = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			v := s.newVisit(w, r)
			err := parseForm(r)
			if err == nil {
				err = serve(v)
			}
			if err != nil {
				s.Fail(w, r, v.Session.Explain(v.ctx, err))
			}
		})
	}
	return handlers
}

func parseForm(r *http.Request) error {
	err := r.ParseForm()
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); err == nil || tooLarge {
		return err
	}
	return access.Refuse(http.StatusBadRequest, "malformed_request", "The address or the form is not well formed.")
}

// Fail sends a page that explains a problem.
func (s Site) Fail(w http.ResponseWriter, r *http.Request, p middleware.Problem) {
	v := s.newVisit(w, r)
	v.status = p.Status
	if err := v.render("problem", cmp.Or(headings[p.Status], http.StatusText(p.Status)), &problemPage{v, p}); err != nil {
		p.Write(w)
	}
}

var headings = map[int]string{
	http.StatusUnauthorized:        "You are not signed in",
	http.StatusForbidden:           "Not allowed",
	http.StatusNotFound:            "Not found",
	http.StatusConflict:            "That cannot be done",
	http.StatusUnprocessableEntity: "That request is not valid",
	http.StatusServiceUnavailable:  "Something went wrong",
}

type problemPage struct {
	*visit
	Problem middleware.Problem
}

// visit is one request for a page. Its exported members are for templates.
type visit struct {
	Site    Site
	Session *access.Session // nil for nobody
	Root    string          // the relative URL of the dashboard's root, with its slash
	Heading string
	View    string // the name of the template
	Query   url.Values

	w      http.ResponseWriter
	r      *http.Request
	ctx    context.Context
	status int
}

func (s Site) newVisit(w http.ResponseWriter, r *http.Request) *visit {
	return &visit{
		Site: s, Session: access.FromContext(r.Context()), Query: r.URL.Query(),
		Root: cmp.Or(strings.Repeat("../", strings.Count(r.URL.EscapedPath(), "/")-1), "./"),
		w:    w, r: r, ctx: r.Context(), status: http.StatusOK,
	}
}

// With returns the URL of the same page with one parameter changed. It starts
// again from the first page, unless that parameter is the cursor.
func (v *visit) With(name, value string) string {
	query := maps.Clone(v.Query)
	query.Del("cursor")
	query.Del("done")
	query.Set(name, value)
	maps.DeleteFunc(query, func(_ string, values []string) bool { return values[0] == "" })
	return "?" + query.Encode()
}

type pager struct{ First, Next string }

// Pager returns the links to other pages of a list.
func (v *visit) Pager(next string) (p pager) {
	if v.Query.Get("cursor") != "" {
		p.First = v.With("cursor", "")
	}
	if next != "" {
		p.Next = v.With("cursor", next)
	}
	return p
}

// Ago says how long ago t was.
func (v *visit) Ago(t time.Time) string { return ago(t, v.Session.Now()) }

// optional explains why a part of a page is missing, or returns "". A report
// that fails must not keep anyone from the buttons that stop a key.
func (v *visit) optional(err error) string {
	if err == nil {
		return ""
	}
	return v.Session.Explain(v.ctx, err).Detail
}

//go:embed templates assets
var files embed.FS

// templates has each page by its name, with the layout and the shared parts.
var templates = sync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("layout.html").Funcs(functions).ParseFS(files, "templates/shared/*.html"))
	names, _ := fs.Glob(files, "templates/*.html") // fails only for a bad pattern
	pages := map[string]*template.Template{}
	for _, name := range names {
		pages[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(template.Must(shared.Clone()).ParseFS(files, name))
	}
	return pages
})

// page is the data of a template, which embeds its visit.
type page interface {
	With(name, value string) string
}

// render sends all of a page or none of it.
func (v *visit) render(name, heading string, data page) error {
	v.View, v.Heading = name, heading
	var body bytes.Buffer
	if err := templates()[name].Execute(&body, data); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(v.status)
	_, _ = body.WriteTo(v.w) // fails only if the client has gone
	return nil
}
