package apikey

import (
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
)

// RateLimit is the state of a key's limits.
type RateLimit struct {
	// Limits has one element for each limit that is set.
	Limits []LimitState `json:"limits"`

	// Exceeded names the limit that the request did not fit, if any; of
	// several, the one that takes longest to free up. The request was admitted
	// all the same if ObserveOnly is set.
	Exceeded    string `json:"exceeded,omitempty"`
	ObserveOnly bool   `json:"observeOnly,omitempty"`

	// RetryAfter is the wait until the request would fit. It is zero if it fits
	// now, or if waiting cannot help.
	RetryAfter time.Duration `json:"retryAfterNs,omitempty"`
}

// LimitState is the state of one limit.
type LimitState struct {
	// Name is "hour", "day", "month", "total", "burst" or "concurrent", or a
	// named limit and its window, such as "ai:hour".
	Name string `json:"name"`

	Limit     int64 `json:"limit"`
	Used      int64 `json:"used"`
	Remaining int64 `json:"remaining"`

	// Window is the time in which Limit may be used, and ResetAt when all of it
	// is free again. Both are zero for a total, and Window for concurrency.
	Window  time.Duration `json:"windowNs,omitempty"`
	ResetAt time.Time     `json:"resetAt,omitzero"`
}

// CheckRateLimit returns the state of all of a key's limits, named ones too,
// and spends nothing. Exceeded and RetryAfter describe a request of cost 1 that
// asks for no named limit.
func (s *Service) CheckRateLimit(ctx context.Context, id string) (*RateLimit, error) {
	e, err := s.loadKeyByID(ctx, id)
	if err != nil {
		return nil, err
	}
	if e.tier == nil {
		return nil, invalid("Tier", s.catalog.unknownTier(e.tierName))
	}
	if !s.enter(0) {
		return nil, ErrClosed
	}
	defer s.leave(0)
	a := request{svc: s, key: e, now: s.Now()}
	if err := a.askCache(ctx, e.plan.quotas(slices.Sorted(maps.Keys(e.plan.named))), 0); err != nil {
		return nil, err
	}
	state := RateLimit{Limits: a.meter().states(), ObserveOnly: e.plan.observeOnly}
	a.terms.Quotas = a.terms.Quotas[:1]
	worst, wait := a.meter().worst(1)
	state.Exceeded, state.RetryAfter = worst.Name, wait
	return &state, nil
}

// meter reads a cache's decision as the states of limits.
type meter struct {
	plan   *plan
	quotas []cache.Quota
	d      *cache.Decision
	now    time.Time // by this node's clock, which may lag the decision's
}

var windowNames = [...]string{cache.Hour: "hour", cache.Day: "day", cache.Month: "month", cache.Lifetime: "total"}

const (
	concurrentLimit = "concurrent"

	// slotWait is the guess at when a request in flight will end.
	slotWait = time.Second

	never = time.Duration(math.MaxInt64)
)

func newState(name string, limit, used int64) LimitState {
	return LimitState{Name: name, Limit: limit, Used: used, Remaining: max(0, limit-used)}
}

func (m meter) quotaName(i int, w cache.Window) string {
	if i == 0 {
		return windowNames[w]
	}
	return m.quotas[i].Name + ":" + windowNames[w]
}

func (m meter) quota(i int, w cache.Window) LimitState {
	state := newState(m.quotaName(i, w), m.quotas[i].Limits[w], m.d.Used[i].Used[w])
	start, end := w.Bounds(m.d.Now)
	state.Window, state.ResetAt = time.Duration(end.Unix()-start.Unix())*time.Second, end
	return state
}

func (m meter) burst() LimitState {
	capacity := m.plan.bucket.Capacity
	state := newState("burst", capacity, capacity-min(capacity, m.d.WholeTokens()))
	if m.d.Blocked > 0 {
		state.Remaining = 0
	}
	state.Window, state.ResetAt = m.refill(float64(capacity)), m.tokensAt(capacity).UTC()
	return state
}

func (m meter) refill(tokens float64) time.Duration {
	return time.Duration(max(0, tokens) / m.plan.bucket.Rate * float64(time.Second)).Round(time.Microsecond)
}

