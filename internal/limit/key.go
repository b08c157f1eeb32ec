package limit

import (
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/internal/billing"
	"github.com/apikey/apikey/internal/collect"
	"github.com/apikey/apikey/internal/engine"
	"github.com/apikey/apikey/internal/secret"
	"github.com/apikey/apikey/internal/window"
)

// Key is what one key's requests draw on. It is safe for concurrent use once its
// exported fields are set, and must not be copied.
type Key struct {
	Plan    *Plan
	Account *Account // nil if its user has none
	Reset   Reset    // nil unless an operator has reset its counters
	Subject string

	hint   engine.Hint
	stored atomic.Pointer[storedUse] // nil once a charge has passed it on

	ownHint cache.Hint // for a user's own cache
}

// storedUse is stored usage, and when it was read.
type storedUse struct {
	counts window.Counts
	readAt time.Time
}

// freshFor is how long stored usage stands in for a new read. What other nodes write
// meanwhile is missed, as is all that they have yet to flush.
const freshFor = 250 * time.Millisecond

// SetStored gives the key's next charge stored usage that has just been read, and that
// has all of this node's use. A counter that is new starts from it with no second read,
// and one that was not drawn on for a while catches up.
func (k *Key) SetStored(counts window.Counts) {
	k.stored.Store(&storedUse{counts: counts, readAt: time.Now()})
}

// DrawOnAccount makes k draw on an account, which has this plan.
func (k *Key) DrawOnAccount(name AccountName, account *billing.Loaded, plan *Plan) {
	k.Subject = AccountSubject(name.UserID, name.ID, name.Test)
	k.Account = &Account{Loaded: account, Test: name.Test}
	k.Plan = plan
}

// caps returns the key's own limits inside its account, or nil.
func (k *Key) caps() *Plan {
	if k.Account == nil {
		return nil
	}
	return k.Account.Caps
}

// Names returns, sorted, the named quotas on which the key has a limit or a cap.
func (k *Key) Names() []string {
	names := slices.Collect(maps.Keys(k.Plan.named))
	if caps := k.caps(); caps != nil {
		names = slices.AppendSeq(names, maps.Keys(caps.named))
	}
	return collect.Distinct(names)
}

// Account is an account as one of its keys draws on it.
type Account struct {
	*billing.Loaded
	Test bool  // the key is a test key
	Caps *Plan // nil unless the key has limits of its own

	// Digest finds the key in the key table again, for a request that outlasts a
	// change of the account. It is zero if the key was loaded by its ID.
	Digest secret.Digest

	audits audits
}

// Allowed returns how many units of a meter the key's account may use in a cycle.
func (a *Account) Allowed(terms *billing.Terms, meter string) int64 {
	q := terms.Quote(meter, a.Test)
	return q.Allowed + min(q.Surplus.Load(), billing.Unlimited-q.Allowed)
}
