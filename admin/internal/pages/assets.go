package pages

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"sync"
	"time"
)

// asset is a static file. Its version is a digest of its body.
type asset struct {
	mediaType, version string
	body               []byte
}

// assets has the static files by path. The types are spelt out, because package
// mime believes the system's tables, and browsers are told not to sniff.
var assets = sync.OnceValue(func() map[string]asset {
	all := map[string]asset{}
	for name, mediaType := range map[string]string{
		"base.css":    "text/css; charset=utf-8",
		"parts.css":   "text/css; charset=utf-8",
		"billing.css": "text/css; charset=utf-8",
		"app.js":      "text/javascript; charset=utf-8",
		"icon.svg":    "image/svg+xml",
	} {
		body, err := files.ReadFile("assets/" + name)
		if err != nil {
			panic(err) // The files are embedded.
		}
		sum := sha256.Sum256(body)
		all["/assets/"+name] = asset{mediaType, hex.EncodeToString(sum[:6]), body}
	}
	return all
})

// Asset returns the URL of a static file, which changes with its content.
func (v *view) Asset(name string) string {
	return v.Root + "assets/" + name + "?v=" + assets()["/assets/"+name].version
}

// ServeAsset answers r if it is for a static file, and reports whether it was.
func ServeAsset(w http.ResponseWriter, r *http.Request) bool {
	a, found := assets()[r.URL.Path]
	reads := r.Method == http.MethodGet || r.Method == http.MethodHead
	if !found || !reads {
		return false
	}
	if r.URL.Query().Get("v") == a.version { // not so on an old node during an upgrade
		w.Header().Set("Cache-Control", "private, max-age=31536000, immutable")
	}
	w.Header().Set("Content-Type", a.mediaType)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(a.body))
	return true
}
