package apikey

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/apikey/apikey/internal/audit"
	"github.com/apikey/apikey/internal/catalog"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/keystore"
	"github.com/apikey/apikey/internal/permission"
	"github.com/apikey/apikey/internal/text"
)

// Tier is a plan that keys are on. Keys refer to it by name, so editing a tier
// reaches its keys. Name, Limits and Permissions are enough.
type Tier struct {
	Name string `json:"name"`

	// Title is the name that people see, if that is not Name.
	Title string `json:"title,omitempty"`

	// Retired keeps the tier for those who are on it. It is offered and suggested to
	// nobody, though an operator can still put someone on it.
	Retired bool `json:"retired,omitempty"`

	// Rank orders tiers for upgrades. If no tier has one, their order in
	// Config.Tiers counts, lowest first.
	Rank int `json:"rank"`

	Limits Limits `json:"limits"`

	// Meters is what an account on the tier may use in a cycle, by meter. A meter
	// that any tier lists here needs an account, and a tier that leaves it out
	// allows none of it, except from credit.
	Meters map[string]Allowance `json:"meters,omitempty"`

	// Rates is what the overage of each meter costs. With a rate, the money bounds
	// the overage, and so does an [Allowance].Overage that is not zero. A meter that
	// has a rate on any tier needs an account. A tier has at most 10,000 rates.
	Rates map[string]Rate `json:"rates,omitempty"`

	// Permissions is the most that a key on the tier can be granted.
	Permissions []Permission `json:"permissions"`

	// Features and Entitlements mean what the application makes of them.
	Features     []string         `json:"features,omitempty"`
	Entitlements map[string]int64 `json:"entitlements,omitempty"`

	Price Price `json:"price,omitzero"`

	// MaxKeys caps one user's keys on the tier. Zero leaves only
	// Config.MaxKeysPerUser.
	MaxKeys int `json:"maxKeys,omitempty"`

	// Shared makes all of one user's keys on the tier draw on the same counters.
	// Prefer an account ([Service.SetAccount]), which does that and can be billed.
	Shared bool `json:"shared,omitempty"`

	// Custom makes each key bring its own limits, in its Overrides.
	Custom bool `json:"custom,omitempty"`
}

// Price is what a tier costs a month. It is shown, never charged. Its Amount is in
// cents, whereas that of a [Rate] is in millionths: do not multiply it by [Money].
type Price struct {
	Amount   int64  `json:"amount"`   // in the currency's smallest unit, such as cents
	Currency string `json:"currency"` // an ISO 4217 code, such as "USD"
}

// DefaultTiers returns the tiers free, pro, enterprise and custom.
func DefaultTiers() []Tier {
	free := []Permission{"search:read", "database:read", "analytics:read"}
	pro := slices.Concat(free, []Permission{"search:advanced", "database:write", "analytics:write"})
	enterprise := slices.Concat(pro, []Permission{"database:delete", "database:schema", "analytics:export"})
	all := slices.Concat(enterprise, []Permission{"admin:users", "admin:system", "admin:billing"})
	ai := func(perHour int64) map[string]Quota { return map[string]Quota{"ai": {PerHour: perHour}} }
	return []Tier{{
		Name: "free", Rank: 1, Permissions: free, Entitlements: map[string]int64{"databases": 1},
		Limits: Limits{PerHour: 1000, PerDay: 10_000, PerMonth: 100_000, Burst: 50, Concurrent: 3, Named: ai(100)},
	}, {
		Name: "pro", Rank: 2, Permissions: pro, Entitlements: map[string]int64{"databases": 10},
		Limits: Limits{PerHour: 10_000, PerDay: 100_000, PerMonth: 2_000_000, Burst: 200, Concurrent: 10, Named: ai(2000)},
	}, {
		Name: "enterprise", Rank: 3, Permissions: enterprise, Entitlements: map[string]int64{"databases": 100},
		Limits: Limits{PerHour: 100_000, PerDay: 1_000_000, PerMonth: 20_000_000, Burst: 500, Concurrent: 50, Named: ai(20_000)},
	}, {
		Name: "custom", Rank: 4, Permissions: all, Custom: true,
	}}
}

func (t Tier) clone() Tier {
	t.Limits.Named = maps.Clone(t.Limits.Named)
	t.Permissions = append([]Permission{}, t.Permissions...)
	t.Features = slices.Clone(t.Features)
	t.Entitlements = maps.Clone(t.Entitlements)
	t.Meters = maps.Clone(t.Meters)
	t.Rates = cloneRates(t.Rates)
	return t
}

func (t Tier) catalogued() *catalog.Tier {
	return &catalog.Tier{
		Name:         t.Name,
		Rank:         t.Rank,
		Limits:       t.Limits.stored(),
		Meters:       storedAllowances(t.Meters),
		Rates:        storedRates(t.Rates),
		Retired:      t.Retired,
		Permissions:  permissionSet(t.Permissions),
		Features:     t.Features,
		Entitlements: t.Entitlements,
		MaxKeys:      t.MaxKeys,
		Shared:       t.Shared,
		Custom:       t.Custom,
	}
}

