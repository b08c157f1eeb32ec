package rediscache_test

import (
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// reserve sends requests until the observer sees that n holds a reservation. It
// returns how many it sent, and the unspent part. Nothing may be used before.
func (n *node) reserve(c cache.Charge, observer *node) (sent, held int64) {
	n.fleet.Helper()
	n.fleet.eventually("a reservation", func() bool {
		n.expect(c, 10, 10)
		sent += 10
		held = observer.used(c) - sent
		return held > 0
	})
	return sent, held
}

func TestReservationIsSpentWithoutRedis(t *testing.T) {
	f, c := parallelFleet(t), roomy("key")
	n := f.node(f.server.Addr())
	n.expect(c, 1, 1)
	f.must(f.admin.ConfigResetStat(t.Context()).Err())
	n.expect(c, 5000, 5000)
	if calls := f.calls(); calls > 100 {
		t.Errorf("5000 requests took %d calls", calls)
	}
}

func TestNothingIsReserved(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		change   func(*cache.Charge)
		requests int
		options  []rediscache.Option
	}{
		"for a quiet key":   {func(*cache.Charge) {}, 3, nil},
		"when switched off": {func(*cache.Charge) {}, 50, []rediscache.Option{rediscache.WithoutReservations()}},
		"near a quota":      {func(c *cache.Charge) { c.Quotas[0].Limits[cache.Day] = 1000 }, 50, nil},
		"with few tokens":   {func(c *cache.Charge) { c.Bucket.Capacity = 100 }, 50, nil},
		"with few slots":    {func(c *cache.Charge) { c.Concurrent = 4 }, 50, nil},
		"near a named quota": {func(c *cache.Charge) {
			c.Quotas = append(c.Quotas, cache.Quota{Name: "ai", Limits: cache.Amounts{1000}})
		}, 50, nil},
	} {
		t.Run(name, func(t *testing.T) {
			f, c := parallelFleet(t), roomy("key")
			test.change(&c)
			nodes := f.nodes(2, test.options...)
			for i := range test.requests {
				nodes[0].expect(c, 1, 1)
				equal(f, "use", nodes[1].read(c).Used[0].Used[cache.Month], int64(i+1))
			}
		})
	}
}

func TestReservationIsSmallShareOfWhatIsLeft(t *testing.T) {
	f, c := parallelFleet(t), limited(5000)
	nodes := f.nodes(2)
	for sent := int64(25); sent <= 5000; sent += 25 {
		nodes[0].expect(c, 25, 25)
		if held := nodes[1].used(c) - sent; held < 0 || held > (5000-sent)/31 {
			t.Fatalf("%d are reserved with %d left", held, 5000-sent)
		}
	}
}

func TestReservationGoesBack(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(n *node){
		"when idle": func(*node) {},
		"on detach": func(n *node) { n.fleet.must(n.detach()) },
	} {
		t.Run(name, func(t *testing.T) {
			f, c := parallelFleet(t), roomy("key")
			nodes := f.nodes(2, rediscache.WithLease(time.Hour))
			sent, _ := nodes[0].reserve(c, nodes[1])
			end(nodes[0])
			nodes[1].awaitUsed(c, sent)
			d := nodes[1].read(c)
			equal(f, "tokens", d.WholeTokens(), c.Bucket.Capacity-sent)
			equal(f, "in flight", d.InFlight, 0)
		})
	}
}

func TestRequestCallsBackWhatOthersReserved(t *testing.T) {
	t.Parallel()
	for name, limit := range map[string]func(*cache.Charge){
		"quota":  func(c *cache.Charge) { c.Quotas[0].Limits[cache.Month] = 100_000 },
		"tokens": func(c *cache.Charge) { c.Bucket = cache.Bucket{Capacity: 100_000, Rate: 1, Block: time.Hour} },
	} {
		t.Run(name, func(t *testing.T) {
			f, c := parallelFleet(t), limited(0)
			limit(&c)
			nodes := f.nodes(2)
			// An older reservation that is still out shows that age did not end this one.
			f.eventually("a reservation to go back early", func() bool {
				c.Subject += "."
				older := roomy("older" + c.Subject)
				olderSent, _ := nodes[0].reserve(older, nodes[1])
				sent, _ := nodes[0].reserve(c, nodes[1])
				rest := c
				rest.Cost = 100_000 - sent
				nodes[1].admit(rest)
				nodes[0].expect(c, 1, 0)
				return nodes[1].used(older) > olderSent
			})
		})
	}
}

