// Package response watches an HTTP response on its way to the client, and
// keeps the headers that the middleware answers for.
package response

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

// Listener hears of the turning points of a response, on the goroutine that
// writes it.
type Listener interface {
	// BeforeHeader is called when the final header is about to be sent. Exposed
	// says that the handler has asked for the header, and so may have changed it.
	BeforeHeader(h http.Header, status int, exposed bool)

	// ClientLeft reports whether the client has hung up.
	ClientLeft() bool

	// Flushed is called after the first flush.
	Flushed()

	// Hijacked returns the connection that the handler gets in place of conn.
	Hijacked(conn net.Conn) net.Conn
}

// ErrCutOff is the error of a write after [Writer.CutOff].
var ErrCutOff = errors.New("apikey: the stream has been ended")

// Writer notes the status and size of a response. It buffers only for HoldBack, and
// it must not be copied after Wrap. Its counts are atomic, because a service that
// closes reads them while the handler still runs.
type Writer struct {
	next     http.ResponseWriter
	listener Listener // may be nil
	bytes    atomic.Int64
	status   atomic.Int32 // zero until the handler has given one
	facts    atomic.Uint32
}

// fact is one bit of what has happened to a response.
type fact uint32

const (
	exposed  fact = 1 << iota // the handler has called Header
	answered                  // the client was still there when the answer began
	unheard                   // the client had left by then
	flushed
	hijacked
	timedOut // an http.TimeoutHandler has answered instead
	cutOff
)

func (w *Writer) has(f fact) bool { return fact(w.facts.Load())&f != 0 }

func (w *Writer) set(f fact) {
	if !w.has(f) { // reading is much cheaper than an atomic write
		w.facts.Or(uint32(f))
	}
}

// Wrap returns a writer that passes everything on to next. It is an
// http.Flusher or an http.Hijacker exactly if next is.
func (w *Writer) Wrap(next http.ResponseWriter, listener Listener) http.ResponseWriter {
	w.next = next
	w.listener = listener
	_, canFlush := next.(http.Flusher)
	_, canHijack := next.(http.Hijacker)

	// Each of these is one pointer, so none is allocated.
	switch base := (plain{w}); {
	case canFlush && canHijack:
		return flushHijacker{flusher{base}}
	case canFlush:
		return flusher{base}
	case canHijack:
		return hijacker{base}
	default:
		return base
	}
}

// Status returns the status that the handler gave, or zero if it gave none.
func (w *Writer) Status() int { return int(w.status.Load()) }

// Bytes returns the size of the body that the handler has written.
func (w *Writer) Bytes() int64 { return w.bytes.Load() }

// Streaming reports whether the response has been flushed or hijacked.
func (w *Writer) Streaming() bool { return w.has(flushed | hijacked) }

// CutOff makes the handler's reads and writes fail, also one that is blocked
// now. It may be called from any goroutine, but only while the handler runs.
func (w *Writer) CutOff() {
	w.set(cutOff)
	if w.has(hijacked) {
		return // the server no longer owns the connection
	}
	// Where the writer has no deadlines, a blocked call has to end by itself.
	control := http.NewResponseController(w.wrapped())
	_ = control.SetWriteDeadline(time.Now())
	_ = control.SetReadDeadline(time.Now())
}

// prepare lets the listener complete the header, unless that has been sent.
func (w *Writer) prepare(status int) {
	if w.listener != nil && w.status.Load() == 0 {
		w.listener.BeforeHeader(w.next.Header(), status, w.has(exposed))
	}
}

// noteStatus keeps the first final status, as the server does.
func (w *Writer) noteStatus(status int) {
	if w.status.Load() == 0 {
		w.status.Store(int32(status))
	}
}

// noteAudience notes, once, whether the client is there to get the answer.
func (w *Writer) noteAudience() {
	switch {
	case w.listener == nil || w.has(answered|unheard):
	case w.listener.ClientLeft():
		w.set(unheard)
	default:
		w.set(answered)
	}
}

// beforeBody comes before anything that can put the response on the wire.
func (w *Writer) beforeBody() error {
	if w.has(cutOff) {
		return ErrCutOff
	}
	w.prepare(http.StatusOK)
	w.noteAudience()
	return nil
}

