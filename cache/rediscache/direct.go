package rediscache

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// mostDirectCalls bounds the direct calls under way. Further requests queue.
	mostDirectCalls = 2

	// Once a sender's call carries busyCall requests, sharing calls saves more
	// than calling directly does.
	busyCall = 4
)

// directCalls lets a request on a quiet node call Redis from its own goroutine,
// which spares it the hand-over to a [sender] and back.
//
// Nothing can abandon such a call, so it needs a client that gives up at the
// deadline. Only a standalone or Sentinel client can be copied into one.
type directCalls struct {
	client   *redis.Client // nil if there are no direct calls
	deadline time.Duration

	underWay  atomic.Int64
	busy      atomic.Bool
	exchanges sync.Pool // of *[1]exchange
	latest    atomic.Pointer[sharedContext]
}

// sharedContext ends one deadline after the uptime at which it was made.
type sharedContext struct {
	context.Context
	made time.Duration
}

func newDirectCalls(client redis.UniversalClient, deadline time.Duration) *directCalls {
	d := &directCalls{deadline: deadline}
	d.exchanges.New = func() any { return new([1]exchange) }

	// A negative timeout is for connections that cannot have deadlines.
	single, ok := client.(*redis.Client)
	if ok && single.Options().ReadTimeout >= 0 && single.Options().WriteTimeout >= 0 {
		// The copy shares the caller's pool, and has options of its own.
		d.client = single.WithTimeout(deadline)
		d.client.Options().ContextTimeoutEnabled = true
	}
	return d
}

// noteSharedCall tells d how many requests a sender's call carries.
func (d *directCalls) noteSharedCall(requests int) {
	if requests > 0 {
		d.busy.Store(requests >= busyCall)
	}
}

// enter reports whether a direct call may start. If so, leave must follow.
func (d *directCalls) enter() bool {
	if d.client == nil || d.busy.Load() {
		return false
	}
	if d.underWay.Add(1) > mostDirectCalls {
		d.leave()
		return false
	}
	return true
}

func (d *directCalls) leave() { d.underWay.Add(-1) }

// contextAt returns the context for a call that begins at the given uptime. For
// speed, calls share one for a tick of the watchdog. So a call may end up to a tick
// before its deadline, as a sender's may.
func (d *directCalls) contextAt(uptime time.Duration) context.Context {
	shared := d.latest.Load()
	if shared == nil || uptime-shared.made > d.deadline/ticksPerDeadline {
		ctx, cancel := context.WithTimeout(context.Background(), d.deadline)
		_ = cancel // no call knows that it is the last, so the timeout frees the context
		shared = &sharedContext{ctx, uptime}
		d.latest.Store(shared)
	}
	return shared
}

// proceedAndUnlock is [subject.proceed] for a goroutine that has nothing to do
// until the waiters are answered. It makes their exchange itself if it may.
func (s *subject) proceedAndUnlock() {
	n := s.node
	healthy := n.breaker.err() == nil && !n.closing.Load()
	ready := len(s.waiters) > 0 && s.mayExchange() && !s.restoring && !s.needsSeed()
	if !healthy || !ready || !n.direct.enter() {
		s.proceed()
		s.mu.Unlock()
		return
	}
	defer n.direct.leave()

	exchanges := n.direct.exchanges.Get().(*[1]exchange)
	defer n.direct.exchanges.Put(exchanges)
	x := &exchanges[0]
	x.begin(s, n.uptime(), mostRequests)
	s.mu.Unlock()
	x.end(n.callDirectly(exchanges[:]))
}

// callDirectly returns the reply to the one exchange, and opens the breaker if
// Redis has failed.
func (n *node) callDirectly(exchanges []exchange) reply {
	began := n.ticks.Load()
	ctx := n.direct.contextAt(exchanges[0].began)
	r := n.script.run(ctx, n.direct.client, exchanges)[0]
	if r.status != failed {
		return r
	}

	if errors.Is(r.err, context.DeadlineExceeded) || errors.Is(r.err, os.ErrDeadlineExceeded) {
		// If the watchdog has missed ticks, it was this process that stood still.
		// The breaker stays closed, so a sender makes the exchange again.
		if n.ticks.Load()-began < ticksPerDeadline*3/4 {
			return r
		}
		r.err = n.errLate
	}
	n.fail(r.err, []*subject{exchanges[0].subject})
	return r
}
