package tests

import (
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/apikeytest"
)

// onEachSubject runs a test on a key with its own counters, one on a shared tier
// and one in an account.
func onEachSubject(t *testing.T, limits apikey.Limits, test func(t *testing.T, kind cacheKind, n *node, secret string)) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		t.Run("key", func(t *testing.T) {
			n := newNode(t, kind.connect(), withLimits(limits))
			test(t, kind, n, n.key().Secret)
		})
		t.Run("shared tier", func(t *testing.T) {
			n := newNode(t, kind.connect(), withSharedTier(limits))
			test(t, kind, n, n.key().Secret)
		})
		t.Run("account", func(t *testing.T) {
			n, key := meteredNode(t, kind, limits, hundredTokens)
			test(t, kind, n, key.Secret)
		})
	})
}

func withClockAt(at time.Time) setting {
	return func(c *apikey.Config) { c.Clock = apikeytest.NewClock(at) }
}

func TestAClockThatWasAheadLocksNobodyOut(t *testing.T) {
	for name, then := range map[string]func(cacheKind, *node) *node{
		"running on": func(_ cacheKind, n *node) *node { return n },
		"restarted":  func(kind cacheKind, n *node) *node { return n.restart(kind.connect()) },
		"wiped":      cacheKind.afterWipe,
	} {
		t.Run(name, func(t *testing.T) {
			onEachSubject(t, apikey.Limits{Burst: 5, PerHour: 30}, func(t *testing.T, kind cacheKind, n *node, secret string) {
				n.Clock.Set(noon.Add(24 * time.Hour))
				n.get(secret).want(t, "")
				check(t, n.Flush(t.Context()))
				n.Clock.Set(noon)
				n = then(kind, n)

				steadily := func(sent int) (admitted int) {
					for range sent {
						n.Clock.Advance(time.Second)
						admitted += n.admittedOf(1, secret)
					}
					return admitted
				}
				equal(t, "admitted", steadily(20), 20)

				// What was used since is stored under the right hour, which then ends.
				n = then(kind, n)
				if rest := steadily(20); rest != 9 && rest != 10 {
					t.Errorf("%d admitted in the rest of the hour, want 10, or 9 if the early request counts", rest)
				}
				n.Clock.Set(noon.Add(time.Hour))
				equal(t, "admitted in the next hour", steadily(31), 30)
			})
		})
	}
}

func TestANodeThatLagsBySecondsRewindsNoWindow(t *testing.T) {
	onEachSubject(t, apikey.Limits{PerHour: 3}, func(t *testing.T, kind cacheKind, n *node, secret string) {
		n.Clock.Set(noon.Add(time.Hour))
		lagging := n.peer(kind.connect(), withClockAt(n.Now().Add(-5*time.Second)))
		equal(t, "admitted", n.admittedOf(2, secret), 2)
		equal(t, "admitted by the lagging node", lagging.admittedOf(3, secret), 1)
		n.get(secret).want(t, apikey.ReasonRateLimited)

		check(t, lagging.Close(t.Context()))
		n = kind.afterWipe(n)
		n.peer(kind.connect(), withClockAt(lagging.Now())).get(secret).want(t, apikey.ReasonRateLimited)
		n.get(secret).want(t, apikey.ReasonRateLimited)
	})
}

func TestANodeWhoseClockStaysWrongGivesAQuotaOnlyOnce(t *testing.T) {
	onEachSubject(t, apikey.Limits{PerDay: 5}, func(t *testing.T, kind cacheKind, n *node, secret string) {
		wrong := n.peer(kind.connect(), withClockAt(noon.Add(24*time.Hour)))
		admitted := 0
		for range 20 {
			for _, each := range []*node{n, wrong} {
				each.Clock.Advance(time.Minute)
				admitted += each.admittedOf(2, secret)
			}
		}
		equal(t, "admitted by the two clocks", admitted, 10)
	})
}

func TestAClockThatWasAheadRenewsNoAllowance(t *testing.T) {
	onEachCache(t, func(t *testing.T, kind cacheKind) {
		n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
		n.spendTokens(key.Secret, 90).want(t, "")
		n.Clock.Set(noon.AddDate(0, 1, 1))
		n.spendTokens(key.Secret, 1).want(t, "")
		n.Clock.Set(noon.Add(time.Minute))
		for range 2 {
			n.spendTokens(key.Secret, 11).want(t, apikey.ReasonAllowanceSpent)
			n.spendTokens(key.Secret, 0).want(t, "")
			n = kind.afterWipe(n)
		}
		n.spendTokens(key.Secret, 10).want(t, "")
	})
}
