package apikey

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"reflect"
	"slices"

	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/fault"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/token"
)

// MeterFunc is [Meter] with an estimate that depends on the request. The function
// is called once, and only for a request that has a working key, which it can read
// with [IdentityFromContext]. If it reads the body, it must put one back for the
// handler. A result below 0 or above 10^15 refuses the request with
// [ReasonInvalidEstimate].
func MeterFunc(name string, estimate func(*http.Request) int64) Option {
	return func(s *settings) {
		s.route.estimators = append(s.route.estimators, estimator{option: "MeterFunc", meter: len(s.route.meters), one: estimate})
		Meter(name, 0)(s)
	}
}

// Estimates is [MeterFunc] for a route whose meters depend on the request. The function
// returns the estimate of each meter that the handler may spend, at most 100. A name that
// is no meter refuses the request with [ReasonInvalidEstimate]. [Sells] and [Affordable]
// tell the function what the caller can have.
func Estimates(estimate func(*http.Request) map[string]int64) Option {
	return func(s *settings) {
		s.route.estimators = append(s.route.estimators, estimator{option: "Estimates", many: estimate})
	}
}

// estimator gives the estimate of one of a route's meters, or further meters.
type estimator struct {
	option string
	meter  int
	one    func(*http.Request) int64
	many   func(*http.Request) map[string]int64
}

// invalidEstimate stands in for estimates that cannot be used.
var invalidEstimate = limit.Meter{Estimate: -1}

// estimated returns the route with its estimates for one request.
func (rt *route) estimated(c *catalog.Catalog, r *http.Request) *route {
	if len(rt.estimators) == 0 {
		return rt
	}
	own := *rt
	own.estimators = nil
	own.meters = slices.Clone(rt.meters)
	for _, e := range rt.estimators {
		if e.one != nil {
			own.meters[e.meter].Estimate = e.one(r)
			continue
		}
		meters, err := metersOf(c, "Estimates", e.many(r))
		isNamedLimit := func(meter limit.Meter) bool { return slices.Contains(rt.namedLimits, meter.Name) }
		if err != nil || slices.ContainsFunc(meters, isNamedLimit) {
			meters = []limit.Meter{invalidEstimate}
		}
		own.meters = append(own.meters, meters...)
	}
	return &own
}

// metersOf checks estimates, and returns their meters by name.
func metersOf(c *catalog.Catalog, field string, estimates map[string]int64) ([]limit.Meter, error) {
	var m fieldErrors
	if !m.checkListLen(field, len(estimates)) {
		return nil, m.err()
	}
	meters := make([]limit.Meter, 0, len(estimates))
	for _, name := range slices.Sorted(maps.Keys(estimates)) {
		m.note(field, c.CheckMeter(name))
		m.check(validUnits(estimates[name]), field, unitsRule)
		if err := m.err(); err != nil {
			return nil, err
		}
		meters = append(meters, c.Meter(name, estimates[name]))
	}
	return meters, nil
}

// estimatedFor is estimated for a request whose context does not yet carry its key.
func (rt *route) estimatedFor(r *request) *route {
	shown := r.http.WithContext(&estimating{Context: r.http.Context(), svc: r.svc, key: r.key, token: r.token})
	defer passOnBody(r.http, shown)
	return rt.estimated(r.svc.catalog, shown)
}

// passOnBody gives r what an estimator has made of the body of its copy. It writes nothing
// to a request whose body was left alone, since others may be reading that.
func passOnBody(r, copied *http.Request) {
	canCompare := r.Body == nil || reflect.ValueOf(r.Body).Comparable()
	if !canCompare || r.Body != copied.Body {
		r.Body = copied.Body
		r.GetBody = copied.GetBody
		r.ContentLength = copied.ContentLength
	}
	if (r.PostForm == nil && copied.PostForm != nil) || r.MultipartForm != copied.MultipartForm {
		r.Form = copied.Form
		r.PostForm = copied.PostForm
		r.MultipartForm = copied.MultipartForm
	}
}

// estimating is the context of an estimator. It is a resultSource that has a key, but
// as yet no decision.
type estimating struct {
	context.Context
	svc   *Service
	key   *loaded.Key
	token *token.Token // nil unless the caller presented one
}

func (e *estimating) Value(key any) any {
	if _, ok := key.(resultKey); ok {
		return e
	}
	return e.Context.Value(key)
}

func (e *estimating) currentResult() *Result     { return nil }
func (e *estimating) currentKey() *Key           { return viewCaller(e.key, e.token, e.svc.Now()) }
func (e *estimating) identity() (Identity, bool) { return identityOf(e.key, e.token), true }
func (e *estimating) requestHandle() *handle     { return nil }

// callerFrom returns the key of the request that ctx belongs to, or nil.
func callerFrom(ctx context.Context) (*Service, *loaded.Key) {
	if e, ok := ctx.Value(resultKey{}).(*estimating); ok {
		return e.svc, e.key
	}
	if h := handleFrom(ctx); h != nil {
		return h.svc, h.admitted.Load()
	}
	return nil, nil
}

// Sells reports whether the caller's account has a rate or an allowance for a meter,
// or credit of it. It asks no server. The context is that of a handler or of an
// estimator; for any other, and for a caller without an account, it reports false.
func Sells(ctx context.Context, meter string) bool {
	s, key := callerFrom(ctx)
	return key != nil && key.Limits.Account != nil && key.Limits.Account.At(s.Now()).Offers(meter)
}

var errNoCaller = errors.New("apikey: the context is not that of a handler or an estimator")

// Affordable returns the highest estimate of a meter with which the caller would be
// admitted now, beside some estimates of other meters. It is [Unlimited] if nothing bounds
// it. An estimator calls it to lower a request's maximum to what the account can pay.
//
// It asks the cache and holds nothing, so another request may get there first.
func Affordable(ctx context.Context, meter string, beside map[string]int64) (int64, error) {
	s, key := callerFrom(ctx)
	if key == nil {
		return 0, errNoCaller
	}
	if why := s.catalog.CheckMeter(meter); why != "" {
		return 0, invalid("meter", why)
	}
	others, err := metersOf(s.catalog, "beside", beside)
	if err != nil {
		return 0, err
	}
	others = slices.DeleteFunc(others, func(other limit.Meter) bool { return other.Name == meter })
	wanted := s.catalog.Meter(meter, 0)
	if wanted.Sold() && key.Limits.Account == nil && !key.Limits.Plan.Observe {
		return 0, nil
	}
	left, err := s.limiter.Left(ctx, &key.Limits, wanted, limit.OwnHold{}, s.Now(), others...)
	if left != Unlimited {
		left = min(left, billing.MaxAmount)
	}
	return left, fault.In("check limits", err)
}
