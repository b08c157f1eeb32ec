package ledger

import (
	"sync"
	"sync/atomic"
)

// Cores would queue for the tally of a very busy key. So once it has shed
// spreadAfter records of the request log, its requests spread over side tallies
// until the next flush. Those keep no log, and go into batches of their own.
const (
	spreadAfter = 1024
	sideCount   = 8
)

// Account is a caller's handle on one key's tally. It must not be copied.
type Account struct {
	main  atomic.Pointer[tally]
	sides atomic.Pointer[sideTallies]

	// Generation and UserID may be zero if the caller has not read the key.
	Generation    int64
	KeyID, UserID string
}

type sideTallies struct {
	of    *tally // the main one
	slots [sideCount]atomic.Pointer[tally]
}

// Lane picks a side tally, and changes when that is in use. A caller gains by
// keeping one for each core. Any value will do.
type Lane uint8

// tallyID has a side of zero for a key's main tally.
type tallyID struct {
	keyID string
	side  uint8
}

// tally guards a delta until a flush takes it.
type tally struct {
	mu    sync.Mutex
	taken bool
	delta
}

func newTally(a *Account, side bool) *tally {
	t := &tally{delta: delta{account: a, side: side}}
	t.spends, t.hours = t.firstSpend[:0], t.firstHour[:0]
	return t
}

func (t *tally) isTaken() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.taken
}

// take ends the counting. The delta is then the caller's.
func (t *tally) take() *delta {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.taken = true
	t.account.main.CompareAndSwap(t, nil) // any other account lets go at its next use
	return &t.delta
}

// lock returns a tally of the account, locked and not taken.
func (l *Ledger) lock(a *Account, lane *Lane) *tally {
	for {
		slot, id, sides := &a.main, tallyID{keyID: a.KeyID}, a.sides.Load()
		if sides != nil {
			slot, id.side = &sides.slots[*lane%sideCount], 1+uint8(*lane%sideCount)
		}
		t := slot.Load()
		if t == nil && sides != nil && sides.of.isTaken() {
			a.sides.CompareAndSwap(sides, nil)
			continue
		}
		if t == nil {
			t, _ = l.tallies.LoadOrCompute(id, func() (*tally, bool) { return newTally(a, id.side > 0), false })
			slot.Store(t)
		}
		if !t.mu.TryLock() {
			*lane++
			t.mu.Lock()
		}
		if !t.taken {
			t.identify(a)
			return t
		}
		t.mu.Unlock()
		slot.CompareAndSwap(t, nil)
		a.sides.CompareAndSwap(sides, nil)
	}
}
