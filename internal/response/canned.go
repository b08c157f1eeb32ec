package response

import (
	"bytes"
	"net/http"
	"slices"
)

// Canned is a whole response that was written once and can be sent many times,
// for a fraction of the work. It never changes.
type Canned struct {
	status int
	names  []string
	values []string // one for each name
	body   []byte
}

// Can keeps the response that write makes, which must give each header one value.
func Can(write func(http.ResponseWriter)) *Canned {
	written := capture{header: http.Header{}}
	write(&written)
	canned := &Canned{status: written.status, body: written.body.Bytes()}
	for name, values := range written.header {
		canned.names = append(canned.names, name)
		canned.values = append(canned.values, values[0])
	}
	return canned
}

// Send writes the response to w.
func (c *Canned) Send(w http.ResponseWriter) {
	h := w.Header()
	delete(h, "Content-Length")      // which is not that of this body
	values := slices.Clone(c.values) // middleware further out may write into them
	for i, name := range c.names {
		h[name] = values[i : i+1 : i+1]
	}
	w.WriteHeader(c.status)
	_, _ = w.Write(c.body) // fails only if the client has gone
}

type capture struct {
	status int
	header http.Header
	body   bytes.Buffer
}

func (c *capture) Header() http.Header         { return c.header }
func (c *capture) WriteHeader(status int)      { c.status = status }
func (c *capture) Write(b []byte) (int, error) { return c.body.Write(b) }
