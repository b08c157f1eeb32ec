package rediscache_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// leastACL returns the rules that the manual gives, so that it is they that are tested.
func (f *fleet) leastACL() []string {
	manual, err := os.ReadFile("../../docs/redis.md")
	f.must(err)
	match := regexp.MustCompile(`(?m)^ACL SETUSER apikey on >\S+ (.*)$`).FindSubmatch(manual)
	if match == nil {
		f.Fatal("the manual gives no ACL")
	}
	return strings.Fields(string(match[1]))
}

// setUser gives the user "apikey" the least ACL and then the further rules.
func (f *fleet) setUser(rules ...string) {
	args := []any{"ACL", "SETUSER", "apikey", "reset", "on", ">password"}
	for _, rule := range append(f.leastACL(), rules...) {
		args = append(args, rule)
	}
	f.must(f.admin.Do(f.Context(), args...).Err())
}

func (f *fleet) userClient() *redis.Client {
	return redis.NewClient(&redis.Options{Addr: f.server.Addr(), Username: "apikey", Password: "password"})
}

// findings returns the codes of what Examine finds, with "!" for those at risk.
func (f *fleet) findings(client redis.UniversalClient) string {
	f.Helper()
	found, err := rediscache.New(client).Examine(f.Context())
	f.must(err)
	var codes []string
	for _, finding := range found {
		if finding.Problem == "" || finding.Remedy == "" {
			f.Errorf("%+v lacks a problem or a remedy", finding)
		}
		if finding.AtRisk {
			finding.Code += "!"
		}
		codes = append(codes, finding.Code)
	}
	return strings.Join(codes, " ")
}

// logBook is a handler that keeps the level and the message of each record.
type logBook struct {
	mu    sync.Mutex
	lines []string
}

func (*logBook) Enabled(context.Context, slog.Level) bool { return true }
func (b *logBook) WithAttrs([]slog.Attr) slog.Handler     { return b }
func (b *logBook) WithGroup(string) slog.Handler          { return b }

func (b *logBook) Handle(_ context.Context, r slog.Record) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lines = append(b.lines, r.Level.String()+" "+r.Message)
	return nil
}

// levels returns the level of each record so far.
func (b *logBook) levels() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	var levels []string
	for _, line := range b.lines {
		levels = append(levels, strings.Fields(line)[0])
	}
	return strings.Join(levels, " ")
}

func TestLeastACLIsEnough(t *testing.T) {
	f := parallelFleet(t)
	f.setUser()
	a, b := f.nodeOn(f.userClient()), f.nodeOn(f.userClient())
	c := withAI(limited(100), 0)
	c.Concurrent = 200
	equal(f, "requests admitted", f.flood([]*node{a, b}, c, 60), 60)
	f.must(f.admin.FlushAll(t.Context()).Err())
	f.store.Add(c.Subject, "", cache.SpendAt(start, 60))
	equal(f, "requests admitted after a wipe", f.flood([]*node{a, b}, c, 60), 40)
	a.reserve(roomy("busy"), b)
	f.must(a.Notify(t.Context()))
	b.awaitNotice()
	f.must(a.Forget(t.Context(), c.Subject))
	equal(f, "reports", [2]cache.Report{a.Report(), b.Report()}, [2]cache.Report{})

	client := f.userClient()
	defer func() { _ = client.Close() }()
	equal(f, "findings", f.findings(client), "")
}

func TestExamineNamesWhatUserLacks(t *testing.T) {
	f := parallelFleet(t)
	for rule, want := range map[string]string{
		"-time":         "redis_time!",
		"resetchannels": "redis_channels",
		"-publish":      "redis_channels",
		"-subscribe":    "redis_channels",
		"-info":         "redis_settings_hidden",
		"resetkeys":     "redis_acl!",
		"-eval":         "redis_acl!",
		"-evalsha":      "redis_acl!",
		"-hset":         "redis_acl!",
		"-del":          "redis_acl!",
		"-hgetall":      "redis_acl!",
	} {
		f.setUser(rule)
		client := f.userClient()
		equal(f, "findings with "+rule, f.findings(client), want)
		equal(f, "keys left with "+rule, f.admin.DBSize(t.Context()).Val(), 0)
		f.must(client.Close())
	}
}

func TestExamineReadsSettings(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{
		"--maxmemory 64mb":                                 "",
		"--maxmemory-policy allkeys-lru":                   "",
		"--maxmemory 64mb --maxmemory-policy volatile-lru": "redis_eviction!",
		"--maxmemory 1":                                    "redis_writes!",
		"--min-replicas-to-write 1":                        "redis_writes!",
		"--save 3600 1":                                    "redis_snapshots",
	} {
		f := newFleet(t, testserver.RedisOptions{Args: strings.Fields(args)})
		equal(f, "findings with "+args, f.findings(f.admin), want)
	}
}

