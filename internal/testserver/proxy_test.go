package testserver

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
)

func TestProxyFaults(t *testing.T) {
	var served atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { served.Add(1) }))
	defer server.Close()
	p := NewProxy(t, server.Listener.Addr().String())
	post := func(path string) error {
		resp, err := server.Client().Post("http://"+p.Addr()+path, "", io.NopCloser(strings.NewReader("never retried")))
		if err != nil {
			return err
		}
		return resp.Body.Close()
	}
	expect := func(what string, err error, fails bool, total int64) {
		t.Helper()
		if (err != nil) != fails || served.Load() != total {
			t.Fatalf("%s: error %v and %d served; want failure %v and %d", what, err, served.Load(), fails, total)
		}
	}

	dropped := p.DropNextReply("/marked")
	expect("another request", post("/"), false, 1)
	expect("the marked request", post("/marked"), true, 2)
	<-dropped
	expect("the marked request again", post("/marked"), false, 3)

	p.Stall()
	waitsFor(t, func() error { return post("/") }, p.Pass)

	p.Cut()
	expect("cut", post("/"), true, 4)
	p.Pass()
	expect("mended", post("/"), false, 5)
}
