package cachetest

import (
	"time"

	"github.com/apikey/apikey/cache"
)

func bucketRefills(f *fleet) {
	a, b := f.node(), f.node()
	c := f.request(cache.Amounts{})
	c.Bucket = cache.Bucket{Capacity: 3, Rate: 5}
	a.refuse(costing(c, 4))
	equal(f, "tokens", tokens(a.admit(costing(c, 2))), 1)
	b.admit(c)
	a.refuse(at(c, start.Add(199*time.Millisecond)))
	b.admit(at(c, start.Add(200*time.Millisecond)))
	equal(f, "tokens after a rest", tokens(a.read(at(c, start.Add(time.Hour)))), 3)
}

func reshapedBucketLacksAsMany(f *fleet) {
	n := f.node()
	shaped := func(capacity int64, rate float64, after time.Duration) cache.Charge {
		c := at(f.request(cache.Amounts{}), start.Add(after))
		c.Bucket = cache.Bucket{Capacity: capacity, Rate: rate}
		return c
	}
	n.admit(costing(shaped(10, 1, 0), 8))
	equal(f, "tokens in a larger bucket", tokens(n.admit(shaped(20, 1, 0))), 11)
	n.refuse(shaped(4, 1, 0))
	equal(f, "tokens after a smaller bucket", tokens(n.read(shaped(20, 1, 0))), 16)

	// Half a token grows at the old rate, and the other half at the new.
	n.refuse(shaped(4, 10, 500*time.Millisecond))
	n.refuse(shaped(4, 10, 549*time.Millisecond))
	n.admit(shaped(4, 10, 550*time.Millisecond))
}

func coolOff(f *fleet) {
	a, b := f.node(), f.node()
	c := f.request(all(2))
	c.Bucket = cache.Bucket{Capacity: 1, Rate: 1, Block: 10 * time.Second}
	a.admit(c)
	equal(f, "cool-off", a.refuse(c).Blocked, 10*time.Second)
	equal(f, "cool-off, not extended", b.refuse(costing(at(c, start.Add(4*time.Second)), 2)).Blocked, 6*time.Second)
	equal(f, "cool-off, with a full bucket", b.refuse(at(c, start.Add(9*time.Second))).Blocked, time.Second)
	a.admit(at(c, start.Add(10*time.Second)))
	equal(f, "cool-off after a refusal for quota", a.refuse(at(c, start.Add(12*time.Second))).Blocked, 0)
}
