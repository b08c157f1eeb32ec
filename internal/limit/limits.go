// Package limit turns a request's limits into a list of draws, and reads the answer.
// It knows which counters stand for a key's limits, an account's allowances and a
// key's caps. The rule that decides on them is in package counter.
//
// A [Key] says what one key draws on, and a [Charge] is what one request takes.
package limit

import (
	"cmp"
	"encoding/json"
	"maps"
	"math"
	"time"

	"github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/window"
)

// Limits is apikey.Limits, which describes its fields. Stored overrides and caps
// are JSON with some of the same names, and are read by [Limits.With].
type Limits struct {
	Quota // that every request pays

	Burst           int64            `json:"burst"`
	BurstWindow     time.Duration    `json:"burstWindowNs"`
	BurstMultiplier float64          `json:"burstMultiplier"`
	BlockDuration   time.Duration    `json:"blockDurationNs"`
	Concurrent      int64            `json:"concurrent"`
	Named           map[string]Quota `json:"named"`
	ObserveOnly     bool             `json:"observeOnly"`
}

// Quota is a limit for each window. It converts to apikey.Quota.
type Quota struct {
	PerMinute int64 `json:"perMinute"`
	PerHour   int64 `json:"perHour"`
	PerDay    int64 `json:"perDay"`
	PerWeek   int64 `json:"perWeek"`
	PerMonth  int64 `json:"perMonth"`
	Total     int64 `json:"total"`
}

// ByWindow returns q's limits, of which zero is none.
func (q Quota) ByWindow() [window.N]int64 {
	return [window.N]int64{
		window.Minute: q.PerMinute,
		window.Hour:   q.PerHour,
		window.Day:    q.PerDay,
		window.Week:   q.PerWeek,
		window.Month:  q.PerMonth,
		window.Total:  q.Total,
	}
}

// With returns l with each limit that stored sets in place of its own. A named
// quota is replaced whole.
func (l Limits) With(stored []byte) Limits {
	if len(stored) == 0 {
		return l
	}
	result := new(l)
	result.Named = maps.Clone(l.Named)
	_ = json.Unmarshal(stored, result) // It was encoded from Overrides or Caps.
	return *result
}

// quota returns a named quota, or that of requests if name is empty.
func (l *Limits) quota(name string) Quota {
	if name == "" {
		return l.Quota
	}
	return l.Named[name]
}

// bucket returns how many tokens the bucket holds, and how many it gains in a second.
func (l *Limits) bucket() (capacity int64, rate float64) {
	const slack = 1e-9 // so that 100 × 1.15 is 115
	tokens := math.Floor(float64(l.Burst)*cmp.Or(l.BurstMultiplier, 1) + slack)
	return int64(min(tokens, counter.MaxCount)), float64(l.Burst) / cmp.Or(l.BurstWindow, time.Second).Seconds()
}

// Plan is a set of limits, ready to be drawn on. It never changes.
type Plan struct {
	Observe bool // the limits refuse nothing

	main  []rule // the bucket, the slots and the windows that every request pays
	named map[string][]rule
}

// Owner says whose limits a Plan has.
type Owner struct {
	// Account says that they are an account's, or those of a key inside one. Their
	// month is then the account's cycle.
	Account bool

	// Shared says that several keys draw on the counters, each with its own caps.
	Shared bool

	keyID string // for the caps of a key inside an account
}

// Plan returns the lower of each of l's limits and a customer's stored caps.
func (l Limits) Plan(owner Owner, storedCaps []byte) *Plan {
	caps := Limits{}.With(storedCaps)
	p := &Plan{Observe: l.ObserveOnly, named: map[string][]rule{}}
	p.main = append(owner.scopeRules(&l, &caps), owner.windowRules("", &l, &caps)...)
	for _, names := range []map[string]Quota{l.Named, caps.Named} {
		for name := range names {
			p.named[name] = owner.windowRules(name, &l, &caps)
		}
	}
	return p
}

// rules returns the rules of a named quota, or those of requests if name is empty.
// p may be nil.
func (p *Plan) rules(name string) []rule {
	switch {
	case p == nil:
		return nil
	case name == "":
		return p.main
	default:
		return p.named[name]
	}
}

// HasCaps reports whether a key in an account may have limits of its own.
func HasCaps(k *record.Key) bool { return len(k.Overrides) > 0 || len(k.Caps) > 0 }

// CapsOf returns a key's own limits inside an account that has these limits: the
// lower of its overrides and its caps.
func CapsOf(k *record.Key, account Limits) *Plan {
	inherited := Limits{
		BurstWindow:     account.BurstWindow,
		BurstMultiplier: account.BurstMultiplier,
		BlockDuration:   account.BlockDuration,
		ObserveOnly:     account.ObserveOnly,
	}
	own := inherited.With(k.Overrides)
	if own.ObserveOnly && !account.ObserveOnly && len(k.Caps) > 0 {
		own = inherited // Overrides that are only observed must not lift the customer's caps.
	}
	return own.Plan(Owner{Account: true, keyID: k.ID}, k.Caps)
}
