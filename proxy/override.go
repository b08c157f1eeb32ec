package proxy

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
)

// Many frameworks let a header, or a field named "_method", replace the request's
// method. The route that they serve would then not be the one that was checked.

var errMethodOverride = errors.New("it overrides its method")

// overridesMethod looks at the headers and the query.
func overridesMethod(r *http.Request) bool {
	for name := range r.Header {
		if passesFor(name, "X-Http-Method-Override", "X-Http-Method", "X-Method-Override") {
			return true
		}
	}
	return r.URL.RawQuery != "" && hasMethodField([]byte("&"+r.URL.RawQuery))
}

// maxFieldName is more than any spelling of the field's name takes, with what
// announces it.
const maxFieldName = 64

// hasMethodField looks in a piece of a URL-encoded form, for a name that follows a
// separator. PHP drops spaces before a name, and reads a dot as an underscore.
func hasMethodField(form []byte) bool {
	for {
		separator := bytes.IndexAny(form, "&;")
		if separator < 0 {
			return false
		}
		form = form[separator+1:]
		end := bytes.IndexAny(form[:min(len(form), maxFieldName)], "=&;")
		if end < len("_method") || form[end] != '=' {
			continue
		}
		name, _ := url.QueryUnescape(string(form[:end])) // empty if it is malformed
		name, _, _ = strings.Cut(strings.TrimLeft(name, " "), "[")
		if passesFor(name, "_method") {
			return true
		}
	}
}

// hasMethodPart looks in a piece of a multipart form.
func hasMethodPart(form []byte) bool {
	return bytes.Contains(form, []byte(`; name="_method"`)) || bytes.Contains(form, []byte(`; name=_method`))
}

// formBody is a request's body that fails before it gives away the value of a
// "_method" field. It checks as it goes, so a form of any size streams through.
type formBody struct {
	io.ReadCloser
	overrides func(piece []byte) bool
	window    []byte // the end of what was read before, and then the latest read
}

// checkedBody returns the body to send upstream.
func checkedBody(r *http.Request) io.ReadCloser {
	if r.Method != http.MethodPost || r.Body == nil {
		return r.Body
	}
	switch kind := strings.ToLower(strings.Join(r.Header["Content-Type"], ",")); {
	case kind == "", strings.Contains(kind, "x-www-form-urlencoded"): // Rack takes a body without a type for a form
		return &formBody{ReadCloser: r.Body, overrides: hasMethodField, window: []byte("&")}
	case strings.Contains(kind, "multipart/"):
		return &formBody{ReadCloser: r.Body, overrides: hasMethodPart}
	default:
		return r.Body
	}
}

func (b *formBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.window = append(b.window, p[:n]...)
	if b.overrides(b.window) {
		return 0, errMethodOverride
	}
	kept := b.window[max(0, len(b.window)-maxFieldName):] // a name may span two reads
	b.window = append(b.window[:0], kept...)
	return n, err
}
