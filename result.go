package apikey

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"
)

// Result is the decision on a request. Changing it changes nothing in the
// service. It is never nil without an error.
type Result struct {
	Access

	// Key is nil unless the secret was that of a key. A refusal has it too,
	// with the operator's note in StatusReason, which is not for the client.
	Key *Key `json:"key,omitempty"`

	// User is set if Config.Users was asked.
	User *User `json:"user,omitempty"`

	// Permissions is what the key may do: what it is granted and its tier
	// allows. It is empty in a refusal.
	Permissions []Permission `json:"permissions"`

	// RateLimit has the limits that applied to the request, after its charge.
	RateLimit RateLimit `json:"rateLimit"`

	entry    *loadedKey // nil in a refusal
	headline LimitState // for the X-RateLimit headers
	realm    string
	open     *openRequest
}

// openRequest is a request of ValidateKey that awaits Finish.
type openRequest struct {
	*admission
	usage    Usage
	finished atomic.Bool
}

// unknownKeysLimit names the throttle on addresses that present unknown keys.
const unknownKeysLimit = "unknown_keys"

func (a *admission) result() *Result {
	r := &Result{
		Access:      Access{Allowed: a.reason == "", Reason: a.reason},
		Permissions: []Permission{}, RateLimit: RateLimit{Limits: []LimitState{}},
	}
	if a.denial != nil {
		r.Missing, r.RequiredTier = slices.Clone(a.denial.Missing), a.denial.RequiredTier
	}
	if a.user != nil {
		r.User = &User{ID: a.user.ID, Active: a.user.Active, Attributes: maps.Clone(a.user.Attributes)}
	}
	if e := a.entry; e != nil {
		r.Key = e.view(a.start)
		if r.Allowed {
			r.entry, r.Permissions = e, slices.Clone(e.effective)
		}
	}
	switch {
	case a.reason == ReasonUnavailable:
		r.RateLimit.RetryAfter = retryWhenUnavailable
	case a.reason == ReasonRateLimited && a.entry == nil:
		r.RateLimit.Exceeded, r.RateLimit.RetryAfter = unknownKeysLimit, a.throttled
	case a.terms.Quotas != nil:
		m := a.meter()
		r.RateLimit.Limits, r.RateLimit.ObserveOnly, r.headline = m.states(), m.plan.observeOnly, m.tightest()
		if a.decision.Exceeded {
			limit, wait := a.exceeded()
			r.RateLimit.Exceeded, r.RateLimit.RetryAfter = limit.Name, wait
			if !r.Allowed {
				r.headline = limit
			}
		}
	}
	return r
}

// Finish ends a request that [Service.ValidateKey] allowed: it frees the
// request's slot and records its usage. The key, time and address are those of
// the request, and so are Endpoint, Method, UserAgent and Duration if u has
// none. A field that TrackUsage would refuse is corrected, so the request counts.
//
// Finish does nothing on a nil Result, a refusal, a dry run, a Result of
// [Middleware], or a second call. So a deferred call can stand in for a panic:
//
//	defer result.Finish(apikey.Usage{Status: 500})
//	work()
//	result.Finish(apikey.Usage{Status: 200})
func (r *Result) Finish(u Usage) {
	if r == nil || r.open == nil || r.open.finished.Swap(true) {
		return
	}
	given := &r.open.usage
	u.Endpoint, u.Method, u.UserAgent = cmp.Or(u.Endpoint, given.Endpoint), cmp.Or(u.Method, given.Method), cmp.Or(u.UserAgent, given.UserAgent)
	r.open.finish(new(r.open.svc.recordOf(&u)))
}

// Can reports whether the request was allowed and its key has a permission.
func (r *Result) Can(p Permission) bool { return r.entry != nil && permits(r.entry.effective, p) }

// HasFeature reports whether the request was allowed and its key's tier has a
// feature.
func (r *Result) HasFeature(name string) bool {
	return r.entry != nil && slices.Contains(r.entry.tier.Features, name)
}

// Entitlement returns how much of something the key is entitled to. It is zero
// if the request was refused.
func (r *Result) Entitlement(name string) int64 {
	if r.entry == nil {
		return 0
	}
	if own, ok := r.entry.entitled[name]; ok {
		return own
	}
	return r.entry.tier.Entitlements[name]
}

// resultKey finds a resultSource in a context.
type resultKey struct{}

// resultSource lets a request pay for a Result only if its handler asks.
type resultSource interface {
	snapshot() *Result
	admittedKey() *Key // nil in a refusal
}

func (r *Result) snapshot() *Result { return r }

func (r *Result) admittedKey() *Key {
	if r == nil || !r.Allowed {
		return nil
	}
	return r.Key
}

// NewContext returns a context that carries r, as that of a request behind
// [Middleware] does. It is for servers that call [Service.ValidateKey].
func NewContext(ctx context.Context, r *Result) context.Context {
	return context.WithValue(ctx, resultKey{}, r)
}

// ResultFromContext returns the decision that admitted the request. Once an
// HTTP request has ended, its RateLimit is empty.
func ResultFromContext(ctx context.Context) (*Result, bool) {
	if source, ok := ctx.Value(resultKey{}).(resultSource); ok {
		if r := source.snapshot(); r != nil && r.Allowed {
			return r, true
		}
	}
	return nil, false
}

// FromContext returns the key that the request was admitted with.
func FromContext(ctx context.Context) (*Key, bool) {
	if source, ok := ctx.Value(resultKey{}).(resultSource); ok {
		key := source.admittedKey()
		return key, key != nil
	}
	return nil, false
}
