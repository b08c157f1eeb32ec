package response

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"reflect"
)

// StatusClientLeft is recorded for a request whose client got no answer. The
// number is nginx's.
const StatusClientLeft = 499

// serverBuffer is how much of a response net/http may hold back until a flush.
const serverBuffer = 4096

// Outcome is what a client was sent.
type Outcome struct {
	Status int
	Bytes  int64
}

// Finish is called when the handler has ended, by returning or by a panic. It
// returns what the client gets.
func (w *Writer) Finish(r *http.Request, panicked bool) Outcome {
	w.prepare(http.StatusOK) // for the header that the server is about to send
	left := w.has(unheard) || (!w.has(answered) && w.listener.ClientLeft())
	onTheWire := w.Streaming() || w.Bytes() > serverBuffer
	switch {
	case left:
		return Outcome{Status: StatusClientLeft}
	case w.overtaken(r.Context()):
		return Outcome{Status: http.StatusServiceUnavailable}
	case panicked && !onTheWire && w.listener.ClientLeft():
		// httputil.ReverseProxy panics when its client leaves.
		return Outcome{Status: StatusClientLeft}
	case panicked && !onTheWire:
		return Outcome{Status: http.StatusInternalServerError}
	case r.Method == http.MethodHead: // the server drops the body
		return Outcome{Status: cmp.Or(w.Status(), http.StatusOK)}
	default:
		return Outcome{Status: cmp.Or(w.Status(), http.StatusOK), Bytes: w.Bytes()}
	}
}

// SoFar returns what the client of a running handler has been sent. It may be
// called from any goroutine.
func (w *Writer) SoFar() Outcome {
	if w.has(unheard) || !w.has(answered) {
		return Outcome{Status: StatusClientLeft}
	}
	return Outcome{Status: cmp.Or(w.Status(), http.StatusOK), Bytes: w.Bytes()}
}

// overtaken reports whether an http.TimeoutHandler around the middleware has
// answered in the handler's place. It tells only a handler that writes a body,
// so for the others its writer has to be recognised.
func (w *Writer) overtaken(ctx context.Context) bool {
	if w.has(timedOut) {
		return true
	}
	err := ctx.Err()
	return err != nil && errors.Is(err, context.DeadlineExceeded) && reflect.TypeOf(w.wrapped()).String() == "*http.timeoutWriter"
}
