package restore

import (
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/ledger"
	"github.com/apikey/apikey/store"
)

const (
	// recentFor is how long totals stand in for a new read. What other nodes write
	// meanwhile is missed, as is all that they have not yet flushed.
	recentFor = 50 * time.Millisecond

	recentPlaces = 256
)

// Recent keeps the totals that came with the keys that were loaded last. A key's
// first request goes on to restore its counters, and so reads the store once and
// not twice. It is safe for concurrent use.
type Recent struct {
	ledger *ledger.Ledger
	seed   maphash.Seed
	places [recentPlaces]atomic.Pointer[recentKey] // a newer key takes the place of another
}

type recentKey struct {
	Reading
	key store.Key // with only its ID and Totals
}

// Reading says when a read of the store began.
type Reading struct {
	began time.Time
	mark  ledger.Mark
}

// NewRecent returns a Recent for the node that has this ledger.
func NewRecent(l *ledger.Ledger) *Recent { return &Recent{ledger: l, seed: maphash.MakeSeed()} }

// Begin is called before a key is read.
func (r *Recent) Begin() Reading { return Reading{began: time.Now(), mark: r.ledger.Mark()} }

// Keep is called with the key that was read.
func (r *Recent) Keep(reading Reading, key *store.Key) {
	r.place(key.ID).Store(&recentKey{reading, store.Key{ID: key.ID, Totals: key.Totals}})
}

// take returns the key with this ID if its totals hold all that this node has spent
// for it, and otherwise nil.
func (r *Recent) take(id string) *store.Key {
	place := r.place(id)
	kept := place.Load()
	if kept == nil || kept.key.ID != id || !place.CompareAndSwap(kept, nil) {
		return nil
	}
	// In this order: a spend that no longer waits has been through a flush.
	complete := !r.ledger.HoldsSpend(id) && !r.ledger.WroteSince(kept.mark)
	if !complete || time.Since(kept.began) > recentFor {
		return nil
	}
	return &kept.key
}

func (r *Recent) place(id string) *atomic.Pointer[recentKey] {
	return &r.places[maphash.String(r.seed, id)%recentPlaces]
}
