package access

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/apikey/apikey"
)

// Offer is what a caller may give to a key now.
type Offer struct {
	Tiers []TierOffer `json:"tiers"`

	// Withheld says that a user has no choices because a key of theirs is
	// suspended, and they could else replace it.
	Withheld bool `json:"withheld"`
}

// TierOffer is a tier, and what may be granted on it.
type TierOffer struct {
	Name        string              `json:"name"`
	Limits      apikey.Limits       `json:"limits"`
	Price       apikey.Price        `json:"price,omitzero"`
	Custom      bool                `json:"custom"`
	Permissions []apikey.Permission `json:"permissions"`
	Roles       []string            `json:"roles"`
}

// Tier returns the offer of one tier, which is zero if there is none.
func (o *Offer) Tier(name string) TierOffer {
	for _, t := range o.Tiers {
		if t.Name == name {
			return t
		}
	}
	return TierOffer{}
}

// Offer returns what the caller may give to a key.
func (d *Desk) Offer(ctx context.Context) (*Offer, error) {
	offer := &Offer{Tiers: []TierOffer{}}
	roles := d.svc.Roles()
	for _, t := range d.svc.Tiers() {
		if d.Operator || !t.Custom && slices.Contains(d.Choices.Tiers, t.Name) {
			offer.Tiers = append(offer.Tiers, d.offerOn(t, roles))
		}
	}
	if d.Operator || len(offer.Tiers) == 0 {
		return offer, nil
	}
	held, err := d.holdsSuspendedKey(ctx)
	if held {
		offer = &Offer{Tiers: []TierOffer{}, Withheld: true}
	}
	return offer, err
}

func (d *Desk) offerOn(t apikey.Tier, roles map[string][]apikey.Permission) TierOffer {
	offer := TierOffer{Name: t.Name, Limits: t.Limits, Price: t.Price, Custom: t.Custom, Permissions: t.Permissions, Roles: []string{}}
	if !d.Operator {
		offer.Permissions = intersect(t.Permissions, d.Choices.Permissions)
	}
	for _, name := range slices.Sorted(maps.Keys(roles)) {
		offTier := func(p apikey.Permission) bool { return len(intersect(t.Permissions, []apikey.Permission{p})) == 0 }
		if d.mayGrantRole(name) && !slices.ContainsFunc(roles[name], offTier) {
			offer.Roles = append(offer.Roles, name)
		}
	}
	return offer
}

// intersect returns what both lists cover, in the order of the first.
func intersect(first, second []apikey.Permission) []apikey.Permission {
	both := []apikey.Permission{}
	for _, a := range first {
		for _, b := range second {
			narrower := a
			if a.Covers(b) {
				narrower = b
			}
			if b.Covers(narrower) && !slices.Contains(both, narrower) {
				both = append(both, narrower)
			}
		}
	}
	return both
}

func covers(set []apikey.Permission, p apikey.Permission) bool {
	return slices.ContainsFunc(set, func(member apikey.Permission) bool { return member.Covers(p) })
}

func (c Caller) mayGrantRole(name string) bool {
	return c.Operator || slices.Contains(c.Choices.Roles, name)
}

// grants is what a key may do, directly and through roles.
type grants struct {
	permissions []apikey.Permission
	roles       []string
}

// checkGrants notes each of wanted that a user's key has not got and that
// choices does not allow.
func (m *Mistakes) checkGrants(wanted, has grants, choices Choices) {
	refuse := func(field string, i int, name string) {
		m.Add(fmt.Sprintf("%s[%d]", field, i), strconv.Quote(Echo(name))+" is not yours to grant")
	}
	for i, p := range wanted.permissions {
		if !covers(has.permissions, p) && !covers(choices.Permissions, p) {
			refuse("permissions", i, string(p))
		}
	}
	for i, role := range wanted.roles {
		if !slices.Contains(has.roles, role) && !slices.Contains(choices.Roles, role) {
			refuse("roles", i, role)
		}
	}
}

// CheckOffer refuses a caller who has no tier to choose, and says why.
func (d *Desk) CheckOffer(offer *Offer) error {
	switch {
	case offer.Withheld:
		return forbidden("You cannot create a key or change a tier while one of your keys is suspended.")
	case len(offer.Tiers) == 0:
		return d.OperatorOnly("create a key or change a tier")
	default:
		return nil
	}
}

// checkTier refuses a user a tier that is not on offer.
func (d *Desk) checkTier(ctx context.Context, name string) error {
	offer, err := d.Offer(ctx)
	if err == nil {
		err = d.CheckOffer(offer)
	}
	switch {
	case err != nil:
		return err
	case name == "":
		return Mistakes{{Field: "tier", Message: "must not be empty"}}.Err()
	case offer.Tier(name).Name == "":
		return Mistakes{{Field: "tier", Message: strconv.Quote(Echo(name)) + " is not a tier that you may choose"}}.forbid()
	default:
		return nil
	}
}