func TestReservationEndsWithItsWindow(t *testing.T) {
	f, c := parallelFleet(t), roomy("key")
	hourEnd := start.Add(30 * time.Minute)
	c.Now = hourEnd.Add(-time.Millisecond)
	nodes := f.nodes(2)
	sent, _ := nodes[0].reserve(c, nodes[1])

	c.Now = hourEnd
	nodes[0].expect(c, 1, 1)
	if nodes[1].read(c).Used[0].Used[cache.Hour] == 0 {
		t.Error("a request was admitted that its hour has not been charged for")
	}
	f.must(nodes[0].detach())
	equal(f, "use", nodes[1].read(c).Used[0].Used, cache.Amounts{1, sent + 1, sent + 1, sent + 1})
}

func TestLoweredLimitOverridesReservation(t *testing.T) {
	f := parallelFleet(t)
	nodes := f.nodes(2)
	for name, lower := range map[string]func(*cache.Charge){
		"quota":  func(c *cache.Charge) { c.Quotas = []cache.Quota{{Limits: cache.Amounts{5}}} },
		"tokens": func(c *cache.Charge) { c.Bucket.Capacity = 5 },
		"slots":  func(c *cache.Charge) { c.Concurrent = 1 },
	} {
		c := roomy(name)
		nodes[0].reserve(c, nodes[1])
		nodes[0].admit(c)
		lower(&c)
		equal(f, "admitted with less "+name, nodes[0].charge(c).Admitted, false)
	}
}

func TestCrashStrandsOnlyTheReservedQuota(t *testing.T) {
	f, c := parallelFleet(t), roomy("key")
	c.Quotas[0].Limits = cache.Amounts{cache.Hour: 3200}
	dead, proxy := f.proxied(rediscache.WithLease(time.Second))
	n := f.node(f.server.Addr())
	sent, _ := dead.reserve(c, n)
	proxy.Cut()

	n.awaitInFlight(c, 0)
	if stranded := n.used(c) - sent; stranded < 0 || stranded > 3200/32 {
		t.Errorf("%d are stranded, want at most %d", stranded, 3200/32)
	}
	c.Now, c.Cost = start.Add(time.Hour), 3200
	equal(f, "tokens", n.read(c).Tokens, float64(c.Bucket.Capacity))
	n.admit(c)
}

// The nodes' loads differ and change, their clocks differ, and the run crosses
// the ends of an hour, a day and a month while reservations are held.
func TestUnevenLoadNeverOverAdmitsAndSpendsWholeQuota(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testserver.Size(1, 3)) {
		f := newFleet(t, testserver.RedisOptions{})
		nodes, random := f.nodes(3), rand.New(rand.NewPCG(seed, 0))
		c := roomy("key")
		c.Quotas[0].Limits = cache.Amounts{cache.Hour: 4000, cache.Day: 9000}
		var book admissions

		// Hours in which demand is less than the limit end with reservations out.
		hour := time.Date(2028, time.February, 29, 21, 0, 0, 0, time.UTC)
		for _, demand := range []int{1500, 4600, 4200, 1500, 4600} {
			const rounds = 8
			for round := range rounds {
				var group sync.WaitGroup
				weights := []int{1 + random.IntN(100), random.IntN(20), random.IntN(3)}
				total := weights[0] + weights[1] + weights[2]
				for i, n := range random.Perm(len(nodes)) {
					// Clocks jump from just after an hour's start to just before its end.
					now := hour.Add(time.Duration(random.IntN(300)-100) * time.Millisecond)
					if round >= rounds/2 {
						now = hour.Add(time.Hour - time.Duration(1+random.IntN(300))*time.Millisecond)
					}
					callers := 1 + random.IntN(8)
					for range callers {
						group.Go(func() { book.send(nodes[n], at(c, now), 1+demand/rounds*weights[i]/total/callers) })
					}
				}
				group.Wait()
			}
			if demand > 4000 { // what is left must be there for a node that was quiet
				last := at(c, hour.Add(time.Hour-time.Microsecond))
				for n, more := nodes[random.IntN(len(nodes))], true; more; {
					more = book.send(n, last, 1)
				}
				inHour, inDay := book.in(cache.Hour, hour), book.in(cache.Day, hour)
				if inHour > 4000 || inDay > 9000 || inHour < 4000 && inDay < 9000 {
					t.Fatalf("seed %d, %v: %d admitted in the hour and %d in the day, want one at its limit", seed, hour, inHour, inDay)
				}
			}
			hour = hour.Add(time.Hour)
		}

		if calls, requests := f.calls(), book.in(cache.Lifetime, hour); calls > requests {
			t.Errorf("seed %d: %d calls for %d requests, so reservations were hardly used", seed, calls, requests)
		}
		for _, n := range nodes {
			equal(f, "report", n.Report(), cache.Report{})
			f.must(n.detach())
		}
		d := f.node(f.server.Addr()).read(c)
		for w, used := range d.Used[0].Used {
			equal(f, "use in Redis", used, book.in(cache.Window(w), d.Now))
		}
		for at := range book.byHour {
			if book.in(cache.Hour, at) > 4000 || book.in(cache.Day, at) > 9000 {
				t.Errorf("seed %d: over-admitted at %v: %v", seed, at, book.byHour)
			}
		}
	}
}

