//go:build unix

package faultrun

import (
	"context"
	"flag"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/internal/testserver"
)

var (
	duration = flag.Duration("duration", 0, "how long the fault run lasts; by default, until each fault has happened once")
	seed     = flag.Uint64("seed", 1, "the seed of the fault run")
)

const (
	nodeCount      = 3
	clientsPerNode = 4
	streamsPerNode = 4
	keysInUse      = 12
	plainUser      = "user-1" // who has no account

	// patience is how long the run waits for what takes moments on an idle machine.
	patience = 90 * time.Second
)

// run is a fleet under traffic, and the clients' record of it. Moments are
// durations since it began.
type run struct {
	t        *testing.T
	began    time.Time
	cfg      nodeConfig
	postgres *testserver.Postgres
	redis    *testserver.Redis // nil if PostgreSQL keeps the counters
	nodes    [nodeCount]atomic.Pointer[process]
	inUse    [keysInUse]atomic.Pointer[credential]
	buying   [accountKinds]atomic.Pointer[account]

	running     context.Context
	stopClients func()
	clients     sync.WaitGroup
	clientCount uint64

	// What has happened so far, for those who wait for it.
	secretsEnded, streamsStopped atomic.Int64
	usedUp                       [accountKinds]atomic.Int64

	mu      sync.Mutex // guards the lists that several clients add to
	history history
	cursor  string // the billing job's
}

func newRun(t *testing.T, cfg nodeConfig) *run {
	r := &run{t: t, cfg: cfg}
	for i := range r.nodes {
		r.nodes[i].Store(startProcess(t, cfg))
	}
	r.began = time.Now()
	r.running, r.stopClients = context.WithCancel(t.Context())
	t.Cleanup(r.clients.Wait)
	return r
}

func (r *run) now() time.Duration { return time.Since(r.began) }

// start runs a client, with random numbers of its own, until the run finishes.
func (r *run) start(client func(context.Context, *rand.Rand)) {
	r.clientCount++
	random := rand.New(rand.NewPCG(*seed, r.clientCount))
	r.clients.Go(func() { client(r.running, random) })
}

// startOnEachNode runs so many clients for each node.
func (r *run) startOnEachNode(count int, client func(ctx context.Context, node int, random *rand.Rand)) {
	for i := range count * nodeCount {
		r.start(func(ctx context.Context, random *rand.Rand) { client(ctx, i%nodeCount, random) })
	}
}

// await lets the run go on until it has something to judge, however slow the machine.
func (r *run) await(what string, happened func() bool) {
	for deadline := time.Now().Add(patience); !happened(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Errorf("waited %v in vain until %s", patience, what)
			return
		}
	}
}

// finish stops the clients, and then the nodes.
func (r *run) finish() {
	r.stopClients()
	r.clients.Wait()
	for i := range r.nodes {
		r.nodes[i].Load().end(r.t, syscall.SIGTERM)
	}
}

const journalBlocks = "SELECT count(*) FROM apikey_journal"

// Each cache has its default deadline.
func TestFaultRun(t *testing.T) {
	testserver.Slow(t)
	t.Run("redis", func(t *testing.T) {
		postgres := testserver.NewPostgres(t, testserver.PostgresOptions{})
		redis := testserver.NewRedis(t, testserver.RedisOptions{})
		r := newRun(t, nodeConfig{DSN: postgres.DSN(), Redis: redis.Addr(), Deadline: 250 * time.Millisecond})
		r.redis = redis
		r.runFaults(postgres, slices.Concat(postgresRounds, nodeRounds, redisRounds))
	})
	t.Run("postgres", func(t *testing.T) {
		postgres := testserver.NewPostgres(t, testserver.PostgresOptions{})
		r := newRun(t, nodeConfig{DSN: postgres.DSN(), Deadline: time.Second})
		r.runFaults(postgres, slices.Concat(postgresRounds, nodeRounds))
	})
	t.Run("pgbouncer", func(t *testing.T) {
		postgres := testserver.NewPostgres(t, testserver.PostgresOptions{})
		bouncer := testserver.NewPgBouncer(t, postgres, "default_pool_size = 50") // room for all nodes, as the manual asks
		r := newRun(t, nodeConfig{DSN: testserver.Via(postgres.DSN(), bouncer.Addr()), Deadline: time.Second})
		rounds := postgresRounds
		if *duration > 0 { // The pooler changes little for the others, so the short run leaves them out.
			rounds = slices.Concat(rounds, nodeRounds)
		}
		r.runFaults(postgres, rounds)
	})
}

