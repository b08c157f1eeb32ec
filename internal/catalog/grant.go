package catalog

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/record"
)

// maxSharedGrants bounds the grants that one tier keeps for its keys to share.
const maxSharedGrants = 1000

// Grant is what a key may do. It never changes, and keys that are alike share one.
type Grant struct {
	Environment string
	TierName    string

	// Tier is nil if it is no longer configured, and then the rest is empty.
	Tier *Tier

	// Permissions is what the key was granted and its tier allows.
	Permissions permission.Set

	// SharedTier is the tier's name, if a user's keys on it share counters.
	SharedTier string

	entitlements map[string]int64 // where the key overrides its tier
}

// GrantOf returns what a key may do.
func (c *Catalog) GrantOf(k *record.Key) *Grant {
	t := c.Tiers[k.Tier]
	g := &Grant{Environment: k.Environment, TierName: k.Tier, Tier: t}
	if t == nil {
		return g
	}
	g.Permissions = c.Granted(k).Within(t.Permissions)
	if t.Shared {
		g.SharedTier = t.Name
	}
	if len(k.Overrides) > 0 {
		g.entitlements = entitlementsIn(k.Overrides)
		return g
	}
	id := k.Environment + " " + strings.Join(g.Permissions, " ")
	if shared, ok := t.grants.Load(id); ok {
		return shared
	}
	if t.grants.Size() < maxSharedGrants {
		t.grants.Store(id, g)
	}
	return g
}

func entitlementsIn(overrides []byte) map[string]int64 {
	var stored struct {
		Entitlements map[string]int64 `json:"entitlements"`
	}
	_ = json.Unmarshal(overrides, &stored) // It was encoded from Overrides.
	return stored.Entitlements
}

// Granted returns what a key was given directly and through its roles.
func (c *Catalog) Granted(k *record.Key) permission.Set {
	all := slices.Clone(k.Permissions)
	for _, role := range k.Roles {
		all = append(all, c.Roles[role]...)
	}
	return collect.Distinct(all)
}

// Entitlement returns how much of something the key is entitled to.
func (g *Grant) Entitlement(name string) int64 {
	if own, ok := g.entitlements[name]; ok {
		return own
	}
	return g.Tier.Entitlements[name]
}

// Denial explains why a key may not do something. Each method below returns nil
// if it may, and needs a grant that has a Tier.
type Denial struct {
	Missing []string // permissions

	// RequiredTier is the lowest tier that would allow it. It is empty if another
	// tier would not help.
	RequiredTier string
}

// DenyNeeds asks whether a key has the permissions that a route needs.
func (c *Catalog) DenyNeeds(g *Grant, needs permission.Needs) *Denial {
	if needs.MetBy(g.Permissions) {
		return nil
	}
	denial := c.denyTier(g, func(t *Tier) bool { return needs.MetBy(t.Permissions) })
	if denial == nil { // the tier allows it, so the key was not granted it
		denial = new(Denial)
	}
	denial.Missing = needs.Missing(g.Permissions)
	return denial
}

// DenyFeature asks whether a key's tier has a feature.
func (c *Catalog) DenyFeature(g *Grant, feature string) *Denial {
	return c.denyTier(g, func(t *Tier) bool { return slices.Contains(t.Features, feature) })
}

// DenyEntitlement asks whether a key is entitled to at least amount of something.
func (c *Catalog) DenyEntitlement(g *Grant, name string, amount int64) *Denial {
	own, overridden := g.entitlements[name]
	switch {
	case !overridden:
		return c.denyTier(g, func(t *Tier) bool { return t.Entitlements[name] >= amount })
	case own < amount:
		return new(Denial)
	default:
		return nil
	}
}

func (c *Catalog) denyTier(g *Grant, has func(*Tier) bool) *Denial {
	if has(g.Tier) {
		return nil
	}
	return &Denial{RequiredTier: c.lowest(has)}
}
