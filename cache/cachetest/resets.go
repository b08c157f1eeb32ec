package cachetest

import (
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
)

// RunForgetter checks a cache that is a [cache.Forgetter]. newNode is as for [Run].
func RunForgetter(t *testing.T, newNode func(t *testing.T) Cache) {
	runAll(t, newNode, []subtest{{"ForgottenSubjectStartsAnew", forgottenSubjectStartsAnew}})
}

// RunRefiller checks a cache that is a [cache.Refiller]. newNode is as for [Run].
func RunRefiller(t *testing.T, newNode func(t *testing.T) Cache) {
	runAll(t, newNode, []subtest{{"RefillEndsCoolOffAndKeepsCounts", refillEndsCoolOffAndKeepsCounts}})
}

// as returns the node's cache as an optional interface.
func as[T any](n *node) T {
	n.t.Helper()
	optional, ok := n.Cache.(T)
	if !ok {
		n.t.Fatalf("%T lacks the interface %T", n.Cache, new(T))
	}
	return optional
}

func forgottenSubjectStartsAnew(f *fleet) {
	n, c := f.node(), f.request(all(10))
	c.Hint = new(cache.Hint)
	c.Concurrent = 1
	other := f.request(all(10))
	other.Subject += "other"
	hold := n.admit(costing(c, 4)).Hold
	n.admit(other)

	if err := as[cache.Forgetter](n).Forget(f.Context(), c.Subject, c.Subject+"never charged"); err != nil {
		f.Fatalf("Forget: %v", err)
	}
	hold.Release()

	f.store.Add(c.Subject, "", cache.SpendAt(start, 1))
	d := n.admit(c)
	equal(f, "use", d.Used[0].Used, all(2))
	equal(f, "in flight", d.InFlight, 1)
	d.Hold.Release()
	equal(f, "another subject's use", n.read(other).Used[0].Used, all(1))
}

func refillEndsCoolOffAndKeepsCounts(f *fleet) {
	a, b := f.node(), f.node()
	c := f.request(all(10))
	c.Bucket = cache.Bucket{Capacity: 2, Rate: 0.001, Block: time.Hour}
	a.admit(costing(c, 2))
	a.refuse(c)

	for _, subject := range []string{c.Subject, c.Subject + "never charged"} {
		if err := as[cache.Refiller](b).Refill(f.Context(), subject, ""); err != nil {
			f.Fatalf("Refill: %v", err)
		}
	}
	equal(f, "use", a.admit(costing(c, 2)).Used[0].Used, all(4))
	b.refuse(c)
}
