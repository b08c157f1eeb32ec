package memory_test

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/cachetest"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/internal/hosts/hosttest"
	"github.com/apikey/apikey/internal/testserver"
)

func TestConformance(t *testing.T) {
	m := memory.New()
	newNode := func(*testing.T) cachetest.Cache { return m }
	cachetest.Run(t, newNode)
	cachetest.RunClocks(t, newNode)
	cachetest.RunMeters(t, newNode)
	cachetest.RunForgetter(t, newNode)
	cachetest.RunRefiller(t, newNode)
}

func TestForgetsSoonerWhenCrowded(t *testing.T) {
	testserver.Slow(t)
	const roomyUntil, excess = 100_000, 10
	synctest.Test(t, func(t *testing.T) {
		var store hosttest.Store
		m := attach(t, &store)
		chargeAll := func() {
			c := cache.Charge{Now: time.Now(), Cost: 1, Quotas: []cache.Quota{{}}}
			var d cache.Decision
			for i := range roomyUntil + excess {
				c.Subject = strconv.Itoa(i)
				if err := m.Charge(t.Context(), &c, &d); err != nil {
					t.Fatal(err)
				}
			}
		}
		chargeAll()
		time.Sleep(cache.ForgetAfter + 2*time.Minute)
		synctest.Wait() // for the round that is due at the same moment
		chargeAll()
		if again := store.Restores() - roomyUntil - excess; again != excess {
			t.Errorf("%d subjects were forgotten, want %d", again, excess)
		}
	})
}

func TestSettlementReachesARestoredSubject(t *testing.T) {
	m := attach(t, new(hosttest.Store))
	c := cache.MeterCharge{Subject: "key", Now: time.Now(), Draws: []cache.Draw{{Name: "tokens", Amount: 5, Hold: true}}}
	charge := func(read bool) *cache.MeterDecision {
		c.Read = read
		var d cache.MeterDecision
		if err := m.ChargeMeters(t.Context(), &c, &d); err != nil {
			t.Fatal(err)
		}
		return &d
	}
	old := charge(false)
	if err := m.Forget(t.Context(), "key"); err != nil {
		t.Fatal(err)
	}
	charge(false)
	old.Hold.Settle(&c, old, &cache.Settlement{Now: c.Now, Units: []cache.Units{{Spent: 3, Released: 5}}})
	if got := charge(true).Counters[0]; got.Used[cache.Lifetime] != 3 || got.Held[cache.Lifetime] != 5 {
		t.Errorf("the counter is %+v, want 3 used and the later request's 5 held", got)
	}
}

func attach(tb testing.TB, store *hosttest.Store) *memory.Cache {
	m := memory.New()
	detach := m.Attach(store.NewHost())
	tb.Cleanup(func() {
		if err := detach(tb.Context()); err != nil {
			tb.Error(err)
		}
	})
	return m
}

func TestForgetsOnlyWhatStoredUsageRestores(t *testing.T) {
	const long = 24*time.Hour + time.Minute
	for name, test := range map[string]struct {
		charge    cache.Charge
		idle      time.Duration
		forgotten bool
	}{
		"idle":            {idle: long, forgotten: true},
		"not idle enough": {idle: long - 2*time.Minute},
		"in flight":       {charge: cache.Charge{Concurrent: 5}, idle: long},
		"bucket refilled": {charge: cache.Charge{Bucket: cache.Bucket{Capacity: 5, Rate: 1}}, idle: long, forgotten: true},
		"bucket not full": {charge: cache.Charge{Bucket: cache.Bucket{Capacity: 5, Rate: 1e-6}}, idle: long},
		"cooling off":     {charge: cache.Charge{Bucket: cache.Bucket{Capacity: 1, Rate: 1, Block: 2 * long}}, idle: long},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var store hosttest.Store
				m, c := attach(t, &store), test.charge
				c.Subject, c.Cost, c.Quotas, c.Hint = "key", 1, []cache.Quota{{}}, new(cache.Hint)
				var d cache.Decision
				charge := func() {
					c.Now = time.Now()
					if err := m.Charge(t.Context(), &c, &d); err != nil {
						t.Fatal(err)
					}
				}
				time.Sleep(29 * time.Second) // a sweep follows the charges at once
				charge()
				charge()
				store.Add("key", "", cache.SpendAt(time.Now(), 100))

				time.Sleep(test.idle)
				charge()
				if forgotten := d.Used[0].Used[cache.Lifetime] == 101; forgotten != test.forgotten {
					t.Errorf("restored from the store = %v, want %v", forgotten, test.forgotten)
				}
			})
		})
	}
}

func TestHintOfAnotherCacheIsIgnored(t *testing.T) {
	c := cache.Charge{Subject: "key", Now: time.Now(), Cost: 1, Quotas: []cache.Quota{{}}, Hint: new(cache.Hint)}
	for range 2 {
		var d cache.Decision
		if err := attach(t, new(hosttest.Store)).Charge(t.Context(), &c, &d); err != nil || d.Used[0].Used[cache.Lifetime] != 1 {
			t.Errorf("a new cache decided %+v, %v; want a use of 1", d, err)
		}
	}
}

func TestKeepsSubjectInUse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var store hosttest.Store
		m := attach(t, &store)
		for range 10 {
			c := cache.Charge{Subject: "key", Now: time.Now(), Cost: 1, Quotas: []cache.Quota{{}}}
			if err := m.Charge(t.Context(), &c, new(cache.Decision)); err != nil {
				t.Fatal(err)
			}
			time.Sleep(12 * time.Hour)
		}
		if n := store.Restores(); n != 1 {
			t.Errorf("restored %d times, want once", n)
		}
	})
}
