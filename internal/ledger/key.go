package ledger

import (
	"sync/atomic"
)

// Cores would queue for the tally of a very busy key. So once it has shed
// spreadAfter records of the request log, its requests spread over side tallies
// until the next flush. Those keep no log, and go into batches of their own.
const (
	spreadAfter = 1024
	sideCount   = 8
)

// Key is a caller's handle on one key's tally. A caller that keeps it spares
// each request a search. It must not be copied.
type Key struct {
	main  atomic.Pointer[tally]
	sides atomic.Pointer[sideTallies] // nil unless the key is very busy

	// Generation and UserID may be zero if the caller has not read the key.
	Generation    int64
	KeyID, UserID string
}

// sideTallies are the further tallies of a very busy key.
type sideTallies struct {
	main    *tally // they are in use until a flush takes this one
	tallies [sideCount]atomic.Pointer[tally]
}

// Stripe picks a side tally, and changes when that is in use. A caller gains by
// keeping one for each core. Any value will do.
type Stripe uint8

// tallyID has a side of zero for a key's main tally.
type tallyID struct {
	keyID string
	side  uint8
}

// lock returns a tally of the key, locked and not taken.
func (l *Ledger) lock(key *Key, stripe *Stripe) *tally {
	for {
		sides := key.sides.Load()
		handle := &key.main
		var side uint8
		if sides != nil {
			side = 1 + uint8(*stripe%sideCount)
			handle = &sides.tallies[side-1]
		}

		t := handle.Load()
		if t == nil {
			if sides != nil && sides.main.isTaken() {
				key.sides.CompareAndSwap(sides, nil) // the key may be quiet by now
				continue
			}
			t = l.tallyOf(key, side)
			handle.Store(t)
		}
		if !t.mu.TryLock() {
			*stripe++ // so that this caller's next request meets nobody
			t.mu.Lock()
		}
		if !t.taken {
			t.noteGeneration(key)
			return t
		}

		// A flush took the tally after the handle was read.
		t.mu.Unlock()
		handle.CompareAndSwap(t, nil)
		key.sides.CompareAndSwap(sides, nil)
	}
}

// tallyOf finds or makes a tally. All handles on a key share it.
func (l *Ledger) tallyOf(key *Key, side uint8) *tally {
	t, _ := l.tallies.LoadOrCompute(tallyID{key.KeyID, side}, func() (*tally, bool) {
		return newTally(key, side > 0), false
	})
	return t
}
