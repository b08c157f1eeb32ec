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

// Loaded is an account as one loaded key sees it, and that key's units that wait
// for a flush. It is safe for concurrent use. The key's owner drops it when the
// change feed names the key, and its units are flushed all the same.
type Loaded struct {
	terms atomic.Pointer[Terms]

	// These never change. They keep terms, which all cores read, out of mu's cache line.
	books  *Books
	Closed bool
	test   bool
	ID     string
	Tier   string
	keyID  string

	mu     sync.Mutex // guards the next three
	queued bool       // it is in Books.waiting
	units  []units

	// firstUnits backs units while they are few, which spares a request an allocation
	// and a wait for memory.
	firstUnits [2]units

	// These never change either.
	userID    string
	Overrides json.RawMessage
	Caps      json.RawMessage
	Reset     json.RawMessage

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
		ID: a.ID, Tier: a.Tier, Closed: a.Closed(), Overrides: a.Overrides, Caps: a.Caps, Reset: a.Reset,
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
	u := l.unitsAt(now)
	u.name = name
	u.metered = metered
	u.n = n
	l.add(u)
}

// unitsAt returns no units, with their time and terms.
func (l *Loaded) unitsAt(now time.Time) units {
	terms := l.At(now)
	return units{
		at: now.Unix(), cycle: terms.Cycle, cycleFrom: terms.From.Unix(),
		revision: terms.revision, edition: l.books.prices.Edition, until: terms.validTo,
	}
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
		l.units = l.firstUnits[:0]
		l.books.enqueue(l)
	}
	coarse := len(l.units) >= manyUnits
	recent := l.units[max(0, len(l.units)-recentUnits):]
	for i := range slices.Backward(recent) {
		like := &recent[i]
		sameTime := like.at == u.at || (coarse && like.at/secondsPerHour == u.at/secondsPerHour)
		if sameTime && like.isLike(&u) {
			like.n = add(like.n, u.n)
			like.bound = add(like.bound, u.bound)
			return
		}
	}
	l.units = append(l.units, u)
}

// take removes the units that wait.
func (l *Loaded) take() tally {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := tally{accountID: l.ID, keyID: l.keyID, test: l.test, units: slices.Clone(l.units), from: l}
	l.units = nil
	l.queued = false
	return t
}
