// Package ginkey is a recipe for guarding a gin engine.
package ginkey

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"net"
	"net/http"

	"github.com/gin-gonic/gin"

	"github.com/apikey/apikey"
)

// Middleware is [apikey.Middleware] for an engine, a group or a route. Handlers
// give c.Request.Context() to apikey.FromContext and apikey.Spend.
//
// Middleware that turns c.Errors into a response must come after this one, or
// the request is recorded before it has its status.
func Middleware(svc *apikey.Service, options ...apikey.Option) gin.HandlerFunc {
	guard := apikey.Middleware(svc, options...)(http.HandlerFunc(proceed))
	return func(c *gin.Context) {
		req := &request{gin: c}
		r := c.Request.WithContext(context.WithValue(c.Request.Context(), requestKey{}, req))
		r.Pattern = cmp.Or(c.FullPath(), "(no route)")
		guard.ServeHTTP(c.Writer, r)
		if !req.admitted {
			c.Abort() // or gin would go on to the handler
		}
	}
}

// request carries gin's context through the guard, which is built only once.
type request struct {
	gin      *gin.Context
	admitted bool
}

type requestKey struct{}

func proceed(w http.ResponseWriter, r *http.Request) {
	req := r.Context().Value(requestKey{}).(*request)
	req.admitted = true
	c := req.gin
	original := c.Writer
	defer func() { c.Writer = original }()

	writer := &writer{ResponseWriter: original, guarded: w, ctx: r.Context()}
	c.Request = r
	c.Writer = writer
	c.Next()
	writer.passStatus()
}

// writer sends all that a handler does through the guard's writer, which counts
// the body, keeps its own headers and watches streams. The status is kept back
// until the response begins, because gin lets handlers change it.
type writer struct {
	gin.ResponseWriter
	guarded http.ResponseWriter
	ctx     context.Context
	ended   chan bool // made by CloseNotify
}

// passStatus tells the guard gin's status. To gin, that changes nothing.
func (w *writer) passStatus() { w.guarded.WriteHeader(w.Status()) }

func (w *writer) Header() http.Header { return w.guarded.Header() }

func (w *writer) WriteHeaderNow() {
	w.passStatus()
	w.ResponseWriter.WriteHeaderNow()
}

func (w *writer) Write(b []byte) (int, error) {
	w.passStatus()
	return w.guarded.Write(b)
}

func (w *writer) WriteString(s string) (int, error) {
	w.passStatus()
	return io.WriteString(w.guarded, s)
}

func (w *writer) Flush() { _ = w.FlushError() } // http.Flusher has no way to report it

// FlushError serves http.ResponseController.
func (w *writer) FlushError() error {
	w.passStatus()
	return http.NewResponseController(w.guarded).Flush()
}

// CloseNotify follows the request's context, which also ends when the key stops
// working. It is all that the loop of c.Stream looks at.
func (w *writer) CloseNotify() <-chan bool {
	if w.ended == nil {
		w.ended = make(chan bool)
		context.AfterFunc(w.ctx, func() { close(w.ended) })
	}
	return w.ended
}

func (w *writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.guarded).Hijack()
}

func (w *writer) Unwrap() http.ResponseWriter { return w.guarded }
