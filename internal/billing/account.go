package billing

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

const accountIDPrefix = "acct_"

// Account is the stored record of an account. Each reader decodes its own.
type Account struct {
	Version int    `json:"v"`
	UserID  string `json:"-"`

	// ID is new each time that the user is given an account, so that nothing
	// counted for a deleted account reaches its successor.
	ID string `json:"id"`

	Deal
	Overrides json.RawMessage `json:"overrides,omitempty"` // of the tier's limits; opaque here
	Caps      json.RawMessage `json:"caps,omitempty"`      // the customer's own; opaque here
	Schedule  Schedule        `json:"schedule"`

	// Reset says how far an operator has reset the counters of limits. It is opaque here.
	Reset json.RawMessage `json:"reset,omitempty"`

	Created  time.Time `json:"created"`
	Updated  time.Time `json:"updated"`
	ClosedAt time.Time `json:"closedAt,omitzero"`

	// LastEvent is the latest change that came with the payment system's time.
	LastEvent Event `json:"lastEvent,omitzero"`

	// First is the schedule and the start of the account's first cycle.
	First FirstCycle `json:"first,omitzero"`

	// Since says from when Tier and Allowances hold.
	Since Since `json:"since,omitzero"`

	// Cycles are those that are not final, oldest first. An open account has at
	// least one. Final sums up all before them.
	Cycles []Cycle `json:"cycles,omitempty"`
	Final  Final   `json:"final,omitzero"`

	// CreditWhileClosed is credit that waits for a cycle to be added in.
	CreditWhileClosed map[string]int64 `json:"creditWhileClosed,omitempty"`

	// Entries counts the entries of credit, and Funded is each meter's credit
	// just after its last. Credit runs low in relation to that.
	Entries int64            `json:"entries,omitempty"`
	Funded  map[string]int64 `json:"funded,omitempty"`

	// Purchases lists those that are kept apart, oldest first.
	Purchases []*Purchase `json:"purchases,omitempty"`

	// Revision is the number of the last revision. Revisions has those that units
	// may still have been used before, oldest first.
	Revision  int64      `json:"revision,omitempty"`
	Revisions []Revision `json:"revisions,omitempty"`

	unknown wire.Unknown

	// These are what the account has last advanced to.
	now   int64
	tiers *catalog
}

// Event is a change as the payment system timed it.
type Event struct {
	Time    time.Time `json:"time"`
	Closing bool      `json:"closing,omitempty"`
}

// FirstCycle is how an account began.
type FirstCycle struct {
	Schedule Schedule `json:"schedule"`
	From     int64    `json:"from"`
}

// Since is a moment in an account's life. A time alone cannot order the things
// that happen in one second.
type Since struct {
	Time     int64 `json:"time"`
	Cycle    int64 `json:"cycle"`
	TierEdit int64 `json:"tierEdit,omitempty"`
}

// Cycle is a cycle that is not final, with its totals so far.
type Cycle struct {
	Period
	Requests int64              `json:"requests,omitempty"` // of live keys, by their cost
	Meters   map[string]*Totals `json:"meters,omitempty"`

	// Stretches divides by time the units whose split depends on that.
	Stretches []Stretch `json:"stretches,omitempty"`

	// Active is when the account was used or changed in it.
	Active Span `json:"active,omitzero"`

	// SetBack marks a cycle that was moved back to a period whose statement may be
	// final already. Taken is what that statement took of each allowance.
	SetBack bool             `json:"setBack,omitempty"`
	Taken   map[string]int64 `json:"taken,omitempty"`
}

// Final is what the last final statement hands on.
type Final struct {
	Number     int64            `json:"number"`
	To         int64            `json:"to"`
	CreditLeft map[string]int64 `json:"creditLeft,omitempty"` // that is lasting
	Unused     map[string]int64 `json:"unused,omitempty"`     // of the allowance, if the account is closed
	Active     LastActive       `json:"active,omitzero"`
}

// Closed reports whether the account is closed.
func (a *Account) Closed() bool { return !a.ClosedAt.IsZero() }

// The statuses of an account.
const (
	Open   = "open"
	Closed = "closed"
)

// Status returns Open or Closed.
func (a *Account) Status() string {
	if a.Closed() {
		return Closed
	}
	return Open
}

func (c *Cycle) meter(name string) *Totals {
	if c.Meters[name] == nil {
		c.Meters = put(c.Meters, name, new(Totals))
	}
	return c.Meters[name]
}

