package apikey

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/record"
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
	ReasonInvalidToken     Reason = "invalid_token" // forged, altered, or made for another service or environment
	ReasonTokenExpired     Reason = "token_expired"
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
	ReasonInvalidEstimate  Reason = "invalid_estimate"  // from the function of MeterFunc or Estimates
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
	ReasonInvalidToken:     {http.StatusUnauthorized, invalidToken, "The token is not valid here."},
	ReasonTokenExpired:     {http.StatusUnauthorized, invalidToken, "The token has expired."},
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

var statusReasons = map[string]Reason{
	record.Compromised: ReasonKeyCompromised,
	record.Revoked:     ReasonKeyRevoked,
	record.Expired:     ReasonKeyExpired,
	record.Suspended:   ReasonKeySuspended,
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
	r.headline.Describe(&headers)
	headers.SetLimits(h)
	if r.Allowed {
		return
	}
	if wait := limit.WholeSeconds(r.RateLimit.RetryAfter); wait > 0 {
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
	status := r.Reason.HTTPStatus()
	problem := middleware.Problem{
		Type: "about:blank", Title: http.StatusText(status),
		Status: status, Reason: string(r.Reason), Detail: reasons[r.Reason].detail,
		Limit: r.RateLimit.Exceeded, RetryAfter: limit.WholeSeconds(r.RateLimit.RetryAfter),
		Permissions: collect.Convert[string](r.Missing), RequiredTier: r.RequiredTier,
	}
	if allowance := r.Allowance; allowance != nil {
		problem.Meter = allowance.Meter
		problem.Remaining = new(allowance.Remaining)
		problem.RenewsAt = allowance.RenewsAt
	}
	return problem
}

// style is how a guard answers. Its fields follow the options of the same names.
type style struct {
	realm            string
	resourceMetadata string
	onRefusal        func(http.ResponseWriter, *http.Request, *Result)
	ietfHeaders      bool
	keepCacheControl bool
	keepLimitHeaders bool
}

// within returns s, with what it leaves unset taken from outer.
func (s style) within(outer *style) style {
	s.realm = cmp.Or(s.realm, outer.realm)
	s.resourceMetadata = cmp.Or(s.resourceMetadata, outer.resourceMetadata)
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
	r.charge.Describe(headers)
	if s.ietfHeaders {
		limit.DescribeIETF(headers, slices.Collect(r.charge.States), r.now)
	}
}

// refuse writes the whole response to a refused request.
func (s *style) refuse(w http.ResponseWriter, r *http.Request, result *Result, now time.Time) {
	h := w.Header()
	result.realm = s.realm
	result.WriteHeaders(h)
	if challenge := h.Get("WWW-Authenticate"); challenge != "" && s.resourceMetadata != "" {
		h.Set("WWW-Authenticate", challenge+`, resource_metadata="`+s.resourceMetadata+`"`)
	}
	if s.ietfHeaders {
		var headers response.Headers
		states := collect.Map(result.RateLimit.Limits, func(l LimitState) limit.State { return limit.State(l) })
		limit.DescribeIETF(&headers, states, now)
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
