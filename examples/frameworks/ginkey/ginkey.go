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
// find the key with apikey.FromContext(c.Request.Context()).
//
// Middleware that turns c.Errors into a response must come after this one, or
// the request is recorded before it has its status.
func Middleware(svc *apikey.Service, options ...apikey.Option) gin.HandlerFunc {
	guard := apikey.Middleware(svc, options...)(http.HandlerFunc(proceed))
	return func(c *gin.Context) {
		v := &visit{gin: c}
		r := c.Request.WithContext(context.WithValue(c.Request.Context(), visitKey{}, v))
		r.Pattern = cmp.Or(c.FullPath(), "(no route)")
		guard.ServeHTTP(c.Writer, r)
		if !v.admitted {
			c.Abort() // or gin would go on to the handler
		}
	}
}

// visit carries gin's context through the guard, which is built only once.
type visit struct {
	gin      *gin.Context
	admitted bool
}

type visitKey struct{}

func proceed(w http.ResponseWriter, r *http.Request) {
	v := r.Context().Value(visitKey{}).(*visit)
	v.admitted = true
	c, original := v.gin, v.gin.Writer
	defer func() { c.Writer = original }()

	writer := &writer{ResponseWriter: original, recorded: w}
	c.Request, c.Writer = r, writer
	c.Next()
	writer.settle()
}

// writer sends the body through the guard's recorder. It keeps the status back
// until then, because gin lets handlers change it.
type writer struct {
	gin.ResponseWriter
	recorded http.ResponseWriter
}

// settle tells the recorder gin's status. To gin, that changes nothing.
func (w *writer) settle() { w.recorded.WriteHeader(w.Status()) }

func (w *writer) Write(b []byte) (int, error) {
	w.settle()
	return w.recorded.Write(b)
}

func (w *writer) WriteString(s string) (int, error) {
	w.settle()
	return io.WriteString(w.recorded, s)
}

func (w *writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.recorded).Hijack()
}

func (w *writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }
