package response

import (
	"bufio"
	"net"
	"net/http"
	"strconv"
)

// holdback keeps a client from having a whole response before [Writer.Release].
//
// A server ends most responses only after the handler has returned. But a client can
// tell the end sooner from a Content-Length, from the body's own syntax, or because
// there can be no body. So the last byte written stays here, and a flush sends it only
// if more may follow. A response without a body is not flushed at all.
type holdback struct {
	http.ResponseWriter
	head bool // the request's method is HEAD

	status   int   // zero until the header is complete
	declared int64 // the Content-Length, or -1
	written  int64
	held     []byte
}

// HoldBack keeps the end of the response from the client until Release. It is called
// after Wrap, and before the handler.
func (w *Writer) HoldBack(r *http.Request) {
	w.next = &holdback{ResponseWriter: w.next, head: r.Method == http.MethodHead}
}

// Release passes on what HoldBack has kept, if anything. The handler must have ended.
func (w *Writer) Release() {
	if h, ok := w.next.(*holdback); ok {
		_ = h.release() // It fails only if the client has gone.
	}
}

// wrapped returns the writer that was given to Wrap.
func (w *Writer) wrapped() http.ResponseWriter {
	if h, ok := w.next.(*holdback); ok {
		return h.ResponseWriter
	}
	return w.next
}

// noteHeader keeps the first final status, and the length that goes with it.
func (h *holdback) noteHeader(status int) {
	if h.status != 0 || informational(status) {
		return
	}
	h.status = status
	h.declared = -1
	if n, err := strconv.ParseInt(h.Header().Get("Content-Length"), 10, 64); err == nil && n >= 0 {
		h.declared = n
	}
}

func (h *holdback) forbidsBody() bool {
	return h.status == http.StatusNoContent || h.status == http.StatusNotModified
}

func (h *holdback) WriteHeader(status int) {
	h.noteHeader(status)
	h.ResponseWriter.WriteHeader(status)
}

func (h *holdback) Write(b []byte) (int, error) {
	h.noteHeader(http.StatusOK)
	switch {
	case len(b) == 0 || h.forbidsBody():
		return h.ResponseWriter.Write(b) // which sends nothing
	case h.declared >= 0 && h.written+int64(len(b)) > h.declared:
		// The server would refuse it too, but might take it less one byte.
		return 0, http.ErrContentLength
	case h.head:
		// The server drops the body, but sends the header once its buffer overflows.
		// It needs no more than that to work out the type and the length.
		room := serverBuffer + 1 - len(h.held)
		h.held = append(h.held, b[:min(len(b), room)]...)
		h.written += int64(len(b))
		_, err := h.ResponseWriter.Write(nil) // fixes the header
		return len(b), err
	}
	if err := h.release(); err != nil {
		return 0, err
	}
	last := len(b) - 1
	if n, err := h.ResponseWriter.Write(b[:last]); err != nil {
		return n, err
	}
	h.held = append(h.held, b[last])
	h.written += int64(len(b))
	return len(b), nil
}

func (h *holdback) release() error {
	if len(h.held) == 0 {
		return nil
	}
	_, err := h.ResponseWriter.Write(h.held)
	h.held = h.held[:0]
	return err
}

func (h *holdback) FlushError() error {
	h.noteHeader(http.StatusOK)
	if headerIsAll := h.head || h.forbidsBody() || h.declared == 0; headerIsAll {
		_, _ = h.ResponseWriter.Write(nil) // fixes the header, as the flush would have
		return nil
	}
	if h.written != h.declared {
		if err := h.release(); err != nil {
			return err
		}
	}
	return http.NewResponseController(h.ResponseWriter).Flush()
}

func (h *holdback) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if err := h.release(); err != nil {
		return nil, nil, err
	}
	return http.NewResponseController(h.ResponseWriter).Hijack()
}
