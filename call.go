package apikey

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/middleware"
)

// call is one HTTP request, and the context that its handler gets. It holds, in
// one allocation, all that a handler could keep after the request has ended.
type call struct {
	context.Context
	guard *guard

	// An inner guard may run on another goroutine, even after the outer one has
	// returned, as it does under http.TimeoutHandler.
	mu    sync.Mutex
	visit *visit     // nil once the request has ended
	entry *loadedKey // set then, if it was admitted
	user  *User

	request  http.Request
	recorder middleware.Recorder
	headers  rateTexts
}

// visit is the rest of a call, which is used again for a later one.
type visit struct {
	admission
	body *middleware.CountingBody

	// Of the inner guards: how many have joined, and what they know about the
	// usage record.
	depth                       int
	innerPattern, innerEndpoint string
	innerMetadata               []byte
}

// visits keeps each visit with one core, and so its stripe and lane.
var visits = sync.Pool{New: func() any { return &visit{admission: admission{stripe: rand.Uint32()}} }}

// newCall starts a call, which must be ended.
func (g *guard) newCall(r *http.Request) (*call, *visit) {
	v := visits.Get().(*visit)
	c := &call{Context: r.Context(), guard: g, visit: v}
	c.request = *r.WithContext(c)
	v.begin(g.svc)
	return c, v
}

func (c *call) Value(key any) any {
	switch key.(type) {
	case resultKey:
		return c
	case layerKey:
		return layer{call: c}
	default:
		return c.Context.Value(key)
	}
}

// String keeps the request's headers out of a printed context.
func (c *call) String() string { return "apikey.Middleware" }

func (c *call) snapshot() *Result {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.visit != nil:
		return c.visit.result()
	case c.entry != nil:
		return (&admission{entry: c.entry, user: c.user, start: c.guard.svc.Now()}).result()
	default:
		return nil
	}
}

func (c *call) admittedKey() *Key {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch v := c.visit; {
	case v != nil && v.reason == "" && v.entry != nil:
		return v.entry.view(v.start)
	case c.entry != nil:
		return c.entry.view(c.guard.svc.Now())
	default:
		return nil
	}
}

// steadfast is the context that a call came with, without its end, so that a
// client who hangs up is decided on and counted like any other. Every wait has
// its own deadline.
type steadfast struct{ *call }

func (steadfast) Deadline() (time.Time, bool) { return time.Time{}, false }
func (steadfast) Done() <-chan struct{}       { return nil }
func (steadfast) Err() error                  { return nil }
func (s steadfast) Value(key any) any         { return s.Context.Value(key) }

// end records the request, however its handler ended.
func (c *call) end(original *http.Request, record *ledger.Record) {
	r := &c.request
	defer c.record(record) // even if one of the application's functions panics
	record.Method, record.BytesIn, record.BytesOut = r.Method, max(0, r.ContentLength), c.recorder.Bytes()
	if agent := r.Header["User-Agent"]; len(agent) > 0 {
		record.UserAgent = agent[0]
	}
	removeUploads(r, original)
	if c.visit.entry != nil {
		record.Route, record.Metadata = c.guard.describe(r)
	}
}

// removeUploads does for the copy of a request what net/http does for the original.
func removeUploads(copied, original *http.Request) {
	if form := copied.MultipartForm; form != nil && form != original.MultipartForm {
		_ = form.RemoveAll() // which leaves only temporary files if it fails
	}
}

func (c *call) record(record *ledger.Record) {
	c.mu.Lock()
	v := c.visit
	if c.visit = nil; v.reason == "" {
		c.entry, c.user = v.entry, v.user
	}
	c.mu.Unlock()

	record.Route = cmp.Or(v.innerEndpoint, record.Route, v.innerPattern, c.request.Pattern)
	if record.Route == "" && c.request.URL != nil {
		record.Route = c.request.URL.Path
	}
	if v.innerMetadata != nil {
		record.Metadata = v.innerMetadata
	}
	if v.body != nil {
		record.BytesIn = v.body.Bytes()
	}
	v.finish(record)
	stripe, lane := v.stripe, v.lane
	*v = visit{}
	v.stripe, v.lane = stripe, lane
	visits.Put(v)
}
