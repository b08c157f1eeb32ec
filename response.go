package apikey

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/response"
	"github.com/apikey/apikey/middleware"
)

// Reason says why a request was refused. The values are stable, though later
// versions may add more.
type Reason string

// The reasons, in the order in which they are checked.
const (
	ReasonTLSRequired      Reason = "tls_required"
	ReasonMissingKey       Reason = "missing_key"
	ReasonConflictingKeys  Reason = "conflicting_keys" // two different keys in one request
	ReasonMalformedKey     Reason = "malformed_key"
	ReasonUnknownKey       Reason = "unknown_key" // never issued, deleted, or replaced by a new secret
	ReasonKeyCompromised   Reason = "key_compromised"
	ReasonKeyRevoked       Reason = "key_revoked"
	ReasonKeyExpired       Reason = "key_expired"
	ReasonKeySuspended     Reason = "key_suspended"
	ReasonWrongEnvironment Reason = "wrong_environment"
	ReasonIPNotAllowed     Reason = "ip_not_allowed"
	ReasonUserInactive     Reason = "user_inactive"
	ReasonUnknownTier      Reason = "unknown_tier"      // the key's tier is no longer configured
	ReasonPermissionDenied Reason = "permission_denied" // the key was not granted it
	ReasonTierRequired     Reason = "tier_required"     // the key's tier does not allow it
	ReasonAccountRequired  Reason = "account_required"  // the account is closed, or a meter needs one
	ReasonInvalidEstimate  Reason = "invalid_estimate"  // from the function of a MeterFunc
	ReasonAllowanceSpent   Reason = "allowance_spent"
	ReasonRateLimited      Reason = "rate_limited"

	// ReasonUnavailable is how [Middleware] answers when the service could not
	// find out. [Service.ValidateKey] returns an error instead.
	ReasonUnavailable Reason = "unavailable"
)

// The error codes of RFC 6750.
const (
	invalidRequest    = "invalid_request"
	invalidToken      = "invalid_token"
	insufficientScope = "insufficient_scope"
)

var reasons = map[Reason]struct {
	status      int
	bearerError string
	detail      string
}{
	ReasonTLSRequired:      {http.StatusForbidden, "", "This API must be called over HTTPS."},
	ReasonMissingKey:       {http.StatusUnauthorized, "", "The request has no API key."},
	ReasonConflictingKeys:  {http.StatusBadRequest, invalidRequest, "The request has more than one API key."},
	ReasonMalformedKey:     {http.StatusUnauthorized, invalidToken, "The API key is malformed. Check that it was copied whole."},
	ReasonUnknownKey:       {http.StatusUnauthorized, invalidToken, "The API key is not known."},
	ReasonKeyCompromised:   {http.StatusUnauthorized, invalidToken, "The API key is compromised and must be regenerated."},
	ReasonKeyRevoked:       {http.StatusUnauthorized, invalidToken, "The API key has been revoked."},
	ReasonKeyExpired:       {http.StatusUnauthorized, invalidToken, "The API key has expired."},
	ReasonKeySuspended:     {http.StatusForbidden, "", "The API key is suspended."},
	ReasonWrongEnvironment: {http.StatusForbidden, "", "The API key is for another environment."},
	ReasonIPNotAllowed:     {http.StatusForbidden, "", "The API key may not be used from this address."},
	ReasonUserInactive:     {http.StatusForbidden, "", "The account that holds the API key is not active."},
	ReasonUnknownTier:      {http.StatusForbidden, "", "The API key is on a tier that no longer exists."},
	ReasonPermissionDenied: {http.StatusForbidden, insufficientScope, "The API key lacks a permission that this request needs."},
	ReasonTierRequired:     {http.StatusForbidden, insufficientScope, "This request needs a key on another tier."},
	ReasonAccountRequired:  {http.StatusForbidden, "", "This request needs an open account."},
	ReasonInvalidEstimate:  {http.StatusBadRequest, "", "The request asks for an amount that is out of range."},
	ReasonAllowanceSpent:   {http.StatusPaymentRequired, "", "The account has too little left of a meter that this request uses."},
	ReasonRateLimited:      {http.StatusTooManyRequests, "", "The request exceeds a limit."},
	ReasonUnavailable:      {http.StatusServiceUnavailable, "", "The API key could not be checked. Try again shortly."},
}

var statusReasons = map[Status]Reason{
	StatusCompromised: ReasonKeyCompromised,
	StatusRevoked:     ReasonKeyRevoked,
	StatusExpired:     ReasonKeyExpired,
	StatusSuspended:   ReasonKeySuspended,
}

// HTTPStatus returns the status of a response that refuses for this reason. It
// is 200 for the empty reason, and 403 for one that this version does not know.
func (r Reason) HTTPStatus() int {
	if r == "" {
		return http.StatusOK
	}
	if known, ok := reasons[r]; ok {
		return known.status
	}
	return http.StatusForbidden
}

const defaultRealm = "api"

// WriteHeaders sets the headers that [Middleware] would send with r:
// X-RateLimit-Limit, -Remaining and -Reset, and in a refusal Retry-After and
// WWW-Authenticate.
func (r *Result) WriteHeaders(h http.Header) {
	var headers response.Headers
	describeLimit(&headers, &r.headline)
	headers.SetLimits(h)
	if r.Allowed {
		return
	}
	if wait := wholeSeconds(r.RateLimit.RetryAfter); wait > 0 {
		h.Set("Retry-After", strconv.FormatInt(wait, 10))
	}
	if known := reasons[r.Reason]; known.status == http.StatusUnauthorized || known.bearerError != "" {
		challenge := `Bearer realm="` + cmp.Or(r.realm, defaultRealm) + `"`
		if known.bearerError != "" {
			challenge += `, error="` + known.bearerError + `"`
		}
		h.Set("WWW-Authenticate", challenge)
	}
}