// admissions counts admitted requests by the hour of their decision.
type admissions struct {
	mu     sync.Mutex
	byHour map[time.Time]int64
}

// send reports whether the last of the requests was admitted.
func (a *admissions) send(n *node, c cache.Charge, requests int) bool {
	var d cache.Decision
	for range requests {
		if err := n.Charge(n.fleet.Context(), &c, &d); err != nil {
			n.fleet.Error(err)
			return false
		}
		if d.Admitted {
			d.Hold.Release()
			a.add(d.Now)
		}
	}
	return d.Admitted
}

func (a *admissions) add(now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.byHour == nil {
		a.byHour = map[time.Time]int64{}
	}
	a.byHour[now.UTC().Truncate(time.Hour)]++
}

func (a *admissions) in(w cache.Window, now time.Time) (total int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	from, _ := w.Bounds(now)
	for hour, n := range a.byHour {
		if hourFrom, _ := w.Bounds(hour); hourFrom.Equal(from) {
			total += n
		}
	}
	return total
}

func TestSmallBucketGivesReservationOnlyWhileItFillsUpAgain(t *testing.T) {
	f := parallelFleet(t)
	nodes := f.nodes(2)
	for pause, want := range map[time.Duration]int64{100 * time.Millisecond: 6, time.Millisecond: 0} {
		var most int64
		c := roomy(pause.String())
		c.Bucket = cache.Bucket{Capacity: 50, Rate: 50}
		for sent := int64(1); sent <= 15; sent++ {
			c.Now = c.Now.Add(pause)
			nodes[0].expect(c, 1, 1)
			most = max(most, nodes[1].used(c)-sent)
		}
		equal(f, "the largest reservation with a request every "+c.Subject, most, want)

		// Another node gets all that is left of the bucket, and no more.
		c.Now = c.Now.Add(time.Second)
		nodes[1].expect(c, 60, 50)
	}
}

func TestQuietKeysSlotIsKeptAndCalledBack(t *testing.T) {
	f, c := parallelFleet(t), limited(0)
	c.Concurrent = 5
	nodes := f.nodes(2, leaseForEver)

	// An older slot that is still kept shows that age did not free this one.
	var older cache.Charge
	f.eventually("a kept slot to go back early", func() bool {
		c.Subject += "."
		older = c
		older.Subject += "older"
		nodes[0].expect(older, 1, 1)
		nodes[0].expect(c, 1, 1)
		for range c.Concurrent {
			nodes[1].admit(c)
		}
		nodes[0].expect(c, 1, 0)
		return nodes[1].read(older).InFlight == 1
	})
	nodes[1].awaitInFlight(older, 0)
}

// Three nodes share a small bucket under uneven load. A true bucket, which is given
// each admitted request at its time, must never run dry.
func TestLateTokensNeverOverdrawBucket(t *testing.T) {
	f, c := parallelFleet(t), roomy("key")
	c.Bucket = cache.Bucket{Capacity: 50, Rate: 50}
	nodes, random := f.nodes(3), rand.New(rand.NewPCG(3, 0))
	var missing float64
	var refused int
	for range 150 {
		pause := time.Duration(random.IntN(400)) * time.Millisecond
		c.Now = c.Now.Add(pause)
		missing = max(0, missing-pause.Seconds()*c.Bucket.Rate)
		n := nodes[random.IntN(len(nodes))]
		for range []int{1, 1, 2, 3, 5, 6, 7, 55}[random.IntN(8)] {
			d := n.charge(c)
			if !d.Admitted {
				refused++
				break
			}
			d.Hold.Release()
			if missing++; missing > 50.001 {
				t.Fatalf("%v tokens are missing at %v", missing, c.Now)
			}
		}
	}
	equal(f, "any refusal", refused > 0, true)
}
