package limit

import (
	"cmp"
	"encoding/json"
	"maps"
	"math"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/record"
)

// Limits is apikey.Limits, which describes its fields. Stored overrides and caps
// are JSON with some of the same names, and are read by [Limits.With].
type Limits struct {
	PerHour         int64            `json:"perHour"`
	PerDay          int64            `json:"perDay"`
	PerMonth        int64            `json:"perMonth"`
	Total           int64            `json:"total"`
	Burst           int64            `json:"burst"`
	BurstWindow     time.Duration    `json:"burstWindowNs"`
	BurstMultiplier float64          `json:"burstMultiplier"`
	BlockDuration   time.Duration    `json:"blockDurationNs"`
	Concurrent      int64            `json:"concurrent"`
	Named           map[string]Quota `json:"named"`
	ObserveOnly     bool             `json:"observeOnly"`
}

// Quota is the limits on one counter. It converts to apikey.Quota.
type Quota struct {
	PerMinute int64 `json:"perMinute"`
	PerHour   int64 `json:"perHour"`
	PerDay    int64 `json:"perDay"`
	PerMonth  int64 `json:"perMonth"`
	Total     int64 `json:"total"`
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

// Main returns the quota that every request pays.
func (l *Limits) Main() Quota {
	return Quota{PerHour: l.PerHour, PerDay: l.PerDay, PerMonth: l.PerMonth, Total: l.Total}
}

// perWindow returns q as a cache takes it. No key can use as much as MaxCount.
func (q Quota) perWindow() cache.PerWindow {
	limits := cache.PerWindow{
		cache.Minute:   q.PerMinute,
		cache.Hour:     q.PerHour,
		cache.Day:      q.PerDay,
		cache.Month:    q.PerMonth,
		cache.Lifetime: q.Total,
	}
	for w := range limits {
		limits[w] = min(limits[w], cache.MaxCount)
	}
	return limits
}

// Amounts returns q without its limit by the minute.
func (q Quota) Amounts() cache.Amounts { return amounts(q.perWindow()) }

// Plan returns l in the form that a cache takes.
func (l Limits) Plan() *Plan {
	return newPlan(l.Main().perWindow(), collect.MapValues(l.Named, Quota.perWindow), cache.Scope{
		Bucket:     l.bucket(),
		Concurrent: min(l.Concurrent, cache.MaxCount),
		Observe:    l.ObserveOnly,
	})
}

func (l *Limits) bucket() cache.Bucket {
	if l.Burst == 0 {
		return cache.Bucket{}
	}
	const slack = 1e-9 // so that 100 × 1.15 is 115
	capacity := math.Floor(float64(l.Burst)*cmp.Or(l.BurstMultiplier, 1) + slack)
	return cache.Bucket{
		Capacity: int64(min(capacity, cache.MaxCount)),
		Rate:     float64(l.Burst) / cmp.Or(l.BurstWindow, time.Second).Seconds(),
		Block:    l.BlockDuration,
	}
}

// Capped returns the plan, lowered by a customer's stored caps.
func (p *Plan) Capped(caps []byte) *Plan {
	if len(caps) == 0 {
		return p
	}
	return p.within(Limits{}.With(caps).Plan())
}

// HasCaps reports whether a key in an account may have limits of its own.
func HasCaps(k *record.Key) bool { return len(k.Overrides) > 0 || len(k.Caps) > 0 }

// ownPlan returns a key's own limits inside an account that has these limits: the
// lower of its overrides and its caps.
func ownPlan(k *record.Key, account Limits) *Plan {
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
	return own.Plan().Capped(k.Caps)
}
