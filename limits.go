package apikey

import (
	"cmp"
	"encoding/json"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/record"
)

// Limits bounds the use of a key. Zero means no limit. One decision covers them
// all: a request is charged to every one or to none.
type Limits struct {
	// PerHour, PerDay and PerMonth count in calendar windows of UTC. Total
	// never resets, and so serves as prepaid credit.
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

	// Named quotas apply, on top of the rest, where a route asks for them. A
	// name that only other tiers have is no limit here.
	Named map[string]Quota `json:"named,omitempty"`

	// ObserveOnly reports requests that exceed a limit, and admits them.
	ObserveOnly bool `json:"observeOnly,omitempty"`
}

// Quota is the limits on one named counter. Zero means no limit.
type Quota struct {
	PerHour  int64 `json:"perHour,omitempty"`
	PerDay   int64 `json:"perDay,omitempty"`
	PerMonth int64 `json:"perMonth,omitempty"`
	Total    int64 `json:"total,omitempty"`
}

// Overrides is where one key differs from its tier. A nil field, or a name that
// is absent, follows the tier; a pointer to zero lifts the limit:
//
//	apikey.Overrides{PerHour: new(int64(5000)), Concurrent: new(int64(0))}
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

func overridesOf(k *record.Key) Overrides { return decodeOverrides(k.Overrides) }

func decodeOverrides(stored json.RawMessage) Overrides {
	if len(stored) == 0 {
		return Overrides{}
	}
	var o Overrides
	_ = json.Unmarshal(stored, &o) // It was encoded from this type.
	return o
}

// overrides checks o and returns its stored form.
func (m *fieldErrors) overrides(c *catalog, o Overrides) json.RawMessage {
	if !m.checkListLen("Overrides.Named", len(o.Named)) || !m.checkListLen("Overrides.Entitlements", len(o.Entitlements)) {
		return nil
	}
	m.checkLimits("Overrides.", o.applyTo(Limits{}))
	for _, name := range slices.Sorted(maps.Keys(o.Named)) {
		m.check(slices.Contains(c.limits, name), "Overrides.Named", c.unknownLimit(name))
	}
	for _, name := range slices.Sorted(maps.Keys(o.Entitlements)) {
		m.checkText("Overrides.Entitlements", name, 1, maxNameLen)
		m.check(o.Entitlements[name] >= 0, "Overrides.Entitlements", quote(name)+" must not be negative")
	}
	encoded, err := json.Marshal(o)
	if err != nil || string(encoded) == "{}" { // only a number that is refused above can fail
		return nil
	}
	return encoded
}

func (c *catalog) unknownLimit(name string) string {
	return quote(name) + " is not in the Limits.Named of any tier"
}

const maxBurstSpan = 31 * day

func (m *fieldErrors) checkLimits(path string, l Limits) {
	m.checkQuota(path, l.quota())
	m.checkAmounts(path, map[string]int64{"Burst": l.Burst, "Concurrent": l.Concurrent})
	m.check(l.BurstWindow == 0 || l.BurstWindow >= time.Millisecond && l.BurstWindow <= maxBurstSpan,
		path+"BurstWindow", "must be from a millisecond to 31 days")
	m.check(l.BlockDuration >= 0 && l.BlockDuration <= maxBurstSpan, path+"BlockDuration", "must be from zero to 31 days")
	m.check(l.BurstMultiplier == 0 || l.BurstMultiplier >= 1 && l.BurstMultiplier <= 1000, path+"BurstMultiplier", "must be from 1 to 1,000")
	for _, name := range slices.Sorted(maps.Keys(l.Named)) {
		field := path + "Named[" + quote(name) + "]"
		m.check(isName(name), field, nameRule)
		m.checkQuota(field+".", l.Named[name])
	}
}

func (m *fieldErrors) checkQuota(path string, q Quota) {
	m.checkAmounts(path, map[string]int64{"PerHour": q.PerHour, "PerDay": q.PerDay, "PerMonth": q.PerMonth, "Total": q.Total})
}

func (l *Limits) quota() Quota { return Quota{l.PerHour, l.PerDay, l.PerMonth, l.Total} }

// maxAmount is the largest count that a float64, and so a Redis script, keeps
// exactly. No key can spend as much.
const maxAmount = 1<<53 - 1

func (q Quota) amounts() cache.Amounts {
	return cache.Amounts{min(q.PerHour, maxAmount), min(q.PerDay, maxAmount), min(q.PerMonth, maxAmount), min(q.Total, maxAmount)}
}

// plan is Limits in the form that a cache takes. It never changes.
type plan struct {
	main        [1]cache.Quota
	bucket      cache.Bucket
	concurrent  int64
	observeOnly bool
	named       map[string]Quota
	limitTexts  [len(cache.Amounts{})]string // of main, for headers
}

func newPlan(l Limits) *plan {
	p := &plan{
		concurrent: min(l.Concurrent, maxAmount), observeOnly: l.ObserveOnly,
		named: l.Named,
	}
	p.main[0].Limits = l.quota().amounts()
	for w, limit := range p.main[0].Limits {
		p.limitTexts[w] = strconv.FormatInt(limit, 10)
	}
	if burst := float64(l.Burst); burst > 0 {
		const slack = 1e-9 // so that 100 × 1.15 is 115
		p.bucket = cache.Bucket{
			Capacity: int64(min(math.Floor(burst*cmp.Or(l.BurstMultiplier, 1)+slack), maxAmount)),
			Rate:     burst / cmp.Or(l.BurstWindow, time.Second).Seconds(),
			Block:    l.BlockDuration,
		}
	}
	return p
}

// quotas returns the main quota and the named ones. The caller must not change them.
func (p *plan) quotas(names []string) []cache.Quota {
	if len(names) == 0 {
		return p.main[:]
	}
	quotas := append(make([]cache.Quota, 0, 1+len(names)), p.main[0])
	for _, name := range names {
		quotas = append(quotas, cache.Quota{Name: name, Limits: p.named[name].amounts()})
	}
	return quotas
}
