package middleware

import (
	"cmp"
	"io"
	"net/http"
	"sync/atomic"

	"github.com/apikey/apikey/internal/response"
)

// Recorder notes the status and size of a response. It does not buffer, and it
// must not be copied after Wrap.
type Recorder struct{ writer response.Writer }

// Wrap returns a writer that passes everything on to w. It is an http.Flusher
// or an http.Hijacker exactly if w is, and works with http.ResponseController.
func (r *Recorder) Wrap(w http.ResponseWriter) http.ResponseWriter { return r.writer.Wrap(w, nil) }

// Status returns the response's final status: 200 if none was written, and 101
// if the connection was hijacked before one was.
func (r *Recorder) Status() int { return cmp.Or(r.writer.Status(), http.StatusOK) }

// Bytes returns the size of the body written so far. What is written to a
// hijacked connection is not counted.
func (r *Recorder) Bytes() int64 { return r.writer.Bytes() }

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
