package tests

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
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

// scriptCounter is a hook that counts the calls of a script.
type scriptCounter struct{ calls atomic.Int64 }

func (*scriptCounter) DialHook(next redis.DialHook) redis.DialHook { return next }

func (c *scriptCounter) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		c.count(cmd)
		return next(ctx, cmd)
	}
}

func (c *scriptCounter) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		c.count(cmds...)
		return next(ctx, cmds)
	}
}

func (c *scriptCounter) count(cmds ...redis.Cmder) {
	for _, cmd := range cmds {
		if cmd.Name() == "evalsha" {
			c.calls.Add(1)
		}
	}
}

func TestAKeysFirstRequestRestoresItsCountersInOneCallToRedis(t *testing.T) {
	earlier := newNode(t, withLimits(apikey.Limits{PerMonth: 2}))
	client := redis.NewClient(&redis.Options{Addr: testserver.NewRedis(t, testserver.RedisOptions{}).Addr()})
	t.Cleanup(func() { check(t, client.Close()) })
	var scripts scriptCounter
	client.AddHook(&scripts)
	n := earlier.peer(withCache(rediscache.New(client, rediscache.WithDeadline(5*time.Second))))

	// A request that is held up calls again, so one quick request is enough.
	eventually(t, "a first request calls once", func() bool {
		key := earlier.key()
		earlier.get(key.Secret).want(t, "")
		check(t, earlier.Flush(t.Context()))

		before := scripts.calls.Load()
		n.get(key.Secret).want(t, "")
		calls := scripts.calls.Load() - before
		n.get(key.Secret).want(t, apikey.ReasonRateLimited)
		check(t, earlier.RevokeKey(t.Context(), key.ID, "done"))
		return calls == 1
	})
}

func TestStoredUsageAddsNothingToCountersThatRedisHas(t *testing.T) {
	server := testserver.NewRedis(t, testserver.RedisOptions{})
	n := newNode(t, withOwnRedisCache(t, server), withLimits(apikey.Limits{PerMonth: 3}))
	key := n.key()
	n.get(key.Secret).want(t, "")
	check(t, n.Flush(t.Context()))
	n.get(key.Secret).want(t, "") // which only Redis knows of

	other := n.peer(withOwnRedisCache(t, server))
	other.get(key.Secret).want(t, "")
	other.get(key.Secret).want(t, apikey.ReasonRateLimited)
}
