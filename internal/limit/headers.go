package limit

// This file puts the state of limits into the headers of a response.

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/apikey/apikey/internal/response"
	"github.com/apikey/apikey/internal/window"
)

// WholeSeconds rounds a wait up, so that a client does not come back too early.
func WholeSeconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }

// Describe gives headers the tightest limit of a charge that was admitted.
func (c *Charge) Describe(headers *response.Headers) {
	draw, left := c.tightest()
	if draw < 0 {
		return
	}
	// For a window of the calendar, two of the three texts are ready.
	if p := &c.parts[draw]; p.isWindow() && p.window != window.Cycle {
		headers.DescribeLimit(p.text, strconv.FormatInt(left, 10), c.minute.ends[p.window])
		return
	}
	state := c.state(draw)
	state.Describe(headers)
}

// Describe gives headers this limit, unless it is the zero State.
func (s *State) Describe(headers *response.Headers) {
	if s.Limit == 0 {
		return
	}
	// The three texts share one allocation.
	text := strconv.AppendInt(make([]byte, 0, 64), s.Limit, 10)
	limitEnd := len(text)
	text = strconv.AppendInt(text, s.Remaining, 10)
	remainingEnd := len(text)
	all := string(appendReset(text, s.ResetAt))
	headers.DescribeLimit(all[:limitEnd], all[limitEnd:remainingEnd], all[remainingEnd:])
}

// appendReset appends nothing for a limit that never resets.
func appendReset(text []byte, at time.Time) []byte {
	if at.IsZero() {
		return text
	}
	return strconv.AppendInt(text, at.Unix()+WholeSeconds(time.Duration(at.Nanosecond())), 10)
}

// DescribeIETF gives headers every limit, as draft-ietf-httpapi-ratelimit-headers-10 says.
func DescribeIETF(headers *response.Headers, limits []State, now time.Time) {
	var policies, states []string
	for _, l := range limits {
		policy := fmt.Sprintf(`"%s";q=%d`, l.Name, ietfInt(l.Limit))
		state := fmt.Sprintf(`"%s";r=%d`, l.Name, ietfInt(l.Remaining))
		if l.Name == concurrent || l.Name == capPrefix+concurrent {
			policy += `;qu="concurrent-requests"`
		} else if l.Window > 0 {
			policy += fmt.Sprintf(";w=%d", WholeSeconds(l.Window))
			state += fmt.Sprintf(";t=%d", WholeSeconds(max(0, l.ResetAt.Sub(now))))
		}
		policies = append(policies, policy)
		states = append(states, state)
	}
	if len(policies) > 0 {
		headers.DescribeIETF(strings.Join(policies, ", "), strings.Join(states, ", "))
	}
}

// ietfInt keeps n within the 15 digits of a structured field's integer.
func ietfInt(n int64) int64 { return min(n, 999_999_999_999_999) }
