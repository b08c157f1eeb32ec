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

// Every call of two nodes runs twice, in two databases: with the shortcut and
// without it. The replies and the stored fields must be the same.
func TestShortcutDoesWhatGeneralExchangeDoes(t *testing.T) {
	f := parallelFleet(t)
	const useShortcut = "replies[i] = shortcut(keys[i], messages[i + 1])"
	with := f.scriptWith(useShortcut, useShortcut+" if replies[i] then call('INCR', 'shortcuts') end")
	without := f.scriptWith(useShortcut, "")
	twin := redis.NewClient(&redis.Options{Addr: f.server.Addr(), DB: 1})
	t.Cleanup(func() { _ = twin.Close() })

	var oneAtATime sync.Mutex
	hook := scriptHook(func(ctx context.Context, cmd redis.Cmder) error {
		oneAtATime.Lock()
		defer oneAtATime.Unlock()
		key := cmd.Args()[3].(string)
		args := cmd.Args()[4:]
		got, err := with.Run(ctx, f.admin, []string{key}, args...).Result()
		want := without.Run(ctx, twin, []string{key}, args...).Val()
		if !reflect.DeepEqual(got, want) || !maps.Equal(f.admin.HGetAll(ctx, key).Val(), twin.HGetAll(ctx, key).Val()) {
			t.Errorf("the two differ after %q", args)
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
	if taken, _ := f.admin.Get(t.Context(), "shortcuts").Int(); taken < steps/4 {
		t.Errorf("the shortcut was taken %d times in %d steps", taken, steps)
	}
}
