package engine

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apikey/apikey/internal/counter"
)

const (
	// mostDirectCalls bounds the direct calls under way. Further requests queue.
	mostDirectCalls = 2

	// Once a sender's call carries busyCall requests, sharing calls saves more
	// than calling directly does.
	busyCall = 4
)

// directCalls lets a request on a quiet node call the server from its own goroutine,
// which spares it the hand-over to a [sender] and back.
//
// Nothing can abandon such a call, so it needs a server that gives up at the deadline.
type directCalls struct {
	server   Exchanger // nil if there are no direct calls
	deadline time.Duration

	underWay atomic.Int64
	busy     atomic.Bool
	spare    sync.Pool // of *directCall
	latest   atomic.Pointer[sharedContext]
}

// sharedContext ends one deadline after the uptime at which it was made.
type sharedContext struct {
	context.Context
	made time.Duration
}

// directCall is the memory of one call.
type directCall struct {
	exchange exchange
	messages [1]*counter.Exchange
	replies  [1]counter.Reply
}

func newDirectCalls(server Exchanger, deadline time.Duration) *directCalls {
	d := &directCalls{server: server, deadline: deadline}
	d.spare.New = func() any { return new(directCall) }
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
	if d.server == nil || d.busy.Load() {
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
	ready := len(s.waiters) > 0 && s.mayExchange()
	if !healthy || !ready || !n.direct.enter() {
		s.proceed()
		s.mu.Unlock()
		return
	}
	defer n.direct.leave()

	call := n.direct.spare.Get().(*directCall)
	defer n.direct.spare.Put(call)
	call.exchange.begin(s, n.uptime(), false)
	s.mu.Unlock()
	n.callDirectly(call)
	call.exchange.end(&call.replies[0])
}

// callDirectly gets the reply, and opens the breaker if the server has failed.
func (n *node) callDirectly(call *directCall) {
	began := n.ticks.Load()
	call.messages[0] = &call.exchange.Exchange
	n.direct.server.Exchange(n.direct.contextAt(call.exchange.began), call.messages[:], call.replies[:])
	r := &call.replies[0]
	if !blamesServer(r) {
		return
	}

	if errors.Is(r.Err, context.DeadlineExceeded) || errors.Is(r.Err, os.ErrDeadlineExceeded) {
		// If the watchdog has missed ticks, it was this process that stood still.
		// The breaker stays closed, so a sender makes the exchange again.
		if n.ticks.Load()-began < ticksPerDeadline*3/4 {
			return
		}
		r.Err = n.errLate
	}
	n.fail(r.Err, []*subject{call.exchange.subject})
}