// last returns the number and the end of the account's last cycle, final or not.
func (a *Account) last() (number, end int64) {
	if n := len(a.Cycles); n > 0 {
		return a.Cycles[n-1].Number, a.Cycles[n-1].To
	}
	return a.Final.Number, a.Final.To
}

// begin adds a cycle.
func (a *Account) begin(from, to int64) *Cycle {
	number, _ := a.last()
	c := Cycle{Period: Period{Number: number + 1, From: from, To: to, Tier: a.Tier}}
	for meter, added := range a.CreditWhileClosed {
		c.meter(meter).CreditAdded = added
	}
	a.CreditWhileClosed = nil
	a.Cycles = append(a.Cycles, c)
	return &a.Cycles[len(a.Cycles)-1]
}

// beginAt adds a cycle that runs from a time to the schedule's next boundary.
func (a *Account) beginAt(from int64) {
	_, to := a.Schedule.Bounds(from)
	a.begin(from, to)
}

// open returns the index of an open account's cycle at now. That is the earliest
// that has not ended, even if it has not begun either, as when a node whose clock
// is ahead has made the present cycle final. The account must have advanced to now.
func (a *Account) open(now int64) int {
	return slices.IndexFunc(a.Cycles, func(c Cycle) bool {
		return c.To > max(now, c.From)
	})
}

// advance adds the cycles that have begun by now, and raises each cycle's
// allowance to the highest that the account has had in it. It reports whether
// the account had to be set back first.
func (a *Account) advance(now int64, tiers *catalog) (setBack bool) {
	a.now = now
	a.tiers = tiers
	setBack = a.isAhead(now)
	if setBack {
		a.setBack(now, tiers)
	}
	for _, end := a.last(); !a.Closed() && end <= now; _, end = a.last() {
		a.beginAt(end)
	}
	for i := range a.Cycles {
		if c := &a.Cycles[i]; c.Number >= a.Since.Cycle && !c.AfterClosing {
			a.raiseAllowance(c, now, tiers)
		}
	}
	a.collectRefunds() // a raised allowance may have freed credit
	return setBack
}

// offer returns the account's present deal at this node's prices.
func (a *Account) offer() offer { return offer{Deal: &a.Deal, list: a.tiers.prices} }

// Currency returns that of the account's present rates, or "" if it has none.
func (a *Account) Currency() string {
	return cmp.Or(a.Rates.Currency(), a.tiers.prices.Rates[a.Tier].Currency())
}

// hasNewTerms reports whether the record holds anything that format 1 lacks.
func (a *Account) hasNewTerms() bool {
	hasStretches := slices.ContainsFunc(a.Cycles, func(c Cycle) bool { return len(c.Stretches) > 0 })
	return hasStretches || a.Revision > 0 || len(a.Rates) > 0 || len(a.Caps) > 0 || len(a.Purchases) > 0 || a.followsInPart()
}

// raise makes the cycle include at least so much of a meter.
func (c *Cycle) raise(meter string, included int64) {
	if included != Unlimited {
		included -= c.Taken[meter]
	}
	totals := c.meter(meter)
	totals.Allowance = max(totals.Allowance, included)
}

func (a *Account) raiseAllowance(c *Cycle, now int64, tiers *catalog) {
	raiseByTier := func(included map[string]int64) {
		for meter, n := range included {
			if own, negotiated := a.Allowances[meter]; !negotiated || own.Included == asTier {
				c.raise(meter, n)
			}
		}
	}
	for meter, allowance := range a.Allowances {
		c.raise(meter, allowance.over(Allowance{}).Included)
	}
	first := max(c.From, a.Since.Time)
	last := max(first, min(now, c.To-1))
	tiers.history.during(a.Tier, first, last, a.Since.TierEdit, raiseByTier)

	// What this node lets the account use is not billed as overage, even while
	// other nodes have another idea of the tier.
	if isOpen := !a.Closed() && c.From <= now && now < c.To; isOpen {
		raiseByTier(includedBy(tiers.configured[a.Tier]))
	}
}

// AllowancesOn returns the account's present allowances by meter: those of its
// tier, and in their place any that were negotiated.
func (a *Account) AllowancesOn(tiers Tiers) map[string]Allowance {
	allowances := make(map[string]Allowance)
	maps.Copy(allowances, tiers[a.Tier])
	for meter, negotiated := range a.Allowances {
		allowances[meter] = negotiated.over(allowances[meter])
	}
	return allowances
}