// Tiers returns the service's tiers, lowest rank first.
func (s *Service) Tiers() []Tier {
	tiers := collect.Map(s.cfg.Tiers, Tier.clone)
	slices.SortStableFunc(tiers, func(a, b Tier) int { return cmp.Compare(a.Rank, b.Rank) })
	return tiers
}

// TierChange is the outcome of moving a key to another tier.
type TierChange struct {
	Key *Key `json:"key"`

	// Dropped lists what the key could do before and cannot do now.
	Dropped []Permission `json:"dropped"`
}

// UpgradeTier is ChangeTier to a tier of higher rank. Any other gives an
// [*UpgradeError].
func (s *Service) UpgradeTier(ctx context.Context, id, tier string) (*TierChange, error) {
	return s.moveKey(ctx, id, tier, true)
}

// ChangeTier moves a key to any tier, and takes away the permissions that the
// tier forbids. Roles and wildcards stay, and give what the tier allows.
//
// Overrides stay too, unless the key leaves a Custom tier. To enter one, give
// the key its Overrides first.
//
// The key of a user who has an account gives an [*AccountTierError].
func (s *Service) ChangeTier(ctx context.Context, id, tier string) (*TierChange, error) {
	return s.moveKey(ctx, id, tier, false)
}

func (s *Service) moveKey(ctx context.Context, id, name string, upgrade bool) (*TierChange, error) {
	to := s.catalog.Tiers[name]
	if to == nil {
		return nil, invalid("Tier", s.catalog.CheckTier(name))
	}
	change := new(TierChange)
	d, err := s.keys.Change(ctx, id, func(d *keystore.Draft) error {
		if err := editable(d); err != nil {
			return err
		}
		if d.Account {
			return &AccountTierError{KeyID: d.ID, UserID: d.UserID}
		}
		from := s.catalog.Tiers[d.Tier]
		if upgrade && (from == nil || to.Rank <= from.Rank) {
			return &UpgradeError{From: d.Tier, To: name}
		}
		if to.Custom && !overridesOf(d.Key).setsLimit() {
			return invalid("Overrides", customRule)
		}
		could := s.catalog.Granted(d.Key)
		if from != nil {
			could = could.Within(from.Permissions)
			if from.Custom && !to.Custom {
				d.Overrides = nil
			}
		}
		change.Dropped = collect.Convert[Permission](slices.DeleteFunc(could, to.Permissions.Permits))
		d.Permissions = slices.DeleteFunc(slices.Clone(d.Permissions), func(p string) bool { return !to.Permissions.Overlaps(p) })
		d.Tier = name
		d.Audit.Kind = audit.TierChanged
		return nil
	})
	change.Key, err = viewChanged(d, err)
	if err != nil {
		return nil, err
	}
	return change, nil
}

// CheckFeature reports whether the key is usable and its tier has the feature.
// It reads the store; a handler should ask its [Result].
func (s *Service) CheckFeature(ctx context.Context, id, feature string) (Access, error) {
	return s.checkKey(ctx, id, func(g *catalog.Grant) *catalog.Denial { return s.catalog.DenyFeature(g, feature) })
}

// CheckEntitlement reports whether the key is usable and entitled to at least
// amount of something. It reads the store; a handler should ask its [Result].
func (s *Service) CheckEntitlement(ctx context.Context, id, name string, amount int64) (Access, error) {
	return s.checkKey(ctx, id, func(g *catalog.Grant) *catalog.Denial { return s.catalog.DenyEntitlement(g, name, amount) })
}

func (m *fieldErrors) checkTiers(tiers []Tier) {
	currencies := currenciesOf(tiers)
	for i, t := range tiers {
		path := indexed("Tiers", i) + "."
		m.check(t.Title == "" || text.IsLabel(t.Title), path+"Title", text.LabelRule)
		m.checkRates(path+"Rates", t.Rates, func(meter string) bool { return currencies[meter] })
		m.check(text.IsLabel(t.Name), path+"Name", text.LabelRule)
		m.check(!slices.ContainsFunc(tiers[:i], func(other Tier) bool { return other.Name == t.Name }), path+"Name", "is used by an earlier tier")
		m.checkLimits(path+"Limits.", t.Limits.stored())
		m.checkAllowances(path+"Meters", t.Meters)
		m.check(len(t.Permissions) > 0, path+"Permissions", "must hold at least one permission")
		for j, p := range t.Permissions {
			m.check(permission.Valid(string(p)), indexed(path+"Permissions", j), permission.Rule)
		}
		m.checkAmounts(path, map[string]int64{"MaxKeys": int64(t.MaxKeys), "Price.Amount": t.Price.Amount})
		m.checkAmounts(path+"Entitlements.", t.Entitlements)
		m.check(t.Price == Price{} || len(t.Price.Currency) == 3, path+"Price.Currency", `must be a three-letter code, such as "USD"`)
	}
}