func TestExamineFindsReplica(t *testing.T) {
	primary := parallelFleet(t)
	f := newFleet(t, testserver.RedisOptions{})
	host, port, _ := strings.Cut(primary.server.Addr(), ":")
	f.must(f.admin.Do(t.Context(), "REPLICAOF", host, port).Err())
	equal(f, "findings", f.findings(f.admin), "redis_replica!")
}

func TestExamineFailsWithoutServer(t *testing.T) {
	f := parallelFleet(t)
	f.must(f.server.Pause())
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if found, err := rediscache.New(f.admin).Examine(ctx); err == nil {
		t.Errorf("Examine = %v, want an error", found)
	}
}

func TestLimitsAreExactWithoutTimeOrChannels(t *testing.T) {
	t.Parallel()
	for _, rule := range []string{"-time", "resetchannels", "-publish"} {
		t.Run(rule, func(t *testing.T) {
			f, c := parallelFleet(t), roomy("key")
			c.Quotas[0].Limits[cache.Month] = 1500
			f.setUser(rule)
			a, b := f.attach(f.userClient()), f.attach(f.userClient())

			// Whatever a has reserved by then, b must get.
			a.expect(c, 100, 100)
			c.Cost = 1400
			b.expect(c, 2, 1)
			equal(f, "reports", [2]cache.Report{a.Report(), b.Report()}, [2]cache.Report{})
		})
	}
}

func TestDeadNodesSlotFreesItselfWithoutTime(t *testing.T) {
	f, c := parallelFleet(t), limited(0)
	c.Concurrent = 1
	f.setUser("-time")
	proxy := testserver.NewProxy(t, f.server.Addr())
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr(), Username: "apikey", Password: "password"})
	f.nodeOn(client, rediscache.WithLease(300*time.Millisecond)).admit(c)
	proxy.Cut()
	f.nodeOn(f.userClient()).awaitInFlight(c, 0)
}

func TestChannelsWorkOnceAllowed(t *testing.T) {
	f := parallelFleet(t)
	f.setUser("resetchannels")
	n := f.attach(f.userClient())
	f.eventually("a refusal", func() bool { return len(f.admin.ACLLog(t.Context(), 1).Val()) > 0 })
	f.must(f.admin.Do(t.Context(), "ACL", "SETUSER", "apikey", "allchannels").Err())
	n.awaitNotice()
	n.reserve(roomy("key"), f.node(f.server.Addr()))
}

func TestRingRecallsAndNotifiesOnEveryShard(t *testing.T) {
	t.Parallel()
	f, shards := &fleet{TB: t}, map[string]string{}
	for _, name := range []string{"a", "b", "c"} {
		shards[name] = testserver.NewRedis(t, testserver.RedisOptions{}).Addr()
	}
	newRing := func() *redis.Ring { return redis.NewRing(&redis.RingOptions{Addrs: shards}) }
	a, b := f.nodeOn(newRing(), leaseForEver), f.nodeOn(newRing())
	for i := range 9 {
		// An older reservation that is still out shows that age did not end this one.
		c := limited(100_000)
		f.eventually("a reservation to go back early", func() bool {
			c.Subject += fmt.Sprint(i)
			older := roomy("older" + c.Subject)
			olderSent, _ := a.reserve(older, b)
			sent, _ := a.reserve(c, b)
			rest := c
			rest.Cost = 100_000 - sent
			b.admit(rest)
			return b.used(older) > olderSent
		})
		select {
		case <-b.host.Noticed:
		default:
		}
		f.must(a.Notify(t.Context()))
		b.awaitNotice()
	}

	ring := newRing()
	defer func() { _ = ring.Close() }()
	equal(f, "findings", f.findings(ring), "redis_ring")
}

func TestEvictedCountersComeBack(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testserver.RedisOptions{Args: []string{"--maxmemory", "4mb", "--maxmemory-policy", "volatile-lru"}})
	c := limited(100)
	nodes := f.nodes(2)
	evict := func() {
		for i := 0; f.admin.Exists(t.Context(), "apikey:v2:{key}").Val() == 1; i++ {
			f.must(f.admin.Set(t.Context(), fmt.Sprint("neighbour", i), make([]byte, 100<<10), time.Hour).Err())
		}
	}
	nodes[0].expect(c, 40, 40)
	evict()
	nodes[0].expect(c, 40, 40) // from the node's memory
	f.store.Add(c.Subject, "", cache.SpendAt(start, 80))
	evict()
	nodes[1].expect(c, 40, 20) // from stored usage
	nodes[0].expect(c, 1, 0)
	equal(f, "the log", nodes[0].log.levels(), "WARN")
	equal(f, "findings", f.findings(f.admin), "redis_eviction!")
}

