// Package limit puts a request's limits to a cache, and reads the answer. It knows
// which counters stand for a key's limits, an account's allowances and a key's
// caps. The arithmetic on those counters is in package cache.
//
// A [Key] says what one key draws on, and a [Charge] is one request's draw.
package limit

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/secret"
)

// Plan is a set of limits in the form that a cache takes. It never changes.
type Plan struct {
	Main  [1]cache.Quota // an array, so that a request can slice it with no allocation
	Scope cache.Scope    // its Observe holds for all of the plan
	Named map[string]cache.PerWindow

	// MainTexts is the limits of Main, ready for headers.
	MainTexts [len(cache.Amounts{})]string
}

// NewPlan returns a Plan. The limit for a month is in the window cache.Month, also
// for an account.
func NewPlan(main cache.PerWindow, named map[string]cache.PerWindow, scope cache.Scope) *Plan {
	p := &Plan{Scope: scope, Named: named}
	p.Main[0].Limits = amounts(main)
	for w, limit := range p.Main[0].Limits {
		p.MainTexts[w] = strconv.FormatInt(limit, 10)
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

// Within returns the plan that has the lower of each of p's and caps' limits.
func (p *Plan) Within(caps *Plan) *Plan {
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
	return NewPlan(lowerEach(""), named, scope)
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

// NewCaps returns the caps of a key. A cache counts a key apart only while it has
// a cap, so stored, the account's counts in the store, supplies its earlier use.
func NewCaps(keyID string, plan *Plan, stored map[string]cache.Count) *Caps {
	caps := &Caps{scope: plan.Scope, counters: map[string]cappedCounter{}}
	caps.scope.Name = keyID
	add := func(quota string) {
		counter := cappedCounter{name: capCounter(keyID, quota), limits: plan.limits(quota)}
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

// AccountSubject returns the subject of an account's live or test keys. It ends in
// the user's ID, by which the account is restored.
func AccountSubject(userID, accountID string, test bool) string {
	if test {
		return "@test:" + accountID + ":" + userID
	}
	return "@live:" + accountID + ":" + userID
}

// AccountName is what an account's subject says.
type AccountName struct {
	UserID, ID string
	Test       bool
}

// ParseAccountSubject is the inverse of AccountSubject. It reports false for a
// key's ID.
func ParseAccountSubject(subject string) (name AccountName, ok bool) {
	environment, rest, _ := strings.Cut(subject, ":")
	name.ID, name.UserID, _ = strings.Cut(rest, ":")
	name.Test = environment == "@test"
	return name, name.Test || environment == "@live"
}

// Counts returns an account's stored use as a cache's counters. It has those of
// single keys only where capped says so.
func Counts(used *billing.Used, capped func(keyID string) bool) map[string]cache.Count {
	if used.Terms == nil { // the account is gone
		return nil
	}
	at := cache.MomentAt(used.Now, used.Terms.Cycle)
	counts := map[string]cache.Count{}
	for _, c := range used.Counters {
		name := c.Name
		switch {
		case c.KeyID == "" && c.Allowance:
			name = allowanceCounter(c.Name)
		case c.KeyID == "":
		case c.Allowance || !capped(c.KeyID):
			continue
		default:
			name = capCounter(c.KeyID, c.Name)
		}
		counts[name] = cache.Count{At: at, In: cache.PerWindow{
			cache.Minute: c.Minute, cache.Hour: c.Hour, cache.Day: c.Day, cache.Cycle: c.Cycle, cache.Lifetime: c.Total,
		}}
	}
	return counts
}

// CreditUsed returns how much of its credit an account has used, if it has used so
// many units in the cycle.
func CreditUsed(available billing.Available, used int64) int64 {
	return min(max(0, used-available.Included), available.Credit)
}
