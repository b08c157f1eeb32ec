// Package catalog holds a service's tiers and roles, and works out from them what
// a key may do.
package catalog

import (
	"cmp"
	"iter"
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
	Rates        billing.Rates
	Retired      bool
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

// Currency returns that of the tier's rates, or "" if there are none, or no such tier.
func (t *Tier) Currency() string {
	if t == nil {
		return ""
	}
	return t.Rates.Currency()
}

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
	Allowances  billing.Tiers
	Rates       map[string]billing.Rates // by tier

	// Sold is the meters that need an account. Unless they are few, it leaves out those
	// that only have rates, of which there may be thousands.
	Sold []string

	// CanMeter says that Cache is a cache.MeterLimiter.
	Cache    cache.Limiter
	CanMeter bool

	known permission.Set // what some tier allows

	// sold has every meter that needs an account, and says whether it is money.
	sold map[string]bool

	meters *xsync.Map[string, limit.Meter] // those that routes have named
}

const fewMeters = 100

// New returns a Catalog, which keeps its arguments.
func New(tiers []*Tier, roles map[string]permission.Set, limiter cache.Limiter) *Catalog {
	c := &Catalog{Tiers: map[string]*Tier{}, Ranked: tiers, Roles: roles, Allowances: billing.Tiers{}, Cache: limiter}
	_, c.CanMeter = limiter.(cache.MeterLimiter)
	c.Rates = map[string]billing.Rates{}
	c.sold = map[string]bool{}
	c.meters = xsync.NewMap[string, limit.Meter]()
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
		for _, names := range []iter.Seq[string]{maps.Keys(t.Meters), maps.Keys(t.Rates)} {
			for meter := range names {
				c.sold[meter] = c.IsMoney(meter)
			}
		}
		if currency := t.Rates.Currency(); currency != "" {
			c.Rates[t.Name] = t.Rates
			c.Sold = append(c.Sold, currency)
			c.sold[currency] = true
		}
	}
	slices.SortStableFunc(c.Ranked, func(a, b *Tier) int { return cmp.Compare(a.Rank, b.Rank) })
	c.known = collect.Distinct(c.known)
	c.NamedLimits = collect.Distinct(c.NamedLimits)
	if len(c.sold) <= fewMeters {
		c.Sold = slices.Collect(maps.Keys(c.sold))
	}
	c.Sold = collect.Distinct(c.Sold)
	return c
}

// IsSold reports whether a meter needs an account.
func (c *Catalog) IsSold(meter string) bool {
	_, sold := c.sold[meter]
	return sold
}

// IsMoney reports whether a meter is the currency of some tier's rates.
func (c *Catalog) IsMoney(meter string) bool { return c.sold[meter] }

// Meters returns the named limits, and what is in Sold.
func (c *Catalog) Meters() []string { return collect.Distinct(slices.Concat(c.NamedLimits, c.Sold)) }

// Meter returns a route's meter.
func (c *Catalog) Meter(name string, estimate int64) limit.Meter {
	meter, _ := c.meters.LoadOrCompute(name, func() (limit.Meter, bool) { return limit.NewMeter(name, 0, c.IsSold(name)), false })
	meter.Estimate = estimate
	return meter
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

// lowest returns the name of the lowest tier on offer that will do, if any.
func (c *Catalog) lowest(willDo func(*Tier) bool) string {
	for _, t := range c.Ranked {
		if !t.Retired && willDo(t) {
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
	if slices.Contains(c.NamedLimits, name) || c.IsSold(name) {
		return ""
	}
	return text.Quote(name) + " is not in the Meters, the Rates or the Limits.Named of any tier"
}

// CheckSold checks the name of a meter that must have allowances.
func (c *Catalog) CheckSold(name string) string {
	if c.IsSold(name) {
		return ""
	}
	return text.Quote(name) + " is not in the Meters or the Rates of any tier"
}

// CheckGrant checks that p can be granted on a tier, or on some tier if t is nil.
func (c *Catalog) CheckGrant(t *Tier, p string) string {
	switch {
	case !permission.Valid(p) || !c.known.Overlaps(p):
		return text.Quote(p) + " is not a permission of any tier"
	case text.HoldsSecret(p):
		return text.NoSecretRule
	case t != nil && !t.Permissions.Overlaps(p):
		why := text.Quote(p) + " is not allowed on tier " + text.Quote(t.Name)
		if lowest := c.lowest(func(t *Tier) bool { return t.Permissions.Overlaps(p) }); lowest != "" {
			why += "; it needs " + text.Quote(lowest)
		}
		return why
	default:
		return ""
	}
}