func (w *Writer) afterWrite(n int64, err error) {
	w.noteStatus(http.StatusOK)
	w.bytes.Add(n)
	if err != nil && errors.Is(err, http.ErrHandlerTimeout) {
		w.set(timedOut)
	}
}

func (w *Writer) hijack() (net.Conn, *bufio.ReadWriter, error) {
	w.prepare(http.StatusSwitchingProtocols)
	conn, buffered, err := http.NewResponseController(w.next).Hijack()
	if err != nil {
		return nil, nil, err
	}
	w.noteStatus(http.StatusSwitchingProtocols)
	w.set(hijacked)
	w.set(answered)
	if w.listener != nil {
		conn = w.listener.Hijacked(conn)
	}
	return conn, buffered, nil
}

// plain has the methods that every wrapped writer has.
type plain struct{ w *Writer }

func (p plain) Header() http.Header {
	w := p.w
	h := w.next.Header()
	w.set(exposed)
	if w.has(hijacked) && w.listener != nil {
		// httputil.ReverseProxy adds its upstream's headers after it has
		// hijacked, asks for them once more, and sends them itself.
		w.listener.BeforeHeader(h, http.StatusSwitchingProtocols, true)
	}
	return h
}

// informational reports whether another status follows this one.
func informational(status int) bool {
	return status < http.StatusOK && status != http.StatusSwitchingProtocols
}

func (p plain) WriteHeader(status int) {
	if informational(status) {
		p.w.next.WriteHeader(status)
		return
	}
	p.w.prepare(status)
	p.w.next.WriteHeader(status)
	p.w.noteStatus(status)
}

func (p plain) Write(b []byte) (int, error) {
	if err := p.w.beforeBody(); err != nil {
		return 0, err
	}
	n, err := p.w.next.Write(b)
	p.w.afterWrite(int64(n), err)
	return n, err
}

func (p plain) WriteString(s string) (int, error) {
	if err := p.w.beforeBody(); err != nil {
		return 0, err
	}
	n, err := io.WriteString(p.w.next, s)
	p.w.afterWrite(int64(n), err)
	return n, err
}

// ReadFrom keeps sendfile working.
func (p plain) ReadFrom(src io.Reader) (int64, error) {
	if err := p.w.beforeBody(); err != nil {
		return 0, err
	}
	n, err := io.Copy(p.w.next, src)
	if n > 0 { // an empty source sends no header
		p.w.afterWrite(n, err)
	}
	return n, err
}

func (p plain) FlushError() error {
	w := p.w
	if err := w.beforeBody(); err != nil {
		return err
	}
	if err := http.NewResponseController(w.next).Flush(); err != nil {
		return err
	}
	w.noteStatus(http.StatusOK)
	if !w.has(flushed) {
		w.set(flushed)
		if w.listener != nil {
			w.listener.Flushed()
		}
	}
	return nil
}

func (p plain) Push(target string, opts *http.PushOptions) error {
	if pusher, ok := p.w.wrapped().(http.Pusher); ok {
		return pusher.Push(target, opts)
	}
	return http.ErrNotSupported
}

// CloseNotify is deprecated in net/http, but gin's streaming panics without it.
func (p plain) CloseNotify() <-chan bool {
	if notifier, ok := p.w.wrapped().(interface{ CloseNotify() <-chan bool }); ok {
		return notifier.CloseNotify()
	}
	return nil
}

// Unwrap serves http.ResponseController.
func (p plain) Unwrap() http.ResponseWriter {
	_, canHijack := p.w.wrapped().(http.Hijacker)
	_, hidesMore := p.w.wrapped().(interface{ Unwrap() http.ResponseWriter })
	if hidesMore && !canHijack {
		// The controller would find a Hijacker further out, and go round us.
		return detour{hijacker{p}}
	}
	return p.w.wrapped()
}

type flusher struct{ plain }

func (f flusher) Flush() { _ = f.FlushError() } // http.Flusher has no way to report it

type hijacker struct{ plain }

func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) { return h.w.hijack() }

type flushHijacker struct{ flusher }

func (f flushHijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) { return f.w.hijack() }

// detour is one more step on the way out, which offers Hijack.
type detour struct{ hijacker }

func (d detour) Unwrap() http.ResponseWriter { return d.w.wrapped() }
