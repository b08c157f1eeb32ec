package response

import (
	"io"
	"net/http"
	"reflect"
	"strings"
	"sync/atomic"
)

// Body watches how a handler reads a request's body. A proxy reads on another
// goroutine than the one that responds, so the counts are atomic.
type Body struct {
	io.ReadCloser
	length int64 // as the client declared it, or -1
	read   atomic.Int64
	filled atomic.Bool // the last read returned all that it was asked for
}

// WatchBody replaces the body of r with one that is watched. It returns nil if
// r has none.
func WatchBody(r *http.Request) *Body {
	if r.ContentLength == 0 || r.Body == nil || r.Body == http.NoBody {
		return nil
	}
	body := &Body{ReadCloser: r.Body, length: r.ContentLength}
	r.Body = body
	return body
}

func (b *Body) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.read.Add(int64(n))
	b.filled.Store(n > 0 && n == len(p))
	return n, err
}

// Size returns the declared length, or failing that how much has been read.
func (b *Body) Size() int64 {
	if b.length >= 0 {
		return b.length
	}
	return b.read.Load()
}

var maxBytesReader = reflect.TypeOf(http.MaxBytesReader(nil, nil, 0))

// PassOnOverflow makes the server close the connection if the body has
// overflowed an http.MaxBytesReader. It is called before the header is sent.
// Current is the request's body as the handler has left it.
//
// That reader tells the server through a private method of the response writer,
// which no wrapper can have, so the overflow must be inferred. Its last read
// asks for one byte more than the limit allows, gets it, and is followed by none.
func (w *Writer) PassOnOverflow(b *Body, current io.ReadCloser, status int) {
	if !b.filled.Load() {
		return
	}
	unfinished := b.read.Load() != b.length
	limited := reflect.TypeOf(current) == maxBytesReader
	if status == http.StatusRequestEntityTooLarge || (unfinished && (limited || status >= http.StatusBadRequest)) {
		// An overflow on the real writer does just what the handler's would have.
		oneByte := io.NopCloser(strings.NewReader("x"))
		_, _ = http.MaxBytesReader(w.wrapped(), oneByte, 0).Read(make([]byte, 1))
	}
}
