package middleware

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"sync/atomic"
)

// Recorder notes the status and size of a response. It does not buffer, and it
// must not be copied after Wrap.
type Recorder struct {
	w      http.ResponseWriter
	status int
	bytes  int64
}

// Wrap returns a writer that passes everything on to w. It is an http.Flusher
// or an http.Hijacker exactly if w is, and works with http.ResponseController.
func (r *Recorder) Wrap(w http.ResponseWriter) http.ResponseWriter {
	r.w = w
	_, canFlush := w.(http.Flusher)
	_, canHijack := w.(http.Hijacker)
	// Each of these is one pointer, so none is allocated.
	switch plain := (writer{r}); {
	case canFlush && canHijack:
		return flushHijacker{flusher{plain}}
	case canFlush:
		return flusher{plain}
	case canHijack:
		return hijacker{plain}
	default:
		return plain
	}
}

// Status returns the response's final status: 200 if none was written, and 101
// if the connection was hijacked before one was.
func (r *Recorder) Status() int {
	if r.status == 0 {
		return http.StatusOK
	}
	return r.status
}

// Bytes returns the size of the body written so far. What is written to a
// hijacked connection is not counted.
func (r *Recorder) Bytes() int64 { return r.bytes }

func (r *Recorder) note(status int) {
	if r.status == 0 {
		r.status = status
	}
}

type writer struct{ r *Recorder }

func (w writer) Header() http.Header         { return w.r.w.Header() }
func (w writer) Unwrap() http.ResponseWriter { return w.r.w }

func (w writer) WriteHeader(status int) {
	w.r.w.WriteHeader(status)
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		w.r.note(status)
	}
}

func (w writer) Write(b []byte) (int, error) {
	n, err := w.r.w.Write(b)
	w.wrote(int64(n))
	return n, err
}

func (w writer) WriteString(s string) (int, error) {
	n, err := io.WriteString(w.r.w, s)
	w.wrote(int64(n))
	return n, err
}

// ReadFrom keeps sendfile working.
func (w writer) ReadFrom(src io.Reader) (int64, error) {
	n, err := io.Copy(w.r.w, src)
	if n > 0 {
		w.wrote(n)
	}
	return n, err
}

func (w writer) wrote(n int64) {
	w.r.note(http.StatusOK)
	w.r.bytes += n
}

func (w writer) FlushError() error {
	err := http.NewResponseController(w.r.w).Flush()
	if err == nil {
		w.r.note(http.StatusOK)
	}
	return err
}

func (w writer) Push(target string, opts *http.PushOptions) error {
	if pusher, ok := w.r.w.(http.Pusher); ok {
		return pusher.Push(target, opts)
	}
	return http.ErrNotSupported
}

// CloseNotify is deprecated in net/http, but gin's streaming panics without it.
func (w writer) CloseNotify() <-chan bool {
	if notifier, ok := w.r.w.(interface{ CloseNotify() <-chan bool }); ok {
		return notifier.CloseNotify()
	}
	return nil
}

func (w writer) hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.r.w).Hijack()
	if err == nil {
		w.r.note(http.StatusSwitchingProtocols)
	}
	return conn, buffered, err
}

type flusher struct{ writer }

func (w flusher) Flush() { _ = w.FlushError() } // http.Flusher has no way to report it

type hijacker struct{ writer }

func (w hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) { return w.hijack() }

type flushHijacker struct{ flusher }

func (w flushHijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) { return w.hijack() }

// CountingBody counts the bytes read from a request body of unknown length.
type CountingBody struct {
	io.ReadCloser
	n atomic.Int64
}

// Read implements io.Reader.
func (b *CountingBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.n.Add(int64(n))
	return n, err
}

// Bytes returns how many bytes have been read. It may be called during a Read.
func (b *CountingBody) Bytes() int64 { return b.n.Load() }
