//go:build unix

package faultrun

import (
	"context"
	"flag"
	"math/rand/v2"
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
	keysInUse      = 12
)

// run is a fleet under traffic, and the clients' record of it. Moments are
// durations since it began.
type run struct {
	t        *testing.T
	began    time.Time
	cfg      nodeConfig
	postgres *testserver.Postgres
	redis    *testserver.Redis
	nodes    [nodeCount]atomic.Pointer[process]
	inUse    [keysInUse]atomic.Pointer[credential]

	mu      sync.Mutex
	history history
}

func (r *run) now() time.Duration { return time.Since(r.began) }

func TestFaultRun(t *testing.T) {
	r := &run{t: t, postgres: testserver.NewPostgres(t, testserver.PostgresOptions{}), redis: testserver.NewRedis(t, testserver.RedisOptions{})}
	r.cfg = nodeConfig{r.postgres.DSN(), r.redis.Addr(), 250 * time.Millisecond}
	for i := range r.nodes {
		r.nodes[i].Store(startProcess(t, r.cfg))
	}
	r.began = time.Now()
	ctx, stop := context.WithCancel(t.Context())
	var group sync.WaitGroup
	group.Go(func() { r.manageKeys(ctx, rand.New(rand.NewPCG(*seed, 1))) })
	for i := range nodeCount * clientsPerNode {
		group.Go(func() { r.sendTraffic(ctx, i%nodeCount, rand.New(rand.NewPCG(*seed, uint64(2+i)))) })
	}
	r.breakThings(rand.New(rand.NewPCG(*seed, 0)))
	stop()
	group.Wait()
	for i := range r.nodes {
		r.nodes[i].Load().end(t, syscall.SIGTERM)
	}
	r.history.judge(t, storedUsage(t, r.cfg.DSN))
}

// sendTraffic favours the first keys, so that nodes reserve for some.
func (r *run) sendTraffic(ctx context.Context, node int, random *rand.Rand) {
	var sent []request
	for ctx.Err() == nil {
		req := request{credential: r.inUse[min(random.IntN(keysInUse), random.IntN(keysInUse))*random.IntN(2)].Load(), node: r.nodes[node].Load()}
		if req.credential != nil {
			req.sent = r.now()
			req.answer = req.node.work(req.secret)
			req.done = r.now()
			sent = append(sent, req)
		}
		if req.status == 0 {
			time.Sleep(20 * time.Millisecond)
		}
		time.Sleep(time.Millisecond)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.history.requests = append(r.history.requests, sent...)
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
			if key, err := node.manage("/create", []apikey.Overrides{{Total: &limit}, {PerHour: &limit}}[random.IntN(2)]); err == nil {
				r.inUse[slot].Store(&credential{keyID: key.ID, secret: key.Secret, limit: limit})
			}
		}
	}
}

func (r *run) endSecret(c *credential, node *process, rotate bool) (successor *credential) {
	path := "/revoke/"
	if rotate {
		path = "/rotate/"
	}
	c.ending = r.now()
	key, err := node.manage(path+c.keyID, apikey.Overrides{})
	if err != nil {
		return nil
	}
	if c.ended, c.endedOn = r.now(), node; rotate {
		return &credential{keyID: c.keyID, secret: key.Secret, limit: c.limit}
	}
	return nil
}

// rounds are the faults that happen together. A node does not start or stop
// cleanly without PostgreSQL, so those are never paired.
var rounds = [][]faultKind{
	{redisKilled}, {redisStalled}, {postgresKilled}, {postgresStalled}, {nodeStopped}, {nodeKilled}, {nodeFrozen},
	{redisKilled, postgresKilled}, {redisStalled, postgresStalled}, {redisKilled, nodeKilled}, {redisStalled, nodeStopped},
}

func (r *run) breakThings(random *rand.Rand) {
	const singles = 7
	between := func(least, most time.Duration) time.Duration {
		return least + time.Duration(random.Int64N(int64(most-least)))
	}
	if time.Sleep(2 * time.Second); *duration == 0 {
		for _, i := range random.Perm(singles) {
			r.inflict(rounds[i], random.IntN(nodeCount), 1500*time.Millisecond)
			time.Sleep(1500 * time.Millisecond)
		}
	}
	for r.now() < *duration {
		r.inflict(rounds[random.IntN(len(rounds))], random.IntN(nodeCount), between(200*time.Millisecond, 6*time.Second))
		time.Sleep(between(3*time.Second, 12*time.Second))
	}
}

func (r *run) inflict(kinds []faultKind, node int, length time.Duration) {
	victim, from := r.nodes[node].Load(), r.now()
	signal := func(sig syscall.Signal) func() error { return func() error { return victim.cmd.Process.Signal(sig) } }
	end := func(sig syscall.Signal) func() error { return func() error { victim.end(r.t, sig); return nil } }
	replace := func() error { r.nodes[node].Store(startProcess(r.t, r.cfg)); return nil }
	steps := map[faultKind][2]func() error{
		redisKilled: {r.redis.Kill, r.redis.Restart}, redisStalled: {r.redis.Pause, r.redis.Resume},
		postgresKilled: {r.postgres.Kill, r.postgres.Restart}, postgresStalled: {r.postgres.Pause, r.postgres.Resume},
		nodeStopped: {end(syscall.SIGTERM), replace}, nodeKilled: {end(syscall.SIGKILL), replace},
		nodeFrozen: {signal(syscall.SIGSTOP), signal(syscall.SIGCONT)},
	}
	for step, wait := range []time.Duration{length, 0} {
		for _, kind := range kinds {
			if err := steps[kind][step](); err != nil {
				r.t.Errorf("%s: %v", kind, err)
			}
		}
		time.Sleep(wait)
	}
	for _, kind := range kinds {
		r.history.faults = append(r.history.faults, fault{kind, from, r.now(), victim})
	}
}
