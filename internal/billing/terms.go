package billing

import (
	"cmp"
	"context"
	"iter"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	cached "github.com/apikey/apikey/internal/counter"
	"github.com/apikey/apikey/internal/price"
	"github.com/apikey/apikey/store"
)

// Terms is what an account may use in one cycle. It never changes, but for what its
// quotes remember.
type Terms struct {
	// What every request reads comes first, since with many accounts in use a request
	// spends most of its time waiting for memory.

	// The terms hold from validFrom until validTo. That is the cycle, but for a
	// clock that lags behind its start, and for credit that expires in it.
	validFrom, validTo int64

	// Cycle rises with each of the account's cycles. Two can have the same From.
	Cycle    int64
	From, To time.Time

	revision int64
	currency string

	// provisional says that the store may know better, and should be asked.
	provisional bool

	// carriesCredit says that the credit depends on use before a renewal or an expiry,
	// which can still grow.
	carriesCredit bool

	// Each meter that has been asked for has a quote. The first few are kept at hand.
	firstQuotes [4]atomic.Pointer[Quote]
	moreQuotes  sync.Map // by meter

	// meters lacks those of which the cycle has no allowance, credit or use.
	meters map[string]*Available

	offer  offer
	source *snapshot
	madeAt int64 // by the node's clock
}

// Available is what an account may use of one meter in one cycle.
type Available struct {
	Included, Credit, Overage, Test int64

	// NextIncluded is what the next cycle will include. After a downgrade that is less.
	NextIncluded int64
	nextOverage  int64

	// Before is what a priced meter has had as credit and overage so far. Those units
	// stay as they were split, and Credit and Overage are what is left after them.
	Before int64

	// Used is what is stored of a priced meter's use in the cycle.
	Used int64

	// Curve says what the units of live keys cost. Its Rate is nil if they cost nothing.
	Curve price.Curve
}

// Meter returns what the account may use of a meter.
func (t *Terms) Meter(name string) Available {
	if available := t.meters[name]; available != nil {
		return *available
	}
	if t.offer.Deal == nil {
		return Available{}
	}
	return t.priced(name, Line{}, 0)
}

// Listed yields the meters of which the cycle has an allowance, credit or use.
func (t *Terms) Listed() iter.Seq[string] { return maps.Keys(t.meters) }

// priced returns what is available of a priced meter after the units of a line. An
// earlier statement of the period has taken some of its allowance.
func (t *Terms) priced(meter string, line Line, taken int64) Available {
	allowance := t.offer.allowance(meter)
	// Without a track, all of the line's units came before the meter had a price.
	own := cmp.Or(line.own, &track{Progress: Progress{Included: line.Included}})
	included := max(own.Included, less(allowance.Included, taken))
	// A limit beyond what a counter can hold would be no limit at all.
	used := min(line.Used-line.Late, cached.MaxCount)
	available := Available{
		Included: included, Before: used - own.Included, Credit: line.CreditLeft, Overage: less(allowance.Overage, line.Overage),
		Test: allowance.Test, NextIncluded: allowance.Included, nextOverage: allowance.Overage, Used: used,
	}
	rate := t.offer.rate(meter)
	if rate == nil {
		return available
	}
	if allowance.Overage == 0 { // only money bounds it
		available.Overage = Unlimited
		available.nextOverage = Unlimited
	}
	freeLeft := add(included-own.Included, line.CreditLeft)
	available.Curve = price.Curve{Rate: rate, Free: add(used-own.Overage, freeLeft), Used: used, Overage: own.Overage, Start: own.Overage}
	if c := own.charge; c != nil && c.continuesAs(t.offer.Tier, rate, own.Overage) {
		available.Curve.Start = c.After
	}
	return available
}

// less returns what is left of an amount, which may be Unlimited, after n.
func less(amount, n int64) int64 {
	if amount == Unlimited {
		return Unlimited
	}
	return max(0, amount-n)
}

// Renewed returns the most that live keys may use in the next cycle, if this one uses
// so many units. Credit that was used does not come back.
func (a Available) Renewed(used int64) int64 {
	return add(add(a.NextIncluded, a.Credit-a.CreditUsed(used)), max(a.Overage, a.nextOverage))
}

// CreditUsed returns how much of Credit is gone once the cycle has used so many units.
func (a Available) CreditUsed(used int64) int64 {
	return min(max(0, less(used, a.Before)-a.Included), a.Credit)
}

// Live returns the most that live keys may use in the cycle.
func (a Available) Live() int64 { return add(add(a.Included, a.Before), add(a.Credit, a.Overage)) }

// snapshot is an account as it was read. It stays packed, which is small and
// lets the terms of any time be worked out on a copy.
type snapshot struct {
	userID string
	data   []byte
	readAt int64

	// final is the statement of the cycle that held readAt, if a node whose
	// clock is ahead had made that final.
	final *Statement
}

