package apikey

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/inflight"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/response"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/streams"
)

// request carries one request through the steps of validate.go. Each step reads
// what the steps before it have filled in.
//
// Until it is admitted, only the goroutine that began it may touch it. From then
// on its handle's lock guards it. Its memory is used again for a later request.
type request struct {
	// From the way in.
	svc     *Service
	arrived time.Time // on the monotonic clock
	started time.Time // the same moment on the service's Clock
	now     time.Time // the time of its latest decision, on that Clock
	addr    netip.Addr
	dryRun  bool

	// From identify.
	secret    string
	key       *loadedKey    // nil unless the key is known
	warm      bool          // the key was in memory
	throttled time.Duration // until the address may cause a look-up

	// From authorize.
	user   *User
	denial *Access // explains a refusal for lack of permission

	// From charge.
	terms    cache.Charge // has no Quotas unless the cache has answered
	decision cache.Decision
	used     [1]cache.Spend // backs decision.Used on a route without named limits
	slot     cache.Hold
	charged  bool // and not refunded

	// The outcome.
	reason   Reason        // empty if the request is admitted
	deciding time.Duration // measured only for observers

	// From serving.
	writer   *response.Writer // nil for ValidateKey
	stream   *streams.Stream  // nil unless it is a stream that is watched
	keepOpen bool             // a route has the option KeepStreamsOpen
	inner    innerRoutes
	usage    ledger.Record

	// Its place among the service's requests in flight, if it has one.
	inFlight bool
	link     inflight.Link[handle]

	// These spread requests over locks, and stay when the memory is used again.
	stripe      uint32
	tallyStripe ledger.Lane
}

// requests keeps each request's memory with one core, and so its stripes too.
var requests = sync.Pool{New: func() any { return &request{stripe: rand.Uint32()} }}

// begin starts a request, which must be ended through its handle.
func (s *Service) begin(h *handle) *request {
	r := requests.Get().(*request)
	h.svc = s
	h.request = r
	r.svc = s
	r.arrived = time.Now()
	r.started = s.clockAt(r.arrived)
	r.now = r.started
	r.link.Value = h
	r.inFlight = s.enterAs(r.stripe, &r.link)
	return r
}

func (r *request) elapsed() time.Duration {
	if clock := r.svc.cfg.Clock; clock != nil {
		return max(0, clock.Now().Sub(r.started))
	}
	return time.Since(r.arrived)
}

// handle is the way to a request for all who may outlive it: a handler's
// goroutines, a Result, and Close.
type handle struct {
	svc *Service

	// admitted is the key while the request counts as admitted, also after its
	// end. Handlers read it without the lock.
	admitted atomic.Pointer[loadedKey]

	mu      sync.Mutex
	request *request // nil once it has ended
	user    *User    // kept from it then
}

// publish makes the outcome of admit or admitAgain known.
func (h *handle) publish(r *request) {
	if r.reason == "" {
		h.admitted.Store(r.key)
	} else if h.admitted.Load() != nil {
		h.admitted.Store(nil)
	}
}

// take returns the request, which the caller must complete and give to release.
// It returns nil if the request has ended.
func (h *handle) take() *request {
	h.mu.Lock()
	defer h.mu.Unlock()
	r := h.request
	if r != nil {
		h.request = nil
		h.user = r.user
	}
	return r
}

// release ends the request, and frees its memory for another.
func (r *request) release() {
	r.end()
	stripe, tallyStripe := r.stripe, r.tallyStripe
	*r = request{}
	r.stripe = stripe
	r.tallyStripe = tallyStripe
	requests.Put(r)
}

// endEarly records an admitted request as it stands, because the service is
// closing. It reports whether that leaves out an answer that is yet to come.
func (h *handle) endEarly() (incomplete bool) {
	if h.admitted.Load() == nil {
		return false // its own goroutine still has it, and ends it soon
	}
	r := h.take()
	if r == nil {
		return false
	}
	sent := response.Outcome{Status: response.StatusClientLeft}
	if r.writer != nil {
		sent = r.writer.SoFar()
	}
	r.usage.Status = sent.Status
	r.usage.BytesOut = sent.Bytes
	r.usage.Route = cmp.Or(r.inner.pattern, r.usage.Route)
	incomplete = r.stream == nil && (r.writer == nil || !r.writer.Streaming())
	r.release()
	return incomplete
}

// route is what a Middleware or a ValidateRequest asks of a key.
type route struct {
	environment Environment
	needs       needs
	namedLimits []string
	cost        int64
	features    ledger.Features // what reports show of needs and namedLimits
}

const maxCost = 1_000_000_000

func (rt *route) requireAll(permissions []Permission) {
	for _, p := range permissions {
		rt.needs = append(rt.needs, []Permission{p})
	}
}

// prepare checks the route and works out the rest of it.
func (rt *route) prepare(c *catalog) error {
	var m fieldErrors
	m.check(rt.environment == "" || rt.environment.valid(), "Environment", environmentRule)
	if rt.cost < 1 || rt.cost > maxCost {
		m.add("Cost", fmt.Sprintf("must be from 1 to %d", maxCost))
	}
	for _, group := range rt.needs {
		m.check(len(group) > 0, "RequireAny", "must name a permission")
		for _, p := range group {
			if !p.valid() {
				m.add("Require", quote(p)+" "+permissionRule)
			}
		}
		rt.features = rt.features.With(rollup.Permission, convert[string](group)...)
	}
	rt.namedLimits = distinct(slices.Clone(rt.namedLimits))
	for _, name := range rt.namedLimits {
		if !slices.Contains(c.limits, name) {
			m.add("NamedLimits", c.unknownLimit(name))
		}
		rt.features = rt.features.With(rollup.Limit, name)
	}
	return m.err()
}