// tokensAt returns when the bucket will give n tokens.
func (m meter) tokensAt(n int64) time.Time {
	return m.d.Now.Add(max(m.d.Blocked, m.refill(float64(n)-m.d.Tokens)))
}

func (m meter) slots() LimitState {
	state := newState(concurrentLimit, m.plan.concurrent, m.d.InFlight)
	state.ResetAt = m.now.Add(slotWait).UTC()
	return state
}

// eachQuota visits the windows that have a limit.
func (m meter) eachQuota(yield func(quota int, w cache.Window) bool) {
	for i := range m.quotas {
		for w, limit := range &m.quotas[i].Limits {
			if limit > 0 && !yield(i, cache.Window(w)) {
				return
			}
		}
	}
}

func (m meter) states() []LimitState {
	states := make([]LimitState, 0, 6)
	for i, w := range m.eachQuota {
		states = append(states, m.quota(i, w))
	}
	if m.plan.bucket.Capacity > 0 {
		states = append(states, m.burst())
	}
	if m.plan.concurrent > 0 {
		states = append(states, m.slots())
	}
	return states
}

// scarcest returns the quota and window with least left, and how much that is.
// The quota is -1 if none has a limit.
func (m meter) scarcest() (quota int, window cache.Window, least int64) {
	quota, least = -1, math.MaxInt64
	for i, w := range m.eachQuota {
		if left := m.quotas[i].Limits[w] - m.d.Used[i].Used[w]; max(0, left) < least || left <= 0 && w > window {
			quota, window, least = i, w, max(0, left)
		}
	}
	return quota, window, least
}

// tightest returns the quota with least left, or failing that another limit.
// It returns the zero state if there is none.
func (m meter) tightest() LimitState {
	switch quota, window, _ := m.scarcest(); {
	case quota >= 0:
		return m.quota(quota, window)
	case m.plan.bucket.Capacity > 0:
		return m.burst()
	case m.plan.concurrent > 0:
		return m.slots()
	default:
		return LimitState{}
	}
}

// worst returns the limit that keeps a request of this cost out for longest,
// and for how long, as RateLimit.RetryAfter has it. It returns the zero state
// if the request fits.
func (m meter) worst(cost int64) (worst LimitState, wait time.Duration) {
	consider := func(state LimitState, freeAt time.Time, possible bool) {
		until := max(time.Microsecond, freeAt.Sub(m.now))
		if !possible {
			until = never
		}
		if until >= wait {
			worst, wait = state, until
		}
	}
	if m.plan.concurrent > 0 && m.d.InFlight >= m.plan.concurrent {
		consider(m.slots(), m.now.Add(slotWait), true)
	}
	if capacity := m.plan.bucket.Capacity; capacity > 0 && (m.d.Blocked > 0 || m.d.WholeTokens() < cost) {
		consider(m.burst(), m.tokensAt(min(cost, capacity)), cost <= capacity)
	}
	for i, w := range m.eachQuota {
		if state := m.quota(i, w); state.Remaining < cost {
			consider(state, state.ResetAt, w != cache.Lifetime && cost <= state.Limit)
		}
	}
	if wait == never {
		wait = 0
	}
	return worst, wait
}

func (r *request) meter() meter { return meter{r.key.plan, r.terms.Quotas, &r.decision, r.now} }

// exceeded returns the limit that the request did not fit, and the wait for it.
func (r *request) exceeded() (LimitState, time.Duration) {
	m, before := r.meter(), r.decision
	m.d = &before
	if r.slot != nil {
		before.InFlight = min(before.InFlight-1, m.plan.concurrent) // its own is not in its way
	}
	if r.charged { // only observed, so the decision shows the state after the charge
		before.Used, before.Tokens = slices.Clone(before.Used), float64(m.plan.bucket.Capacity)
		for i := range before.Used {
			before.Used[i].Add(cache.SpendAt(before.Now, -r.terms.Cost))
		}
	}
	if limit, wait := m.worst(r.terms.Cost); limit.Name != "" {
		return limit, wait
	}
	if after := r.meter(); r.charged && m.plan.bucket.Capacity > 0 {
		return after.burst(), max(0, after.tokensAt(min(r.terms.Cost, m.plan.bucket.Capacity)).Sub(r.now))
	}
	return m.tightest(), slotWait // what is left is held by other nodes for a moment
}