// Problem returns the body that [Middleware] would refuse with. It holds
// nothing that the client must not see.
func (r *Result) Problem() middleware.Problem {
	problem := middleware.Problem{
		Status: r.Reason.HTTPStatus(), Reason: string(r.Reason), Detail: reasons[r.Reason].detail,
		Limit: r.RateLimit.Exceeded, RetryAfter: wholeSeconds(r.RateLimit.RetryAfter),
		Permissions: convert[string](r.Missing), RequiredTier: r.RequiredTier,
	}
	if allowance := r.Allowance; allowance != nil {
		problem.Meter = allowance.Meter
		problem.Remaining = new(allowance.Remaining)
		problem.RenewsAt = allowance.RenewsAt
	}
	return problem
}

func wholeSeconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }

// describeLimit describes one limit, unless it is the zero state.
func describeLimit(headers *response.Headers, state *LimitState) {
	if state.Limit == 0 {
		return
	}
	// The three texts share one allocation.
	text := strconv.AppendInt(make([]byte, 0, 64), state.Limit, 10)
	limitEnd := len(text)
	text = strconv.AppendInt(text, state.Remaining, 10)
	remainingEnd := len(text)
	all := string(appendReset(text, state.ResetAt))
	headers.DescribeLimit(all[:limitEnd], all[limitEnd:remainingEnd], all[remainingEnd:])
}

// appendReset appends nothing for a limit that never resets.
func appendReset(text []byte, at time.Time) []byte {
	if at.IsZero() {
		return text
	}
	return strconv.AppendInt(text, at.Unix()+wholeSeconds(time.Duration(at.Nanosecond())), 10)
}

// resetCache keeps the texts for the ends of the windows that are open.
type resetCache struct{ latest atomic.Pointer[resetTexts] }

type resetTexts struct {
	hour int64
	of   [len(cache.Amounts{})]string
}

func (c *resetCache) text(w cache.Window, now time.Time) string {
	texts := c.latest.Load()
	hour := cache.SpendAt(now, 0).Hour
	if texts == nil || texts.hour != hour {
		texts = &resetTexts{hour: hour}
		for each := range texts.of {
			_, end := cache.Window(each).Bounds(now)
			texts.of[each] = string(appendReset(nil, end))
		}
		c.latest.Store(texts)
	}
	return texts.of[w]
}

// describeIETF follows draft-ietf-httpapi-ratelimit-headers-10.
func describeIETF(headers *response.Headers, limits []LimitState, now time.Time) {
	if len(limits) == 0 {
		return
	}
	var policies, states []string
	for _, l := range limits {
		policy := fmt.Sprintf(`"%s";q=%d`, l.Name, ietfInt(l.Limit))
		state := fmt.Sprintf(`"%s";r=%d`, l.Name, ietfInt(l.Remaining))
		if l.Name == limit.Concurrent || l.Name == limit.CappedConcurrent {
			policy += `;qu="concurrent-requests"`
		} else if l.Window > 0 {
			policy += fmt.Sprintf(";w=%d", wholeSeconds(l.Window))
			state += fmt.Sprintf(";t=%d", wholeSeconds(max(0, l.ResetAt.Sub(now))))
		}
		policies = append(policies, policy)
		states = append(states, state)
	}
	headers.DescribeIETF(strings.Join(policies, ", "), strings.Join(states, ", "))
}

// ietfInt keeps n within the 15 digits of a structured field's integer.
func ietfInt(n int64) int64 { return min(n, 999_999_999_999_999) }

// style is how a guard answers. Its fields follow the options of the same names.
type style struct {
	realm            string
	onRefusal        func(http.ResponseWriter, *http.Request, *Result)
	ietfHeaders      bool
	keepCacheControl bool
	keepLimitHeaders bool
}

// within returns s, with what it leaves unset taken from outer.
func (s style) within(outer *style) style {
	s.realm = cmp.Or(s.realm, outer.realm)
	if s.onRefusal == nil {
		s.onRefusal = outer.onRefusal
	}
	s.ietfHeaders = s.ietfHeaders || outer.ietfHeaders
	s.keepCacheControl = s.keepCacheControl || outer.keepCacheControl
	s.keepLimitHeaders = s.keepLimitHeaders || outer.keepLimitHeaders
	return s
}

// describeLimits works out the limit headers of an admitted request.
func (s *style) describeLimits(headers *response.Headers, r *request) {
	if window, left, ok := r.charge.TightestMain(); ok {
		// This is the usual case, and two of its texts are ready.
		reset := r.svc.resets.text(window, r.charge.DecidedAt())
		headers.DescribeLimit(r.key.limits.Plan.MainTexts[window], strconv.FormatInt(left, 10), reset)
	} else {
		describeLimit(headers, new(LimitState(r.charge.Tightest())))
	}
	if s.ietfHeaders {
		describeIETF(headers, statesOf(&r.charge), r.now)
	}
}

// refuse writes the whole response to a refused request.
func (s *style) refuse(w http.ResponseWriter, r *http.Request, result *Result, now time.Time) {
	h := w.Header()
	result.realm = s.realm
	result.WriteHeaders(h)
	if s.ietfHeaders {
		var headers response.Headers
		describeIETF(&headers, result.RateLimit.Limits, now)
		headers.SetLimits(h)
	}
	if s.onRefusal == nil {
		result.Problem().Write(w)
		return
	}
	if !s.keepCacheControl { // or a cache could refuse others with it
		response.ForbidStoring(h)
	}
	s.onRefusal(w, r, result)
}
