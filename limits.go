package apikey

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/record"
)

// Limits bounds the use of a key. Zero means no limit. One decision covers them
// all: a request is charged to every one or to none.
type Limits struct {
	// PerHour, PerDay and PerMonth count in calendar windows of UTC, except that
	// for an account every PerMonth means its cycle. Total never resets.
	PerHour  int64 `json:"perHour,omitempty"`
	PerDay   int64 `json:"perDay,omitempty"`
	PerMonth int64 `json:"perMonth,omitempty"`
	Total    int64 `json:"total,omitempty"`

	// Burst is a token bucket that gains Burst tokens each BurstWindow (default
	// a second) and holds Burst × BurstMultiplier (default 1). After it refuses,
	// all requests are refused for BlockDuration.
	Burst           int64         `json:"burst,omitempty"`
	BurstWindow     time.Duration `json:"burstWindowNs,omitempty"`
	BurstMultiplier float64       `json:"burstMultiplier,omitempty"`
	BlockDuration   time.Duration `json:"blockDurationNs,omitempty"`

	// Concurrent caps the requests in flight.
	Concurrent int64 `json:"concurrent,omitempty"`

	// Named quotas apply, on top of the rest, where a route asks for them with
	// [NamedLimits] or [Meter]. A name that only other tiers have is no limit here.
	Named map[string]Quota `json:"named,omitempty"`

	// ObserveOnly reports requests that exceed a limit, and admits them.
	ObserveOnly bool `json:"observeOnly,omitempty"`
}

// Quota is the limits on one named counter. Zero means no limit.
type Quota struct {
	PerMinute int64 `json:"perMinute,omitempty"` // a calendar minute
	PerHour   int64 `json:"perHour,omitempty"`
	PerDay    int64 `json:"perDay,omitempty"`
	PerMonth  int64 `json:"perMonth,omitempty"`
	Total     int64 `json:"total,omitempty"`
}

// Overrides is where one key differs from its tier. A nil field, or a name that
// is absent, follows the tier; a pointer to zero lifts the limit:
//
//	apikey.Overrides{PerHour: new(int64(5000)), Concurrent: new(int64(0))}
//
// For a key in an account they are caps inside the account's limits, and lift
// nothing. Named may then cap the key's units of any meter.
type Overrides struct {
	PerHour         *int64           `json:"perHour,omitempty"`
	PerDay          *int64           `json:"perDay,omitempty"`
	PerMonth        *int64           `json:"perMonth,omitempty"`
	Total           *int64           `json:"total,omitempty"`
	Burst           *int64           `json:"burst,omitempty"`
	BurstWindow     *time.Duration   `json:"burstWindowNs,omitempty"`
	BurstMultiplier *float64         `json:"burstMultiplier,omitempty"`
	BlockDuration   *time.Duration   `json:"blockDurationNs,omitempty"`
	Concurrent      *int64           `json:"concurrent,omitempty"`
	Named           map[string]Quota `json:"named,omitempty"`
	ObserveOnly     *bool            `json:"observeOnly,omitempty"`

	Entitlements map[string]int64 `json:"entitlements,omitempty"`
}

func (o Overrides) setsLimit() bool {
	return cmp.Or(o.PerHour, o.PerDay, o.PerMonth, o.Total, o.Burst, o.Concurrent) != nil
}

func (o Overrides) applyTo(l Limits) Limits {
	override(&l.PerHour, o.PerHour)
	override(&l.PerDay, o.PerDay)
	override(&l.PerMonth, o.PerMonth)
	override(&l.Total, o.Total)
	override(&l.Burst, o.Burst)
	override(&l.BurstWindow, o.BurstWindow)
	override(&l.BurstMultiplier, o.BurstMultiplier)
	override(&l.BlockDuration, o.BlockDuration)
	override(&l.Concurrent, o.Concurrent)
	override(&l.ObserveOnly, o.ObserveOnly)
	if len(o.Named) > 0 {
		named := make(map[string]Quota, len(l.Named)+len(o.Named))
		maps.Copy(named, l.Named)
		maps.Copy(named, o.Named)
		l.Named = named
	}
	return l
}

