//go:build !race

package openaiproxy_test

// The race detector changes what a program allocates.

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"

	"github.com/apikey/apikey/openaiproxy"
)

func TestABodyCostsAtMostFourTimesItsSize(t *testing.T) {
	const size = 2 << 20
	fill := func(part string) string { return strings.Repeat(part, size/len(part)) }
	var distinct strings.Builder
	for i := 0; distinct.Len() < size; i++ {
		fmt.Fprintf(&distinct, `"%x":0,`, i)
	}
	g := newGateway(t, unreachable(t), func(cfg *openaiproxy.Config) {
		cfg.Allow = []string{"*"}
		cfg.Transport = roundTripper(func(r *http.Request) (*http.Response, error) {
			_, err := io.Copy(io.Discard, r.Body)
			return answerWith(200, "application/json", strings.NewReader(plainAnswer)), err
		})
	})
	for name, c := range map[string]struct {
		body   string
		status int
	}{
		"objects without names": {`{"messages":[` + fill(`{"":0},`) + `{}]}`, 400},
		"small objects":         {`{"messages":[` + fill(`{"role":""},{},`) + `{}]}`, 200},
		"objects in a schema":   {`{"functions":[` + fill(`{"":0},`) + `{}]}`, 200},
		"allowed names":         {`{"messages":[` + fill(`{"type":"ab","cd":""},`) + `{}]}`, 200},
		"numbers":               {`{"messages":[` + fill(`0,`) + `0]}`, 200},
		"escapes":               {`{"messages":"` + fill(`\u003c`) + `"}`, 200},
		"names in a setting":    {`{"logit_bias":{` + distinct.String() + `"":0}}`, 200},
		"names at the top":      {`{` + distinct.String() + `"z":0}`, 400},
		"names in an option":    {`{"stream_options":{` + distinct.String() + `"z":0}}`, 400},
		"nesting":               {`{"messages":` + fill(`[`), 400},
		"a long name":           {`{"metadata":{"` + fill(`a`) + `":`, 400},
		"a long model":          {`{"model":"` + fill(`a`) + `"}`, 400},
	} {
		req := g.request(chatPath, c.body)
		req.ContentLength = -1
		w := httptest.NewRecorder()
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		g.serve(w, req)
		runtime.ReadMemStats(&after)
		if allocated := after.TotalAlloc - before.TotalAlloc; w.Code != c.status || allocated > 4*size {
			t.Errorf("%s: got %d, and allocated %.1f times the body", name, w.Code, float64(allocated)/size)
		}
	}
}
