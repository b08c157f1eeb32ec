package rediscache_test

// These tests count what Redis is asked to do.

import (
	"context"
	"regexp"
	"strconv"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// commandsRun returns how often Redis has run a command, in scripts too.
func (f *fleet) commandsRun(name string) int {
	match := regexp.MustCompile(`cmdstat_` + name + `:calls=(\d+)`).FindStringSubmatch(f.admin.Info(f.Context(), "commandstats").Val())
	if match == nil {
		return 0
	}
	calls, _ := strconv.Atoi(match[1])
	return calls
}

func TestNodesThatHaveClosedAddNothingToARequestsWork(t *testing.T) {
	f, c := parallelFleet(t), roomy("key")
	nodes := testserver.Size(100, 2000)
	for range nodes {
		short := rediscache.New(f.admin, rediscache.WithDeadline(patience))
		detach := short.Attach(f.store.NewHost())
		var d cache.Decision
		f.must(short.Charge(t.Context(), &c, &d))
		d.Hold.Release()
		f.must(detach(t.Context()))
	}
	equal(f, "use", f.node(f.server.Addr()).used(c), int64(nodes))
	equal(f, "reads of the whole hash", f.commandsRun("hgetall"), 0)
	equal(f, "reads of single fields", f.commandsRun("hget"), 0)
}

// doubles turns the integers in a script's reply into doubles, as Dragonfly does.
type doubles struct{}

func (doubles) DialHook(next redis.DialHook) redis.DialHook { return next }

func (doubles) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (doubles) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err := next(ctx, cmd)
		if script, ok := cmd.(*redis.Cmd); ok {
			script.SetVal(asDoubles(script.Val()))
		}
		return err
	}
}

func asDoubles(value any) any {
	switch value := value.(type) {
	case int64:
		return float64(value)
	case []any:
		for i := range value {
			value[i] = asDoubles(value[i])
		}
	}
	return value
}

func TestAServerMayReturnNumbersAsDoubles(t *testing.T) {
	f := parallelFleet(t)
	client := redis.NewClient(&redis.Options{Addr: f.server.Addr()})
	client.AddHook(doubles{})
	n := f.nodeOn(client)
	n.expect(limited(30), 40, 30)
	equal(f, "the report", n.Report(), cache.Report{})
	if calls := f.commandsRun("evalsha"); calls > 50 {
		t.Errorf("40 requests made %d exchanges", calls)
	}
}
