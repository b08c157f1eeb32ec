package rediscache_test

import (
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache/cachetest"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

func conform(t *testing.T, client redis.UniversalClient, options ...rediscache.Option) {
	t.Cleanup(func() { _ = client.Close() })
	options = append(options, rediscache.WithDeadline(10*time.Second), rediscache.WithPolicy(rediscache.Refuse))
	newNode := func(*testing.T) cachetest.Cache { return rediscache.New(client, options...) }
	t.Run("Charges", func(t *testing.T) { cachetest.Run(t, newNode) })
	t.Run("Clocks", func(t *testing.T) { cachetest.RunClocks(t, newNode) })
	t.Run("Meters", func(t *testing.T) { cachetest.RunMeters(t, newNode) })
	t.Run("Forgetter", func(t *testing.T) { cachetest.RunForgetter(t, newNode) })
	t.Run("Refiller", func(t *testing.T) { cachetest.RunRefiller(t, newNode) })
}

func TestConformance(t *testing.T) {
	t.Parallel()
	t.Run("miniredis", func(t *testing.T) {
		testserver.Slow(t)
		t.Parallel()
		conform(t, redis.NewClient(&redis.Options{Addr: miniredis.RunT(t).Addr()}))
	})
	t.Run("standalone", func(t *testing.T) {
		t.Parallel()
		conform(t, redis.NewClient(&redis.Options{Addr: testserver.NewRedis(t, testserver.RedisOptions{}).Addr()}))
	})
	t.Run("RESP2 without reservations", func(t *testing.T) {
		testserver.Slow(t)
		t.Parallel()
		server := testserver.NewRedis(t, testserver.RedisOptions{})
		conform(t, redis.NewClient(&redis.Options{Addr: server.Addr(), Protocol: 2}), rediscache.WithoutReservations())
	})
	t.Run("Cluster", func(t *testing.T) {
		testserver.Slow(t)
		t.Parallel()
		conform(t, redis.NewClusterClient(&redis.ClusterOptions{Addrs: testserver.NewCluster(t).Addrs()}))
	})
	t.Run("Sentinel", func(t *testing.T) {
		testserver.Slow(t)
		t.Parallel()
		addrs := testserver.NewSentinel(t).Addrs()
		conform(t, redis.NewFailoverClient(&redis.FailoverOptions{MasterName: testserver.MasterName, SentinelAddrs: addrs}))
	})
}
