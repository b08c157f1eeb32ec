package tests

import (
	"context"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
)

func TestAKeysFirstRequestReadsTheStoreOnce(t *testing.T) {
	db := watch(t)
	n := newNode(t, withStore(db))
	// A request that is held up reads again, so one quick request is enough.
	eventually(t, "a first request reads once", func() bool {
		key := n.key()
		before := db.reads.Load()
		n.get(key.Secret).want(t, "")
		reads := db.reads.Load() - before
		check(t, n.RevokeKey(t.Context(), key.ID, "done"))
		return reads == 1
	})
}

func TestRestoredCountersHoldWhatTheLookUpDidNotSee(t *testing.T) {
	for _, spend := range []string{"still waits", "is flushed during the look-up"} {
		t.Run(spend, func(t *testing.T) {
			db, counters := watch(t), memory.New()
			n := newNode(t, withStore(db), withCache(counters), withLimits(apikey.Limits{PerMonth: 1}))
			first := n.key()
			key := must(n.RegenerateKey(t.Context(), first.ID, apikey.RegenerateRequest{Grace: time.Hour}))
			n.get(first.Secret).want(t, "")

			// A request with the other secret must both load the key and restore its counters.
			check(t, counters.Forget(t.Context(), key.ID))
			if spend != "still waits" {
				db.after.Store(new(func(ctx context.Context) error { return n.Flush(ctx) }))
			}
			n.get(key.Secret).want(t, apikey.ReasonRateLimited)
		})
	}
}
