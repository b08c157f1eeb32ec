package apikey

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/inflight"
	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/response"
	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/streams"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/internal/token"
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
	http    *http.Request // nil for ValidateKey

	// From identify.
	secret    string
	token     *token.Token  // nil unless the secret is one
	ref       *loaded.Ref   // from the token, or from ValidateRequest.KeyID
	key       *loaded.Key   // nil unless the key is known
	warm      bool          // the key was in memory
	throttled time.Duration // until the address may cause a look-up

	// From authorize.
	user   *loaded.User
	denial *catalog.Denial // explains a refusal for lack of permission

	lacksAccount bool // which refuses it, unless its limits are only observed

	// From charge.
	charge limit.Charge
	meters []limit.Meter // of all its routes

	// The outcome.
	reason   Reason        // empty if the request is admitted
	deciding time.Duration // measured only for observers

	// From serving.
	writer   *response.Writer // nil for ValidateKey
	stream   *streams.Stream  // nil unless it is a stream that is watched
	keepOpen bool             // a route has the option KeepStreamsOpen
	inner    innerRoutes
	ended    time.Time // on the service's Clock, for its meters
	usage    ledger.Record

	// statusCorrected says that Finish was given a status that HTTP lacks. The
	// record has a 200 in its place, which is no ground for a charge.
	statusCorrected bool

	// Its place among the service's requests in flight, if it has one.
	inFlight bool
	link     inflight.Link[handle]

	// These stay when the memory is used again. The stripes spread requests over
	// locks, and units backs usage.Units.
	units       *[4]rollup.Units
	stripe      uint32
	tallyStripe ledger.Stripe
}

// requests keeps each request's memory with one core, and so its stripes too.
var requests = sync.Pool{New: func() any {
	return &request{stripe: rand.Uint32(), units: new([4]rollup.Units)}
}}

// begin starts a request, which must be ended through its handle.
func (s *Service) begin(h *handle) *request {
	r := requests.Get().(*request)
	h.svc = s
	h.request = r
	r.svc = s
	r.arrived = time.Now()
	r.started = s.cfg.clockAt(r.arrived)
	r.now = r.started
	r.link.Value = h
	r.inFlight = s.inFlight.Enter(r.stripe, &r.link)
	return r
}

// readClock brings r.now up to date before a later decision. To the cache, an old
// time would look like a clock that was put back.
func (r *request) readClock() { r.now = r.svc.cfg.clockAt(time.Now()) }

// noteEnd reads the clock once, for the duration and for the meters.
func (r *request) noteEnd() {
	var elapsed time.Duration
	if clock := r.svc.cfg.Clock; clock != nil {
		r.ended = clock.Now()
		elapsed = max(0, r.ended.Sub(r.started))
	} else if len(r.meters) > 0 {
		r.ended = time.Now()
		elapsed = r.ended.Sub(r.arrived)
	} else {
		elapsed = time.Since(r.arrived) // which reads only the monotonic clock
	}
	r.usage.Duration = cmp.Or(r.usage.Duration, elapsed)
}

// handle is the way to a request for all who may outlive it: a handler's
// goroutines, a Result, and Close.
type handle struct {
	svc *Service

	// admitted is the key while the request counts as admitted, also after its
	// end. Handlers read it without the lock.
	admitted atomic.Pointer[loaded.Key]

	mu      sync.Mutex
	request *request      // nil once it has ended
	ended   *endedRequest // nil unless it had a user, a token or meters
}

// endedRequest is what a handler can still ask for once its request has ended.
type endedRequest struct {
	key    *loaded.Key
	token  *token.Token
	user   *loaded.User
	meters []limit.Meter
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
	h.request = nil
	if r != nil && (r.user != nil || r.token != nil || len(r.meters) > 0) {
		h.ended = &endedRequest{key: r.key, token: r.token, user: r.user, meters: r.meters}
	}
	return r
}

// release ends the request, and frees its memory for another.
func (r *request) release() {
	r.end()
	stripe, tallyStripe := r.stripe, r.tallyStripe
	units, charge := r.units, r.charge.Emptied()
	*r = request{}
	r.charge = charge
	r.units = units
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
	needs       permission.Needs
	namedLimits []string
	cost        int64
	meters      []limit.Meter
	estimators  []estimator     // give further meters for each request
	features    ledger.Features // what reports show of needs and namedLimits
}

const maxCost = 1_000_000_000

func (rt *route) requireAll(permissions []Permission) {
	for _, p := range permissions {
		rt.needs = append(rt.needs, []string{string(p)})
	}
}

