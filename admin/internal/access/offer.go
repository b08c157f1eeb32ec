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

	// AccountTier is set if the caller is a user with an account, who may create
	// keys. All their keys are on that tier, so no other is on offer.
	AccountTier string `json:"accountTier,omitempty"`

	// Withheld says that a user has no choices because a key of theirs is
	// suspended, and they could otherwise replace it.
	Withheld bool `json:"withheld"`
}

// TierOffer is a tier, and what may be granted on it.
type TierOffer struct {
	Name        string                      `json:"name"`
	Title       string                      `json:"title,omitempty"`
	Retired     bool                        `json:"retired,omitempty"`
	Limits      apikey.Limits               `json:"limits"`
	Price       apikey.Price                `json:"price,omitzero"`
	Meters      map[string]apikey.Allowance `json:"meters,omitempty"`
	Rates       map[string]apikey.Rate      `json:"rates,omitempty"`
	Custom      bool                        `json:"custom"`
	Permissions []apikey.Permission         `json:"permissions"`
	Roles       []string                    `json:"roles"`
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
func (s *Session) Offer(ctx context.Context) (*Offer, error) {
	offer := &Offer{Tiers: []TierOffer{}}
	if s.ReadOnly {
		return offer, nil
	}
	mayChooseAny := !s.Operator && len(s.Choices.Tiers) > 0
	if mayChooseAny {
		account, err := s.AccountIfAny(ctx, s.Name)
		if err != nil {
			return nil, err
		}
		if account != nil {
			offer.AccountTier = account.Tier
		}
	}
	roles := s.svc.Roles()
	for _, t := range s.Tiers() {
		if s.mayChooseTier(t, offer.AccountTier) {
			offer.Tiers = append(offer.Tiers, s.offerOn(t, roles))
		}
	}
	if s.Operator || len(offer.Tiers) == 0 {
		return offer, nil
	}
	withheld, err := s.holdsSuspendedKey(ctx)
	if withheld {
		offer.Tiers = []TierOffer{}
		offer.Withheld = true
	}
	return offer, err
}

// offerOn returns the permissions and roles that the caller may grant on a tier.
func (s *Session) offerOn(t apikey.Tier, roles map[string][]apikey.Permission) TierOffer {
	offer := TierOffer{
		Name:        t.Name,
		Title:       t.Title,
		Retired:     t.Retired,
		Limits:      t.Limits,
		Price:       t.Price,
		Meters:      t.Meters,
		Rates:       t.Rates,
		Custom:      t.Custom,
		Permissions: t.Permissions,
		Roles:       []string{},
	}
	if !s.Operator {
		offer.Permissions = intersect(t.Permissions, s.Choices.Permissions)
	}
	for _, name := range slices.Sorted(maps.Keys(roles)) {
		offTier := func(p apikey.Permission) bool { return len(intersect(t.Permissions, []apikey.Permission{p})) == 0 }
		if s.mayGrantRole(name) && !slices.ContainsFunc(roles[name], offTier) {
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

// mayChooseTier reports whether the caller may put a key on t. A custom tier
// allows whatever a key is granted, so it is never a user's to choose.
func (c Caller) mayChooseTier(t apikey.Tier, accountTier string) bool {
	switch {
	case c.Operator:
		return true
	case t.Custom:
		return false
	case accountTier != "":
		return t.Name == accountTier
	default:
		return !t.Retired && slices.Contains(c.Choices.Tiers, t.Name)
	}
}

func (c Caller) mayGrantRole(name string) bool {
	return c.Operator || slices.Contains(c.Choices.Roles, name)
}

// grants is what a key may do, directly and through roles.
type grants struct {
	permissions []apikey.Permission
	roles       []string
}

// checkGrants notes each wanted grant that the key does not have already and
// that choices does not allow.
func (e *FieldErrors) checkGrants(wanted, has grants, choices Choices) {
	refuse := func(field string, i int, name string) {
		e.Add(fmt.Sprintf("%s[%d]", field, i), strconv.Quote(Excerpt(name))+" is not yours to grant")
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
func (s *Session) CheckOffer(offer *Offer) error {
	switch {
	case offer.Withheld:
		return forbidden("You cannot create a key or change a tier while one of your keys is suspended.")
	case len(offer.Tiers) == 0:
		return s.OperatorOnly("create a key or change a tier")
	default:
		return nil
	}
}

// checkTier refuses a user a tier that is not on offer.
func (s *Session) checkTier(offer *Offer, name string) error {
	if err := s.CheckOffer(offer); err != nil {
		return err
	}
	switch {
	case name == "":
		return FieldErrors{{Field: "tier", Message: "must not be empty"}}.Err()
	case offer.Tier(name).Name == "":
		return FieldErrors{{Field: "tier", Message: strconv.Quote(Excerpt(name)) + " is not a tier that you may choose"}}.forbid()
	default:
		return nil
	}
}
