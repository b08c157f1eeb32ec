package cachetest

import (
	"errors"
	"time"

	"github.com/apikey/apikey/cache"
)

func startsFromStoredUsage(f *fleet) {
	f.store.Add(f.subject, "", cache.SpendAt(start.Add(-time.Hour), 90))
	f.store.Add(f.subject, "ai", cache.SpendAt(start, 4))
	a, b := f.node(), f.node()
	c := f.request(all(100))
	equal(f, "use", a.admit(c).Used[0].Used, cache.Amounts{1, 91, 91, 91})

	// Counters that the cache has are not restored again.
	f.store.Add(f.subject, "", cache.SpendAt(start, 1))
	c.Quotas = append(c.Quotas, cache.Quota{Name: "ai"})
	d := b.admit(c)
	equal(f, "use", d.Used[0].Used, cache.Amounts{2, 92, 92, 92})
	equal(f, "named use", d.Used[1].Used, all(5))

	// Usage from a node whose clock was ahead keeps its hour.
	c.Subject += "ahead"
	f.store.Add(c.Subject, "", cache.SpendAt(start.Add(time.Hour), 7))
	equal(f, "spend", a.admit(c).Used[0], cache.SpendAt(start.Add(time.Hour), 8))
}

func failedRestoreChargesNothing(f *fleet) {
	n, c := f.node(), f.request(all(100))
	f.store.Add(f.subject, "", cache.SpendAt(start, 90))
	down := errors.New("the store is down")
	f.store.Fail(down)
	if err := n.Charge(f.Context(), &c, new(cache.Decision)); !errors.Is(err, down) {
		f.Fatalf("Charge = %v, want the store's error", err)
	}
	f.store.Fail(nil)
	equal(f, "use", n.admit(c).Used[0].Used, all(91))
}

// noticesReachEveryHost repeats a notice until it arrives, since one may be
// lost, and does so for more rounds than stray notices could explain.
func noticesReachEveryHost(f *fleet) {
	sender, other := f.node(), f.node()
	for _, n := range []*node{sender, other, f.attach(other.Cache)} {
		for round, end := 0, time.Now().Add(patience); round < 5; {
			if err := sender.Notify(f.Context()); err != nil {
				f.Fatalf("Notify: %v", err)
			}
			select {
			case <-n.host.Noticed:
				round++
			case <-time.After(50 * time.Millisecond):
				if time.Now().After(end) {
					f.Fatal("no notice arrived")
				}
			}
		}
	}
}

func detachKeepsCountsAndReattaches(f *fleet) {
	first, c := f.node(), f.request(all(1e6))
	second := f.attach(first.Cache)
	c.Bucket, c.Concurrent = cache.Bucket{Capacity: 1000, Rate: 1}, 100
	first.detach()
	for range 50 {
		second.admit(c).Hold.Release()
	}
	second.detach()

	for _, n := range []*node{f.node(), f.attach(first.Cache)} {
		d := n.read(c)
		equal(f, "use", d.Used[0].Used, all(50))
		equal(f, "tokens", d.WholeTokens(), 950)
		equal(f, "in flight", d.InFlight, 0)
	}
}