// prepare checks the route and works out the rest of it.
func (rt *route) prepare(c *catalog.Catalog) error {
	var m fieldErrors
	m.check(rt.environment == "" || rt.environment.valid(), "Environment", environmentRule)
	if rt.cost < 1 || rt.cost > maxCost {
		m.add("Cost", fmt.Sprintf("must be from 1 to %d", maxCost))
	}
	for _, group := range rt.needs {
		m.check(len(group) > 0, "RequireAny", "must name a permission")
		for _, p := range group {
			if !permission.Valid(p) {
				m.add("Require", text.Quote(p)+" "+permission.Rule)
			}
		}
		rt.features = rt.features.With(rollup.Permission, group...)
	}
	rt.namedLimits = collect.Distinct(slices.Clone(rt.namedLimits))
	for _, name := range rt.namedLimits {
		m.note("NamedLimits", c.CheckNamedLimit(name))
		rt.features = rt.features.With(rollup.Limit, name)
	}
	m.checkMeters(c, rt)
	return m.err()
}

// StoppedError is the [context.Cause] of a stream whose secret has stopped
// working. A stream that [Service.Close] ends has the cause [ErrClosed].
type StoppedError struct {
	// Reason is why a new request with the secret would be refused. It is
	// ReasonUnavailable if the key could not be checked for StaleIfError.
	Reason Reason
}

func (e *StoppedError) Error() string {
	return "apikey: the stream's key has stopped working: " + string(e.Reason)
}

// Stream makes a stream of a request that [Service.ValidateKey] allowed. The
// returned context carries r, as that of [NewContext] does. It is cancelled with
// a [*StoppedError] within a second of when the secret stops working, and
// otherwise by [Result.Finish].
//
// On any other Result, and after Finish, it is NewContext.
func (r *Result) Stream(ctx context.Context) context.Context {
	ctx = NewContext(ctx, r)
	if r == nil || r.open == nil {
		return ctx
	}
	r.open.mu.Lock()
	defer r.open.mu.Unlock()
	req := r.open.request
	if req == nil {
		return ctx
	}
	if req.stream == nil {
		r.open.running, r.open.stop = context.WithCancelCause(context.Background())
		req.watch(r.open.stop, nil)
	}
	running := r.open.running
	ctx, cancel := context.WithCancelCause(ctx)
	context.AfterFunc(running, func() { cancel(context.Cause(running)) })
	return ctx
}

// watch has the request's secret checked until the stream ends.
func (r *request) watch(cancel func(error), cutOff func()) *streams.Stream {
	if r.stream == nil {
		st := &streamSecret{svc: r.svc, addr: r.addr, confirmed: time.Now()}
		if r.ref != nil {
			st.ref = *r.ref
		} else { // Some servers use a header's memory again.
			st.ref = loaded.Ref{Digest: secret.Sum(r.secret), Text: strings.Clone(r.secret)}
		}
		if r.token != nil {
			st.expires = r.token.Expires
		}
		r.stream = &streams.Stream{Cancel: cancel, CutOff: cutOff, Secret: st}
		r.svc.streams.Watch(r.stream)
	}
	return r.stream
}

// streamSecret implements [streams.Secret]. It repeats those checks of a request
// that hold for every route.
type streamSecret struct {
	svc       *Service
	ref       loaded.Ref
	expires   record.Instant // the token, if it is one
	addr      netip.Addr
	confirmed time.Time // when it was last known to work
}

func (st *streamSecret) Works() bool {
	at := time.Now()
	key := st.svc.table.Peek(st.ref.Digest, at)
	if key == nil || st.refusal(key) != "" {
		return false
	}
	if users := st.svc.users; users != nil {
		if user := users.Known(key); user == nil || !user.Active {
			return false
		}
	}
	st.confirmed = at
	return true
}

func (st *streamSecret) Recheck(ctx context.Context) error {
	s := st.svc
	if st.expires.Reached(s.Now()) { // which needs no store to tell
		return &StoppedError{Reason: ReasonTokenExpired}
	}
	key := s.table.Peek(st.ref.Digest, time.Now())
	var reason Reason
	var err error
	if key == nil {
		key, err = s.table.Recheck(ctx, st.ref.Digest, st.ref.Text)
	}
	if err == nil {
		reason = st.refusal(key)
	}
	if err == nil && reason == "" {
		reason, err = (&request{svc: s, key: key}).checkOwner(ctx)
	}

	// An outage ends no stream for as long as keys in memory would be served.
	if err != nil && ctx.Err() == nil && time.Since(st.confirmed) > s.cfg.StaleIfError {
		reason = ReasonUnavailable
	}
	if reason == "" {
		return nil
	}
	return &StoppedError{Reason: reason}
}

// refusal returns why the key, which may be nil, no longer works for the client.
func (st *streamSecret) refusal(key *loaded.Key) Reason {
	now := st.svc.Now()
	if st.expires.Reached(now) {
		return ReasonTokenExpired
	}
	if key == nil || key.Retired(now) {
		return ReasonUnknownKey
	}
	if reason := standing(key, now); reason != "" {
		return reason
	}
	if !key.Allows(st.addr) {
		return ReasonIPNotAllowed
	}
	if key.Tier == nil {
		return ReasonUnknownTier
	}
	if account := key.Limits.Account; account != nil && account.Closed && !key.Limits.Plan.Observe {
		return ReasonAccountRequired
	}
	return ""
}
