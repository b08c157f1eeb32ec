package middleware_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/apikey/apikey/middleware"
)

func TestRecorderNotesTheFinalStatusAndEveryByte(t *testing.T) {
	var recorder middleware.Recorder
	w := recorder.Wrap(struct{ http.ResponseWriter }{discard{}})
	w.WriteHeader(http.StatusEarlyHints)
	w.WriteHeader(http.StatusNotFound)
	w.WriteHeader(http.StatusOK)
	_, _ = w.Write([]byte("ab"))
	_, _ = io.WriteString(w, "cd")
	_, _ = io.Copy(w, io.LimitReader(strings.NewReader("efgh"), 3))
	if recorder.Status() != http.StatusNotFound || recorder.Bytes() != 7 {
		t.Errorf("status %d and %d bytes, want 404 and 7", recorder.Status(), recorder.Bytes())
	}
}

type discard struct{}

func (discard) Header() http.Header         { return http.Header{} }
func (discard) Write(b []byte) (int, error) { return len(b), nil }
func (discard) WriteHeader(int)             {}

func TestRecorderClaimsOnlyWhatTheWriterCanDo(t *testing.T) {
	_, plainFlushes := new(middleware.Recorder).Wrap(discard{}).(http.Flusher)
	_, flushes := new(middleware.Recorder).Wrap(httptest.NewRecorder()).(http.Flusher)
	_, hijacks := new(middleware.Recorder).Wrap(httptest.NewRecorder()).(http.Hijacker)
	if plainFlushes || !flushes || hijacks {
		t.Errorf("got %v %v %v, want false true false", plainFlushes, flushes, hijacks)
	}
}