// snapshotOf also returns the account decoded.
func (b *Books) snapshotOf(ctx context.Context, stored *store.Account, now time.Time) (*snapshot, *Account, error) {
	a, err := decodeAccount(stored.UserID, stored.Data)
	if err != nil {
		return nil, nil, err
	}
	s := &snapshot{userID: stored.UserID, data: stored.Data, readAt: a.present(now)}
	if !a.Closed() && s.readAt < a.Final.To {
		s.final, err = finalStatementAt(ctx, b.cfg.Store, a.UserID, s.readAt)
	}
	return s, a, err
}

// termsOf works out the terms at a time from a copy of the snapshot's account,
// which it changes.
func (s *snapshot) termsOf(a *Account, at time.Time, tiers *catalog) *Terms {
	now := a.present(at)
	if a.Closed() {
		number, _ := a.last()
		from, to := a.Schedule.Bounds(now)
		return s.newTerms(Period{Number: number, From: from, To: to}, at)
	}
	a.advance(now, tiers)
	statements := a.Statements()
	index := a.open(now)
	open := &statements[index]

	if s.final != nil && s.final.From <= now && now < s.final.To {
		return s.termsOfFinal(a, open, at)
	}
	t := s.newTerms(open.Period, at)
	t.follow(a, now)
	for meter, line := range open.Meters {
		allowance := t.offer.allowance(meter)
		available := Available{Included: line.Allowance, Overage: allowance.Overage, Test: allowance.Test, NextIncluded: allowance.Included}
		// Late units are not in this cycle's counter. They must not lock the
		// customer out, but credit that they alone have used is gone.
		available.Credit = split(Totals{Allowance: line.Allowance, Used: line.Late}, line.credit()).CreditLeft
		if t.offer.class(meter) != unpriced {
			available = t.priced(meter, line, a.Cycles[index].Taken[meter])
		}
		t.meters[meter] = &available

		if index > 0 && statements[index-1].Meters[meter].credit() > 0 {
			t.carriesCredit = true
		}

		// Nodes went on using credit between the snapshot and the renewal.
		renewedSince := open.From > s.readAt && open.From <= now
		t.provisional = t.provisional || (renewedSince && line.CreditCarried > 0)
	}
	if now < a.Final.To {
		// The present cycle is final, and its statement was not read.
		t.provisional = now != s.readAt
	}
	return t
}

// follow gives the terms the account's deal, and makes them end when credit expires.
func (t *Terms) follow(a *Account, now int64) {
	// A change that holds from the next cycle is not yet in force.
	revision, deal := a.termsAt(moment{cycle: max(t.Cycle, a.Cycles[0].Number), at: now, seen: a.Revision})
	t.revision = revision
	t.offer = offer{Deal: new(*deal), list: a.tiers.prices} // a copy, which lets go of the account
	t.currency = cmp.Or(deal.Rates.Currency(), t.offer.list.Rates[deal.Tier].Currency())
	t.validTo = min(t.validTo, a.nextExpiry(now, a.Revision))
	for _, p := range a.Purchases {
		// Nodes went on using credit between the snapshot and its expiry.
		if t.source.readAt < p.Expires && p.Expires <= now {
			t.provisional = true
		}
		if p.Expires != 0 && p.Expires <= now {
			t.carriesCredit = t.carriesCredit || p.Expires > t.From.Unix()
			t.validFrom = max(t.validFrom, p.Expires-(now-t.madeAt))
		}
	}
}

// termsOfFinal lets a cycle that was made final too early run on. Its counter
// holds what its statement shows, so it keeps the credit that it had drawn. The
// rest, and any that was added since, is found in the next cycle that is not final.
func (s *snapshot) termsOfFinal(a *Account, next *Statement, at time.Time) *Terms {
	t := s.newTerms(s.final.Period, at)
	t.follow(a, a.now)
	for _, lines := range []map[string]Line{s.final.Meters, next.Meters} {
		for meter := range lines {
			line := s.final.Meters[meter]
			allowance := t.offer.allowance(meter)
			available := Available{
				Included: max(line.Allowance, allowance.Included),
				Credit:   add(line.FromCredit, next.Meters[meter].credit()),
				Overage:  allowance.Overage,
				Test:     allowance.Test,

				NextIncluded: allowance.Included,
			}
			if t.offer.class(meter) != unpriced {
				line.own = &track{Progress: Progress{Included: line.Included, Overage: line.Overage}}
				line.CreditLeft = next.Meters[meter].credit()
				available = t.priced(meter, line, 0)
			}
			t.meters[meter] = &available
		}
	}
	return t
}

func (s *snapshot) newTerms(p Period, at time.Time) *Terms {
	return &Terms{
		Cycle: p.Number, From: Time(p.From), To: Time(p.To), meters: make(map[string]*Available),
		source: s, validFrom: min(p.From, at.Unix()), validTo: p.To, madeAt: at.Unix(),
	}
}
