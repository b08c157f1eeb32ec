package tests

import (
	"net/netip"
	"testing"
	"time"

	"github.com/apikey/apikey"
)

func TestStoredUsageDoesNotOutliveAClockThatWasAhead(t *testing.T) {
	t.Parallel()
	for name, flushWhileAhead := range map[string]bool{"flushed while ahead": true, "flushed afterwards": false} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, withLimits(apikey.Limits{PerHour: 4}))
			key := n.key()
			n.Clock.Set(noon.Add(24 * time.Hour))
			n.get(key.Secret).want(t, "")
			if flushWhileAhead {
				check(t, n.Flush(t.Context()))
			}
			n.Clock.Set(noon)
			n.get(key.Secret).want(t, "")
			n.get(key.Secret).want(t, "")

			// The hour has had three requests, whatever the clock said of the first.
			n = n.restart()
			equal(t, "last used", must(n.GetKey(t.Context(), key.ID)).LastUsedAt, noon)
			n.get(key.Secret).want(t, "")
			n.get(key.Secret).want(t, apikey.ReasonRateLimited)
			n.Clock.Advance(time.Hour)
			n.restart().get(key.Secret).want(t, "")
		})
	}
}

func TestLastUseIsNotRewoundByANodeThatLags(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	id := n.key().ID
	latest := netip.MustParseAddr("192.0.2.9")
	n.trackUsage(id, apikey.Usage{ClientIP: latest})
	check(t, n.Flush(t.Context()))
	n.Clock.Set(noon.Add(-30 * time.Second))
	n.trackUsage(id, apikey.Usage{})
	check(t, n.Flush(t.Context()))
	key := must(n.GetKey(t.Context(), id))
	equal(t, "last used", key.LastUsedAt, noon)
	equal(t, "last address", key.LastUsedIP, latest)
}

func TestAClientThatLeftIsNoSuccess(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	id := n.key().ID
	n.trackUsage(id, apikey.Usage{Status: 499})
	stats := n.stats(id)
	equal(t, "traffic", stats.Traffic, apikey.Traffic{TotalRequests: 1, FailedRequests: 1})
	sameReport(t, "errors", stats.Errors, []apikey.StatusCount{{Status: 499, Requests: 1}})
	key := must(n.GetKey(t.Context(), id))
	equal(t, "lifetime successes", key.SuccessfulRequests, 0)
	equal(t, "verified", key.Verified, false)
}
