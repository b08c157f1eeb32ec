package billing

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/store"
)

// batchAccounts is the most accounts that share a transaction.
const batchAccounts = 500

// units is what one key used of one limit or meter in one second.
type units struct {
	at               int64
	cycle, cycleFrom int64 // the cycle that the node took to be open
	name             string
	metered          bool
	n                int64

	// revision and edition say which of the account's terms and which prices the node
	// knew. Until is when those terms were due to change.
	revision, edition, until int64

	// bound is what the node has added to a money meter's allowance counter for units
	// of other meters. It is not billed.
	bound int64
}

// isLike reports whether two differ in no more than their amounts and their times.
func (u *units) isLike(other *units) bool {
	sameTerms := u.cycle == other.cycle && u.revision == other.revision && u.until == other.until
	return sameTerms && u.metered == other.metered && u.name == other.name
}

// costing returns units that count a cost, at the time of u.
func (u units) costing(cost Cost) units {
	u.name = cost.Currency
	u.metered = false
	u.n = cost.Likely
	u.bound = cost.Bound
	return u
}

// tally is one key's units on their way to the store.
type tally struct {
	accountID, keyID string
	test             bool
	units            []units
	from             *Loaded
}

// batch is what one transaction of a flush writes. After a failure it is sent
// again as it is, since the store may have applied it.
type batch struct {
	scope store.AccountScope // UserIDs is sorted, and never changes

	filling sync.Mutex         // held until tallies is complete
	tallies map[string][]tally // by user ID

	// unreadable holds the error of each account that could not be decoded.
	unreadable map[string]error
}

func (b *Books) enqueue(l *Loaded) {
	b.waiting.Compute(l.userID, func(keys []*Loaded, _ bool) ([]*Loaded, xsync.ComputeOp) {
		return append(keys, l), xsync.UpdateOp
	})
}

// hasUnits reports whether this node holds units of a user that are not stored.
func (b *Books) hasUnits(userID string) bool {
	// Units move from waiting to pending, so they are looked for in that order.
	if _, waits := b.waiting.Load(userID); waits {
		return true
	}
	pending := b.pending.Load()
	if pending == nil {
		return false
	}
	_, found := slices.BinarySearch(pending.scope.UserIDs, userID)
	return found
}

// Flush writes all units that were added before the call. After an error nothing
// is lost, and the next flush goes on.
func (b *Books) Flush(ctx context.Context) error {
	var userIDs []string
	if pending := b.pending.Load(); pending != nil {
		// Another flush may yet break it up, and leave its units waiting.
		userIDs = slices.Clone(pending.scope.UserIDs)
	}
	for userID := range b.waiting.All() {
		userIDs = append(userIDs, userID)
	}
	if len(userIDs) == 0 && b.pending.Load() == nil {
		return nil
	}
	slices.Sort(userIDs)
	userIDs = slices.Compact(userIDs)

	// The turn is given up between batches, for requests that wait for one user's.
	var unreadable error
	for more := true; more; more = len(userIDs) > 0 {
		count := min(len(userIDs), b.flushing.Size())
		err := b.flushUsers(ctx, userIDs[:count])
		if errors.Is(err, errUnreadable) {
			unreadable = err
		} else if err != nil {
			return err
		}
		userIDs = userIDs[count:]
	}
	return unreadable
}

// Commit is Flush without the errors of single accounts that cannot be read. It fails
// only if the store does.
func (b *Books) Commit(ctx context.Context) error {
	if err := b.Flush(ctx); !errors.Is(err, errUnreadable) {
		return err
	}
	return nil
}

// flushUser writes one user's units, if this node has any.
func (b *Books) flushUser(ctx context.Context, userID string) error {
	if !b.hasUnits(userID) {
		return nil
	}
	return b.flushUsers(ctx, []string{userID})
}

// flushUsers writes the batch that an earlier call left, and then one of these
// users, whose IDs are sorted.
func (b *Books) flushUsers(ctx context.Context, userIDs []string) error {
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if left := b.pending.Load(); left != nil {
		if err := b.write(ctx, left); err != nil && !errors.Is(err, errUnreadable) {
			return err
		}
	}
	if len(userIDs) == 0 {
		return nil
	}
	return b.write(ctx, b.takeBatch(userIDs))
}

