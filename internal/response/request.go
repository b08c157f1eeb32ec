package response

import (
	"net/http"
	"strings"
)

// HandBack shows the middleware further out what a handler did to its copy of
// a request. Without the copy they would find it on the original: a tracer
// reads the mux's Pattern there, and a logger the path's values or the form.
//
// It writes only what has changed, since other goroutines may be reading the
// original.
func HandBack(original, copied *http.Request) {
	if copied.Pattern != original.Pattern {
		original.Pattern = copied.Pattern
		copyPathValues(original, copied)
	}
	if original.Form == nil && copied.Form != nil {
		original.Form = copied.Form
		original.PostForm = copied.PostForm
	}
	if form := copied.MultipartForm; form != nil && form != original.MultipartForm {
		original.MultipartForm = form
		// The server removes uploads only if the original is its own request.
		_ = form.RemoveAll() // which leaves only temporary files if it fails
	}
}

func copyPathValues(original, copied *http.Request) {
	for rest := copied.Pattern; ; {
		_, wildcard, found := strings.Cut(rest, "{")
		if !found {
			return
		}
		wildcard, rest, _ = strings.Cut(wildcard, "}")
		if name := strings.TrimSuffix(wildcard, "..."); name != "$" {
			original.SetPathValue(name, copied.PathValue(name))
		}
	}
}
