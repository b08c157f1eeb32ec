package keytable

import (
	"encoding/binary"
	"math/bits"
	"sync/atomic"

	"github.com/apikey/apikey/internal/secret"
)

// placesPerKey leaves room for all but a few keys in a hundred.
const placesPerKey = 4

// shortcuts leads from a digest to its loaded key in one step, where the cache
// takes three, each of which may miss the processor's caches. A digest has a
// pair of places, and a key that finds both taken goes without.
//
// Anyone may read it. Writers hold the table's mu.
type shortcuts[V any] struct {
	places []atomic.Pointer[loaded[V]] // the length is a power of two

	// overflowed marks each pair that a key found taken. At any other pair a
	// miss is final, which is what makes an unknown secret cheap.
	overflowed []atomic.Bool
}

func newShortcuts[V any](keys int) *shortcuts[V] {
	n := placesPerKey << bits.Len(uint(keys))
	return &shortcuts[V]{
		places:     make([]atomic.Pointer[loaded[V]], n),
		overflowed: make([]atomic.Bool, n/2),
	}
}

// suit reports whether s is of a good size for so many keys.
func (s *shortcuts[V]) suit(keys int) bool {
	room := len(s.places) / placesPerKey
	return keys <= room && keys >= room/8
}

// place returns the first place of a digest. The second is place^1, and the
// number of their pair is place/2.
func (s *shortcuts[V]) place(d *secret.Digest) uint64 {
	return binary.LittleEndian.Uint64(d[:]) & uint64(len(s.places)-1)
}

// find returns the key with this digest. If there is none here, final says
// whether the table has none either.
func (s *shortcuts[V]) find(d *secret.Digest) (e *loaded[V], final bool) {
	i := s.place(d)
	if e := s.places[i].Load(); e != nil && e.digest == *d {
		return e, true
	}
	if e := s.places[i^1].Load(); e != nil && e.digest == *d {
		return e, true
	}
	return nil, !s.overflowed[i/2].Load()
}

// add files e, in place of an earlier reading of the same secret if there is one.
func (s *shortcuts[V]) add(e *loaded[V]) {
	earlier, _ := s.find(&e.digest)
	if !s.swap(&e.digest, earlier, e) {
		s.overflowed[s.place(&e.digest)/2].Store(true)
	}
}

func (s *shortcuts[V]) remove(e *loaded[V]) { s.swap(&e.digest, e, nil) }

// swap puts to in a place of d that holds from, and reports whether there was one.
func (s *shortcuts[V]) swap(d *secret.Digest, from, to *loaded[V]) bool {
	i := s.place(d)
	return s.places[i].CompareAndSwap(from, to) || s.places[i^1].CompareAndSwap(from, to)
}
