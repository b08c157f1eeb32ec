package rediscache

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"
)

// ticksPerDeadline is the pace of the watchdog. It measures in its own ticks,
// which are dropped while the process is frozen or starved, so that Redis is
// not blamed for that.
const ticksPerDeadline = 16

// anyTime is a tick that no call is younger than.
const anyTime = math.MaxInt64

// lane is a goroutine that calls the script, one batch at a time.
//
// The client may ignore a context while it waits for a socket. So requests
// never make calls themselves, and a lane that is late is left behind to end by
// itself while another takes its place.
type lane struct {
	node   *node
	ctx    context.Context
	cancel context.CancelFunc

	exchanges []exchange // keeps its elements' buffers from call to call

	mu      sync.Mutex
	calling []exchange // whoever takes these ends them
	probing bool
	since   int64 // the tick from which the deadline runs
}

func (n *node) startLane(i int) {
	l := &lane{node: n, exchanges: make([]exchange, mostAccounts)}
	l.ctx, l.cancel = context.WithCancel(n.ctx)
	n.lanes[i].Store(l)
	n.tasks.Go(l.run)
}

func (l *lane) run() {
	n := l.node
	var batch []*account
	for wanted := true; wanted; {
		select {
		case <-l.ctx.Done():
			return
		case <-n.queue.ready:
			batch = n.queue.take(batch[:0])
			wanted = l.call(l.gather(batch), false)
		case suspects := <-n.breaker.probes:
			wanted = l.call(l.gatherProbe(suspects), true)
		}
	}
}

// gather begins an exchange for each account of the batch that still needs one.
func (l *lane) gather(batch []*account) []exchange {
	n := l.node
	count, room, uptime := 0, mostAsks, n.uptime()
	for _, a := range batch {
		a.mu.Lock()
		a.queued = false
		if room > 0 && n.breaker.err() == nil && !a.sending && !a.retired && (len(a.waiters) > 0 || a.owes()) {
			l.exchanges[count].begin(a, uptime, room)
			room -= len(l.exchanges[count].waiters)
			count++
		} else {
			a.proceed()
		}
		a.mu.Unlock()
	}
	return l.exchanges[:count]
}

// gatherProbe begins exchanges that keep no request waiting.
func (l *lane) gatherProbe(suspects []*account) []exchange {
	count, uptime := 0, l.node.uptime()
	for _, a := range suspects {
		a.mu.Lock()
		if !a.sending && !a.retired {
			l.exchanges[count].begin(a, uptime, 0)
			count++
		}
		a.mu.Unlock()
	}
	return l.exchanges[:count]
}

// call reports false if the lane was abandoned meanwhile. Its exchanges are
// then no longer its own to reuse.
func (l *lane) call(exchanges []exchange, probing bool) bool {
	n := l.node
	if len(exchanges) == 0 {
		n.conclude(nil, nil, probing)
		return true
	}
	now := n.ticks.Load()
	since := now
	for i := range exchanges {
		since = exchanges[i].oldest(since)
	}
	l.mu.Lock()
	// A call gets half the deadline even if its requests have queued for long.
	l.calling, l.probing, l.since = exchanges, probing, max(since, now-ticksPerDeadline/2)
	l.mu.Unlock()

	replies := n.script.run(l.ctx, exchanges)

	if exchanges, _ = l.claim(anyTime); exchanges == nil {
		n.breaker.stuck.Add(-1)
		return false
	}
	if n.ticks.Load()-since >= ticksPerDeadline {
		for i := range replies {
			if replies[i].status == repeated {
				replies[i] = reply{err: errRepeated}
			}
		}
	}
	n.conclude(exchanges, replies, probing)
	return true
}

// claim takes the exchanges of the call under way, if its deadline has run since
// the given tick or longer and no one else has taken them.
func (l *lane) claim(since int64) (exchanges []exchange, probing bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.since <= since {
		exchanges, l.calling = l.calling, nil
	}
	return exchanges, l.probing
}

// abandon fails the call under way with err and ends the lane, if it can claim
// that call.
func (l *lane) abandon(since int64, err error) bool {
	exchanges, probing := l.claim(since)
	if exchanges == nil {
		return false
	}
	l.cancel()
	l.node.breaker.stuck.Add(1)
	replies := make([]reply, len(exchanges))
	for i := range replies {
		replies[i].err = err
	}
	l.node.conclude(exchanges, replies, probing)
	return true
}

// conclude tells the breaker how a call went, and then the accounts.
func (n *node) conclude(exchanges []exchange, replies []reply, probing bool) {
	var cause error
	var suspects []*account
	for i, r := range replies {
		if r.status == failed {
			cause, suspects = r.err, append(suspects, exchanges[i].account)
		}
	}
	switch {
	case cause != nil:
		n.breaker.trip(cause, suspects, n.uptime())
		n.counts.faults.Add(1)
	case probing:
		n.breaker.reset()
		n.sweepDue.raise()
	}
	for i, r := range replies {
		exchanges[i].end(r)
	}
}

// watchLanes is the watchdog. It replaces lanes that are late, and starts the
// breaker's probes.
func (n *node) watchLanes() {
	errLate := fmt.Errorf("rediscache: no answer from Redis within %v: %w", n.deadline, context.DeadlineExceeded)
	tick := time.NewTicker(n.deadline / ticksPerDeadline)
	defer tick.Stop()
	probe := time.NewTicker(probePause / 4)
	defer probe.Stop()
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-probe.C:
			n.breaker.probeIfDue(n.uptime())
		case <-tick.C:
			now := n.ticks.Add(1)
			for i := range n.lanes {
				if n.lanes[i].Load().abandon(now-ticksPerDeadline, errLate) {
					n.startLane(i)
				}
			}
		}
	}
}
