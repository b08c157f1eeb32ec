// Package limit puts a request's limits to a cache, and reads the answer. It knows
// which counters stand for a key's limits, an account's allowances and a key's
// caps. The arithmetic on those counters is in package cache.
//
// A [Key] says what one key draws on, and a [Charge] is what one request takes.
package limit

import (
	"maps"
	"slices"
	"strconv"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/record"
	"github.com/apikey/apikey/internal/secret"
)

// Plan is a set of limits in the form that a cache takes. It never changes.
type Plan struct {
	Main  [1]cache.Quota // an array, so that a request can slice it with no allocation
	Scope cache.Scope    // its Observe holds for all of the plan
	Named map[string]cache.PerWindow

	// mainTexts is the limits of Main, ready for headers.
	mainTexts [len(cache.Amounts{})]string
}

// newPlan returns a Plan. The limit for a month is in the window cache.Month, also
// for an account.
func newPlan(main cache.PerWindow, named map[string]cache.PerWindow, scope cache.Scope) *Plan {
	p := &Plan{Scope: scope, Named: named}
	p.Main[0].Limits = amounts(main)
	for w, limit := range p.Main[0].Limits {
		p.mainTexts[w] = strconv.FormatInt(limit, 10)
	}
	return p
}

func amounts(limits cache.PerWindow) cache.Amounts {
	return cache.Amounts(limits[:len(cache.Amounts{})])
}

// limits returns the limits on a named quota, or on requests if name is empty.
func (p *Plan) limits(name string) (limits cache.PerWindow) {
	if name != "" {
		return p.Named[name]
	}
	copy(limits[:], p.Main[0].Limits[:])
	return limits
}

// within returns the plan that has the lower of each of p's and caps' limits.
func (p *Plan) within(caps *Plan) *Plan {
	lowerEach := func(name string) cache.PerWindow {
		limits := p.limits(name)
		for w, other := range caps.limits(name) {
			limits[w] = lower(limits[w], other)
		}
		return limits
	}
	named := map[string]cache.PerWindow{}
	for _, plan := range []*Plan{p, caps} {
		for name := range plan.Named {
			named[name] = lowerEach(name)
		}
	}
	scope := p.Scope
	scope.Concurrent = lower(scope.Concurrent, caps.Scope.Concurrent)
	scope.Bucket.Capacity = lower(scope.Bucket.Capacity, caps.Scope.Bucket.Capacity)
	scope.Bucket.Rate = lower(scope.Bucket.Rate, caps.Scope.Bucket.Rate)
	return newPlan(lowerEach(""), named, scope)
}

// lower returns the lower of two limits, of which zero is no limit.
func lower[T int64 | float64](a, b T) T {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}

// Key is what one key's requests draw on. Only its Hint changes.
type Key struct {
	Plan    *Plan
	Account *Account // nil if its user has none
	Reset   Reset    // nil unless an operator has reset its counters
	Subject string
	Hint    cache.Hint
}

// DrawOnAccount makes k draw on an account, which has this plan.
func (k *Key) DrawOnAccount(name AccountName, account *billing.Loaded, plan *Plan) {
	k.Subject = AccountSubject(name.UserID, name.ID, name.Test)
	k.Account = &Account{Loaded: account, Test: name.Test}
	k.Plan = plan
}

// Names returns, sorted, the named quotas on which the key has a limit or a cap.
func (k *Key) Names() []string {
	names := slices.Collect(maps.Keys(k.Plan.Named))
	if k.Account != nil && k.Account.Caps != nil {
		for name := range k.Account.Caps.counters {
			if name != "" && !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)
	return names
}

// Account is an account as one of its keys draws on it.
type Account struct {
	*billing.Loaded
	Test bool // the key is a test key
	Caps *Caps

	// Digest finds the key in the key table again, for a request that outlasts a
	// change of the account. It is zero if the key was loaded by its ID.
	Digest secret.Digest
}

// Allowed returns how many units of a meter the key's account may use in a cycle.
func (a *Account) Allowed(terms *billing.Terms, meter string) int64 {
	if a.Test {
		return terms.Meters[meter].Test
	}
	return terms.Meters[meter].Live()
}

// Caps is the limits of one key inside its account. It never changes.
type Caps struct {
	scope    cache.Scope
	counters map[string]cappedCounter // by quota, or "" for requests
}

type cappedCounter struct {
	name   string
	limits cache.PerWindow
	floor  *cache.Count
}

// NewCaps returns the caps of a key whose account has these limits. A cache counts
// a key apart only while it has a cap, so stored, the account's counts in the store,
// supplies its earlier use.
func NewCaps(k *record.Key, account Limits, stored map[string]cache.Count) *Caps {
	plan := ownPlan(k, account)
	caps := &Caps{scope: plan.Scope, counters: map[string]cappedCounter{}}
	caps.scope.Name = k.ID
	add := func(quota string) {
		counter := cappedCounter{name: capCounter(k.ID, quota), limits: plan.limits(quota)}
		if count, ok := stored[counter.name]; ok {
			counter.floor = &count
		}
		if counter.limits != (cache.PerWindow{}) {
			caps.counters[quota] = counter
		}
	}
	add("")
	for quota := range plan.Named {
		add(quota)
	}
	return caps
}

// The names of an account's counters. A limit's has the name of its quota, which
// cannot hold these marks.

func allowanceCounter(meter string) string  { return "$" + meter }
func capCounter(keyID, quota string) string { return keyID + "/" + quota }

// CreditUsed returns how much of its credit an account has used, if it has used so
// many units in the cycle.
func CreditUsed(available billing.Available, used int64) int64 {
	return min(max(0, used-available.Included), available.Credit)
}