func override[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

func overridesOf(k *record.Key) Overrides { return decodeLimits[Overrides](k.Overrides) }

func decodeLimits[T Overrides | Caps](encoded []byte) T {
	if len(encoded) == 0 {
		var none T
		return none
	}
	decoded := new(T)
	_ = json.Unmarshal(encoded, decoded) // It was encoded from this type.
	return *decoded
}

// encodeLimits returns nil if no limit is set.
func encodeLimits[T Overrides | Caps](limits T) json.RawMessage {
	encoded, err := json.Marshal(limits)
	if err != nil || string(encoded) == "{}" { // only a number that validation refuses can fail
		return nil
	}
	return encoded
}

// Caps is the limits that a customer puts on one of their own keys. They are kept
// apart from [Overrides], and can only lower a limit. Zero is no cap.
//
// In an account, they count the key's own use. Otherwise they lower the limits on
// the counters that the key draws on, which on a shared tier are shared.
type Caps struct {
	PerHour    int64            `json:"perHour,omitempty"`
	PerDay     int64            `json:"perDay,omitempty"`
	PerMonth   int64            `json:"perMonth,omitempty"`
	Total      int64            `json:"total,omitempty"`
	Burst      int64            `json:"burst,omitempty"` // a second
	Concurrent int64            `json:"concurrent,omitempty"`
	Named      map[string]Quota `json:"named,omitempty"` // by named limit or meter
}

func (c Caps) limits() Limits {
	return Limits{
		PerHour: c.PerHour, PerDay: c.PerDay, PerMonth: c.PerMonth, Total: c.Total,
		Burst: c.Burst, Concurrent: c.Concurrent, Named: c.Named,
	}
}

// SetKeyCaps replaces the caps of a key that is not revoked. The zero Caps removes
// them. A cap applies to what the key has used so far. It is safe to let customers
// call this for their own keys.
func (s *Service) SetKeyCaps(ctx context.Context, id string, caps Caps) (*Key, error) {
	var m fieldErrors
	if m.checkListLen("Caps.Named", len(caps.Named)) {
		m.checkKeyLimits(s.catalog, "Caps.", caps.limits())
	}
	if err := m.err(); err != nil {
		return nil, err
	}
	d, err := s.changeKey(ctx, id, func(d *draft) error {
		d.Caps = encodeLimits(caps)
		d.audit.Kind = AuditUpdated
		return d.editable()
	})
	if err != nil {
		return nil, err
	}
	return s.viewOf(d)
}

// overrides checks o and returns its stored form.
func (m *fieldErrors) overrides(c *catalog, o Overrides) json.RawMessage {
	if !m.checkListLen("Overrides.Named", len(o.Named)) || !m.checkListLen("Overrides.Entitlements", len(o.Entitlements)) {
		return nil
	}
	m.checkKeyLimits(c, "Overrides.", o.applyTo(Limits{}))
	for _, name := range slices.Sorted(maps.Keys(o.Entitlements)) {
		m.checkText("Overrides.Entitlements", name, 1, maxNameLen)
		m.check(o.Entitlements[name] >= 0, "Overrides.Entitlements", quote(name)+" must not be negative")
	}
	return encodeLimits(o)
}

// checkKeyLimits is checkLimits for those that can name only what the tiers have.
func (m *fieldErrors) checkKeyLimits(c *catalog, path string, l Limits) {
	m.checkLimits(path, l)
	for _, name := range slices.Sorted(maps.Keys(l.Named)) {
		m.check(c.isMeter(name), path+"Named", c.notAMeter(name))
	}
	if !c.canMeter {
		m.checkNoMinutes(path, l.Named)
	}
}

func (c *catalog) unknownLimit(name string) string {
	return quote(name) + " is not in the Limits.Named of any tier"
}

const maxBurstSpan = 31 * day

func (m *fieldErrors) checkLimits(path string, l Limits) {
	m.checkQuota(path, l.quota())
	m.checkAmounts(path, map[string]int64{"Burst": l.Burst, "Concurrent": l.Concurrent})
	windowInRange := l.BurstWindow >= time.Millisecond && l.BurstWindow <= maxBurstSpan
	multiplierInRange := l.BurstMultiplier >= 1 && l.BurstMultiplier <= 1000
	m.check(l.BurstWindow == 0 || windowInRange, path+"BurstWindow", "must be from a millisecond to 31 days")
	m.check(l.BlockDuration >= 0 && l.BlockDuration <= maxBurstSpan, path+"BlockDuration", "must be from zero to 31 days")
	m.check(l.BurstMultiplier == 0 || multiplierInRange, path+"BurstMultiplier", "must be from 1 to 1,000")
	for _, name := range slices.Sorted(maps.Keys(l.Named)) {
		field := path + "Named[" + quote(name) + "]"
		m.check(isName(name), field, nameRule)
		m.checkQuota(field+".", l.Named[name])
	}
}

func (m *fieldErrors) checkQuota(path string, q Quota) {
	m.checkAmounts(path, map[string]int64{
		"PerMinute": q.PerMinute, "PerHour": q.PerHour, "PerDay": q.PerDay, "PerMonth": q.PerMonth, "Total": q.Total,
	})
}

func (l *Limits) quota() Quota {
	return Quota{PerHour: l.PerHour, PerDay: l.PerDay, PerMonth: l.PerMonth, Total: l.Total}
}

// perWindow returns q as a cache takes it. No key can use as much as MaxCount.
func (q Quota) perWindow() cache.PerWindow {
	limits := cache.PerWindow{
		cache.Minute: q.PerMinute, cache.Hour: q.PerHour, cache.Day: q.PerDay, cache.Month: q.PerMonth, cache.Lifetime: q.Total,
	}
	for w := range limits {
		limits[w] = min(limits[w], cache.MaxCount)
	}
	return limits
}

// amounts returns q without its limit by the minute.
func (q Quota) amounts() cache.Amounts {
	limits := q.perWindow()
	return cache.Amounts(limits[:cache.Lifetime+1])
}

func newPlan(l Limits) *limit.Plan {
	return limit.NewPlan(l.quota().perWindow(), mapValues(l.Named, Quota.perWindow), cache.Scope{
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

// planFor returns the tier's limits with some encoded Overrides.
func (t *tier) planFor(overrides []byte) *limit.Plan {
	if len(overrides) == 0 {
		return t.plan
	}
	return newPlan(decodeLimits[Overrides](overrides).applyTo(t.Limits))
}

// withCaps returns plan, lowered by the customer's caps on a key.
func withCaps(plan *limit.Plan, k *record.Key) *limit.Plan {
	if len(k.Caps) == 0 {
		return plan
	}
	return plan.Within(newPlan(decodeLimits[Caps](k.Caps).limits()))
}

// capsInAccount returns a key's own limits inside an account that has these limits:
// the lower of its Overrides and its Caps.
func capsInAccount(k *record.Key, account Limits) *limit.Plan {
	inherited := Limits{
		BurstWindow: account.BurstWindow, BurstMultiplier: account.BurstMultiplier,
		BlockDuration: account.BlockDuration, ObserveOnly: account.ObserveOnly,
	}
	own := overridesOf(k).applyTo(inherited)
	if own.ObserveOnly && !account.ObserveOnly && len(k.Caps) > 0 {
		own = inherited // Overrides that are only observed must not lift the customer's caps.
	}
	return withCaps(newPlan(own), k)
}
