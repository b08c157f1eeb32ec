package tests

import (
	"context"
	"net/http"
	"testing"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/memory"
	"github.com/apikey/apikey/internal/testserver"
)

// cacheKind is the counters that the nodes of one test share.
type cacheKind struct {
	// connect gives a node its way to them.
	connect func() setting

	// wipe loses them. For the memory cache, that reaches only later nodes.
	wipe func()

	remote bool              // a server keeps them
	redis  *testserver.Redis // nil for the other caches
}

// onEachCache runs a test on the memory cache, on Redis and, among the slow tests, on PostgreSQL.
func onEachCache(t *testing.T, test func(t *testing.T, kind cacheKind)) {
	t.Run("memory", func(t *testing.T) {
		shared := memory.New()
		test(t, cacheKind{connect: func() setting { return withCache(shared) }, wipe: func() { shared = memory.New() }})
	})
	t.Run("redis", func(t *testing.T) {
		server := testserver.NewRedis(t, testserver.RedisOptions{})
		test(t, cacheKind{
			connect: func() setting { return withOwnRedisCache(t, server) },
			wipe:    func() { check(t, errOf(server.Do("FLUSHALL"))) },
			remote:  true,
			redis:   server,
		})
	})
	t.Run("postgres", func(t *testing.T) {
		testserver.Slow(t)
		dsn := migratedDatabase(t)
		database, admin := openPostgres(t, dsn), openSQLPool(t, dsn, 1)
		test(t, cacheKind{
			connect: func() setting { return withCache(newPgcache(database)) },
			wipe:    func() { must(admin.ExecContext(t.Context(), "DELETE FROM apikeycache_subjects")) },
			remote:  true,
		})
	})
}

// afterWipe closes n, loses the counters, and returns a node on the same store.
func (kind cacheKind) afterWipe(n *node) *node {
	n.tb.Helper()
	check(n.tb, n.Close(n.tb.Context()))
	kind.wipe()
	return n.peer(kind.connect())
}

// withTokensSold leaves the tier "pro", which sells tokens, and "free", which sells none.
func withTokensSold(limits apikey.Limits, tokens apikey.Allowance) setting {
	return func(c *apikey.Config) {
		permissions := []apikey.Permission{"search:*"}
		c.Tiers = []apikey.Tier{
			{Name: "free", Permissions: permissions},
			{Name: "pro", Permissions: permissions, Limits: limits, Meters: map[string]apikey.Allowance{"tokens": tokens}},
		}
	}
}

func tokenLimits(quota apikey.Quota) apikey.Limits {
	return apikey.Limits{Named: map[string]apikey.Quota{"tokens": quota}}
}

// meteredNode returns a node on which "user-1" has a "pro" account, and a key of it.
func meteredNode(t *testing.T, kind cacheKind, limits apikey.Limits, tokens apikey.Allowance) (*node, *apikey.IssuedKey) {
	t.Helper()
	n := newNode(t, kind.connect(), withTokensSold(limits, tokens))
	must(n.SetAccount(t.Context(), "user-1", apikey.AccountRequest{Tier: "pro"}))
	return n, n.key()
}

func asTestKey(req *apikey.CreateRequest) { req.Environment = apikey.Test }

// metered serves a request whose route holds an estimate of tokens.
func (n *node) metered(secret string, estimate int64, handler http.HandlerFunc) response {
	return serve(apikey.Middleware(n.Service, apikey.Meter("tokens", estimate))(handler), request(secret))
}

// spendTokens serves a request that spends exactly its estimate.
func (n *node) spendTokens(secret string, units int64) response {
	return n.metered(secret, units, n.spending(units))
}

// spending returns a handler that spends tokens, in as many calls as it is given.
func (n *node) spending(units ...int64) http.HandlerFunc {
	return func(_ http.ResponseWriter, r *http.Request) {
		for _, amount := range units {
			check(n.tb, apikey.Spend(r.Context(), "tokens", amount))
		}
	}
}

// holdTokens begins a request that holds an estimate until its Finish.
func (n *node) holdTokens(secret string, estimate int64) *apikey.Result {
	n.tb.Helper()
	result := must(n.ValidateKey(context.Background(), apikey.ValidateRequest{Secret: secret, Meters: map[string]int64{"tokens": estimate}}))
	if !result.Allowed {
		n.tb.Fatalf("a hold of %d was refused: %s", estimate, result.Reason)
	}
	return result
}

func (n *node) tokenBalance() apikey.MeterBalance {
	return must(n.Balance(n.tb.Context(), "user-1", apikey.Live)).Meters["tokens"]
}

// wantTokens checks that the counters and the statement have so many tokens used,
// and that none is held.
func (n *node) wantTokens(used int64) {
	n.tb.Helper()
	balance := n.tokenBalance()
	equal(n.tb, "tokens used by the counters", balance.Used, used)
	equal(n.tb, "tokens held", balance.Held, 0)
	equal(n.tb, "tokens on the statement", n.billedTokens(), used)
}

func (n *node) billedTokens() int64 {
	n.tb.Helper()
	check(n.tb, n.Flush(n.tb.Context()))
	return must(n.Statement(n.tb.Context(), "user-1", n.Now())).Meters["tokens"].Used
}

// wantLimited checks for a 429 that names a limit, and for its Retry-After.
func (res response) wantLimited(tb testing.TB, limit, retryAfter string) {
	tb.Helper()
	res.want(tb, apikey.ReasonRateLimited)
	equal(tb, "limit", res.problem.Limit, limit)
	equal(tb, "Retry-After", res.Header().Get("Retry-After"), retryAfter)
}

// admittedOf sends so many requests, and returns how many got a 200.
func (n *node) admittedOf(sent int, secret string, options ...apikey.Option) (admitted int) {
	for range sent {
		if n.get(secret, options...).Code == http.StatusOK {
			admitted++
		}
	}
	return admitted
}