// OpenStatement returns the statement of the cycle that is open at now, to which
// the account must have advanced. It is nil for a closed account.
func (a *Account) OpenStatement(now time.Time) *Statement {
	if a.Closed() {
		return nil
	}
	return &a.Statements()[a.open(a.present(now))]
}

// cycleFor returns the cycle that bills the units of a tally, and whether they
// are late for their own.
func (a *Account) cycleFor(t *units, now int64) (c *Cycle, late bool) {
	wasFinal := t.cycle <= a.Final.Number && t.at <= a.Final.To
	for i := range a.Cycles {
		candidate := &a.Cycles[i]
		// The cycle that the node counted in decides the second in which a
		// change ended it. After that second the node had not heard of the change.
		countedHere := candidate.Number == t.cycle && candidate.From == t.cycleFrom && t.at <= candidate.To
		if countedHere && !candidate.AfterClosing {
			return candidate, false
		}
		// The last to begin also takes what running requests spent after a closing.
		if candidate.From <= t.at && !candidate.AfterClosing && (!wasFinal || candidate.SetBack) {
			c = candidate
		}
	}
	if c != nil {
		return c, false
	}
	if len(a.Cycles) == 0 {
		a.beginAfterClosing(now)
	}
	return &a.Cycles[0], true
}

// beginAfterClosing adds a cycle for the late units of a closed account. It gets
// the allowance that the last cycle left unused, since those units would have
// been free had they come in time.
func (a *Account) beginAfterClosing(now int64) {
	at := max(now, a.Final.To)
	c := a.begin(at, at)
	c.AfterClosing = true
	for meter, unused := range a.Final.Unused {
		c.meter(meter).Allowance = unused
	}
}

// bill adds the units of one key.
func (c *Cycle) bill(meter, keyID string, n, at int64, late bool) {
	totals := c.meter(meter)
	totals.Used = add(totals.Used, n)
	if late {
		totals.Late = add(totals.Late, n)
	}
	totals.Keys = put(totals.Keys, keyID, add(totals.Keys[keyID], n))
	day := c.dayOf(at)
	totals.Days = put(totals.Days, day, add(totals.Days[day], n))
}

// dayOf returns the cycle's day that is nearest to a time.
func (c *Cycle) dayOf(at int64) int64 { return max(c.From, min(at, c.To-1)) / secondsPerDay }

// finalize removes the cycles that ended by a time, and returns their statements.
func (a *Account) finalize(endedBy int64) []Statement {
	count := 0
	for count < len(a.Cycles) && a.Cycles[count].To <= endedBy {
		count++
	}
	if count == 0 {
		return nil
	}
	statements, lots := a.reckon(count)
	for _, l := range lots {
		l.Final = LotTotals{Shown: l.shown, Spent: l.spent, Carried: l.carried}
	}
	last := &statements[count-1]
	a.Final = Final{Number: last.Number, To: last.To, CreditLeft: last.lastingLeft(), Active: a.lastActive(statements)}
	a.Cycles = a.Cycles[count:]
	if a.Closed() {
		a.Final.Unused = last.amounts(func(l Line) int64 { return l.Allowance - l.Included })
	}
	a.forgetPurchases()
	a.forgetRevisions()
	return statements
}

// decodeAccount unpacks a stored account.
func decodeAccount(userID string, data []byte) (_ *Account, err error) {
	a := &Account{UserID: userID}
	a.unknown, err = wire.DecodeJSON(data, a)
	if err := checkDecoded(err, a.Version); err != nil {
		return nil, fmt.Errorf("the account of user %q: %w", userID, err)
	}
	return a, nil
}

// encode packs the account, with the figures by which the store finds it.
func (a *Account) encode(now time.Time) *store.Account {
	if a.hasNewTerms() {
		a.Version = pricedVersion
	}
	stored := &store.Account{UserID: a.UserID, Tier: a.Tier, Closed: a.Closed(), Data: a.unknown.AddTo(marshal(a))}
	if len(a.Cycles) > 0 {
		stored.DueAt = Time(min(a.Cycles[0].To, a.nextWarning()))
	}
	if open := a.OpenStatement(now); open != nil {
		stored.Requests = open.Requests
		stored.Fullness = Fullness(open.Share())
		stored.RankedUntil = Time(open.To)
	}
	return stored
}
