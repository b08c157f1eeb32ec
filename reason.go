package apikey

import "net/http"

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
