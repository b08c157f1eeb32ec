//go:build unix

package rediscache_test

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// caller sends one request for a subject, and ends it.
type caller func(subject string) error

// plainCaller returns callers that send c.
func plainCaller(c cache.Charge) func(*node) caller {
	return func(n *node) caller {
		c, d, ctx := c, new(cache.Decision), n.fleet.Context()
		return func(subject string) error {
			c.Subject, c.Now = subject, time.Now()
			if err := n.Charge(ctx, &c, d); err != nil || !d.Admitted {
				return fmt.Errorf("Charge = %+v, %w", d, err)
			}
			d.Hold.Release()
			return nil
		}
	}
}

// meteredCaller sends the requests of an account with one meter.
func meteredCaller(n *node) caller {
	c, d, ctx := accountCharge(1e12, 100), new(cache.MeterDecision), n.fleet.Context()
	c.Scopes = []cache.Scope{{Bucket: cache.Bucket{Capacity: 1e9, Rate: 1e9}, Concurrent: 1e6}}
	units := []cache.Units{{Draw: 1, Spent: 70, Released: 100}, {Draw: 2, Spent: 70, Released: 100}}
	settlement := cache.Settlement{Cycle: c.Cycle, Units: units}
	return func(subject string) error {
		c.Subject, c.Now = subject, time.Now()
		if err := n.ChargeMeters(ctx, &c, d); err != nil || !d.Admitted {
			return fmt.Errorf("ChargeMeters = %+v, %w", d, err)
		}
		settlement.Now = c.Now
		d.Hold.Settle(&c, d, &settlement)
		d.Hold.Release(&c)
		return nil
	}
}

// BenchmarkCharge also reports the processor time of the node and of Redis, which
// vary less than the time per request does on a shared machine.
func BenchmarkCharge(b *testing.B) {
	quiet := roomy("")
	quiet.Bucket, quiet.Concurrent = cache.Bucket{Capacity: 50, Rate: 50}, 10
	unreserved := []rediscache.Option{rediscache.WithoutReservations()}
	for _, load := range []struct {
		name          string
		keys, callers int
		newCaller     func(*node) caller
		options       []rediscache.Option
	}{
		{"busy", 1, 64, plainCaller(roomy("")), nil},
		{"busy", 10_000, 64, plainCaller(roomy("")), nil},
		{"quiet", 10_000, 64, plainCaller(quiet), nil},
		{"quiet", 10_000, 1, plainCaller(quiet), nil},
		{"unreserved", 1, 64, plainCaller(roomy("")), unreserved},
		{"unreserved", 10_000, 64, plainCaller(roomy("")), unreserved},
		{"metered", 10_000, 64, meteredCaller, nil},
	} {
		b.Run(fmt.Sprintf("%s/keys=%d/callers=%d", load.name, load.keys, load.callers), func(b *testing.B) {
			f := newFleet(b, testserver.RedisOptions{})
			n := f.node(f.server.Addr(), append(load.options, rediscache.WithPolicy(rediscache.Refuse))...)
			subjects := make([]string, load.keys)
			for i := range subjects {
				subjects[i] = fmt.Sprintf("key_%022d", i)
			}
			run := func(callers, requests int, pick func(i int) int) {
				var next atomic.Int64
				var group sync.WaitGroup
				for range callers {
					group.Go(func() {
						send := load.newCaller(n)
						for i := int(next.Add(1)); i <= requests; i = int(next.Add(1)) {
							if err := send(subjects[pick(i)%len(subjects)]); err != nil {
								b.Error(err)
								return
							}
						}
					})
				}
				group.Wait()
			}
			if b.N > 1 {
				run(64, 5*load.keys, func(i int) int { return i }) // enough for each subject to count as busy
			}

			redisBefore, nodeBefore := f.redisCPU(), f.ownCPU()
			b.ReportAllocs()
			b.ResetTimer()
			run(load.callers, b.N, func(int) int { return rand.Int() })
			b.StopTimer()
			b.ReportMetric(float64(f.ownCPU()-nodeBefore)/float64(b.N), "node-ns/op")
			b.ReportMetric((f.redisCPU()-redisBefore)*1e9/float64(b.N), "redis-ns/op")
		})
	}
}

// ownCPU returns the processor time that this process has used.
func (f *fleet) ownCPU() time.Duration {
	var usage syscall.Rusage
	f.must(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// redisCPU returns the seconds of processor time that the server has used.
func (f *fleet) redisCPU() (seconds float64) {
	info := f.admin.Info(f.Context(), "cpu").Val()
	for _, match := range regexp.MustCompile(`used_cpu_(?:sys|user):([0-9.]+)`).FindAllStringSubmatch(info, -1) {
		s, _ := strconv.ParseFloat(match[1], 64)
		seconds += s
	}
	return seconds
}
