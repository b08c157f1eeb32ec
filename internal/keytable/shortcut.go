package keytable

import (
	"encoding/binary"
	"math/bits"
	"sync/atomic"

	"github.com/apikey/apikey/internal/secret"
)

// slotsPerEntry leaves room for all but a few entries in a hundred.
const slotsPerEntry = 4

// shortcuts leads from a digest to its entry in one step, where the cache takes
// three, each of which may miss the processor's caches. A digest has two slots,
// and an entry that finds both taken goes without. The length is a power of two.
type shortcuts[V any] []atomic.Pointer[entry[V]]

func newShortcuts[V any](entries int) shortcuts[V] {
	return make(shortcuts[V], slotsPerEntry<<bits.Len(uint(entries)))
}

// suit reports whether s is of a good size for so many entries.
func (s shortcuts[V]) suit(entries int) bool {
	room := len(s) / slotsPerEntry
	return entries <= room && entries >= room/8
}

func (s shortcuts[V]) slots(d *secret.Digest) (first, second *atomic.Pointer[entry[V]]) {
	i := binary.LittleEndian.Uint64(d[:]) & uint64(len(s)-1)
	return &s[i], &s[i^1]
}

func (s shortcuts[V]) find(d *secret.Digest) *entry[V] {
	first, second := s.slots(d)
	if e := first.Load(); e != nil && e.digest == *d {
		return e
	}
	if e := second.Load(); e != nil && e.digest == *d {
		return e
	}
	return nil
}

// swap puts to in a slot of d that holds from, if there is one.
func (s shortcuts[V]) swap(d *secret.Digest, from, to *entry[V]) {
	if first, second := s.slots(d); !first.CompareAndSwap(from, to) {
		second.CompareAndSwap(from, to)
	}
}