func (r *run) runFaults(postgres *testserver.Postgres, rounds [][]faultKind) {
	t := r.t
	r.postgres = postgres
	r.startQuietCustomer()
	r.start(r.manageKeys)
	r.startOnEachNode(clientsPerNode, r.sendTraffic)
	r.startOnEachNode(streamsPerNode, r.holdStreams)
	r.startCustomers()
	r.await("a stream is stopped", func() bool { return r.streamsStopped.Load() > 0 })
	r.await("an account is used up", func() bool { return r.usedUp[withCredit].Load() > 0 && r.usedUp[withMoney].Load() > 0 })
	r.await("the journal is in use", func() bool { return r.count(journalBlocks) > 0 })
	r.breakThings(rounds, rand.New(rand.NewPCG(*seed, 0)))
	r.finish()
	t.Logf("the journal has %d blocks", r.count(journalBlocks))
	r.history.judge(t, storedUsage(t, openStored(t, r.cfg.DSN, nil)), r.readBooks())
}

// send makes a request. It reports false, after a pause, if there is no secret to
// send yet or the node is down.
func (r *run) send(ctx context.Context, c *credential, node int, path string, read func(io.Reader)) (request, bool) {
	ctx, connected := noticeConnection(ctx)
	req := request{credential: c, node: r.nodes[node].Load(), sent: r.now()}
	if c != nil {
		req.answer = req.node.get(ctx, path, c.secret, read)
		req.done = r.now()
	}
	if req.status == 0 {
		time.Sleep(20 * time.Millisecond)
	}
	return req, *connected
}

// record adds to the history.
func record[T any](r *run, list *[]T, item T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	*list = append(*list, item)
}

// sendTraffic favours the first keys, so that nodes reserve for some.
func (r *run) sendTraffic(ctx context.Context, node int, random *rand.Rand) {
	for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
		slot := min(random.IntN(keysInUse), random.IntN(keysInUse)) * random.IntN(2)
		if req, sent := r.send(context.WithoutCancel(ctx), r.inUse[slot].Load(), node, "/work", discard); sent {
			record(r, &r.history.requests, req)
		}
	}
}

// manageKeys creates, rotates and revokes keys. A secret stays in use for a
// while after its end, to see whether it still works.
func (r *run) manageKeys(ctx context.Context, random *rand.Rand) {
	var successors [keysInUse]*credential
	for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		slot, node := random.IntN(keysInUse), r.nodes[random.IntN(nodeCount)].Load()
		switch c := r.inUse[slot].Load(); {
		case c != nil && c.ending == 0:
			if random.IntN(4) == 0 {
				successors[slot] = r.endSecret(c, node, random.IntN(2) == 0)
			}
		case c != nil && r.now() < c.ending+2*time.Second:
		case successors[slot] != nil:
			r.inUse[slot].Store(successors[slot])
			successors[slot] = nil
		default:
			limit := []int64{100, 500, 3000, 20_000}[random.IntN(4)]
			overrides := []apikey.Overrides{{Total: &limit}, {PerHour: &limit}}[random.IntN(2)]
			var key apikey.IssuedKey
			if node.manage("/create", keyRequest{plainUser, overrides}, &key) == nil {
				r.inUse[slot].Store(&credential{keyID: key.ID, secret: key.Secret, limit: limit})
			}
		}
	}
}

func (r *run) endSecret(c *credential, node *process, rotate bool) (successor *credential) {
	path := "/revoke"
	if rotate {
		path = "/rotate"
	}
	c.ending = r.now()
	var key apikey.IssuedKey
	if node.manage(path, c.keyID, &key) != nil {
		return nil
	}
	c.ended = r.now()
	c.endedOn = node
	r.secretsEnded.Add(1)
	if rotate {
		return &credential{keyID: c.keyID, secret: key.Secret, limit: c.limit}
	}
	return nil
}
