package billing

import (
	"context"
	"encoding/json"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/store"
)

// Terms is what an account may use in one cycle. It never changes.
type Terms struct {
	// Cycle rises with each of the account's cycles. Two can have the same From.
	Cycle    int64
	From, To time.Time

	// Meters lacks those of which the account may use nothing.
	Meters map[string]Available

	source *snapshot

	// The terms hold from validFrom until validTo. That is the cycle, but for a
	// clock that lags behind its start.
	validFrom, validTo int64

	// provisional says that the store may know better, and should be asked.
	provisional bool

	// carriesCredit says that credit comes from a cycle that can still change.
	carriesCredit bool
}

// Available is what an account may use of one meter in one cycle.
type Available struct {
	Included, Credit, Overage, Test int64

	// NextIncluded is what the next cycle will include. After a downgrade that is less.
	NextIncluded int64
}

// Live returns the most that live keys may use in the cycle.
func (a Available) Live() int64 { return add(add(a.Included, a.Credit), a.Overage) }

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
	allowances := a.AllowancesOn(tiers.configured)

	if s.final != nil && s.final.From <= now && now < s.final.To {
		return s.termsOfFinal(open, allowances, at)
	}
	t := s.newTerms(open.Period, at)
	for meter, line := range open.Meters {
		allowance := allowances[meter]
		available := Available{Included: line.Allowance, Overage: allowance.Overage, Test: allowance.Test, NextIncluded: allowance.Included}
		// Late units are not in this cycle's counter. They must not lock the
		// customer out, but credit that they alone have used is gone.
		available.Credit = split(Totals{Allowance: line.Allowance, Used: line.Late}, line.credit()).CreditLeft
		t.Meters[meter] = available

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

// termsOfFinal lets a cycle that was made final too early run on. Its counter
// holds what its statement shows, so it keeps the credit that it had drawn. The
// rest, and any that was added since, is found in the next cycle that is not final.
func (s *snapshot) termsOfFinal(next *Statement, allowances map[string]Allowance, at time.Time) *Terms {
	t := s.newTerms(s.final.Period, at)
	for _, lines := range []map[string]Line{s.final.Meters, next.Meters} {
		for meter := range lines {
			line := s.final.Meters[meter]
			t.Meters[meter] = Available{
				Included: max(line.Allowance, allowances[meter].Included),
				Credit:   add(line.FromCredit, next.Meters[meter].credit()),
				Overage:  allowances[meter].Overage,
				Test:     allowances[meter].Test,

				NextIncluded: allowances[meter].Included,
			}
		}
	}
	return t
}

func (s *snapshot) newTerms(p Period, at time.Time) *Terms {
	return &Terms{
		Cycle: p.Number, From: Time(p.From), To: Time(p.To), Meters: make(map[string]Available),
		source: s, validFrom: min(p.From, at.Unix()), validTo: p.To,
	}
}

// Loaded is an account as one loaded key sees it, and that key's units that wait
// for a flush. It is safe for concurrent use. The key's owner drops it when the
// change feed names the key, and its units are flushed all the same.
type Loaded struct {
	terms atomic.Pointer[Terms]

	mu     sync.Mutex // guards the next two
	units  []units
	queued bool // it is in Books.waiting

	// These never change.
	ID        string
	Tier      string
	Closed    bool
	Overrides json.RawMessage
	Reset     json.RawMessage

	books  *Books
	userID string
	keyID  string
	test   bool

	renewing sync.Mutex // held while the store is asked; guards failedAt
	failedAt time.Time
}

// Load reads the account of a key's user. It returns nil if there is none.
func (b *Books) Load(ctx context.Context, userID, keyID string, test bool) (*Loaded, error) {
	terms, a, err := b.readTerms(ctx, userID, b.cfg.Now())
	if err != nil || a == nil {
		return nil, err
	}
	l := &Loaded{
		ID: a.ID, Tier: a.Tier, Closed: a.Closed(), Overrides: a.Overrides, Reset: a.Reset,
		books: b, userID: userID, keyID: keyID, test: test,
	}
	l.terms.Store(terms)
	return l, nil
}

// readTerms returns nothing if the user has no account.
func (b *Books) readTerms(ctx context.Context, userID string, now time.Time) (*Terms, *Account, error) {
	read := func() (*Terms, *Account, error) {
		found, err := b.readAccounts(ctx, store.AccountFilter{UserIDs: []string{userID}, OmitCounters: true})
		if err != nil || len(found) == 0 {
			return nil, nil, err
		}
		source, a, err := b.snapshotOf(ctx, &found[0], now)
		if err != nil {
			return nil, nil, err
		}
		return source.termsOf(a, now, b.catalog.Load()), a, nil
	}
	// Asked first, since a flush that ends during the read may not show in it.
	unwritten := b.hasUnits(userID)
	terms, a, err := read()
	if err != nil || a == nil || !unwritten || !terms.carriesCredit {
		return terms, a, err
	}
	// What this node has yet to write may have used up that credit.
	if err := b.flushUser(ctx, userID); err != nil {
		return nil, nil, err
	}
	return read()
}

// At returns the terms at a time, without asking the store.
func (l *Loaded) At(now time.Time) *Terms {
	current := l.terms.Load()
	if second := now.Unix(); current.validFrom <= second && second < current.validTo {
		return current
	}
	source := current.source
	a, _ := decodeAccount(source.userID, source.data) // It was decoded when it was read.
	terms := source.termsOf(a, now, l.books.catalog.Load())
	l.terms.CompareAndSwap(current, terms) // unless the store has told better meanwhile
	return terms
}

// Follow gives l the terms of a later reading of the same account.
func (l *Loaded) Follow(later *Loaded) { l.terms.Store(later.terms.Load()) }

// renewalRetry is how long provisional terms are used after the store has failed.
const renewalRetry = 5 * time.Second

// Terms is At, but reads the account again after a renewal that carries credit
// over. While the store fails, it gives what At gives.
func (l *Loaded) Terms(ctx context.Context, now time.Time) *Terms {
	if terms := l.At(now); !terms.provisional {
		return terms
	}
	l.renewing.Lock()
	defer l.renewing.Unlock()
	known := l.At(now)
	if !known.provisional || time.Since(l.failedAt) < renewalRetry {
		return known
	}
	// Others wait for this read, so it must not fail with this request.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), l.books.cfg.RequestTimeout)
	defer cancel()
	terms, a, err := l.books.readTerms(ctx, l.userID, now)
	if err != nil || a == nil || a.ID != l.ID {
		l.failedAt = time.Now()
		return known
	}
	l.terms.Store(terms)
	return terms
}

// Count adds to one of the account's limits: that of requests if name is empty.
// A negative cost is a refund.
func (l *Loaded) Count(now time.Time, name string, cost int64) { l.note(now, name, false, cost) }

// Spend adds a meter's units to its limits, its allowance and the statement.
func (l *Loaded) Spend(now time.Time, meter string, n int64) { l.note(now, meter, true, n) }

func (l *Loaded) note(now time.Time, name string, metered bool, n int64) {
	if n == 0 {
		return
	}
	terms := l.At(now)
	l.add(units{at: now.Unix(), cycle: terms.Cycle, cycleFrom: terms.From.Unix(), name: name, metered: metered, n: n})
}

const (
	// recentUnits is how far back a key's units are searched for their like.
	recentUnits = 32

	// manyUnits is more than pile up between two flushes. Past it the store must
	// be failing, and units are summed by the hour to bound their memory.
	manyUnits = 512
)

func (l *Loaded) add(u units) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.queued {
		// Under the lock, so that no call returns before a flush can find its units.
		l.queued = true
		l.books.enqueue(l)
	}
	coarse := len(l.units) >= manyUnits
	recent := l.units[max(0, len(l.units)-recentUnits):]
	for i := range slices.Backward(recent) {
		like := &recent[i]
		sameTime := like.at == u.at || (coarse && like.at/secondsPerHour == u.at/secondsPerHour)
		if sameTime && like.cycle == u.cycle && like.metered == u.metered && like.name == u.name {
			like.n = add(like.n, u.n)
			return
		}
	}
	l.units = append(l.units, u)
}

// take removes the units that wait.
func (l *Loaded) take() tally {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := tally{accountID: l.ID, keyID: l.keyID, test: l.test, units: l.units, from: l}
	l.units = nil
	l.queued = false
	return t
}
