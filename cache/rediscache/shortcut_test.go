package rediscache_test

import (
	"context"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
)

// scriptWith returns the script with one piece of it replaced. It goes by the
// node's clock, so that two runs of one call give the same bytes.
func (f *fleet) scriptWith(old, replacement string) *redis.Script {
	source := rediscache.Source
	for _, edit := range [][2]string{{"try('TIME')", "{err = 'forbidden'}"}, {old, replacement}} {
		equal(f, "places with "+edit[0], strings.Count(source, edit[0]), 1)
		source = strings.Replace(source, edit[0], edit[1], 1)
	}
	return redis.NewScript(source)
}

// twinNodes returns two nodes of which every call runs twice, in two databases: with
// the shortcut and without it. The replies and the stored fields must be the same.
func (f *fleet) twinNodes() []*node {
	const enter, leave = "for i = 1, #keys do repeat", "answered = answered + 1"
	with := f.scriptWith(leave, leave+" call('INCR', 'shortcuts')")
	without := f.scriptWith(enter, enter+" if true then break end")
	twin := redis.NewClient(&redis.Options{Addr: f.server.Addr(), DB: 1})
	f.Cleanup(func() { _ = twin.Close() })

	var oneAtATime sync.Mutex
	hook := scriptHook(func(ctx context.Context, cmd redis.Cmder) error {
		oneAtATime.Lock()
		defer oneAtATime.Unlock()
		key := cmd.Args()[3].(string)
		args := cmd.Args()[4:]
		got, err := with.Run(ctx, f.admin, []string{key}, args...).Result()
		want := without.Run(ctx, twin, []string{key}, args...).Val()
		if !reflect.DeepEqual(got, want) || !maps.Equal(f.admin.HGetAll(ctx, key).Val(), twin.HGetAll(ctx, key).Val()) {
			f.Errorf("the two differ after %q", args)
		}
		cmd.(*redis.Cmd).SetVal(got)
		return err
	})
	var nodes []*node
	for range 2 {
		client := redis.NewClient(&redis.Options{Addr: f.server.Addr()})
		client.AddHook(hook)
		nodes = append(nodes, f.nodeOn(client))
	}
	return nodes
}

func (f *fleet) expectShortcuts(least int) {
	f.Helper()
	if taken, _ := f.admin.Get(f.Context(), "shortcuts").Int(); taken < least {
		f.Errorf("the shortcut was taken %d times, want at least %d", taken, least)
	}
}

func TestShortcutDoesWhatGeneralExchangeDoes(t *testing.T) {
	f := parallelFleet(t)
	nodes := f.twinNodes()

	const steps = 1000
	random := rand.New(rand.NewPCG(1, 0))
	now, c := start, roomy("key")
	var running []func()
	for range steps {
		switch roll := random.IntN(100); {
		case roll < 2:
			now = now.Add([]time.Duration{time.Minute, time.Hour, -time.Second}[random.IntN(3)])
		case roll < 8:
			c = roomy("key")
			c.Bucket = []cache.Bucket{{}, {Capacity: 3, Rate: 1.7, Block: time.Second}, {Capacity: 50, Rate: 50}, {Capacity: 500, Rate: 0.3}}[random.IntN(4)]
			c.Concurrent = []int64{0, 10, 100}[random.IntN(3)]
			c.Quotas[0].Limits[cache.Hour] = []int64{0, 60, 900, 5000}[random.IntN(4)]
			c.Cost = 1 + random.Int64N(2)
			if random.IntN(4) == 0 {
				c = withAI(c, 5000)
			}
		default:
			now = now.Add(time.Duration(random.IntN(500)) * time.Millisecond)
		}
		request := at(c, now)
		request.SwitchClocks = true
		if d := nodes[random.IntN(2)].charge(request); d.Admitted {
			if random.IntN(10) == 0 {
				d.Hold.Refund(&request)
			}
			if request.Concurrent > 0 {
				running = append(running, d.Hold.Release)
			}
		}
		for len(running) > random.IntN(4) {
			running[0]()
			running = slices.Delete(running, 0, 1)
		}
	}
	f.expectShortcuts(steps / 4)
}

