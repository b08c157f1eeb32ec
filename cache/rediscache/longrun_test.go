package rediscache_test

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/apikey/apikey/cache"
)

// onFakeClock runs test with a node whose own time is fake. Its calls go to the
// real server by way of a goroutine outside the bubble, and fail while down is set.
func onFakeClock(t *testing.T, test func(f *fleet, n *node, down *atomic.Bool)) {
	outer := parallelFleet(t)
	calls, results := make(chan redis.Cmder), make(chan error)
	defer close(calls)
	go func() {
		for cmd := range calls {
			results <- outer.admin.Process(context.Background(), cmd)
		}
	}()
	synctest.Test(t, func(t *testing.T) {
		var down atomic.Bool
		client := redis.NewClient(&redis.Options{
			Addr: outer.server.Addr(), DialTimeout: 24 * time.Hour,
			Dialer: func(context.Context, string, string) (net.Conn, error) {
				<-t.Context().Done() // a subscriber on a socket would stop the clock
				return nil, net.ErrClosed
			},
		})
		client.AddHook(scriptHook(func(_ context.Context, cmd redis.Cmder) error {
			if down.Load() {
				return errors.New("the server is down")
			}
			calls <- cmd
			return <-results
		}))
		f := &fleet{TB: t, assumesRecalls: true}
		test(f, f.attach(client), &down)
	})
}

// A node that remembers a subject needs no stored usage to decide alone.
func TestIdleSubjectIsForgotten(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		idle                time.Duration
		inFlight, forgotten bool
	}{
		"idle":            {idle: cache.ForgetAfter + time.Minute, forgotten: true},
		"not idle enough": {idle: cache.ForgetAfter - time.Second},
		"in flight":       {idle: cache.ForgetAfter + time.Minute, inFlight: true},
	} {
		t.Run(name, func(t *testing.T) {
			onFakeClock(t, func(f *fleet, n *node, down *atomic.Bool) {
				c := roomy("key")
				c.Hint = new(cache.Hint)
				n.expect(c, 20, 20)
				if hold := n.admit(c); !test.inFlight {
					hold.Release()
				}
				time.Sleep(test.idle)
				down.Store(true)
				n.read(c)
				equal(f, "forgotten", f.store.Restores() > 1, test.forgotten)

				down.Store(false)
				n.awaitHealth()
				equal(f, "use", n.used(c), 21)
			})
		})
	}
}

func TestLongOutageCountsOnce(t *testing.T) {
	onFakeClock(t, func(f *fleet, n *node, down *atomic.Bool) {
		c := limited(10)
		n.expect(c, 3, 3)
		down.Store(true)
		n.expect(c, 4, 4)
		time.Sleep(35 * time.Minute) // longer than a node relies on Redis to keep its fields
		down.Store(false)
		n.awaitHealth()
		n.expect(c, 10, 3)
		equal(f, "fallbacks", n.Report().Fallbacks, 4)
	})
}

func TestSlowTrickleReservesNothing(t *testing.T) {
	onFakeClock(t, func(f *fleet, n *node, down *atomic.Bool) {
		c := roomy("key")
		for range 10 {
			time.Sleep(4 * time.Second) // longer than a reservation lasts
			n.expect(c, 1, 1)
		}
		down.Store(true) // only a reservation could admit without noticing
		n.expect(c, 1, 1)
		equal(f, "fallbacks", n.Report().Fallbacks, 1)
	})
}
