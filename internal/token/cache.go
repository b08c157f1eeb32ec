package token

import (
	"hash/maphash"
	"math/rand/v2"
	"sync/atomic"
)

// These bound the cache to about 30 MB of usual tokens.
const (
	cachePlaces  = 1 << 16
	maxCachedLen = 1000
)

// cache spares a token in use its MAC. It is apart from the key table, so tokens
// cannot evict a key. Each token has a pair of places, and takes one from another
// token if it must. That takes no lock, and a miss costs only the MAC.
type cache struct {
	seed   maphash.Seed
	places [cachePlaces]atomic.Pointer[Token]
}

func newCache() *cache { return &cache{seed: maphash.MakeSeed()} }

func (c *cache) hashOf(text string) uint64 { return maphash.String(c.seed, text) }

// find compares texts only if all 64 bits of their seeded hashes are equal. So the
// time that it takes says nothing about how near a guess was.
func (c *cache) find(hash uint64, text string) *Token {
	for _, place := range [2]uint64{hash, hash ^ 1} {
		if t := c.places[place%cachePlaces].Load(); t != nil && t.hash == hash && t.text == text {
			return t
		}
	}
	return nil
}

func (c *cache) add(t *Token) {
	if len(t.text) > maxCachedLen {
		return
	}
	place := t.hash % cachePlaces
	if !c.places[place].CompareAndSwap(nil, t) && !c.places[place^1].CompareAndSwap(nil, t) {
		c.places[place^rand.Uint64N(2)].Store(t)
	}
}