func TestShortcutDoesWhatGeneralExchangeDoesForMeters(t *testing.T) {
	f := parallelFleet(t)
	nodes := f.twinNodes()

	const steps = 1500
	random := rand.New(rand.NewPCG(1, 0))
	now, cycle := start, int64(1)
	var running []*meteredRequest
	for range steps {
		c := randomAccountCharge(random)
		switch roll := random.IntN(100); {
		case roll < 2:
			cycle++
			c.Draws = c.Draws[:1] // so that the named counters stay in the old cycle
		case roll < 4:
			now = now.Add([]time.Duration{time.Hour, -time.Second}[random.IntN(2)])
		default:
			now = now.Add(time.Duration(random.IntN(15)) * time.Second)
		}
		c.Now = now
		c.Cycle = cycle
		n := nodes[random.IntN(2)]
		if random.IntN(4) == 0 {
			n.limitClosely(c, random)
		}
		if r := n.chargeMeters(c); r.Admitted {
			if random.IntN(10) == 0 {
				r.Hold.Refund(&r.c, &r.MeterDecision)
			}
			running = append(running, r)
		}
		for len(running) > random.IntN(4) {
			running[0].c.Now = now
			running[0].c.Cycle = cycle
			running[0].end(random.Int64N(20))
			running = slices.Delete(running, 0, 1)
		}
	}
	f.expectShortcuts(steps / 4)
}

// randomAccountCharge mostly returns a charge that the shortcut can take, and
// otherwise one that differs from that in one way.
func randomAccountCharge(random *rand.Rand) cache.MeterCharge {
	c := accountCharge(1e6, random.Int64N(10))
	c.Scopes = []cache.Scope{{Bucket: cache.Bucket{Capacity: 50, Rate: 5}, Concurrent: 100}}
	draw := &c.Draws[1+random.IntN(2)]
	switch random.IntN(24) {
	case 0, 1, 2:
		draw.Amount = 0
	case 3, 4, 5:
		draw.Hold = false
	case 6:
		draw.Floor = &cache.Count{At: cache.MomentAt(start, 0), In: cache.PerWindow{cache.Lifetime: 5000}}
	case 7:
		c.Draws[1], c.Draws[2] = c.Draws[2], c.Draws[1]
	case 8:
		c.Draws[0], c.Draws[1] = c.Draws[1], c.Draws[0]
	case 9:
		c.Draws = c.Draws[:2]
	case 10:
		c.Draws[0].Hold = true
	}
	return c
}

// limitClosely gives one of c's draws a limit that it just fits, or just fails to.
func (n *node) limitClosely(c cache.MeterCharge, random *rand.Rand) {
	c.Read = true
	i, w := random.IntN(len(c.Draws)), random.IntN(len(cache.PerWindow{}))
	state, draw := n.chargeMeters(c).Counters[i], &c.Draws[i]
	draw.Limits[w] = state.Used[w] + state.Held[w] + draw.Amount - random.Int64N(2)
	draw.Observe = true // a refused request would wait for the holds of its own test
}

// The requests here all fit, so only the end of the lease takes one off the shortcut.
func TestShortcutSeesThatDeadNodesHoldsHaveEnded(t *testing.T) {
	f, c := parallelFleet(t), accountCharge(1000, 100)
	n := f.node(f.server.Addr(), leaseForEver)
	n.hold(c).end(0)
	dead, proxy := f.proxied(rediscache.WithLease(time.Second))
	dead.hold(c)
	proxy.Cut()

	f.eventually("no holds", func() bool {
		r := n.hold(c)
		defer r.end(0)
		return r.Counters[allowance].Held[cache.Cycle] == 0
	})
}
