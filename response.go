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
	new(textsOf(&r.headline)).set(h)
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

// rateTexts holds the values of X-RateLimit-Limit, -Remaining and -Reset. An
// empty one is not sent.
type rateTexts [3]string

// textsOf describes one limit, unless it is the zero state.
func textsOf(limit *LimitState) (texts rateTexts) {
	if limit.Limit != 0 {
		texts = rateTexts{strconv.FormatInt(limit.Limit, 10), strconv.FormatInt(limit.Remaining, 10), resetText(limit.ResetAt)}
	}
	return texts
}

func resetText(at time.Time) string {
	if at.IsZero() {
		return ""
	}
	return strconv.FormatInt(at.Unix()+wholeSeconds(time.Duration(at.Nanosecond())), 10)
}

// set makes t the memory behind the headers.
func (t *rateTexts) set(h http.Header) {
	if t[0] != "" {
		h[headerLimit], h[headerRemaining] = t[0:1:1], t[1:2:2]
	}
	if t[2] != "" {
		h[headerReset] = t[2:3:3]
	}
}

// resetCache keeps the texts for the ends of the windows that are open.
type resetCache struct{ latest atomic.Pointer[resetTexts] }

type resetTexts struct {
	hour int64
	of   [len(cache.Amounts{})]string
}

func (c *resetCache) text(w cache.Window, now time.Time) string {
	texts, hour := c.latest.Load(), cache.SpendAt(now, 0).Hour
	if texts == nil || texts.hour != hour {
		texts = &resetTexts{hour: hour}
		for each := range texts.of {
			_, end := cache.Window(each).Bounds(now)
			texts.of[each] = resetText(end)
		}
		c.latest.Store(texts)
	}
	return texts.of[w]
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
func (s *style) announce(h http.Header, a *admission, texts *rateTexts) {
	m := a.meter()
	if quota, w, left := m.scarcest(); quota == 0 { // the usual case, with two of its texts ready
		texts[0], texts[1], texts[2] = m.plan.limitTexts[w], strconv.FormatInt(left, 10), a.svc.resets.text(w, m.d.Now)
	} else {
		*texts = textsOf(new(m.tightest()))
	}
	texts.set(h)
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
