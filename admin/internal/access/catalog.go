package access

import (
	"cmp"
	"maps"
	"slices"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/price"
)

// catalog is the service's tiers, which never change. It is read once, since a tier may
// have thousands of rates to copy.
type catalog struct {
	tiers      []apikey.Tier
	currencies map[string]string // by tier, of those that have rates
	allowances []string          // the meters that some tier has an allowance for, in order
	isMoney    map[string]bool   // by every meter that a tier names
}

func newCatalog(tiers []apikey.Tier) *catalog {
	c := &catalog{tiers: tiers, currencies: map[string]string{}, isMoney: map[string]bool{}}
	for _, t := range tiers {
		c.allowances = slices.AppendSeq(c.allowances, maps.Keys(t.Meters))
		for meter := range t.Meters {
			c.isMoney[meter] = false
		}
		for meter := range t.Limits.Named {
			c.isMoney[meter] = false
		}
		for meter, rate := range t.Rates {
			c.isMoney[meter] = false
			c.currencies[t.Name] = rate.Currency
		}
	}
	for _, currency := range c.currencies {
		c.isMoney[currency] = true
	}
	slices.Sort(c.allowances)
	c.allowances = slices.Compact(c.allowances)
	return c
}

// Tiers returns the tiers, the lowest first. The caller must not change them.
func (s *Session) Tiers() []apikey.Tier { return s.manager.catalog.tiers }

// Tier returns a tier by its name, or the zero Tier.
func (s *Session) Tier(name string) apikey.Tier {
	for _, t := range s.Tiers() {
		if t.Name == name {
			return t
		}
	}
	return apikey.Tier{}
}

// TierTitle returns what people call a tier.
func (s *Session) TierTitle(name string) string { return cmp.Or(s.Tier(name).Title, name) }

// SoldMeters returns the meters that some tier has an allowance for, in order.
func (s *Session) SoldMeters() []string { return slices.Clone(s.manager.catalog.allowances) }

// SellsMeters reports whether any tier has an allowance or a rate.
func (s *Session) SellsMeters() bool { return len(s.manager.catalog.allowances) > 0 || s.HasRates() }

// HasRates reports whether any tier has a rate.
func (s *Session) HasRates() bool { return len(s.manager.catalog.currencies) > 0 }

// IsMoney reports whether a meter is a currency. One that no tier names can only be that
// of an account's own rates.
func (s *Session) IsMoney(meter string) bool {
	money, known := s.manager.catalog.isMoney[meter]
	return money || (!known && price.IsCurrency(meter))
}

// TierAllows reports whether a tier allows any of what a permission stands for.
func (s *Session) TierAllows(tier string, p apikey.Permission) bool {
	return len(intersect(s.Tier(tier).Permissions, []apikey.Permission{p})) > 0
}

// TierAllowsRole reports whether a tier allows some of each of a role's permissions.
func (s *Session) TierAllowsRole(tier, role string) bool {
	permissions, exists := s.svc.Roles()[role]
	return exists && !slices.ContainsFunc(permissions, func(p apikey.Permission) bool { return !s.TierAllows(tier, p) })
}
