package admin

import (
	"net/http"
	"net/url"
	"strings"
)

// The handler is never told where it is mounted. It finds its own part of each
// path, and all of its links and redirects are relative.

// sentPath returns the escaped path as it reached the server, before any
// http.StripPrefix.
func sentPath(r *http.Request) string {
	if u, err := url.ParseRequestURI(r.RequestURI); err == nil {
		return u.EscapedPath()
	}
	return r.URL.EscapedPath()
}

func lastSegment(r *http.Request) string {
	sent := sentPath(r)
	return sent[strings.LastIndex(sent, "/")+1:]
}

// mountDepth counts the segments at the start of r's path that belong to the
// router: none if they were stripped, and else those of a subtree's pattern.
func mountDepth(r *http.Request) int {
	subtree := strings.HasSuffix(r.Pattern, "/") || strings.HasSuffix(r.Pattern, "/*") || strings.HasSuffix(r.Pattern, "...}")
	if !subtree || r.RequestURI == "" || sentPath(r) != r.URL.EscapedPath() {
		return 0
	}
	return strings.Count(r.Pattern, "/") - 1
}

// slashless reports whether r is for the mount itself, without the final slash
// on which relative links rest.
func slashless(r *http.Request) bool { return r.URL.Path == "" && lastSegment(r) != "" }

// ownURL returns r's URL with a path that starts at the handler.
func ownURL(r *http.Request) *url.URL {
	rest := strings.TrimPrefix(r.URL.EscapedPath(), "/")
	for range mountDepth(r) {
		_, rest, _ = strings.Cut(rest, "/")
	}
	u := &url.URL{RawPath: "/" + rest, RawQuery: r.URL.RawQuery}
	u.Path, _ = url.PathUnescape(u.RawPath) // It came from EscapedPath.
	return u
}

// redirect leaves a relative target as it is, which http.Redirect does not.
func redirect(w http.ResponseWriter, target, query string) {
	if query != "" {
		target += "?" + query
	}
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusSeeOther)
}
