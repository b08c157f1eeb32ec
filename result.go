package apikey

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/loaded"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/token"
)

// ValidateRequest describes a request that did not come through [Middleware].
// Its fields mean what the options of the same names do.
type ValidateRequest struct {
	// Secret is a key's secret, or a token.
	Secret string

	// KeyID, in place of Secret, admits a caller whom the application has identified
	// in another way, such as OAuth. An ID is no secret, so never take it from a client.
	KeyID string

	// ClientIP is needed by keys that have an allow-list.
	ClientIP netip.Addr

	Environment Environment  // empty accepts either
	Require     []Permission // all of these
	RequireAny  []Permission // and, unless empty, one of these
	NamedLimits []string
	Cost        int64 // default 1

	// Meters has the estimate for each meter. Report units with [Result.Spend].
	Meters map[string]int64

	// These go into the usage record, as in [Usage].
	Endpoint  string
	Method    string
	UserAgent string

	// DryRun gives the answer that the request would get, and charges and
	// records nothing.
	DryRun bool
}

// ValidateKey decides on a request and, if it is allowed, charges it. Call
// [Result.Finish] when the work is done: until then the request holds a
// concurrency slot and its estimates, and has no usage record. For work that goes
// on for long, see [Result.Stream].
//
// A refusal is a Result. An error means that req is invalid, that ctx ended or
// that the service could not find out, and says nothing about the key.
func (s *Service) ValidateKey(ctx context.Context, req ValidateRequest) (*Result, error) {
	route := route{environment: req.Environment, namedLimits: req.NamedLimits, cost: cmp.Or(req.Cost, 1)}
	route.requireAll(req.Require)
	if len(req.RequireAny) > 0 {
		route.needs = append(route.needs, permissionSet(req.RequireAny))
	}
	for name, estimate := range req.Meters {
		route.meters = append(route.meters, limit.Meter{Name: name, Estimate: estimate})
	}
	slices.SortFunc(route.meters, func(a, b limit.Meter) int { return strings.Compare(a.Name, b.Name) })
	if err := route.prepare(s.catalog); err != nil {
		return nil, err
	}
	var credentials []string
	if plain := strings.TrimSpace(req.Secret); plain != "" {
		credentials = []string{plain}
	}

	if req.KeyID != "" && (credentials != nil || !record.IsKeyID(req.KeyID)) {
		return nil, invalid("KeyID", "must be the ID of a key, and cannot go with a Secret")
	}

	open := new(openResult)
	r := s.begin(&open.handle)
	if req.KeyID != "" {
		r.ref = new(loaded.RefTo(req.KeyID, loaded.AnySecret))
	}
	r.addr = req.ClientIP.Unmap().WithZone("")
	r.dryRun = req.DryRun
	r.usage.Route = req.Endpoint
	r.usage.Method = req.Method
	r.usage.UserAgent = req.UserAgent
	err := r.admit(ctx, credentials, &route)
	result := r.result()
	if result.Allowed && !req.DryRun {
		result.open = open
		result.handle = &open.handle
		open.publish(r)
		return result, nil
	}
	open.take().release()
	if err != nil {
		return nil, err
	}
	return result, nil
}

// Result is the decision on a request. Changing it changes nothing in the
// service. It is never nil without an error.
type Result struct {
	Access

	// Key is nil unless the secret was that of a key. A refusal has it too,
	// with the operator's note in StatusReason, which is not for the client.
	Key *Key `json:"key,omitempty"`

	// Token is set, without its secret, if the caller presented one. Key then has only
	// the permissions that the token leaves it, and no roles.
	Token *Token `json:"token,omitempty"`

	// User is set if Config.Users was asked.
	User *User `json:"user,omitempty"`

	// Permissions is what the key may do: what it is granted and its tier
	// allows. It is empty in a refusal.
	Permissions []Permission `json:"permissions"`

	// RateLimit has the limits that applied to the request, after its charge.
	RateLimit RateLimit `json:"rateLimit"`

	// Allowance is set if the request did not fit the allowance of a meter.
	Allowance *AllowanceState `json:"allowance,omitempty"`

	key       *loaded.Key    // nil in a refusal
	permitted permission.Set // empty in a refusal
	handle    *handle        // nil in a refusal and a dry run
	headline  limit.State    // for the X-RateLimit headers
	realm     string
	open      *openResult // nil unless it awaits Finish
}

// AllowanceState describes an allowance that a request did not fit.
type AllowanceState struct {
	Meter string `json:"meter"`

	// Money says that the meter is a currency, and Remaining is in millionths.
	Money bool `json:"money,omitempty"`

	// Remaining is what is left of it, with credit and overage. Running requests
	// may hold some of that.
	Remaining int64     `json:"remaining"`
	RenewsAt  time.Time `json:"renewsAt"`
}

// openResult leads from a Result of ValidateKey to its request.
type openResult struct {
	handle

	// Set by Stream, under the handle's lock. Running ends with the stream.
	running context.Context
	stop    context.CancelCauseFunc
}

