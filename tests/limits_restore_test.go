package tests

import (
	"context"
	"testing"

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
			key := n.key()
			n.get(key.Secret).want(t, "")

			// The next request must both load the key and restore its counters.
			must(n.UpdateKey(t.Context(), key.ID, apikey.UpdateRequest{Name: new("Renamed")}))
			check(t, counters.Forget(t.Context(), key.ID))
			if spend != "still waits" {
				db.after.Store(new(func(ctx context.Context) error { return n.Flush(ctx) }))
			}
			n.get(key.Secret).want(t, apikey.ReasonRateLimited)
		})
	}
}
