package proxy

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// front is the proxy as clients meet it. It answers for CORS, since a browser sends
// its preflight without a key, and must be able to read a refusal.
type front struct {
	origins []string
	router  *router
}

func (m *mistakes) checkOrigins(origins []string) {
	for i, origin := range origins {
		u, err := url.Parse(origin)
		valid := err == nil && u.Host != "" && origin == strings.ToLower(u.Scheme+"://"+u.Host)
		m.check(valid || origin == "*", fmt.Sprintf("Origins[%d]", i), `must be "*", or in lower case and without a path, as "https://app.example.com" is`)
	}
}

func (f *front) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	out := &frontWriter{ResponseWriter: w, cors: len(f.origins) > 0}
	if origin := r.Header.Get("Origin"); slices.Contains(f.origins, origin) || slices.Contains(f.origins, "*") {
		out.origin = origin
	}
	method := r.Header.Get("Access-Control-Request-Method")
	if preflight := r.Method == http.MethodOptions && method != ""; !preflight || out.origin == "" {
		f.router.ServeHTTP(out, r)
		return
	}
	h := w.Header()
	h.Set("Access-Control-Allow-Methods", method)
	h["Access-Control-Allow-Headers"] = r.Header["Access-Control-Request-Headers"]
	h.Set("Access-Control-Max-Age", "7200") // the most that Chromium keeps
	out.WriteHeader(http.StatusNoContent)
}

// frontWriter has the last word on each header that is sent. It cannot be set up
// earlier, because ReverseProxy relays an informational response and then clears
// the header.
type frontWriter struct {
	http.ResponseWriter
	cors   bool   // the upstream's word on CORS is replaced
	origin string // empty unless it is allowed
	sent   bool   // the final header
}

func (w *frontWriter) WriteHeader(status int) {
	h := w.Header()
	delete(h, spendHeader)
	w.sent = status >= http.StatusOK
	if w.cors && w.sent {
		h.Add("Vary", "Origin")
		delete(h, "Access-Control-Allow-Origin")
		delete(h, "Access-Control-Allow-Credentials")
	}
	if w.origin != "" && w.sent {
		h.Set("Access-Control-Allow-Origin", w.origin)
		h.Set("Access-Control-Expose-Headers", "*")
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *frontWriter) Write(b []byte) (int, error) {
	if !w.sent {
		w.WriteHeader(http.StatusOK)
	}
	return w.ResponseWriter.Write(b)
}

// Unwrap serves http.ResponseController.
func (w *frontWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