// unknownKeysLimit names the throttle on addresses that present unknown keys.
const unknownKeysLimit = "unknown_keys"

// result describes the request as it stands.
func (r *request) result() *Result {
	result := &Result{
		Access:      Access{Allowed: r.reason == "", Reason: r.reason},
		Permissions: []Permission{},
		RateLimit:   RateLimit{Limits: []LimitState{}},
	}
	if r.denial != nil {
		result.Access = accessOf(r.denial)
	}
	if r.user != nil {
		result.User = &User{ID: r.user.ID, Active: r.user.Active, Attributes: maps.Clone(r.user.Attributes)}
	}
	if r.key != nil {
		result.Key = viewCaller(r.key, r.token, r.now)
	}
	if r.token != nil {
		result.Token = viewToken(&r.token.Claims)
	}
	if r.key != nil && result.Allowed {
		result.key = r.key
		result.permitted = r.grant().Permissions
		result.Permissions = collect.Convert[Permission](result.permitted)
	}

	state := &result.RateLimit
	switch {
	case r.reason == ReasonUnavailable:
		state.RetryAfter = retryWhenUnavailable
	case r.reason == ReasonRateLimited && r.key == nil:
		state.Exceeded = unknownKeysLimit
		state.RetryAfter = r.throttled
	case r.charge.Answered:
		r.describeLimits(result)
	}
	return result
}

// viewCaller narrows a key to the caller's token, if there is one, for handlers that
// read Key.Permissions.
func viewCaller(key *loaded.Key, presented *token.Token, now time.Time) *Key {
	view := viewLoaded(key, now)
	if presented != nil {
		view.Permissions = collect.Convert[Permission](presented.Narrow(key.Grant).Permissions)
		view.Roles = []string{}
	}
	return view
}

// retryWhenUnavailable is the wait that a 503 suggests.
const retryWhenUnavailable = time.Second

// accountLimit is what RateLimit.Exceeded calls an account that was lacking.
const accountLimit = "account"

func (r *request) describeLimits(result *Result) {
	result.RateLimit.Limits = statesOf(&r.charge)
	result.RateLimit.ObserveOnly = r.key.Limits.Plan.Observe
	result.headline = r.charge.Tightest()
	if r.lacksAccount && result.Allowed {
		result.RateLimit.Exceeded = accountLimit
	}
	if !r.charge.Exceeded {
		return
	}

	obstacle := r.charge.Obstacle()
	result.RateLimit.Exceeded = obstacle.Name
	result.RateLimit.RetryAfter = obstacle.Wait
	if result.Allowed {
		result.RateLimit.ObserveOnly = true // perhaps only the key's caps are
	}
	if obstacle.Meter != "" {
		result.Allowance = &AllowanceState{Meter: obstacle.Meter, Remaining: obstacle.Left, RenewsAt: obstacle.ResetAt}
		if account := r.key.Limits.Account; account != nil {
			result.Allowance.Money = r.svc.catalog.IsMoney(obstacle.Meter) || account.At(r.now).Currency() == obstacle.Meter
		}
	} else if !result.Allowed {
		result.headline = obstacle.State
	}
}

// Finish ends a request that [Service.ValidateKey] allowed: it frees the
// request's slot, settles its meters by u.Status and records its usage.
//
// The key, time and address are those of the request, and so are Endpoint, Method,
// UserAgent and Duration if u has none. A field that TrackUsage would refuse is
// corrected, so the request counts. A status of zero stands for 200. Any other that
// HTTP lacks charges no estimate.
//
// Finish does nothing on a nil Result, a refusal, a dry run, a Result of
// [Middleware], or a second call. So a deferred call can stand in for a panic:
//
//	defer result.Finish(apikey.Usage{Status: 500})
//	work()
//	result.Finish(apikey.Usage{Status: 200})
func (r *Result) Finish(u Usage) {
	if r == nil || r.open == nil {
		return
	}
	req := r.open.take()
	if req == nil {
		return
	}
	if r.open.stop != nil {
		defer r.open.stop(nil)
	}
	given := req.usage
	req.usage = u.record(&req.svc.cfg)
	req.usage.Route = cmp.Or(req.usage.Route, given.Route)
	req.usage.Method = cmp.Or(req.usage.Method, given.Method)
	req.usage.UserAgent = cmp.Or(req.usage.UserAgent, given.UserAgent)
	req.usage.Features = given.Features
	req.usage.Cost = given.Cost
	req.statusCorrected = u.Status != 0 && u.Status != req.usage.Status
	req.release()
}

// Can reports whether the request was allowed and has a permission.
func (r *Result) Can(p Permission) bool { return r.permitted.Permits(string(p)) }

// HasFeature reports whether the request was allowed and its key's tier has a
// feature.
func (r *Result) HasFeature(name string) bool {
	return r.key != nil && slices.Contains(r.key.Tier.Features, name)
}

// Entitlement returns how much of something the key is entitled to. It is zero
// if the request was refused.
func (r *Result) Entitlement(name string) int64 {
	if r.key == nil {
		return 0
	}
	return r.key.Entitlement(name)
}
