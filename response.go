package apikey

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey/middleware"
)

// The names of headers, in canonical form.
const (
	headerLimit     = "X-Ratelimit-Limit"
	headerRemaining = "X-Ratelimit-Remaining"
	headerReset     = "X-Ratelimit-Reset"
	headerIETF      = "Ratelimit"
	headerIETFRules = "Ratelimit-Policy"

	defaultRealm = "api"
)

// WriteHeaders sets the headers that [Middleware] would send with r:
// X-RateLimit-Limit, -Remaining and -Reset, and in a refusal Retry-After and
// WWW-Authenticate.
func (r *Result) WriteHeaders(h http.Header) {
	setRateHeaders(h, &r.headline, new([3]string))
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
	return middleware.Problem{
		Status: r.Reason.HTTPStatus(), Reason: string(r.Reason), Detail: reasons[r.Reason].detail,
		Limit: r.RateLimit.Exceeded, RetryAfter: wholeSeconds(r.RateLimit.RetryAfter),
		Permissions: convert[string](r.Missing), RequiredTier: r.RequiredTier,
	}
}

func wholeSeconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }

// setRateHeaders describes one limit, unless it is the zero state. The caller
// brings the memory for the headers' slices, and their texts share one string.
func setRateHeaders(h http.Header, limit *LimitState, values *[3]string) {
	if limit.Limit == 0 {
		return
	}
	var buf [64]byte
	b := strconv.AppendInt(buf[:0], limit.Limit, 10)
	endLimit := len(b)
	b = strconv.AppendInt(b, limit.Remaining, 10)
	endRemaining := len(b)
	if !limit.ResetAt.IsZero() {
		b = strconv.AppendInt(b, limit.ResetAt.Unix()+wholeSeconds(time.Duration(limit.ResetAt.Nanosecond())), 10)
	}
	all := string(b)
	*values = [3]string{all[:endLimit], all[endLimit:endRemaining], all[endRemaining:]}
	h[headerLimit], h[headerRemaining] = values[0:1:1], values[1:2:2]
	if values[2] != "" {
		h[headerReset] = values[2:3:3]
	}
}

// setIETFHeaders follows draft-ietf-httpapi-ratelimit-headers-10.
func setIETFHeaders(h http.Header, limits []LimitState, now time.Time) {
	if len(limits) == 0 {
		return
	}
	policies, states := make([]string, len(limits)), make([]string, len(limits))
	for i, l := range limits {
		policies[i], states[i] = fmt.Sprintf(`"%s";q=%d`, l.Name, ietfInt(l.Limit)), fmt.Sprintf(`"%s";r=%d`, l.Name, ietfInt(l.Remaining))
		if l.Name == concurrentLimit {
			policies[i] += `;qu="concurrent-requests"`
		} else if l.Window > 0 {
			policies[i] += fmt.Sprintf(";w=%d", wholeSeconds(l.Window))
			states[i] += fmt.Sprintf(";t=%d", wholeSeconds(max(0, l.ResetAt.Sub(now))))
		}
	}
	h[headerIETFRules], h[headerIETF] = []string{strings.Join(policies, ", ")}, []string{strings.Join(states, ", ")}
}

// ietfInt keeps n within the 15 digits of a structured field's integer.
func ietfInt(n int64) int64 { return min(n, 999_999_999_999_999) }

func clearRateHeaders(h http.Header) {
	for _, name := range [...]string{headerLimit, headerRemaining, headerReset, headerIETF, headerIETFRules} {
		delete(h, name)
	}
}

// style is how a guard answers.
type style struct {
	realm     string
	ietf      bool
	onRefusal func(http.ResponseWriter, *http.Request, *Result)
}

// within returns s, with what it leaves unset taken from outer.
func (s style) within(outer *style) style {
	s.realm, s.ietf = cmp.Or(s.realm, outer.realm), s.ietf || outer.ietf
	if s.onRefusal == nil {
		s.onRefusal = outer.onRefusal
	}
	return s
}

// announce sets the headers of an admitted request.
func (s *style) announce(h http.Header, m meter, values *[3]string) {
	limit := m.tightest()
	setRateHeaders(h, &limit, values)
	if s.ietf {
		setIETFHeaders(h, m.states(), m.now)
	}
}

func (s *style) refuse(w http.ResponseWriter, r *http.Request, result *Result, now time.Time) {
	result.realm = s.realm
	result.WriteHeaders(w.Header())
	if s.ietf {
		setIETFHeaders(w.Header(), result.RateLimit.Limits, now)
	}
	if s.onRefusal != nil {
		s.onRefusal(w, r, result)
		return
	}
	result.Problem().Write(w)
}
