package rediscache_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// everyLimit returns a charge with each kind of limit, of which 5 fit.
func everyLimit(subject string) cache.Charge {
	return cache.Charge{
		Subject: subject, Now: start, Cost: 1,
		Quotas: []cache.Quota{{Limits: cache.Amounts{5, 50, 50, 50}}, {Name: "{ai}", Limits: cache.Amounts{9}}},
		Bucket: cache.Bucket{Capacity: 20, Rate: 1, Block: time.Second}, Concurrent: 20,
	}
}

func TestClusterTakesAnySubjectAndPrefix(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	f, cluster := &fleet{TB: t}, testserver.NewCluster(t)
	for _, prefix := range []string{"apikey", "{}", "{tag}"} {
		client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: cluster.Addrs()})
		n := f.nodeOn(client, rediscache.WithPrefix(prefix))
		var group sync.WaitGroup
		for i := range 40 {
			group.Go(func() {
				c := everyLimit(fmt.Sprintf([]string{"{}%d", "{user}%d", "}%d{", "%d"}[i%4], i))
				if admitted := f.flood([]*node{n}, c, 8); admitted != 5 {
					t.Errorf("%d requests of %q were admitted, want 5", admitted, c.Subject)
				}
			})
		}
		group.Wait()
		equal(f, "report", n.Report(), cache.Report{})

		for _, shard := range cluster.Nodes {
			if size, err := shard.Do("DBSIZE"); err != nil || size == int64(0) {
				t.Errorf("a shard has %v keys (%v), want its share", size, err)
			}
			_, err := shard.Do("SCRIPT", "FLUSH") // for the next prefix
			f.must(err)
		}
	}
}

func TestEnforcementResumesAfterSentinelFailover(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	f, sentinel, c := &fleet{TB: t}, testserver.NewSentinel(t), limited(100)
	newNode := func() *node {
		options := &redis.FailoverOptions{MasterName: testserver.MasterName, SentinelAddrs: sentinel.Addrs()}
		return f.nodeOn(redis.NewFailoverClient(options), rediscache.WithDeadline(time.Second))
	}
	a, b := newNode(), newNode()
	a.expect(c, 30, 30)
	b.expect(c, 30, 30)

	f.must(sentinel.Primary.Kill())
	a.expect(c, 10, 10)
	f.must(sentinel.Failover())
	b.awaitUsed(c, 70)
	a.awaitHealth()
	b.awaitHealth()
	equal(f, "requests admitted", f.flood([]*node{a, b}, c, 100), 30)
}

func TestEveryKeyHasBoundedTTL(t *testing.T) {
	f := parallelFleet(t)
	nodes := f.nodes(2)
	check := func() {
		keys := f.admin.Keys(t.Context(), "*").Val()
		equal(f, "keys", len(keys), 3)
		for _, key := range keys {
			if ttl := f.admin.TTL(t.Context(), key).Val(); ttl < 31*24*time.Hour || ttl > 32*24*time.Hour {
				t.Fatalf("%s lives for %v, want just over the longest window", key, ttl)
			}
		}
	}
	newYear := time.Date(2028, time.January, 1, 0, 0, 0, 0, time.UTC)
	for i, after := range []time.Duration{-time.Hour - 1, -time.Hour, -1, 0, time.Hour, 24 * time.Hour} {
		now := newYear.Add(after)
		f.flood(nodes, at(everyLimit("refused"), now), 20)
		f.flood(nodes, at(roomy("reserved"), now), 100)
		nodes[0].read(at(roomy("only read"), now))
		check()
		if i == 2 {
			f.must(f.admin.FlushAll(t.Context()).Err())
		}
	}
}