func TestOutageIsLoggedOnceAtEachEnd(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	type fault struct {
		begin, end func(*fleet, *testserver.Proxy)
	}
	setting := func(name, bad, good string) fault {
		return fault{
			func(f *fleet, _ *testserver.Proxy) { f.must(f.admin.ConfigSet(f.Context(), name, bad).Err()) },
			func(f *fleet, _ *testserver.Proxy) { f.must(f.admin.ConfigSet(f.Context(), name, good).Err()) },
		}
	}
	pass := func(_ *fleet, p *testserver.Proxy) { p.Pass() }
	for name, fault := range map[string]fault{
		"gone":        {func(_ *fleet, p *testserver.Proxy) { p.Cut() }, pass},
		"silent":      {func(_ *fleet, p *testserver.Proxy) { p.Stall() }, pass},
		"full":        setting("maxmemory", "1", "0"),
		"no replicas": setting("min-replicas-to-write", "1", "0"),
		"restarted": {
			func(f *fleet, _ *testserver.Proxy) { f.must(f.server.Kill()) },
			func(f *fleet, _ *testserver.Proxy) { f.must(f.server.Restart()) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			f, c := parallelFleet(t), limited(0)
			n, proxy := f.proxied(rediscache.WithDeadline(500*time.Millisecond), rediscache.WithoutReservations())
			n.expect(c, 1, 1)
			fault.begin(f, proxy)
			f.eventually("several faults", func() bool {
				n.expect(c, 1, 1)
				return n.Report().Faults >= 3
			})
			equal(f, "the log", n.log.levels(), "ERROR")
			fault.end(f, proxy)
			f.eventually("the end to be logged", func() bool { return n.log.levels() != "ERROR" })
			equal(f, "the log", n.log.levels(), "ERROR INFO")
		})
	}
}

func TestForgottenNameStaysOutOfRedis(t *testing.T) {
	t.Parallel()
	for _, rule := range []string{"allchannels", "resetchannels"} {
		t.Run(rule, func(t *testing.T) {
			f, c := parallelFleet(t), roomy("team/alice")
			f.setUser(rule)
			a, b := f.attach(f.userClient()), f.attach(f.userClient())
			a.expect(c, 50, 50)
			b.expect(c, 50, 50)
			running := b.admit(c)

			f.must(a.Forget(t.Context(), c.Subject, "never seen"))
			running.Release()
			f.must(a.detach())
			f.must(b.detach())
			keys := f.admin.Keys(t.Context(), "*").Val()
			if slices.ContainsFunc(keys, func(key string) bool { return strings.Contains(key, "alice") }) {
				t.Errorf("Redis has %q", keys)
			}
			for _, key := range keys {
				equal(f, "an end to "+key, f.admin.TTL(t.Context(), key).Val() > 0, true)
			}
		})
	}
}

func TestForgetFailsWithoutRedis(t *testing.T) {
	f := parallelFleet(t)
	n, proxy := f.proxied()
	proxy.Cut()
	if n.Forget(t.Context(), "key") == nil {
		t.Error("Forget succeeded without Redis")
	}
}

func TestLeastACLIsEnoughOnCluster(t *testing.T) {
	testserver.Slow(t)
	t.Parallel()
	f, cluster := &fleet{TB: t}, testserver.NewCluster(t)
	for _, shard := range cluster.Nodes {
		f.admin = redis.NewClient(&redis.Options{Addr: shard.Addr()})
		f.setUser("+cluster|slots", "+command", "+asking")
		f.must(f.admin.Close())
	}
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: cluster.Addrs(), Username: "apikey", Password: "password"})
	n := f.nodeOn(client, rediscache.WithPolicy(rediscache.Refuse))
	for i := range 6 {
		n.expect(everyLimit(fmt.Sprint(i)), 8, 5)
	}
	equal(f, "findings", f.findings(client), "")

	_, err := cluster.Nodes[2].Do("CONFIG", "SET", "maxmemory", "64mb", "maxmemory-policy", "allkeys-lru")
	f.must(err)
	equal(f, "findings with one shard that evicts", f.findings(client), "redis_eviction!")
}