func (b *Books) takeBatch(userIDs []string) *batch {
	next := &batch{
		scope:   store.AccountScope{UserIDs: userIDs, Writer: b.writer, Batch: b.batches.Add(1)},
		tallies: make(map[string][]tally, len(userIDs)),
	}
	next.filling.Lock()
	defer next.filling.Unlock()
	b.pending.Store(next) // first, so that hasUnits never overlooks a user
	for _, userID := range userIDs {
		keys, _ := b.waiting.LoadAndDelete(userID)
		for _, l := range keys {
			next.tallies[userID] = append(next.tallies[userID], b.keepSold(l.take()))
		}
	}
	return next
}

// keepSold leaves only the units of meters that are sold marked as metered. That is for
// the node that served them to say. The one that folds them may have other tiers.
func (b *Books) keepSold(t tally) tally {
	for i := range t.units {
		u := &t.units[i]
		u.metered = u.metered && b.sold[u.name]
	}
	return t
}

func (b *Books) write(ctx context.Context, pending *batch) error {
	if len(pending.tallies) == 0 { // another flush got there first
		b.pending.Store(nil)
		return nil
	}
	accounts := len(pending.scope.UserIDs)
	timedOut, err := b.flushing.Step(ctx, accounts, func(ctx context.Context) error {
		if b.journal != nil {
			return b.appendBatch(ctx, pending)
		}
		return b.editEach(ctx, pending.scope, &pending.unreadable, func(ctx context.Context, e *Edit) error {
			return b.addUnits(ctx, e, pending.tallies[e.Write.UserID])
		})
	})
	if timedOut && accounts > 1 {
		b.breakUp(ctx, pending)
	}
	if err != nil {
		return err
	}
	// One bad record must not hold up the others, nor lose its own units.
	for userID, cause := range pending.unreadable {
		pending.putBack(userID)
		err = cause
	}
	b.pending.Store(nil)
	return err
}

// breakUp leaves the units of a batch that timed out to smaller ones, if the store
// is sure not to have it. Sent again whole, it might time out for ever.
func (b *Books) breakUp(ctx context.Context, pending *batch) {
	if applied, err := b.wasApplied(ctx, b.writer, pending.scope.Batch); applied || err != nil {
		return
	}
	for userID := range pending.tallies {
		pending.putBack(userID)
	}
	b.pending.Store(nil)
}

// putBack makes a user's units wait for another batch.
func (p *batch) putBack(userID string) {
	for _, t := range p.tallies[userID] {
		for _, u := range t.units {
			t.from.add(u)
		}
	}
}

// addUnits adds tallies to an account's cycles and counters. It drops those that
// were counted for an account that has since been deleted.
func (b *Books) addUnits(ctx context.Context, e *Edit, tallies []tally) error {
	for i := range tallies {
		t := &tallies[i]
		if e.Account == nil || e.Account.ID != t.accountID {
			continue
		}
		for j := range t.units {
			if err := b.addTo(ctx, e, t, &t.units[j]); err != nil {
				return err
			}
		}
		e.Account.honourRefunds()
		e.dirty = true
	}
	return nil
}

func (b *Books) addTo(ctx context.Context, e *Edit, t *tally, u *units) error {
	a := e.Account
	if _, end := a.last(); u.at >= end {
		a.advance(u.at, e.tiers) // the clock has stepped back since
	}
	sold := u.metered // see keepSold

	// Counters follow the cycle in which units were used, even if they are late.
	cycle := u.cycle
	if billed := sold && !t.test; billed || len(a.Cycles) > 0 {
		c, late := a.cycleFor(u, e.Now.Unix())
		if late {
			c.noteActivity(e.Now.Unix())
		} else {
			c.noteActivity(u.at)
			cycle = c.Number
		}
		switch {
		case billed:
			c.bill(u.name, t.keyID, u.n, u.at, late)
			if err := b.file(ctx, e, c, t.keyID, u, late); err != nil {
				return err
			}
		case u.name == "" && !t.test:
			c.Requests = max(0, add(c.Requests, u.n))
		}
	}

	at := window.MomentAt(Time(u.at), cycle)
	e.counters.add(counterID{name: u.name, test: t.test}, at, u.n)
	e.counters.add(counterID{keyID: t.keyID, name: u.name, test: t.test}, at, u.n)
	if sold {
		e.counters.add(counterID{name: u.name, test: t.test, allowance: true}, at, u.n)
	} else if u.bound > 0 {
		e.counters.add(counterID{name: u.name, test: t.test, allowance: true}, at, u.bound)
	}
	return nil
}
