package rediscache_test

import (
	"fmt"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apikey/apikey/cache"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/testserver"
)

// BenchmarkCharge also reports the CPU time of Redis, which varies less than
// the time per request does on a shared machine.
func BenchmarkCharge(b *testing.B) {
	for _, load := range []struct {
		keys, callers int
		reserve       bool
	}{{1, 64, true}, {10_000, 64, true}, {10_000, 1, true}, {1, 64, false}, {10_000, 64, false}} {
		b.Run(fmt.Sprintf("keys=%d/callers=%d/reserve=%v", load.keys, load.callers, load.reserve), func(b *testing.B) {
			f := newFleet(b, testserver.RedisOptions{})
			options := []rediscache.Option{rediscache.WithPolicy(rediscache.Refuse)}
			if !load.reserve {
				options = append(options, rediscache.WithoutReservations())
			}
			n := f.node(f.server.Addr(), options...)
			subjects := make([]string, load.keys)
			for i := range subjects {
				subjects[i] = fmt.Sprintf("key_%022d", i)
			}
			run := func(callers, requests int) {
				var next atomic.Int64
				var group sync.WaitGroup
				for range callers {
					group.Go(func() {
						c, d := roomy(""), cache.Decision{}
						for i := int(next.Add(1)); i <= requests; i = int(next.Add(1)) {
							c.Subject, c.Now = subjects[i%len(subjects)], time.Now()
							if err := n.Charge(b.Context(), &c, &d); err != nil || !d.Admitted {
								b.Errorf("Charge = %+v, %v", d, err)
								return
							}
							d.Hold.Release()
						}
					})
				}
				group.Wait()
			}
			run(64, 5*load.keys) // enough for each subject to count as busy

			before := f.redisCPU()
			b.ReportAllocs()
			b.ResetTimer()
			run(load.callers, b.N)
			b.StopTimer()
			b.ReportMetric((f.redisCPU()-before)*1e9/float64(b.N), "redis-ns/op")
		})
	}
}

// redisCPU returns the seconds of CPU time that the server has used.
func (f *fleet) redisCPU() (seconds float64) {
	info := f.admin.Info(f.Context(), "cpu").Val()
	for _, match := range regexp.MustCompile(`used_cpu_(?:sys|user):([0-9.]+)`).FindAllStringSubmatch(info, -1) {
		s, _ := strconv.ParseFloat(match[1], 64)
		seconds += s
	}
	return seconds
}
