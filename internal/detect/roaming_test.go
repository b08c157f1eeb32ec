package detect

import (
	"testing"
	"time"
)

// commuter returns a key that was used from 9 to 17 on each of ten days, from two
// networks in turn. It is 9 o'clock on the next day.
func commuter(t *testing.T) *timeline {
	k := &timeline{TB: t, now: epoch.Add(9 * time.Hour)}
	for d := range 10 {
		expect(t, k.flushes(8, time.Hour, flow{numbered(d % 2), 24, 0}), nil)
		k.now = k.now.Add(16 * time.Hour)
	}
	return k
}

func TestKeyUsedFromOnePlaceAtATime(t *testing.T) {
	atHome, cafe := flow{numbered(0), 24, 0}, flow{nextDoor, 24, 0}
	newcomer := severities{UnusualLocation: newNetwork}
	t.Run("may go to a new one", func(t *testing.T) {
		k := commuter(t)
		k.minutes(5, atHome)
		expect(t, k.minutes(30, cafe), nil)
	})
	t.Run("not to two at once", func(t *testing.T) {
		k := commuter(t)
		k.minutes(5, atHome)
		expect(t, k.minutes(2, atHome, cafe), newcomer)
	})
	t.Run("not at night", func(t *testing.T) {
		k := commuter(t)
		k.now = k.now.Add(-6 * time.Hour)
		expect(t, k.minutes(1, cafe), newcomer)
	})
	t.Run("not with a flood", func(t *testing.T) {
		expect(t, commuter(t).minutes(5, flow{nextDoor, 72, 0}), newcomer)
	})
	t.Run("may stay at home at night", func(t *testing.T) {
		k := commuter(t)
		k.now = k.now.Add(-6 * time.Hour)
		expect(t, k.minutes(5, atHome), nil)
	})
}

// users returns four flows, each from a network of its own.
func users(first int, rate, failing float64) (flows []flow) {
	for i := range 4 {
		flows = append(flows, flow{numbered(first + i), rate, failing})
	}
	return flows
}

func TestKeyUsedByACrowd(t *testing.T) {
	for name, tt := range map[string]struct {
		flows []flow
		want  severities
	}{
		"new users":        {users(1000, 120, 0), nil},
		"a launch":         {users(1000, 6000, 0), severities{HighFrequency: 0.5}},
		"a bad release":    {users(1000, 120, 1), severities{FailedRequests: 0.5}},
		"one user floods":  {append(users(1000, 120, 0), flow{nextDoor, 720, 0}), severities{UnusualLocation: 0.8}},
		"one user probing": {append(users(1000, 120, 0), flow{nextDoor, 60, 1}), severities{UnusualLocation: 0.8, FailedRequests: 0.5}},
	} {
		t.Run(name, func(t *testing.T) {
			k := &timeline{TB: t, now: epoch}
			for i := range 7 * 24 {
				expect(t, k.flushes(1, time.Hour, users(4*i, 120, 0)...), nil)
			}
			expect(t, k.minutes(5, tt.flows...), tt.want)
		})
	}
}

func TestCrowdOfPassersBy(t *testing.T) {
	k := &timeline{TB: t, now: epoch}
	for i := range 5 * 24 * 60 {
		expect(t, k.observe(flow{numbered(i), 60, 0}.sample(k.now, time.Second)), nil)
		k.now = k.now.Add(time.Minute)
	}
}

func TestLoneNewcomerBecomesOldNews(t *testing.T) {
	k, abroad := established(t, owner), flow{faraway, 12, 0}
	k.now = k.now.Add(time.Hour)
	expect(t, k.flushes(26, time.Hour, abroad), severities{UnusualLocation: newCountry})
	expect(t, k.minutes(1, abroad), severities{UnusualLocation: oldNews})
	expect(t, k.minutes(1, abroad, owner), severities{UnusualLocation: newCountry})
}
