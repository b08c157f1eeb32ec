package response

import (
	"net/http"
	"strings"
)

// The names of headers, in canonical form.
const (
	limitHeader      = "X-Ratelimit-Limit"
	remainingHeader  = "X-Ratelimit-Remaining"
	resetHeader      = "X-Ratelimit-Reset"
	ietfStateHeader  = "Ratelimit"
	ietfPolicyHeader = "Ratelimit-Policy"
	cacheHeader      = "Cache-Control"
)

// Headers holds the values of the headers that the middleware adds to one
// response. It is also the memory behind them, which spares allocations, so it
// must not be copied once it is in use. The zero value sends no limit headers.
type Headers struct {
	values [4]string  // indexed by the constants below; an empty one is not sent
	ietf   *[2]string // RateLimit-Policy and RateLimit, or nil
}

const (
	limitValue = iota
	remainingValue
	resetValue
	cacheValue
)

func (s *Headers) value(i int) []string { return s.values[i : i+1 : i+1] }

// DescribeLimit gives the values of X-RateLimit-Limit, -Remaining and -Reset.
// The last is empty for a limit that never resets.
func (s *Headers) DescribeLimit(limit, remaining, reset string) {
	s.values[limitValue] = limit
	s.values[remainingValue] = remaining
	s.values[resetValue] = reset
}

// DescribeIETF gives the values of RateLimit-Policy and RateLimit.
func (s *Headers) DescribeIETF(policy, state string) { s.ietf = &[2]string{policy, state} }

// SetLimits puts the limit headers in h.
func (s *Headers) SetLimits(h http.Header) {
	if s.values[limitValue] != "" {
		h[limitHeader] = s.value(limitValue)
		h[remainingHeader] = s.value(remainingValue)
	}
	if s.values[resetValue] != "" {
		h[resetHeader] = s.value(resetValue)
	}
	if s.ietf != nil {
		h[ietfPolicyHeader] = s.ietf[0:1:1]
		h[ietfStateHeader] = s.ietf[1:2:2]
	}
}

// RestoreLimits makes ours the only limit headers in h, whatever a handler has
// added, replaced or cleared.
func (s *Headers) RestoreLimits(h http.Header) {
	ClearLimits(h, s.ietf != nil)
	s.SetLimits(h)
}

// ClearLimits removes the X-RateLimit headers, and the IETF ones if asked, in
// any spelling.
func ClearLimits(h http.Header, ietf bool) {
	for name := range h {
		if isOneOf(name, limitHeader, remainingHeader, resetHeader) || (ietf && isOneOf(name, ietfPolicyHeader, ietfStateHeader)) {
			delete(h, name)
		}
	}
}

func isOneOf(name string, names ...string) bool {
	for _, other := range names {
		if len(name) == len(other) && strings.EqualFold(name, other) {
			return true
		}
	}
	return false
}

// MarkPrivate adds "private" to Cache-Control, unless the handler has said
// itself what a shared cache may do.
func (s *Headers) MarkPrivate(h http.Header) {
	// One line, since some caches read only the first.
	given := strings.Join(h[cacheHeader], ", ")
	switch {
	case given == "":
		s.values[cacheValue] = "private"
		h[cacheHeader] = s.value(cacheValue)
	case !decidesSharing(given):
		h[cacheHeader] = []string{given + ", private"}
	}
}

// ForbidStoring keeps a response out of all caches.
func ForbidStoring(h http.Header) { h[cacheHeader] = []string{"no-store"} }

// decidesSharing reports whether a value of Cache-Control already allows shared
// caches to keep the response, or forbids it.
func decidesSharing(cacheControl string) bool {
	for rest := cacheControl; rest != ""; {
		var part string
		part, rest, _ = strings.Cut(rest, `"`)
		_, rest, _ = strings.Cut(rest, `"`) // what lies between quotes is a directive's argument
		for directive := range strings.SplitSeq(part, ",") {
			name, _, hasArgument := strings.Cut(strings.TrimSpace(directive), "=")
			// With an argument, "private" covers only the headers that it names.
			if isOneOf(name, "public", "s-maxage", "no-store") || (isOneOf(name, "private") && !hasArgument) {
				return true
			}
		}
	}
	return false
}
