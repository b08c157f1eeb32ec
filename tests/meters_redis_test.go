package tests

import (
	"net/http"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// behindProxy returns a way to a Redis that the test can cut.
func behindProxy(t *testing.T, server *testserver.Redis, options ...rediscache.Option) (cacheKind, *testserver.Proxy) {
	proxy := testserver.NewProxy(t, server.Addr())
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr(), MaxRetries: -1})
	t.Cleanup(func() { check(t, client.Close()) })
	options = append(options, rediscache.WithDeadline(5*time.Second))
	return cacheKind{connect: func() setting { return withCache(rediscache.New(client, options...)) }}, proxy
}

func TestTheOutagePolicyHoldsForAllowances(t *testing.T) {
	server := testserver.NewRedis(t, testserver.RedisOptions{})
	for name, c := range map[string]struct {
		policy       rediscache.Policy
		fits, excess apikey.Reason
		used         int64
	}{
		"enforce locally": {rediscache.EnforceLocally, "", apikey.ReasonAllowanceSpent, 95},
		"refuse":          {rediscache.Refuse, apikey.ReasonUnavailable, apikey.ReasonUnavailable, 65},
		"admit":           {rediscache.Admit, "", "", 125},
	} {
		t.Run(name, func(t *testing.T) {
			kind, proxy := behindProxy(t, server, rediscache.WithPolicy(c.policy))
			n, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
			earlier := n.holdTokens(key.Secret, 60)
			earlier.Finish(apikey.Usage{})

			proxy.Cut()
			n.spendTokens(key.Secret, 30).want(t, c.fits)
			n.spendTokens(key.Secret, 30).want(t, c.excess)
			check(t, earlier.Spend(t.Context(), "tokens", 5)) // which no policy refuses
			equal(t, "billed", n.billedTokens(), c.used)

			proxy.Pass()
			other := n.peer(withOwnRedisCache(t, server))
			eventually(t, "Redis has all that was spent", func() bool { return other.tokenBalance().Used == c.used })
		})
	}
}

func TestADeadNodesHoldsFreeThemselves(t *testing.T) {
	server := testserver.NewRedis(t, testserver.RedisOptions{})
	kind, proxy := behindProxy(t, server, rediscache.WithLease(time.Second))
	dying, key := meteredNode(t, kind, apikey.Limits{}, hundredTokens)
	other := dying.peer(withOwnRedisCache(t, server))
	running := dying.holdTokens(key.Secret, 100)
	defer running.Finish(apikey.Usage{Status: 500})

	proxy.Cut()
	defer proxy.Pass()
	eventually(t, "the allowance can be used", func() bool { return other.spendTokens(key.Secret, 100).Code == http.StatusOK })
}

func TestAnAccountAndItsKeysShareASlotOfACluster(t *testing.T) {
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: testserver.NewCluster(t).Addrs()})
	t.Cleanup(func() { check(t, client.Close()) })
	n := newNode(t, withCache(rediscache.New(client, rediscache.WithDeadline(30*time.Second), rediscache.WithPolicy(rediscache.Refuse))),
		withTokensSold(apikey.Limits{PerDay: 10, Burst: 10, Concurrent: 5}, hundredTokens))
	for _, user := range []string{"{}", "a{b}c", "}{", "plain"} {
		must(n.SetAccount(t.Context(), user, apikey.AccountRequest{Tier: "pro"}))
		capped, plain := must(n.CreateKey(t.Context(), user, keyRequest())), must(n.CreateKey(t.Context(), user, keyRequest()))
		must(n.SetKeyCaps(t.Context(), capped.ID, apikey.Caps{Burst: 5, Concurrent: 1, Named: map[string]apikey.Quota{"tokens": {PerMinute: 60}}}))
		n.spendTokens(capped.Secret, 60).want(t, "")
		n.spendTokens(capped.Secret, 1).wantLimited(t, "key:tokens:minute", "60")
		n.spendTokens(plain.Secret, 41).want(t, apikey.ReasonAllowanceSpent)
	}
}
