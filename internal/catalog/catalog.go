// Package catalog holds a service's tiers and roles, and works out from them what
// a key may do.
package catalog

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/limit"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/text"
)

// Tier is what the service acts on of an apikey.Tier, which describes its fields.
type Tier struct {
	Name         string
	Rank         int
	Limits       limit.Limits
	Meters       map[string]billing.Allowance
	Permissions  permission.Set
	Features     []string
	Entitlements map[string]int64
	MaxKeys      int
	Shared       bool
	Custom       bool

	plans  map[limit.Owner]*limit.Plan // of those who override nothing
	grants *xsync.Map[string, *Grant]
}

// IsCustom reports whether there is such a tier, and each key on it brings its own limits.
func (t *Tier) IsCustom() bool { return t != nil && t.Custom }

// Plan returns the tier's limits with some stored overrides and caps.
func (t *Tier) Plan(owner limit.Owner, overrides, caps []byte) *limit.Plan {
	if shared := t.plans[owner]; shared != nil && len(overrides) == 0 && len(caps) == 0 {
		return shared
	}
	return t.Limits.With(overrides).Plan(owner, caps)
}

// Catalog is the configured tiers and roles. Nobody may change it.
type Catalog struct {
	Tiers  map[string]*Tier
	Ranked []*Tier // the lowest first
	Roles  map[string]permission.Set

	NamedLimits []string // the names in some tier's Limits.Named
	Sold        []string // the meters that some tier has an allowance of
	Allowances  billing.Tiers

	// CanMeter says that Cache is a cache.MeterLimiter.
	Cache    cache.Limiter
	CanMeter bool

	known permission.Set // what some tier allows
}

// New returns a Catalog, which keeps its arguments.
func New(tiers []*Tier, roles map[string]permission.Set, limiter cache.Limiter) *Catalog {
	c := &Catalog{Tiers: map[string]*Tier{}, Ranked: tiers, Roles: roles, Allowances: billing.Tiers{}, Cache: limiter}
	_, c.CanMeter = limiter.(cache.MeterLimiter)
	for _, t := range tiers {
		t.plans = map[limit.Owner]*limit.Plan{}
		for _, owner := range []limit.Owner{{}, {Shared: true}, {Account: true}} {
			t.plans[owner] = t.Limits.Plan(owner, nil)
		}
		t.grants = xsync.NewMap[string, *Grant]()
		c.Tiers[t.Name] = t
		c.Allowances[t.Name] = t.Meters
		c.known = append(c.known, t.Permissions...)
		c.NamedLimits = slices.AppendSeq(c.NamedLimits, maps.Keys(t.Limits.Named))
		c.Sold = slices.AppendSeq(c.Sold, maps.Keys(t.Meters))
	}
	slices.SortStableFunc(c.Ranked, func(a, b *Tier) int { return cmp.Compare(a.Rank, b.Rank) })
	c.known = collect.Distinct(c.known)
	c.NamedLimits = collect.Distinct(c.NamedLimits)
	c.Sold = collect.Distinct(c.Sold)
	return c
}

// Meters returns the names that can be metered: named limits, and what is sold.
func (c *Catalog) Meters() []string { return collect.Distinct(slices.Concat(c.NamedLimits, c.Sold)) }

// Meter returns a route's meter.
func (c *Catalog) Meter(name string, estimate int64) limit.Meter {
	return limit.NewMeter(name, estimate, slices.Contains(c.Sold, name))
}

// SharedTiers returns the names of the tiers on which a user's keys share counters.
func (c *Catalog) SharedTiers() []string {
	var names []string
	for _, t := range c.Ranked {
		if t.Shared {
			names = append(names, t.Name)
		}
	}
	return names
}

// lowest returns the name of the lowest tier that will do, if any.
func (c *Catalog) lowest(willDo func(*Tier) bool) string {
	for _, t := range c.Ranked {
		if willDo(t) {
			return t.Name
		}
	}
	return ""
}

// Each method below says what is wrong with a caller's input, or returns "".

// CheckTier checks the name of a tier.
func (c *Catalog) CheckTier(name string) string {
	if c.Tiers[name] != nil {
		return ""
	}
	names := collect.Map(c.Ranked, func(t *Tier) string { return t.Name })
	return text.Quote(name) + " is not a tier; choose from " + strings.Join(names, ", ")
}

// CheckNamedLimit checks the name of a named limit.
func (c *Catalog) CheckNamedLimit(name string) string {
	if slices.Contains(c.NamedLimits, name) {
		return ""
	}
	return text.Quote(name) + " is not in the Limits.Named of any tier"
}

// CheckMeter checks the name of a meter.
func (c *Catalog) CheckMeter(name string) string {
	if slices.Contains(c.NamedLimits, name) || slices.Contains(c.Sold, name) {
		return ""
	}
	return text.Quote(name) + " is not in the Meters or the Limits.Named of any tier"
}

// CheckSold checks the name of a meter that must have allowances.
func (c *Catalog) CheckSold(name string) string {
	if slices.Contains(c.Sold, name) {
		return ""
	}
	return text.Quote(name) + " is not in the Meters of any tier"
}

// CheckGrant checks that p can be granted on a tier, or on some tier if t is nil.
func (c *Catalog) CheckGrant(t *Tier, p string) string {
	switch {
	case !permission.Valid(p) || !c.known.Overlaps(p):
		return text.Quote(p) + " is not a permission of any tier"
	case text.HoldsSecret(p):
		return text.NoSecretRule
	case t != nil && !t.Permissions.Overlaps(p):
		lowest := c.lowest(func(t *Tier) bool { return t.Permissions.Overlaps(p) })
		return text.Quote(p) + " is not allowed on tier " + text.Quote(t.Name) + "; it needs " + text.Quote(lowest)
	default:
		return ""
	}
}
