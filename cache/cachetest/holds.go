package cachetest

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/cache"
)

func slotsAreShared(f *fleet) {
	a, b := f.node(), f.node()
	c := f.request(all(100))
	equal(f, "in flight without a cap", a.admit(c).InFlight, 0)
	c.Concurrent = 2
	first, second := a.admit(c), b.admit(costing(c, 5))
	equal(f, "in flight", second.InFlight, 2)
	equal(f, "in flight at a refusal", a.refuse(c).InFlight, 2)

	first.Hold.Release()
	b.await(c, "one in flight", func(d cache.Decision) bool { return d.InFlight == 1 })
	b.admit(c).Hold.Release()
	second.Hold.Release()
	a.await(c, "none in flight", func(d cache.Decision) bool { return d.InFlight == 0 })
}

// requestWaitsForSlot releases a slot just after the next request has begun. A
// busy machine can delay that for longer than any cache waits, so most tries
// must succeed and not all. Without waiting, next to none would.
func requestWaitsForSlot(f *fleet) {
	const tries = 20
	nodes, c := []*node{f.node(), f.node()}, f.request(all(100))
	c.Concurrent = 1
	admitted := 0
	for try := range tries {
		c.Subject += "."
		hold := nodes[0].admit(c).Hold
		released := make(chan struct{})
		time.AfterFunc(2*time.Millisecond, func() {
			hold.Release()
			close(released)
		})
		if d := nodes[try%2].charge(c); d.Admitted {
			admitted++
			d.Hold.Release()
		}
		<-released
	}
	if admitted <= tries/2 {
		f.Errorf("%d of %d requests got a slot that was released 2 ms later", admitted, tries)
	}
}

func refund(f *fleet) {
	a, b := f.node(), f.node()
	c := costing(f.request(all(5)), 3)
	c.Quotas = append(c.Quotas, cache.Quota{Name: "ai", Limits: all(3)})
	c.Bucket, c.Concurrent = cache.Bucket{Capacity: 4, Rate: 1}, 5
	hold := a.admit(c).Hold
	hold.Refund(&c)
	defer hold.Release()

	refunded := func(d cache.Decision) bool {
		return d.Used[0].Used == all(0) && d.Used[1].Used == all(0) && d.WholeTokens() == 4 && d.InFlight == 1
	}
	b.await(c, "all returned but the slot", refunded)
	if d := a.read(c); !refunded(d) {
		f.Errorf("the refunding node has %+v, want all returned but the slot", d)
	}
}

func refundSkipsEndedWindows(f *fleet) {
	n, c := f.node(), costing(f.request(all(10)), 3)
	c.Bucket = cache.Bucket{Capacity: 4, Rate: 1}
	hold := n.admit(c).Hold
	later := at(costing(c, 1), start.Add(time.Minute))
	n.admit(later)
	hold.Refund(&c)

	d := n.read(later)
	equal(f, "use", d.Used[0].Used, all(1))
	equal(f, "tokens, no more than the bucket holds", d.WholeTokens(), 4)
}

func parallelChargesAreExact(f *fleet) {
	const limit = 100
	nodes := []*node{f.node(), f.node(), f.node()}
	quota := f.request(all(limit))
	bucket := f.request(all(999))
	slots := f.request(all(999))
	bucket.Subject, bucket.Bucket = f.subject+"bucket", cache.Bucket{Capacity: limit, Rate: 1}
	slots.Subject, slots.Concurrent = f.subject+"slots", limit

	for c, requests := range map[*cache.Charge]int{&quota: 1000, &bucket: 200, &slots: 120} {
		var callers sync.WaitGroup
		admitted := make(chan cache.Decision, requests)
		for i := range requests {
			callers.Go(func() {
				var d cache.Decision
				if err := nodes[i%len(nodes)].Charge(f.Context(), c, &d); err != nil {
					f.Errorf("Charge: %v", err)
				} else if d.Admitted {
					admitted <- d
				}
			})
		}
		callers.Wait()
		close(admitted)
		equal(f, "requests admitted", len(admitted), limit)

		counts := map[int64]bool{}
		for d := range admitted {
			counts[d.Used[0].Used[cache.Hour]] = true
			if c.Concurrent > 0 {
				d.Hold.Release()
			}
		}
		equal(f, "different counts among the decisions", len(counts), limit)
	}
}

func cancelledChargesLeaveNothing(f *fleet) {
	a, b := f.node(), f.node()
	c := f.request(all(999))
	c.Concurrent = 999
	var admitted atomic.Int64
	var callers sync.WaitGroup
	for i := range 100 {
		callers.Go(func() {
			ctx, cancel := context.WithTimeout(f.Context(), time.Duration(i*i)*time.Microsecond)
			defer cancel()
			var d cache.Decision
			if a.Charge(ctx, &c, &d) == nil && d.Admitted {
				admitted.Add(1)
				d.Hold.Release()
			}
		})
	}
	callers.Wait()
	b.await(c, "only admitted requests counted", func(d cache.Decision) bool {
		return d.Used[0].Used == all(admitted.Load()) && d.InFlight == 0
	})
}
